"""`nines-testbed experiment`."""

import os
from typing import Annotated

from typer import Option

from nines import InputError, load_network, make_plan
from nines.cli import shell
from nines.cli.planning import SchemeOption
from nines.units import format_percent, parse_duration
from nines_testbed.cli.emulation import Emulation, Silent, needs_demand, show_progress, shown
from nines_testbed.emulation import prerequisites
from nines_testbed.experiment.percentiles import Percentile, percentiles
from nines_testbed.experiment.results import FEWEST_PACKETS, Measurement, Summary
from nines_testbed.experiment.runner import measure_scenarios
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
    measurements: list[Measurement] = []
    with emulation.start(network, scheme, f"experiment-{os.getpid()}") as testbed:
        rate = emulation.packet_rate
        measuring = measure_scenarios(testbed, plan, failures, seconds, rate, silent, reactions)
        for measurement in measuring:
            measurements.append(measurement)
            show_progress(f"[{len(measurements)}/{len(failures)}] {measurement.name}")

    summary, classes = Summary(measurements), percentiles(plan, measurements)
    warnings = list(summary.warnings())
    if every and not classes:
        warnings.append("no percentile losses: sub-links and other matrices cannot be emulated")
    for warning in warnings:
        shell.warn(warning)
    if as_json:
        warnings = testbed.wan.manifest.notes + warnings
        about = {"network": network.name, "scheme": scheme, "scale": scale, "warnings": warnings}
        about |= {"encapsulation": emulation.encapsulation, "classes": list(map(_named, classes))}
        shell.print_json(about | summary.to_json())
    else:
        _print_summary(summary)
        _print_percentiles(classes)


def _named(percentile: Percentile) -> dict[str, object]:
    return {
        "name": percentile.name,
        "availability": percentile.availability,
        "predicted_percentile_loss": percentile.predicted,
        "measured_percentile_loss": percentile.measured,
    }


def _print_summary(summary: Summary) -> None:
    def row(measurement: Measurement) -> list[str]:
        samples = measurement.measurable
        return [
            measurement.name,
            shown(max((each.predicted for each in samples), default=None), ".1%"),
            shown(max((each.measured for each in samples), default=None), ".1%"),
            shown(Summary([measurement]).mean_error, ".4f"),
            shown(measurement.reaction_ms, ".0f"),
        ]

    shell.print_table(
        ["Failed", ">Worst predicted", ">Worst measured", ">Mean error", ">Reaction ms"],
        map(row, summary.measurements),
    )
    shell.say(
        f"\nCorrelation {shown(summary.correlation, '.4f')}, "
        f"mean error {shown(summary.mean_error, '.4f')}."
    )
    if parts := summary.reaction_parts_ms:
        spent = ", ".join(f"{name} {ms:.0f}" for name, ms in parts.items())
        shell.say(f"Median reaction {summary.reaction_ms['median']:.0f} ms ({spent}).")
    if flows := summary.too_small:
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
