"""`nines-testbed timeline`."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from nines import SCHEMES, load_network
from nines.cli import shell
from nines.formats.text import replacing
from nines_testbed.cli.emulation import Emulation, announce, needs_demand, show_progress
from nines_testbed.emulation import prerequisites
from nines_testbed.timeline import Run, ScaledTimeline, Timeline, load_timeline, play
from nines_testbed.timeline.export import document, phase_data, write_csv
from nines_testbed.timeline.report import phase_rows, summary_rows, timeline_page

__all__ = ["timeline"]


@shell.option_groups
def timeline(
    net: shell.NetworkArgument,
    file: Annotated[Path, Argument(metavar="TIMELINE", help="A timeline file.")],
    emulation: Emulation,
    scheme: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="Run this scheme in place of the file's. Repeatable.",
            autocompletion=lambda: list(SCHEMES),
        ),
    ] = None,
    csv: Annotated[
        Path | None, Option(metavar="FILE.csv", help="Write throughput and loss over time.")
    ] = None,
    report: Annotated[
        Path | None, Option(metavar="FILE.html", help="Write a page with charts.")
    ] = None,
    check: Annotated[
        bool, Option("--check", help="Only list what would happen. Needs no root.")
    ] = False,
    as_json: shell.JsonFlag = False,
) -> None:
    """Play a file of failures and other changes under traffic, for several schemes in turn."""
    events = load_timeline(file, load_network(net))
    schemes = dict.fromkeys(map(emulation.scheme, scheme or events.schemes))
    events = replace(events, schemes=tuple(schemes))
    shell.check_outputs([csv, report], net, file)
    needs_demand(events.peak, net)
    if check:
        _print_phases(events, as_json)
        return
    prerequisites.check()
    scaled = ScaledTimeline(events, emulation.packet_rate)
    announce(events.network, scaled.scale)
    flags, name = [f"--hold-down={events.hold_down}"], f"timeline-{os.getpid()}"
    runs: list[Run] = []
    with emulation.start(scaled.baseline.network, events.schemes[0], name, flags) as testbed:
        notes = testbed.wan.manifest.notes
        for run in play(testbed, scaled, show_progress):
            runs.append(run)
            for warning in run.warnings:
                shell.warn(warning)
            # After each scheme, so that whatever stops a later one does not lose it.
            if csv:
                with replacing(csv) as stream:
                    write_csv(runs, stream)
            if report:
                with replacing(report) as stream:
                    stream.write(timeline_page(events, scaled.scale, runs, notes))

    if as_json:
        shell.print_json(document(events, scaled.scale, runs, notes))
    else:
        for run in runs:
            shell.say(f"\n{run.scheme}\n")
            shell.print_table(*phase_rows(run))
        shell.say()
        shell.print_table(*summary_rows(runs))


def _print_phases(events: Timeline, as_json: bool) -> None:
    if as_json:
        shell.print_json(
            {"schemes": events.schemes, "phases": list(map(phase_data, events.phases))}
        )
        return
    shell.print_table(
        [">From s", ">To s", "Event", "Down"],
        (
            [f"{start:g}", f"{end:g}", event, ", ".join(sorted(conditions.down))]
            for start, end, event, conditions in events.phases
        ),
    )
    shell.say(f"\nFor {', '.join(events.schemes)}.")
