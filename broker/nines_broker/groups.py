"""From one rule's weighted and backup hops to the OpenFlow groups that choose among them.

    failover --> select --> hop, hop, ...     while any of these hops' ports is live
             `-> backup, backup, ...          else the first whose port is

A group with nothing to choose between is left out.
"""

from collections.abc import Sequence
from typing import NamedTuple

from nines_broker.rules import Action, Bucket, Flow, Group, GroupType, Op, set_field
from nines_broker.weights import slots

__all__ = ["BLOCK_SIZE", "MPLS", "Hop", "choose"]

MPLS = 0x8847

# Each rule owns a block of group ids, so no change to one rule renumbers another's groups.
BLOCK_SIZE = 256
_FAILOVER, _SELECT, _FIRST_CHAINED = range(3)


class Hop(NamedTuple):
    """Push these labels, outermost last, and leave by this port."""

    labels: tuple[int, ...]
    port: int
    weight: float = 1.0


def choose(
    hops: Sequence[Hop], backups: Sequence[Hop], block: int, hash_basis: int
) -> tuple[Flow, dict[int, Group]]:
    """The actions that send a packet on its way, and the groups they need."""
    base = block * BLOCK_SIZE
    shares = slots([hop.weight for hop in hops]) if hops else []
    weighted = [(hops[index], share) for index, share in shares]
    spares = _reachable(backups, {hop.port for hop, _ in weighted})
    groups: dict[int, Group] = {}
    if not weighted:
        return (), groups
    if len(weighted) == 1 and not spares:
        only, _ = weighted[0]
        return (*_push(only.labels), Action(Op.OUTPUT, only.port)), groups

    chained = iter(range(base + _FIRST_CHAINED, base + BLOCK_SIZE))

    def leave(labels: tuple[int, ...], port: int) -> Flow:
        # A bucket is an action *set*, which holds one push. Each further label takes a group.
        if len(labels) <= 1:
            return (*_push(labels), Action(Op.OUTPUT, port))
        if (rest := next(chained, None)) is None:
            raise ValueError("too many buckets with stacks of labels")
        groups[rest] = Group(GroupType.INDIRECT, (Bucket(leave(labels[1:], port)),))
        return (*_push(labels[:1]), Action(Op.GROUP, rest))

    def bucket(hop: Hop, weight: int | None = None) -> Bucket:
        return Bucket(leave(hop.labels, hop.port), weight, watch_port=hop.port)

    if len(weighted) == 1:
        first = bucket(weighted[0][0])
    else:
        select = base + _SELECT
        buckets = tuple(bucket(hop, share) for hop, share in weighted)
        groups[select] = Group(GroupType.SELECT, buckets, hash_basis)
        first = Bucket((Action(Op.GROUP, select),), watch_group=select)
    if not spares:
        return first.actions, groups
    groups[base + _FAILOVER] = Group(GroupType.FAILOVER, (first, *map(bucket, spares)))
    return (Action(Op.GROUP, base + _FAILOVER),), groups


def _reachable(backups: Sequence[Hop], tried: set[int]) -> list[Hop]:
    """A backup behind a port that was already tried and found dead can never be chosen."""
    first_by_port: dict[int, Hop] = {}
    for backup in backups:
        if backup.port not in tried:
            first_by_port.setdefault(backup.port, backup)
    return list(first_by_port.values())


def _push(labels: Sequence[int]) -> list[Action]:
    return [
        action
        for label in labels
        for action in (Action(Op.PUSH_MPLS, MPLS), set_field("mpls_label", label))
    ]
