"""How one version of a network differs from the last, and whether it removes much of it."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import NamedTuple

from nines import Network
from nines.units import format_percent
from nines_protos.v1.operator_pb2 import NetworkChange

__all__ = ["Removal", "changes_between", "removal", "says_the_same"]

_MUCH = 0.2
_COUNTED = ("sites", "links", "classes", "flows", "risk groups", "scenarios", "matrices")


class Removal(NamedTuple):
    amounts: dict[str, float]
    """What is gone and not replaced, by kind: a count, or Mbit/s of demand or capacity."""
    much: str
    """In words, the kinds of which more than a fifth is gone. Empty if there are none."""


def removal(old: Network, new: Network, earlier: Mapping[str, float]) -> Removal:
    """``earlier`` is what was gone before ``old``, so that small cuts add up. What is added makes
    up for what is removed, so a renaming removes nothing. Nor does a new rate, unless it is 0."""
    before, after = _weights(old), _weights(new)
    amounts, much = {}, []
    for kind, had in before.items():
        has, already = after[kind], earlier.get(kind, 0.0)
        gone = sum(weight for name, weight in had.items() if name not in has)
        come = sum(weight for name, weight in has.items() if name not in had)
        whole = already + sum(had.values())
        if (amount := already + gone - come) > 0:
            amounts[kind] = amount
        if gone > come and amount > _MUCH * whole:
            share = f"{format_percent(amount / whole, 0)} of the {kind}"
            much.append(f"{amount:,.0f} of {whole:,.0f} {kind}" if kind in _COUNTED else share)
    return Removal(amounts, ", ".join(much))


def changes_between(old: Network, new: Network) -> list[NetworkChange]:
    changes, after = [], _parts(new)
    for kind, had in _parts(old).items():
        has = after[kind]
        change = NetworkChange(
            kind=kind,
            added=[name for name in has if name not in had],
            removed=[name for name in had if name not in has],
            changed=[name for name in has if name in had and has[name] != had[name]],
        )
        if change.added or change.removed or change.changed:
            changes.append(change)
    return changes


def says_the_same(one: Network, other: Network) -> bool:
    """Whether two networks differ in no more than the order of their sites, links and flows."""

    def tidied(network: Network) -> dict[str, object]:
        unordered = {kind: set(getattr(network, kind)) for kind in ("sites", "links", "flows")}
        return {field.name: getattr(network, field.name) for field in fields(network)} | unordered

    return tidied(one) == tidied(other)


def _parts(network: Network) -> dict[str, Mapping[str, object]]:
    """Everything in a network, by kind and name."""
    return {
        "sites": {site.name: site for site in network.sites},
        "links": {link.id: link for link in network.links},
        "classes": {
            traffic_class.name: (rank, traffic_class)
            for rank, traffic_class in enumerate(network.classes)
        },
        "flows": {str(flow.key): flow for flow in network.flows},
        "risk groups": {group.name: group for group in network.risk_groups},
        "scenarios": {
            " + ".join(sorted(outcome.failed)) or "no failure": outcome
            for outcome in network.scenarios or ()
        },
        "matrices": {matrix.name: matrix for matrix in network.matrices},
        "settings": {"name": network.name, **asdict(network.policy)},
    }


def _weights(network: Network) -> dict[str, Mapping[str, float]]:
    parts = _parts(network)
    return {kind: dict.fromkeys(parts[kind], 1.0) for kind in _COUNTED} | {
        "capacity": {link.id: link.capacity for link in network.links if link.capacity},
        "demand": {str(flow.key): flow.demand for flow in network.flows if flow.demand},
    }
