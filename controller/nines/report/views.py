"""What each of the library's results shows of itself. Importing this registers the views."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import asdict, replace
from functools import partial
from itertools import islice

from nines.allocation import Allocation
from nines.analysis.augmentation import Augmentation
from nines.analysis.comparison import Comparison
from nines.analysis.evaluation import Evaluation, promises_of
from nines.analysis.explanation import Explanation, Obstacle
from nines.analysis.headroom import Headroom
from nines.model import Network, Site
from nines.presentation import Record, view_of
from nines.report import records
from nines.report.comparison import comparison_summary
from nines.report.markup import Markup, tag
from nines.report.netmap import LinkStyle, network_map
from nines.report.result_view import ResultView, listed, note, percent, preview, short
from nines.schemes import Plan, Promise
from nines.units import counted, format_rate
from nines.validation import network_faults
from nines_input.errors import spelled

__all__: list[str] = []

_MAPPED_SITES, _MAPPED_LINKS = 150, 500
_FAULTS_SHOWN = 5

_DOWN = LinkStyle("#d61f2c", "down", dashed=True)
_UPGRADED = LinkStyle("#0072b2", "capacity added")
_UTILISATIONS = {
    0.5: LinkStyle("#9db4c8", "under 50% full"),
    0.9: LinkStyle("#3f8fc4", "50% to 90%"),
    math.inf: LinkStyle("#e6a700", "90% or more"),
}


@view_of.register
def _network(network: Network) -> ResultView:
    def body() -> Iterator[Markup]:
        if faults := list(islice(network_faults(network), _FAULTS_SHOWN)):
            yield tag("p", "This network is not valid:")
            yield tag("ul", *(tag("li", spelled(place) + cause) for place, cause in faults))
            return
        yield _map(network)
        columns = "link source target capacity failure_probability"
        yield preview("Links", records.links(network), columns)
        yield preview("Classes", records.classes(network), "traffic_class availability_target")
        yield preview("Largest flows", _largest_first(records.flows(network), "demand"))

    parts = {
        "site": network.sites,
        "link": network.links,
        "class": network.classes,
        "flow": network.flows,
    }
    sizes = (counted(len(part), noun) for noun, part in parts.items() if isinstance(part, Sized))
    tables = {
        "links": partial(records.links, network),
        "sites": partial(records.sites, network),
        "classes": partial(records.classes, network),
        "flows": partial(records.flows, network),
    }
    return ResultView("Network", f"{short(network.name)}, {', '.join(sizes)}", tables, body)


@view_of.register
def _plan(plan: Plan) -> ResultView:
    def classes() -> Iterator[Record]:
        return records.promises(promises_of(plan), bounds=plan.promises is not None)

    def body() -> Iterator[Markup]:
        if plan.promises is None:
            yield note("This scheme promises no loss ahead of time; nines.evaluate finds it.")
        else:
            yield preview("Promises", classes())
        figures = ({"figure": name, "value": float(x)} for name, x in plan.figures().items())
        yield preview("The scheme's own figures", figures)

    summary = f"{_subject(plan)}, {counted(len(plan.network.flows), 'flow')}"
    return ResultView("Plan", summary + _losses(plan.promises or ()), {"classes": classes}, body)


@view_of.register
def _allocation(allocation: Allocation) -> ResultView:
    def body() -> Iterator[Markup]:
        styles = {link: _load_style(share) for link, share in _utilisations(allocation).items()}
        styles |= dict.fromkeys(allocation.failed, _DOWN)
        yield _map(allocation.problem.network, styles, [*_UTILISATIONS.values(), _DOWN])
        yield preview("Worst flows", _largest_first(records.allocated_flows(allocation), "loss"))
        yield preview(
            "Fullest links", _largest_first(records.link_loads(allocation), "utilisation")
        )

    parts = [
        f"{listed(sorted(allocation.failed)) or 'nothing'} down",
        *([f"matrix {short(allocation.matrix)}"] if allocation.matrix else []),
        f"{format_rate(allocation.delivered.sum())} of "
        f"{format_rate(allocation.demands.sum())} delivered",
        f"worst loss {percent(allocation.losses.max(initial=0))}",
        *(["only feasible, since the solver failed"] if allocation.fallback else []),
    ]
    tables = {
        "flows": partial(records.allocated_flows, allocation),
        "tunnels": partial(records.allocated_tunnels, allocation),
        "links": partial(records.link_loads, allocation),
    }
    return ResultView("Allocation", ", ".join(parts), tables, body)


@view_of.register
def _evaluation(evaluation: Evaluation) -> ResultView:
    flows = partial(records.evaluated_flows, evaluation)
    classes = partial(records.promises, evaluation.classes, bounds=False)

    def body() -> Iterator[Markup]:
        yield preview("Classes", classes())
        worst = sorted(flows(), key=lambda row: (-row["percentile_loss"], row["availability"]))
        yield preview("Worst flows", worst)
        yield note(f"No scenario covers {percent(evaluation.uncovered)} of the time: total loss.")

    scenarios = counted(len(evaluation.plan.problem.scenarios), "scenario")
    summary = f"{_subject(evaluation.plan)}, {scenarios}{_losses(evaluation.classes)}"
    if evaluation.fallbacks:
        summary += f"; the solver failed on {counted(evaluation.fallbacks, 'scenario')}"
    return ResultView("Evaluation", summary, {"flows": flows, "classes": classes}, body)


@view_of.register
def _comparison(comparison: Comparison) -> ResultView:
    summary = f"{listed(comparison.schemes)} on {short(comparison.network.name)}"
    if missing := len(comparison.schemes) - len(comparison.scorecards()):
        summary += f"; no result from {missing}"
    tables = {
        "classes": partial(records.compared_classes, comparison),
        "flows": partial(records.compared_flows, comparison),
        "scales": partial(records.compared_scales, comparison),
    }
    return ResultView("Comparison", summary, tables, partial(comparison_summary, comparison))


@view_of.register
def _explanation(explanation: Explanation) -> ResultView:
    shortfalls = partial(records.shortfalls, explanation)

    def causes() -> Iterator[Record]:
        for cause in Obstacle:
            if probability := explanation.probability_of(cause):
                links = tuple(link for link, _ in explanation.culprits(cause))
                yield {"cause": cause.value, "probability": probability, "links": links}

    def body() -> Iterator[Markup]:
        yield preview("Why it loses traffic", causes())
        columns = "failed probability loss cause bottlenecks"
        if any(shortfall.scenario.matrix for shortfall in explanation.shortfalls):
            columns = f"matrix {columns}"
        yield preview("Likeliest shortfalls", shortfalls(), columns)

    summary = (
        f"{short(explanation.flow.key)} loses {percent(explanation.percentile_loss)} at "
        f"{percent(explanation.target)}, and gets all of its demand "
        f"{percent(explanation.availability)} of the time"
    )
    return ResultView("Explanation", summary, {"shortfalls": shortfalls, "causes": causes}, body)


@view_of.register
def _headroom(headroom: Headroom) -> ResultView:
    summary = (
        f"{short(headroom.traffic_class)} fits {headroom.scale:.4g} times its demand at a loss of "
        f"{percent(headroom.loss)}; upper bound {headroom.upper_bound:.4g}"
    )
    rows = [asdict(headroom)]
    return ResultView("Headroom", summary, {"classes": lambda: rows}, lambda: [preview("", rows)])


@view_of.register
def _augmentation(augmentation: Augmentation) -> ResultView:
    upgrades = partial(records.upgrades, augmentation)

    def body() -> Iterator[Markup]:
        yield _map(augmentation.network, dict.fromkeys(augmentation.added, _UPGRADED), [_UPGRADED])
        yield preview("Largest upgrades", _largest_first(upgrades(), "added"))

    summary = (
        f"{format_rate(sum(augmentation.added.values()))} more on "
        f"{counted(len(augmentation.added), 'link')}, at a cost of {augmentation.cost:,.6g}; "
        f"lower bound {augmentation.lower_bound:,.6g}"
    )
    return ResultView("Augmentation", summary, {"links": upgrades}, body)


def _subject(plan: Plan) -> str:
    return f"{short(plan.scheme)} on {short(plan.network.name)}"


def _losses(promises: Sequence[Promise]) -> str:
    losses = [f"{short(promise.name)} {percent(promise.percentile_loss)}" for promise in promises]
    return f"; percentile loss: {listed(losses)}" if losses else ""


def _largest_first(rows: Iterable[Record], key: str) -> list[Record]:
    return sorted(rows, key=lambda row: -(row[key] or 0))


def _utilisations(allocation: Allocation) -> dict[str, float]:
    """Of each link's fuller direction."""
    fullest: dict[str, float] = {}
    for row in records.link_loads(allocation):
        fullest[row["link"]] = max(fullest.get(row["link"], 0.0), row["utilisation"] or 0.0)
    return fullest


def _load_style(utilisation: float) -> LinkStyle:
    colour = next(style.colour for limit, style in _UTILISATIONS.items() if utilisation < limit)
    return LinkStyle(colour, f"{percent(utilisation)} full")


def _map(
    network: Network,
    styles: Mapping[str, LinkStyle] | None = None,
    legend: Sequence[LinkStyle] = (),
) -> Markup:
    if len(network.sites) > _MAPPED_SITES or len(network.links) > _MAPPED_LINKS:
        return note(f"No map is drawn of over {_MAPPED_SITES} sites or {_MAPPED_LINKS} links.")
    if not all(math.isfinite(x) for site in network.sites for x in site.position or ()):
        network = replace(network, sites=tuple(Site(site.name) for site in network.sites))
    return tag("figure", network_map(network, styles, legend)) if network.sites else Markup()
