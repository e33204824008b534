"""The page of ``nines compare --report``."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from nines.analysis.comparison import Comparison
from nines.model import TrafficClass
from nines.problem import Problem
from nines.report.charts import Axis, Series, cumulative, line_chart, swatch
from nines.report.columns import CLASS_COLUMNS, SCHEME_COLUMNS, Column
from nines.report.markup import Markup, tag
from nines.report.netmap import LinkStyle, network_map
from nines.report.page import figure, page, section, table
from nines.schemes import SCHEMES
from nines.units import format_percent, format_rate

__all__ = ["comparison_page", "comparison_summary"]

Row = Mapping[str, Any]

_DOWNTIMES = {
    0.0003: LinkStyle("#9db4c8", "down under 0.03%"),
    0.001: LinkStyle("#3f8fc4", "0.03% to 0.1%"),
    0.003: LinkStyle("#e6a700", "0.1% to 0.3%"),
    0.01: LinkStyle("#e0641a", "0.3% to 1%"),
    math.inf: LinkStyle("#9c1530", "1% of the time or more"),
}


def comparison_page(comparison: Comparison) -> str:
    problem = comparison.problem
    schemes = comparison.document()["schemes"]
    return page(
        f"Traffic engineering on {problem.network.name}",
        tag("p", _setting(comparison), class_="note"),
        *_findings(problem, schemes),
        _results(problem, schemes),
        section(
            "The network",
            "A link's width shows its capacity, and its colour how often some of it is down.",
            tag("figure", _map(problem)),
        ),
        section(
            "Percentile loss of each flow",
            "The share of a class's flows that stay within a loss as often as its target. "
            "A curve that reaches the top further left is better. Point at one to single it out.",
            _per_class(comparison, _flow_losses),
        ),
        section(
            "Penalty in each scenario",
            "How much more the worst connected flow loses than it would if that scenario alone "
            "mattered (scenario-best), and for what share of the time it stays within that. "
            "Below zero, a scheme favours the class over a higher one or goes beyond its tunnels.",
            _per_class(comparison, _penalties)
            if comparison.best
            else tag("p", "Not known: scenario-best did not finish."),
        ),
        section(
            "Availability as demand grows",
            "Each scheme plans anew for every multiple of the demand. A curve shows how often the "
            "class's worst flow gets all that it asks for; above the target is good.",
            _per_class(comparison, _availabilities),
        )
        if comparison.scales
        else "",
    )


def comparison_summary(comparison: Comparison) -> Iterator[Markup]:
    """The tables and the main chart alone, for a notebook."""
    schemes = comparison.document()["schemes"]
    yield tag("p", _setting(comparison), class_="note")
    yield from _tables(comparison.problem, schemes)
    yield _per_class(comparison, _flow_losses)


def _setting(comparison: Comparison) -> str:
    problem, network = comparison.problem, comparison.problem.network
    demand = format_rate(float(problem.state().demand.sum()) * problem.unit)
    return (
        f"{len(network.sites):,} sites, {len(network.links):,} links, and {len(network.flows):,} "
        f"flows that ask for {demand}. {len(problem.scenarios):,} scenarios cover "
        f"{format_percent(problem.covered, 5)} of the time; the rest counts as "
        f"total loss. Each scheme had {comparison.time_limit:g} s to plan, and as long to answer "
        "every scenario."
    )


def _findings(problem: Problem, schemes: Sequence[Row]) -> Iterator[Markup]:
    loss = CLASS_COLUMNS[0]
    for rank, traffic_class in enumerate(problem.network.classes):
        rows = {s["scheme"]: s["classes"][rank] for s in schemes if s["classes"]}
        by_loss: dict[str, list[str]] = {}
        for name in sorted(rows, key=lambda name: round(rows[name][loss.key], 5)):
            by_loss.setdefault(loss.cell(rows[name]), []).append(name)
        ranked = [f"{amount} with {', '.join(names)}" for amount, names in by_loss.items()]
        if ranked:
            runner_up = f" Next is {ranked[1]}." if len(ranked) > 1 else ""
            heading = tag("strong", f"{_title(traffic_class)}: ")
            yield tag("p", heading, f"the least percentile loss is {ranked[0]}.{runner_up}")
    if count := int((~problem.reachable).sum()):
        yield tag(
            "p",
            f"The tunnels of {count:,} of the flows are down too often for their target, "
            "whatever a scheme does on them.",
        )


def _results(problem: Problem, schemes: Sequence[Row]) -> Markup:
    terms = [
        entry
        for column in (*CLASS_COLUMNS, *SCHEME_COLUMNS)
        for entry in (tag("dt", column.header), tag("dd", column.meaning))
    ]
    note = "The best of a column is marked."
    return section("Results", note, *_tables(problem, schemes), tag("dl", *terms))


def _tables(problem: Problem, schemes: Sequence[Row]) -> Iterator[Markup]:
    parts = []
    for rank, traffic_class in enumerate(problem.network.classes):
        rows = [scheme["classes"][rank] if scheme["classes"] else None for scheme in schemes]
        heading = tag("h3", _title(traffic_class))
        parts.append(tag("div", heading, _table(schemes, rows, CLASS_COLUMNS)))
    rows = [scheme if scheme["classes"] else None for scheme in schemes]
    yield tag("div", *parts, class_="figures")
    yield tag("h3", "All traffic")
    yield _table(schemes, rows, SCHEME_COLUMNS)
    for scheme in (scheme for scheme in schemes if scheme["reason"]):
        yield tag(
            "p", tag("strong", scheme["scheme"]), f" ({scheme['status']}): {scheme['reason']}"
        )


def _table(schemes: Sequence[Row], rows: Sequence[Row | None], columns: Sequence[Column]) -> Markup:
    def cell(row: Row, column: Column) -> str:
        text = column.cell(row)
        values = [other[column.key] for other in rows if other and other[column.key] is not None]
        if not column.best or len(set(map(column.write, values))) < 2:
            return text
        is_best = text == column.cell({**row, column.key: column.best(values)})
        return tag("mark", text) if is_best else text

    names = [scheme["scheme"] for scheme in schemes]
    return table(
        ["scheme", *(f">{column.header}" for column in columns)],
        (
            [
                tag("span", swatch(_line_style(scheme["scheme"], names)), scheme["scheme"]),
                *([cell(row, column) for column in columns] if row else [scheme["status"]]),
            ]
            for scheme, row in zip(schemes, rows, strict=True)
        ),
    )


def _map(problem: Problem) -> Markup:
    network = problem.network
    downtime = dict.fromkeys(network.link_index, 0.0)
    for scenario in problem.scenarios:
        for link in network.sublinks_down(scenario.failed):
            downtime[link.id] += scenario.probability
    styles = {
        link: LinkStyle(
            next(style.colour for limit, style in _DOWNTIMES.items() if share < limit * 0.99),
            f"down {format_percent(share, 3)} of the time",
        )
        for link, share in downtime.items()
    }
    return network_map(network, styles, list(_DOWNTIMES.values()))


def _per_class(comparison: Comparison, chart: Callable[[Comparison, int], Markup]) -> Markup:
    figures = (
        figure(_title(traffic_class), chart(comparison, rank))
        for rank, traffic_class in enumerate(comparison.problem.network.classes)
    )
    return tag("div", *figures, class_="figures")


def _flow_losses(comparison: Comparison, rank: int) -> Markup:
    curves = {}
    for name, card in comparison.scorecards().items():
        losses = card.classes[rank].flow_losses
        curves[name] = cumulative(losses, np.ones(len(losses)) / len(losses))
    flows = Axis.linear("share of flows", 0, 1, format_percent)
    return _distributions(comparison, curves, "percentile loss", flows)


def _penalties(comparison: Comparison, rank: int) -> Markup:
    problem = comparison.problem
    curves = {
        name: cumulative(penalties, problem.probability)
        for name, card in comparison.scorecards().items()
        if (penalties := comparison.penalties(card, rank)) is not None
    }
    time = _nines("share of the time", problem)
    return _distributions(
        comparison, curves, "worst loss above the best possible", time, problem.availability[rank]
    )


def _availabilities(comparison: Comparison, rank: int) -> Markup:
    problem, scales = comparison.problem, comparison.scales
    series = [
        Series(
            run.scheme,
            [(scale, least[rank]) for scale, least in sorted(run.by_scale.items())],
            _line_style(run.scheme, comparison.schemes),
            "both",
        )
        for run in comparison.runs
        if run.by_scale
    ]
    demand = Axis.linear("multiple of the demand", scales[0], scales[-1])
    availability = _nines("availability of the worst flow", problem)
    return line_chart(series, demand, availability, ("target", problem.availability[rank]))


def _distributions(
    comparison: Comparison,
    curves: Mapping[str, list[tuple[float, float]]],
    label: str,
    y: Axis,
    target: float | None = None,
) -> Markup:
    losses = [0, 0.1] + [
        loss
        for curve in curves.values()
        for (loss, below), (_, above) in zip(curve[::2], curve[1::2], strict=True)
        if y.share(below) < 1 and y.share(above) > 1e-3  # Other steps would not show.
    ]
    x = Axis.linear(label, min(losses), max(losses), format_percent)
    series = [
        Series(name, [*curve, (x.ticks[-1], curve[-1][1])], _line_style(name, comparison.schemes))
        for name, curve in curves.items()
        if curve
    ]
    return line_chart(series, x, y, None if target is None else ("target", target))


def _nines(label: str, problem: Problem) -> Axis:
    """An axis that reaches a nine beyond the strictest target."""
    nines = -math.log10(max(1 - problem.availability.max(initial=0.9), 1e-5))
    return Axis.nines(label, math.ceil(nines - 1e-6) + 1)


def _line_style(scheme: str, compared: Iterable[str]) -> int:
    """An installed scheme looks the same in every comparison. The others come after those."""
    return list(dict.fromkeys([*SCHEMES, *compared])).index(scheme)


def _title(traffic_class: TrafficClass) -> str:
    return f"Class {traffic_class.name} at {format_percent(traffic_class.availability, 6)}"
