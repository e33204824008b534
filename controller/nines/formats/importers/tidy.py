"""The clean-up that papers give a published topology before they use it."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace

import networkx as nx

from nines.errors import InputError
from nines.formats.importers.draft import Draft
from nines.model import Link
from nines.units import counted

__all__ = ["Tidy", "tidy_up"]


@dataclass(frozen=True, kw_only=True)
class Tidy:
    """How to clean up a topology.

    ``merge_parallel`` makes one link of parallel ones, ``prune_stubs`` drops sites with one link
    until none is left, and ``largest_component`` drops the sites that it does not reach.
    """

    merge_parallel: bool = False
    prune_stubs: bool = False
    largest_component: bool = False


def tidy_up(draft: Draft, tidy: Tidy) -> None:
    draft.settle()
    if tidy.merge_parallel:
        _merge_parallel(draft)
    graph: nx.MultiGraph[str] = nx.MultiGraph()
    graph.add_nodes_from(draft.sites)
    graph.add_edges_from((link.source, link.target) for link in draft.links)
    parts = list(nx.connected_components(graph))
    if tidy.largest_component:
        graph.remove_nodes_from(set(graph) - max(parts, key=len))
        _keep(draft, set(graph), "outside the largest component")
    elif len(parts) > 1:
        draft.assume(
            f"The network is in {len(parts)} unconnected parts. All are kept (--largest-component)."
        )
    if tidy.prune_stubs:
        while stubs := [site for site, degree in graph.degree if degree < 2]:
            graph.remove_nodes_from(stubs)
        if not graph:
            raise InputError("the network has no cycle, so pruning its stubs leaves nothing")
        _keep(draft, set(graph), "on stubs")


def _merge_parallel(draft: Draft) -> None:
    bundles: defaultdict[object, list[Link]] = defaultdict(list)
    for link in draft.links:
        ends = link.source, link.target
        bundles[ends if link.directed else frozenset(ends)].append(link)
    if merged := len(draft.links) - len(bundles):
        draft.assume(f"Merged {counted(merged, 'parallel link')} into others, adding capacities.")
    draft.links = [
        replace(links[0], capacity=math.fsum(link.capacity for link in links))
        for links in bundles.values()
    ]


def _keep(draft: Draft, kept: set[str], where: str) -> None:
    if dropped := len(draft.sites) - len(kept):
        draft.assume(f"Dropped {counted(dropped, 'site')} {where}.")
    draft.sites = {key: site for key, site in draft.sites.items() if key in kept}
    draft.links = [link for link in draft.links if {link.source, link.target} <= kept]
    draft.demands = {key: rate for key, rate in draft.demands.items() if {*key[:2]} <= kept}
