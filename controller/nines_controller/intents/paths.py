"""Schemes that find their own paths in each state: a label for each path that is in use.

The paths are not known ahead, so their rules come and go with the state, and have no backups.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from nines import Allocation, FlowKey
from nines.schemes import SchemeError
from nines_controller.intents.base import Compiler, Piece, piece
from nines_controller.intents.labels import Meaning, assign_labels
from nines_controller.intents.tunnels import transit_rules, weighted
from nines_protos.v1.intent_pb2 import Intent, Route, Selector

__all__ = ["PathCompiler"]


class PathCompiler(Compiler):
    """Installs any allocation: each source splits a flow as ``Allocation.tunnels`` lists it."""

    labels_vary = True

    def meanings(self) -> Iterable[Meaning]:
        return ()

    def standing_rules(self) -> Iterable[Piece]:
        return ()

    def forwarding(self, allocation: Allocation) -> Iterator[Piece]:
        splits: defaultdict[FlowKey, dict[Meaning, float]] = defaultdict(dict)
        for flow, links, rate in allocation.tunnels():
            if rate > 0:
                path = ("tunnel", flow.source, *links)
                splits[flow.key][path] = splits[flow.key].get(path, 0.0) + rate
        paths = (path for split in splits.values() for path in split)
        labels = assign_labels(paths, earlier=self.labels)
        for path, label in labels.items():
            rules = dict(transit_rules(self.network, path, label))
            if len(rules) < len(path[2:]):  # One label cannot leave a site in two ways.
                raise SchemeError(f"{self.plan.scheme} uses a path with a loop: {path[2:]}")
            yield from rules.items()
        for flow in self.network.flows:
            split = splits[flow.key]
            entrances = [(labels[path], path[2]) for path in split]
            weights = [round(rate / sum(split.values()), 6) for rate in split.values()]
            forwarding = weighted(entrances, weights, [False] * len(split))
            selector = Selector(prefix=self.prefix[flow.target], dscp=self.dscp[flow.traffic_class])
            route = Route(destination=selector, forwarding=forwarding)
            yield piece(flow.source, Intent(routes=[route]))
