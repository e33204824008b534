"""Tunnels for the flows that list none, chosen per class as in Flexile §6."""

from collections import Counter
from dataclasses import replace
from itertools import islice

from nines.model import Flow, Network, Tunnel, TunnelChoice
from nines.routing.graph import Graph, Path
from nines.routing.oblivious import ObliviousRouting
from nines.validation import check_network
from nines.workers import Workers

__all__ = ["tunnel_choices", "with_tunnels"]


def tunnel_choices(network: Network) -> dict[str, TunnelChoice]:
    """Each class's rule. By default a lone class wants disjoint tunnels; of several, the first
    wants short ones and the others both."""
    first, others = TunnelChoice(shortest=3), TunnelChoice(shortest=3, disjoint=3)
    if len(network.classes) == 1:
        first = TunnelChoice(disjoint=3)
    return {
        traffic_class.name: traffic_class.tunnels or (others if rank else first)
        for rank, traffic_class in enumerate(network.classes)
    }


def with_tunnels(network: Network, *, workers: Workers | None = None) -> Network:
    """The same network with every flow's tunnels listed."""
    check_network(network)
    if all(flow.tunnels is not None for flow in network.flows):
        return network
    symmetric = not any(link.directed for link in network.links)

    def ends(flow: Flow) -> tuple[str, str]:
        mirrored = symmetric and flow.source > flow.target
        return (flow.target, flow.source) if mirrored else (flow.source, flow.target)

    pairs = sorted({ends(flow) for flow in network.flows if flow.tunnels is None})
    choices = tunnel_choices(network)
    wanted = any(choice.oblivious for choice in choices.values())
    shared = Graph(network), ObliviousRouting(network) if wanted else None, choices
    found = (workers or Workers()).map(_tunnels_by_class, shared, pairs, "Choosing tunnels")
    by_pair = dict(zip(pairs, found, strict=True))

    def routed(flow: Flow) -> Flow:
        step = 1 if ends(flow)[0] == flow.source else -1
        tunnels = by_pair[ends(flow)][flow.traffic_class]
        return replace(flow, tunnels=tuple(tunnel[::step] for tunnel in tunnels))

    flows = tuple(routed(flow) if flow.tunnels is None else flow for flow in network.flows)
    return replace(network, flows=flows)


def _tunnels_by_class(
    shared: tuple[Graph, ObliviousRouting | None, dict[str, TunnelChoice]], pair: tuple[str, str]
) -> dict[str, list[Tunnel]]:
    graph, oblivious, choices = shared
    source, target = (graph.site_index[name] for name in pair)
    most = max(choice.shortest + choice.disjoint + choice.oblivious for choice in choices.values())
    ranked = list(islice(graph.shortest_paths(source, target), most))
    heaviest = list(oblivious.paths(source, target)) if oblivious else []
    tunnels = {}
    for name, choice in choices.items():
        chosen = _without_weak_link(graph, source, target, ranked[: choice.shortest])
        if choice.disjoint:
            disjoint = graph.disjoint_paths(source, target, choice.disjoint)
            candidates = [*disjoint, *ranked[: choice.shortest + choice.disjoint]]
            chosen = _extend(chosen or disjoint, candidates, choice.shortest + choice.disjoint)
        if choice.oblivious:  # Where the trees agree on fewer paths, short ones make up the number.
            more = [path for path in dict.fromkeys([*heaviest, *ranked]) if path not in chosen]
            chosen = [*chosen, *more[: choice.oblivious]]
        tunnels[name] = [graph.tunnel(path) for path in chosen]
    return tunnels


def _links_in_all(paths: list[Path]) -> set[int]:
    return set.intersection(*({arc >> 1 for arc in path} for path in paths))


def _without_weak_link(graph: Graph, source: int, target: int, paths: list[Path]) -> list[Path]:
    """Give up the longest paths as needed, so that only a bridge can cut all of them."""
    if len(paths) < 2 or not _links_in_all(paths):
        return paths
    pair = graph.disjoint_paths(source, target, 2)
    bridges = _links_in_all(pair)
    if _links_in_all(paths) == bridges:
        return paths
    weak = _links_in_all(paths[:-1]) - bridges
    around = graph.shortest_path(
        source, target, {2 * link + way for link in weak for way in (0, 1)}
    )
    if around:
        return [*paths[:-1], around]
    return sorted(list(dict.fromkeys([*pair, *paths]))[: len(paths)], key=graph.length)


def _extend(chosen: list[Path], candidates: list[Path], count: int) -> list[Path]:
    """Add the candidates that overlap least with what is chosen, the earlier among equals."""
    chosen = chosen.copy()
    while len(chosen) < count and (rest := [path for path in candidates if path not in chosen]):
        uses = Counter(arc >> 1 for path in chosen for arc in path)
        overlaps = [sum(uses[arc >> 1] ** 2 for arc in path) for path in rest]
        chosen.append(rest[overlaps.index(min(overlaps))])
    return chosen
