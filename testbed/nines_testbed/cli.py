"""The `nines-testbed` command."""

import os
import sys
import time
from contextlib import ExitStack
from typing import Annotated, NoReturn

from typer import Argument, Option

from nines import InputError, Network, load_network, make_plan
from nines.cli import shell
from nines.cli.planning import SchemeOption
from nines.errors import unknown
from nines.schemes import scheme_named
from nines.units import format_percent, format_rate
from nines_testbed import prerequisites
from nines_testbed.comparison import FEWEST_PACKETS, Comparison, Trial
from nines_testbed.demo import demonstrate
from nines_testbed.errors import EmulationError
from nines_testbed.experiment import run_trials
from nines_testbed.selection import choose_failures
from nines_testbed.testbed import NETWORK_FILE, Testbed
from nines_testbed.traffic import Traffic
from nines_testbed.wan import Wan
from nines_testbed.workload import DEFAULT_PACKET_RATE, fit, streams_of, window

__all__ = ["main"]

app = shell.new_app()

Name = Annotated[str, Option("--name", help="Tells apart testbeds that are up at the same time.")]
PacketRate = Annotated[
    int, Option(min=1, help="Scale all rates so that the demands make this many packets a second.")
]
Userspace = Annotated[bool, Option("--userspace", help="Pass over the kernel's datapath.")]
Silent = Annotated[bool, Option("--silent", help="Drop every frame, but keep the carrier up.")]
Links = Annotated[list[str] | None, Argument(metavar="[LINK]...", show_default=False)]
Sites = Annotated[list[str] | None, Option("--site", help="Every link of this site. Repeatable.")]


@app.callback()
def _testbed(version: shell.Version = False) -> None:
    """Run Nines on an emulated WAN. Needs root."""


@app.command()
def up(
    net: shell.NetworkArgument,
    scheme: SchemeOption = None,
    traffic: Annotated[bool, Option("--traffic", help="Send every flow's full demand.")] = False,
    http: Annotated[str | None, Option(help="The controller's HOST:PORT for HTTP.")] = None,
    packet_rate: PacketRate = DEFAULT_PACKET_RATE,
    userspace: Userspace = False,
    name: Name = "default",
    as_json: shell.JsonFlag = False,
) -> None:
    """Build the WAN, start the controller, brokers and agents, and run until Ctrl-C."""
    scheme = scheme_named(scheme or "flexile").scheme
    network, scale = _load_scaled(net, packet_rate)
    with ExitStack() as stack:
        testbed = stack.enter_context(Testbed.start(network, scheme, name, http, userspace))
        if traffic:
            stack.enter_context(Traffic(testbed.wan, streams_of(network, packet_rate)))
        _print_notes(testbed)
        hosts = {site: station.address for site, station in testbed.wan.layout.stations.items()}
        facts = {
            "controller": testbed.daemons.controller_address,
            "metrics": f"http://{testbed.http}/metrics",
            "logs": str(testbed.wan.folder),
        }
        if as_json:
            shell.print_json({**facts, "scale": scale, "hosts": hosts})
        else:
            shell.print_table(["Site", "Host"], hosts.items())
            shell.say("\n" + "\n".join(f"{key + ':':12}{value}" for key, value in facts.items()))
            shell.say("\nUp. Use fail, restore and exec from another terminal, and Ctrl-C to stop.")
        sys.stdout.flush()
        while testbed.daemons.running:
            time.sleep(1)
            for obituary in testbed.daemons.bury():
                shell.warn(obituary)
        raise EmulationError("every process of the testbed has exited")


@app.command()
def fail(
    links: Links = None, site: Sites = None, silent: Silent = False, name: Name = "default"
) -> None:
    """Cut links of the running testbed."""
    wan = Wan.find(name)
    wan.fail(_chosen_links(wan, links, site), silent)


@app.command()
def restore(links: Links = None, site: Sites = None, name: Name = "default") -> None:
    """Bring back links of the running testbed."""
    wan = Wan.find(name)
    wan.restore(_chosen_links(wan, links, site))


@app.command("exec", context_settings={"allow_interspersed_args": False})
def execute(site: str, command: list[str], name: Name = "default") -> NoReturn:
    """Run a command in a site's host."""
    wan = Wan.find(name)
    words = [
        *wan.entering(_known_site(wan, site)),
        *(command[1:] if command[0] == "--" else command),
    ]
    os.execvp(words[0], words)


