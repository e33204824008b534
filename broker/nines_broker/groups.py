"""From one rule's weighted and backup hops to the OpenFlow groups that choose among them.

    failover --> select --> hop, hop, ...     while any of these can send
             |          `-> failover --> hop, else its own backup
             `-> backup, backup, ...          else the first whose port is live

A group with nothing to choose between is left out.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from nines_broker.rules import Action, Actions, Bucket, Group, GroupType, Op, output
from nines_broker.weights import slots

__all__ = ["BLOCKS", "Hop", "choose"]

# Each rule owns a block of group ids, so no change to one rule renumbers another's groups. A block
# has room for a backup and two full stacks of labels in every slot.
_BLOCK_SIZE = 2048
# The last ids are reserved.
BLOCKS = (1 << 32) // _BLOCK_SIZE - 1
_FAILOVER, _SELECT, _FIRST_CHAINED = range(3)


class Hop(NamedTuple):
    """Add each of `headers`, outermost last, and output to `exit`, for as long as `port` is live.

    The two differ where a tunnel's port sends through a link's.
    """

    headers: tuple[Actions, ...]
    exit: int
    port: int
    weight: float = 1.0
    backup: "Hop | None" = None


def choose(
    hops: Sequence[Hop], backups: Sequence[Hop], block: int, hash_basis: int
) -> tuple[Actions, dict[int, Group]]:
    """The actions that send a packet on its way, and the groups they need."""
    if not hops:
        return (), {}
    shares = slots([hop.weight for hop in hops])
    weighted = [(_reachable(_with_backup(hops[index])), share) for index, share in shares]
    groups = _Block(block)
    if len(weighted) == 1:
        ((choices, _),) = weighted
        only, *spares = _reachable([*choices, *backups])
        if not spares:
            pushes = (action for header in only.headers for action in header)
            return (*pushes, output(only.exit)), {}
        first = groups.bucket(only)
    else:
        buckets = tuple(groups.first_live(choices, share) for choices, share in weighted)
        first = groups.add(_SELECT, Group(GroupType.SELECT, buckets, hash_basis))
        spares = _reachable(backups, {hop.port for choices, _ in weighted for hop in choices})
    if spares:
        failover = Group(GroupType.FAILOVER, (first, *map(groups.bucket, spares)))
        first = groups.add(_FAILOVER, failover)
    return first.actions, groups.groups


class _Block:
    """One rule's groups, each listed after those it refers to."""

    def __init__(self, number: int) -> None:
        self.groups: dict[int, Group] = {}
        self._base = number * _BLOCK_SIZE
        self._chained: dict[Group, int] = {}

    def add(self, offset: int, group: Group) -> Bucket:
        """Returns a bucket that leads to the group, and is live while the group is."""
        if offset >= _BLOCK_SIZE:
            raise ValueError("too many backups with stacks of labels")
        self.groups[group_id := self._base + offset] = group
        return Bucket((Action(Op.GROUP, group_id),), watch_group=group_id)

    def bucket(self, hop: Hop, weight: int | None = None) -> Bucket:
        return Bucket(self._leave(hop.headers, hop.exit), weight, watch_port=hop.port)

    def first_live(self, choices: Sequence[Hop], weight: int) -> Bucket:
        if len(choices) == 1:
            return self.bucket(choices[0], weight)
        failover = Group(GroupType.FAILOVER, tuple(map(self.bucket, choices)))
        return self._chain(failover)._replace(weight=weight)

    def _leave(self, headers: tuple[Actions, ...], port: int) -> Actions:
        # A bucket is an action *set*, which holds one push. Each further label takes a group.
        if len(headers) <= 1:
            return (*(headers[0] if headers else ()), output(port))
        rest = Group(GroupType.INDIRECT, (Bucket(self._leave(headers[1:], port)),))
        return (*headers[0], *self._chain(rest).actions)

    def _chain(self, group: Group) -> Bucket:
        offset = self._chained.setdefault(group, _FIRST_CHAINED + len(self._chained))
        return self.add(offset, group)


def _with_backup(hop: Hop) -> list[Hop]:
    return [hop, hop.backup] if hop.backup else [hop]


def _reachable(choices: Iterable[Hop], tried: Iterable[int] = ()) -> list[Hop]:
    """A hop behind a port that was already tried and found dead can never be chosen."""
    first_by_port: dict[int, Hop | None] = dict.fromkeys(tried)
    for hop in choices:
        first_by_port.setdefault(hop.port, hop)
    return [hop for hop in first_by_port.values() if hop]
