"""`nines-testbed experiment`."""

import os
from typing import Annotated

from typer import Option

from nines import InputError, load_network, make_plan
from nines.cli import shell
from nines.cli.planning import SchemeOption
from nines.units import format_percent, parse_duration
from nines_testbed.cli.emulation import Emulation, Silent, narrate, needs_demand, shown
from nines_testbed.emulation import prerequisites
from nines_testbed.experiment.percentiles import Percentile, percentiles
from nines_testbed.experiment.results import FEWEST_PACKETS, Comparison, Trial
from nines_testbed.experiment.runner import run_trials
from nines_testbed.experiment.selection import choose_failures, emulable_failures

__all__ = ["experiment"]

_SCENARIOS = 10


@shell.option_groups
def experiment(
    net: shell.NetworkArgument,
    emulation: Emulation,
    scheme: SchemeOption = None,
    scenarios: Annotated[
        int | None, Option(min=1, help=f"How many to go through.  [default: {_SCENARIOS}]")
    ] = None,
    every: Annotated[
        bool, Option("--all", help="Go through all scenarios, and report percentile losses.")
    ] = False,
    reactions: Annotated[
        int, Option(min=0, help="Time the reaction to this many, each from the whole network.")
    ] = 20,
    seconds: Annotated[
        float | None,
        shell.quantity(
            parse_duration, "S", "How long to measure each.  [default: by the flows' number]"
        ),
    ] = None,
    silent: Silent = False,
    as_json: shell.JsonFlag = False,
) -> None:
    """Send every flow's demand, fail links, and compare measured loss with the model's."""
    if every and scenarios:
        raise InputError("give --all or --scenarios, not both")
    if seconds is not None and not 0.5 <= seconds <= 3600:
        raise InputError(f"--seconds must be from 0.5 to 3600, not {seconds:g}")
    scheme = emulation.scheme(scheme)
    network = needs_demand(load_network(net), net)
    prerequisites.check()
    scale = emulation.scale_for(network)
    network = network.scaled(scale)
    plan = make_plan(network, scheme)
    failures = emulable_failures(plan) if every else choose_failures(plan, scenarios or _SCENARIOS)
    trials: list[Trial] = []
    with emulation.start(network, scheme, f"experiment-{os.getpid()}") as testbed:
        rate = emulation.packet_rate
        for trial in run_trials(testbed, plan, failures, seconds, rate, silent, reactions):
            trials.append(trial)
            narrate(f"[{len(trials)}/{len(failures)}] {trial.name}")

    comparison, classes = Comparison(trials), percentiles(plan, trials)
    warnings = list(comparison.warnings())
    if every and not classes:
        warnings.append("no percentile losses: sub-links and other matrices cannot be emulated")
    for warning in warnings:
        shell.warn(warning)
    if as_json:
        warnings = testbed.wan.manifest.notes + warnings
        about = {"network": network.name, "scheme": scheme, "scale": scale, "warnings": warnings}
        about |= {"encapsulation": emulation.encapsulation, "classes": list(map(_named, classes))}
        shell.print_json(about | comparison.summary())
    else:
        _print_comparison(comparison)
        _print_percentiles(classes)


def _named(percentile: Percentile) -> dict[str, object]:
    return {
        "name": percentile.name,
        "availability": percentile.availability,
        "predicted_percentile_loss": percentile.predicted,
        "measured_percentile_loss": percentile.measured,
    }


def _print_comparison(comparison: Comparison) -> None:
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
        f"mean error {shown(comparison.mean_error, '.4f')}."
    )
    if parts := comparison.reaction_parts_ms:
        spent = ", ".join(f"{name} {ms:.0f}" for name, ms in parts.items())
        shell.say(f"Median reaction {comparison.reaction_ms['median']:.0f} ms ({spent}).")
    if flows := comparison.too_small:
        shell.say(f"Too small to measure (under {FEWEST_PACKETS} packets; raise --seconds):")
        shell.say("\n".join(f"  {flow}" for flow in flows))


def _print_percentiles(classes: list[Percentile]) -> None:
    if classes:
        shell.say("\nPercentile loss, over all scenarios:\n")
        shell.print_table(
            ["Class", ">Target", ">Predicted", ">Measured"],
            (
                [name, format_percent(availability, 4), f"{predicted:.1%}", f"{measured:.1%}"]
                for name, availability, predicted, measured in classes
            ),
        )