@app.command()
def experiment(
    net: shell.NetworkArgument,
    scheme: SchemeOption = None,
    scenarios: Annotated[int, Option(min=1, help="How many to go through.")] = 10,
    seconds: Annotated[
        float | None,
        Option(
            min=0.5, max=3600, help="How long to measure each.  [default: by the flows' number]"
        ),
    ] = None,
    silent: Silent = False,
    packet_rate: PacketRate = DEFAULT_PACKET_RATE,
    userspace: Userspace = False,
    as_json: shell.JsonFlag = False,
) -> None:
    """Send every flow's demand, fail links, and compare measured loss with the model's."""
    scheme = scheme_named(scheme or "flexile").scheme
    network, scale = _load_scaled(net, packet_rate)
    if not any(flow.demand for flow in network.flows):
        raise InputError(f"{net}: no flow has a demand, so there is nothing to measure")
    prerequisites.check()
    plan = make_plan(network, scheme)
    failures = choose_failures(plan, scenarios)
    seconds = seconds or window(network, packet_rate)
    trials: list[Trial] = []
    name = f"experiment-{os.getpid()}"
    with Testbed.start(network, scheme, name, userspace=userspace) as testbed:
        _print_notes(testbed)
        for trial in run_trials(testbed, plan, failures, seconds, packet_rate, silent):
            trials.append(trial)
            _narrate(f"[{len(trials)}/{len(failures)}] {trial.name}")

    comparison = Comparison(trials)
    warnings = list(comparison.warnings())
    for warning in warnings:
        shell.warn(warning)
    if as_json:
        about = {"network": network.name, "scheme": scheme, "scale": scale, "warnings": warnings}
        shell.print_json(about | comparison.summary())
    else:
        _print_comparison(comparison)


@app.command()
def demo() -> None:
    """Fail a link of the bundled 12-site WAN under traffic, with flexile and then with smore."""
    prerequisites.check()
    findings = demonstrate(_narrate)
    shell.say("\nThe loss of each class's worst flow:\n")
    shell.print_table(
        ["Scheme", "Class", ">Target", ">Promised", ">Predicted", ">Measured"],
        (
            [scheme, promise.name, format_percent(promise.availability, 4)]
            + [f"{loss:.1%}" for loss in (promise.percentile_loss, predicted, measured)]
            for scheme, promise, predicted, measured in findings
        ),
    )
    shell.say(
        "\nPromised holds for the target's share of the time. Predicted and measured are for this\n"
        "failure, and may be more only if it is rare enough to fit in the rest."
    )


def _load_scaled(net: str, packet_rate: int) -> tuple[Network, float]:
    network = load_network(net)
    scale = fit(network, packet_rate)
    scaled = network.scaled(scale)
    largest = format_rate(max(link.capacity for link in scaled.links))
    _narrate(f"Scaling all rates by {scale:.3g}, which makes the largest link {largest}.")
    return scaled, scale


def _chosen_links(wan: Wan, links: list[str] | None, sites: list[str] | None) -> set[str]:
    if not links and not sites:
        raise InputError("name a link, or a site with --site")
    network = load_network(wan.folder / NETWORK_FILE)
    at_sites = (link for site in sites or () for link in wan.layout.ends_at(_known_site(wan, site)))
    return {*(network.link(name).id for name in links or ()), *at_sites}


def _known_site(wan: Wan, site: str) -> str:
    if site not in wan.layout.stations:
        raise InputError(unknown("site", site, wan.layout.stations))
    return site


def _print_comparison(comparison: Comparison) -> None:
    def shown(value: float | None, style: str) -> str:
        return "-" if value is None else format(value, style)

    shell.print_table(
        ["Failed", ">Worst predicted", ">Worst measured", ">Mean error", ">Reaction ms"],
        (
            [
                trial.name,
                shown(max((each.predicted for each in trial.measurable), default=None), ".1%"),
                shown(max((each.measured for each in trial.measurable), default=None), ".1%"),
                shown(Comparison([trial]).mean_error, ".4f"),
                shown(trial.reaction_ms, ".0f"),
            ]
            for trial in comparison.trials
        ),
    )
    shell.say(
        f"\nCorrelation {shown(comparison.correlation, '.4f')}, "
        f"mean error {shown(comparison.mean_error, '.4f')}, "
        f"median reaction {shown(comparison.reaction_ms['median'], '.0f')} ms."
    )
    if flows := comparison.too_small:
        shell.say(f"Too small to measure (under {FEWEST_PACKETS} packets; raise --seconds):")
        shell.say("\n".join(f"  {flow}" for flow in flows))


def _print_notes(testbed: Testbed) -> None:
    for note in testbed.wan.manifest.notes:
        shell.warn(note)


def _narrate(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def main() -> None:
    try:
        shell.run(app)
    except EmulationError as error:
        sys.exit(f"error: {error}")
