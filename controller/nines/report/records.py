"""Results as rows of plain values. A column has the same name and unit in every table."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict

from nines.allocation import Allocation
from nines.analysis.augmentation import Augmentation
from nines.analysis.comparison import Comparison
from nines.analysis.evaluation import Evaluation
from nines.analysis.explanation import Explanation
from nines.model import Flow, Network
from nines.presentation import Record
from nines.schemes import Promise

__all__ = [
    "allocated_flows",
    "allocated_tunnels",
    "classes",
    "compared_classes",
    "compared_flows",
    "compared_scales",
    "evaluated_flows",
    "flows",
    "link_loads",
    "links",
    "promises",
    "shortfalls",
    "sites",
    "upgrades",
]

_PER_CLASS = "percentile_loss", "flows", "flows_meeting_target", "worst_loss", "penalty"
_PER_SCHEME = "throughput", "stretch", "churn", "plan_seconds", "respond_seconds", "reason"


def links(network: Network) -> Iterator[Record]:
    for link in network.links:
        fields = asdict(link)
        yield {"link": fields.pop("id"), **fields}


def sites(network: Network) -> Iterator[Record]:
    for site in network.sites:
        latitude, longitude = (None, None) if site.position is None else site.position
        yield {
            "site": site.name,
            "prefix": site.prefix,
            "latitude": latitude,
            "longitude": longitude,
            "failure_probability": site.failure_probability,
        }


def classes(network: Network) -> Iterator[Record]:
    for traffic_class in network.classes:
        yield {
            "traffic_class": traffic_class.name,
            "availability_target": traffic_class.availability,
            "dscp": traffic_class.dscp,
            "weight": traffic_class.weight,
        }


def flows(network: Network) -> Iterator[Record]:
    return (_flow(flow) | {"demand": flow.demand} for flow in network.flows)


def promises(promised: Iterable[Promise], *, bounds: bool) -> Iterator[Record]:
    for promise in promised:
        yield {
            "traffic_class": promise.name,
            "availability_target": promise.availability,
            "percentile_loss": promise.percentile_loss,
            "reachable_loss": promise.reachable_loss,
        } | ({"lower_bound": promise.lower_bound} if bounds else {})


def allocated_flows(allocation: Allocation) -> Iterator[Record]:
    columns = {
        "demand": allocation.demands.tolist(),
        "rate": allocation.rates.tolist(),
        "delivered": allocation.delivered.tolist(),
        "loss": allocation.losses.tolist(),
        "critical": allocation.critical.tolist(),
    }
    for index, flow in enumerate(allocation.problem.network.flows):
        yield _flow(flow) | {name: values[index] for name, values in columns.items()}


def allocated_tunnels(allocation: Allocation) -> Iterator[Record]:
    for flow, tunnel, rate in allocation.tunnels():
        yield _flow(flow) | {"links": tuple(tunnel), "rate": float(rate)}


def link_loads(allocation: Allocation) -> Iterator[Record]:
    for arc in allocation.link_loads():
        yield arc._asdict() | {"utilisation": arc.load / arc.capacity if arc.capacity else None}


def evaluated_flows(evaluation: Evaluation) -> Iterator[Record]:
    network = evaluation.plan.network
    targets = {each.name: each.availability for each in network.classes}
    figures = evaluation.percentile_losses.tolist(), evaluation.availabilities.tolist()
    for flow, loss, availability in zip(network.flows, *figures, strict=True):
        yield _flow(flow) | {
            "demand": flow.demand,
            "availability_target": targets[flow.traffic_class],
            "percentile_loss": loss,
            "availability": availability,
        }


def shortfalls(explanation: Explanation) -> Iterator[Record]:
    for shortfall in explanation.shortfalls:
        yield {
            "failed": tuple(sorted(shortfall.scenario.failed)),
            "matrix": shortfall.scenario.matrix,
            "probability": shortfall.scenario.probability,
            "loss": shortfall.loss,
            "cause": shortfall.cause.value,
            "bottlenecks": shortfall.bottlenecks,
        }


def upgrades(augmentation: Augmentation) -> Iterator[Record]:
    for link in augmentation.network.links:
        if added := augmentation.added.get(link.id):
            cost = link.unit_cost * added + link.fixed_cost
            yield {"link": link.id, "added": added, "capacity": link.capacity, "cost": cost}


def compared_classes(comparison: Comparison) -> Iterator[Record]:
    """A scheme with no result keeps its rows, with None for figures, so that a plot shows a gap."""
    for scheme in comparison.document()["schemes"]:
        for rank, traffic_class in enumerate(comparison.network.classes):
            figures = scheme["classes"][rank] if scheme["classes"] else {}
            yield {
                "scheme": scheme["scheme"],
                "status": scheme["status"],
                "traffic_class": traffic_class.name,
                "availability_target": traffic_class.availability,
                **{key: figures.get(key) for key in _PER_CLASS},
                **{key: scheme[key] for key in _PER_SCHEME},
            }


def compared_flows(comparison: Comparison) -> Iterator[Record]:
    for scheme, card in comparison.scorecards().items():
        losses = {score.name: iter(score.flow_losses.tolist()) for score in card.classes}
        for row in flows(comparison.network):
            yield {"scheme": scheme, **row, "percentile_loss": next(losses[row["traffic_class"]])}


def compared_scales(comparison: Comparison) -> Iterator[Record]:
    for scheme in comparison.document()["schemes"]:
        for figures in scheme["classes"]:
            for point in figures["by_scale"]:
                yield {"scheme": scheme["scheme"], "traffic_class": figures["name"], **point}


def _flow(flow: Flow) -> Record:
    return {"source": flow.source, "target": flow.target, "traffic_class": flow.traffic_class}
