"""A timeline's results as one self-contained page."""

from collections.abc import Callable, Iterator, Sequence

from nines.arrays import Floats
from nines.report import Axis, Markup, Series, figure, line_chart, page, section, table, tag
from nines.units import format_percent, format_rate
from nines_testbed.timeline.phases import Timeline
from nines_testbed.timeline.results import PhaseResult, Run

__all__ = ["phase_rows", "summary_rows", "timeline_page"]

_BLACK_PEN = 6
_NOTHING = "-"

Rows = tuple[list[str], list[list[str]]]
"""A table's headers, and its rows."""


def timeline_page(timeline: Timeline, scale: float, runs: Sequence[Run], notes: list[str]) -> str:
    """`notes` say how the emulation fell short."""
    network = timeline.network
    setting = (
        f"{len(network.sites)} sites, {len(network.links)} links and {len(network.flows)} flows, "
        f"emulated for {timeline.duration:g} s under each scheme at {scale:.3g} times the rates "
        "shown."
    )
    warnings = [*notes, *(warning for run in runs for warning in run.warnings)]
    return page(
        f"{timeline.name} on {network.name}",
        tag("p", setting, class_="note"),
        *(tag("p", f"Note: {warning}.", class_="note") for warning in warnings),
        table(*summary_rows(runs)),
        tag(
            "p",
            "Losses are over the whole run. Correlation and mean error are of each flow's measured "
            "and predicted loss, as in the last charts.",
            class_="note",
        ),
        section(
            "Throughput",
            f"What arrived of each class, in steps of {timeline.interval:g} s.",
            _figures(timeline, lambda name: _throughput(timeline, runs, name)),
        ),
        section(
            "Loss",
            "The share of each class's demand that did not arrive, whether a rate limit held it "
            "back or the WAN dropped it.",
            _figures(timeline, lambda name: _loss(timeline, runs, name)),
        ),
        section(
            "Events and outages",
            "The reaction lasts until the last site has acknowledged its new rules, re-planning "
            "included. The outage lasts while the WAN drops packets that the model says it should "
            "deliver. Losses are of a class's whole demand, in the second half of the time until "
            "the next event. A dash is for what did not happen, or was too brief to measure.",
            *(part for run in runs for part in (tag("h3", run.scheme), table(*phase_rows(run)))),
        ),
        section(
            "Measured against predicted loss",
            "A dot for each flow after each event. On the line, the WAN did as the model says.",
            tag("div", *(_agreement(pen, run) for pen, run in enumerate(runs)), class_="figures"),
        ),
    )


def summary_rows(runs: Sequence[Run]) -> Rows:
    def row(run: Run) -> list[str]:
        losses = (_percent(curves.overall_loss) for curves in run.curves.values())
        longest = max(result.outage_ms for result in run.phases)
        summary = run.summary
        agreement = (_number(each, 4) for each in (summary.correlation, summary.mean_error))
        return [run.scheme, *losses, _number(longest), *agreement]

    losses = (f">Loss of {name}" for name in runs[0].curves)
    headers = ["Scheme", *losses, ">Longest outage ms", ">Correlation", ">Mean error"]
    return headers, list(map(row, runs))


def phase_rows(run: Run) -> Rows:
    def row(result: PhaseResult) -> Iterator[str]:
        yield from (f"{result.phase.start:g}", result.phase.event)
        yield _number(result.replan_ms or result.measurement.reaction_ms)
        yield from map(_number, (result.outage_ms, result.packets_lost))
        for name, predicted in result.predicted.items():
            yield from (_percent(predicted), _percent(result.measured.get(name)))

    headers = [">At s", "Event", ">Reaction ms", ">Outage ms", ">Packets lost"]
    headers += [f">{name} {kind}" for name in run.curves for kind in ("predicted", "measured")]
    return headers, [list(row(result)) for result in run.phases]


def _figures(timeline: Timeline, draw: Callable[[str], Markup]) -> Markup:
    names = (traffic_class.name for traffic_class in timeline.network.classes)
    return tag("div", *(figure(name, draw(name)) for name in names), class_="figures")


def _throughput(timeline: Timeline, runs: Sequence[Run], name: str) -> Markup:
    offered = runs[0].curves[name].offered
    series = [_over_time(timeline, runs[0], "offered", offered, _BLACK_PEN)]
    for pen, run in enumerate(runs):
        series.append(_over_time(timeline, run, run.scheme, run.curves[name].delivered, pen))
    highest = max(rate for each in series for _, rate in each.points)
    number, unit = format_rate(highest or 1).split()
    per_unit = (highest or 1) / float(number)
    axis = Axis.linear(unit, 0, highest, lambda rate: f"{rate / per_unit:.3g}")
    return _chart(timeline, series, axis)


def _loss(timeline: Timeline, runs: Sequence[Run], name: str) -> Markup:
    series = [
        _over_time(timeline, run, run.scheme, run.curves[name].loss, pen)
        for pen, run in enumerate(runs)
    ]
    highest = max(loss for each in series for _, loss in each.points)
    axis = Axis.linear("Loss", 0, max(highest, 0.05), format_percent)
    return _chart(timeline, series, axis)


def _agreement(pen: int, run: Run) -> Markup:
    samples = (sample for result in run.phases for sample in result.measurement.measurable)
    points = sorted((sample.predicted, sample.measured) for sample in samples)
    highest = max([0.05, *map(max, points)])
    x, y = (Axis.linear(label, 0, highest, format_percent) for label in ("Predicted", "Measured"))
    diagonal = Series("as predicted", [(0, 0), (x.ticks[-1], x.ticks[-1])], _BLACK_PEN)
    return figure(run.scheme, line_chart([diagonal, Series("flows", points, pen, "dots")], x, y))


def _over_time(timeline: Timeline, run: Run, name: str, values: Floats, pen: int) -> Series:
    middles = run.times + timeline.interval / 2
    return Series(name, list(zip(middles.tolist(), values.tolist(), strict=True)), pen)


def _chart(timeline: Timeline, series: list[Series], y: Axis) -> Markup:
    """Over time, with the events marked along the top."""
    moments = [(phase.start, y.ticks[-1]) for phase in timeline.phases[1:]]
    events = Series("events", moments, _BLACK_PEN, "dots")
    return line_chart([*series, events], Axis.linear("Seconds", 0, timeline.duration), y)


def _number(value: float | None, decimals: int = 0) -> str:
    return _NOTHING if value is None else f"{value:.{decimals}f}"


def _percent(value: float | None) -> str:
    return _NOTHING if value is None else f"{value:.1%}"
