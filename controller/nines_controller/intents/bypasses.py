"""Link protection: a label for each of a flow's paths, and one more on top to get round a failure.

Every hop of a path has a bucket for each detour of its link. All send over the link, but their
backups differ, so the switch splits over the detours by itself when the link dies. When the
controller hears of it, the detours become the buckets, and all backups follow the §6 update.

A switch cannot hash a packet that has two labels, yet traffic on a detour must be split again if
a link of that detour fails too. So the switch that starts the detour makes that choice ahead: a
detour in use has several labels, its *lanes*, each with a single backup at each hop.
"""

from bisect import bisect
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple

from nines import Allocation
from nines.routing.graph import Path
from nines.schemes.lancet.bypasses import Split
from nines.schemes.lancet.plan import ProtectionPlan
from nines.schemes.lancet.protection import BypassAllocation
from nines_controller.intents.base import Compiler, Piece, label_rule
from nines_controller.intents.labels import Meaning, Numbering, assign_labels
from nines_protos.v1.intent_pb2 import Bucket, Forwarding, Intent, LabelRule, Route, Selector

__all__ = ["BypassCompiler"]


class _Exit(NamedTuple):
    push: tuple[int, ...]
    link: str

    def over(self, *labels: int) -> "_Exit":
        return _Exit((*labels, *self.push), self.link)


class _Way(NamedTuple):
    """How a share of the traffic that is routed over an arc leaves the arc's tail."""

    share: float
    usual: _Exit
    backup: _Exit | None

    def over(self, *labels: int, share: float = 1.0) -> "_Way":
        backup = self.backup and self.backup.over(*labels)
        return _Way(self.share * share, self.usual.over(*labels), backup)


class _Lane(NamedTuple):
    protects: int
    path: Path
    number: int = 0


class BypassCompiler(Compiler):
    labels_vary = True

    def __init__(self, plan: ProtectionPlan, earlier: Numbering) -> None:
        arcs, sites = plan.protection.arcs, plan.network.sites
        self._tails = [sites[tail].name for tail in arcs.tails]
        self._links = [plan.network.links[arc >> 1].id for arc in range(arcs.count)]
        self._tunnels: dict[Path, Meaning] = {
            path: ("tunnel", self._tails[path[0]], *(self._links[arc] for arc in path))
            for route in plan.protection.routes
            for path in route
        }
        super().__init__(plan, earlier)

    def meanings(self) -> Iterable[Meaning]:
        return self._tunnels.values()

    def standing_rules(self) -> Iterator[Piece]:
        for path, meaning in self._tunnels.items():
            delivery = Bucket(weight=1, pop=True, deliver=True)
            yield label_rule(self._tails[path[-1] ^ 1], self.labels[meaning], delivery)

    def forwarding(self, allocation: Allocation) -> Iterator[Piece]:
        assert isinstance(allocation, BypassAllocation)
        bypasses = allocation.protection.bypasses(allocation.left)
        detours = [bypasses.detours(arc) for arc in range(len(self._links))]
        lanes = dict(_lanes(detours, allocation.diverted.tolist()))
        labels = self._label(lanes)

        def onto(arc: int, path: Path | None) -> _Exit | None:
            return _Exit(labels[_Lane(arc, path)], self._links[path[0]]) if path else None

        ways: defaultdict[int, list[_Way]] = defaultdict(list)
        for lane, (share, backups) in lanes.items():
            first, *others = (
                _Way(1, _Exit((), self._links[arc]), onto(arc, backup))
                for arc, backup in zip(lane.path, backups, strict=True)
            )
            if share:
                ways[lane.protects].append(first.over(*labels[lane], share=share))
            for arc, way in zip(lane.path[1:], others, strict=True):
                yield self._tails[arc], _rule(labels[lane][0], (way,), arc == lane.path[-1])
        for arc, diverted in enumerate(allocation.diverted.tolist()):
            if diverted < 1:
                usual = _Exit((), self._links[arc])
                for path, share in (detours[arc] or {(): 1.0}).items():
                    ways[arc].append(_Way((1 - diverted) * share, usual, onto(arc, path)))

        for path, meaning in self._tunnels.items():
            for arc in path[1:]:
                yield self._tails[arc], _rule(self.labels[meaning], tuple(ways[arc]), False)
        for flow, route in zip(self.network.flows, allocation.routes, strict=True):
            entering = tuple(
                way.over(self.labels[self._tunnels[path]], share=share)
                for path, share in route.items()
                for way in ways[path[0]]
            )
            destination = self.prefix[flow.target], self.dscp[flow.traffic_class]
            yield flow.source, _route(*destination, entering)

    def _label(self, lanes: Iterable[_Lane]) -> dict[_Lane, tuple[int, ...]]:
        """The label to push for each lane; none if the detour is a parallel link.

        The update can make any path a detour, so these labels are found for each state.
        """
        meanings: dict[_Lane, Meaning] = {
            lane: (
                *("bypass", str(lane.number), self._tails[lane.protects]),
                *(self._links[arc] for arc in (lane.protects, *lane.path)),
            )
            for lane in lanes
        }
        labels = assign_labels(meanings.values(), earlier=self.labels)
        return {lane: (labels[m],) if len(lane.path) > 1 else () for lane, m in meanings.items()}


def _lanes(
    detours: list[Split], diverted: list[float]
) -> Iterator[tuple[_Lane, tuple[float, list[Path | None]]]]:
    """Each lane, with its share of the protected arc's traffic and its backup at each hop.

    Lay each hop's detours side by side on the interval from 0 to 1, and cut it wherever one ends.
    Each piece is a lane, so the lanes divide exactly in every hop's proportions. A detour on
    standby has one lane, whose backups serve only if two links fail before the controller answers.
    """
    for arc, split in enumerate(detours):
        for path, share in split.items():
            if not diverted[arc]:
                yield _Lane(arc, path), (0.0, [_widest(detours[hop], arc) for hop in path])
                continue
            choices = [list(detours[hop]) for hop in path]
            ends = [[round(end, 9) for end in accumulate(detours[h].values())] for h in path]
            cuts = sorted({0.0, 1.0, *(end for hop in ends for end in hop)})
            for number, (start, end) in enumerate(pairwise(cuts)):
                backups = [
                    paths[bisect(hop, start)] if paths else None
                    for paths, hop in zip(choices, ends, strict=True)
                ]
                yield _Lane(arc, path, number), (diverted[arc] * share * (end - start), backups)


def _widest(split: Split, without: int) -> Path | None:
    return max((path for path in split if without not in path), key=split.__getitem__, default=None)


@lru_cache(maxsize=1 << 17)
def _rule(label: int, ways: tuple[_Way, ...], pop: bool) -> bytes:
    rule = LabelRule(label=label, forwarding=_forwarding(ways, pop))
    return Intent(labels=[rule]).SerializeToString()


@lru_cache(maxsize=1 << 17)
def _route(prefix: str, dscp: int, ways: tuple[_Way, ...]) -> bytes:
    destination = Selector(prefix=prefix, dscp=dscp)
    route = Route(destination=destination, forwarding=_forwarding(ways, pop=False))
    return Intent(routes=[route]).SerializeToString()


def _forwarding(ways: tuple[_Way, ...], pop: bool) -> Forwarding:
    forwarding = Forwarding()
    for share, usual, backup in ways:
        bucket = forwarding.buckets.add(weight=share, pop=pop, push=usual.push, link=usual.link)
        if backup:
            bucket.backup.CopyFrom(Bucket(pop=pop, push=backup.push, link=backup.link))
    return forwarding
