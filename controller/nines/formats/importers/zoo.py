"""The Internet Topology Zoo (Knight et al., 2011), in GraphML or GML."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from nines.formats.importers import Imported
from nines.formats.importers.draft import UNKNOWN, Defaults, Draft, fibre_delay, on_earth
from nines.formats.importers.graphs import Element, parse_graph
from nines.formats.importers.speeds import speed_in
from nines.formats.importers.tidy import Tidy, tidy_up
from nines.model import Link
from nines.units import counted, parse_number

__all__ = ["import_zoo"]

_TRUE = ("1", "true", "directed")


def import_zoo(
    path: str | os.PathLike[str], *, tidy: Tidy | None = None, defaults: Defaults | None = None
) -> Imported:
    """A Topology Zoo file, in GraphML or GML. Every node is a site, unless ``tidy`` drops it."""
    path = Path(path)
    draft = Draft(path, defaults)
    graph = parse_graph(path, draft.text(path))
    for node in graph.all("node"):
        with draft.at(path, node.line):
            position = on_earth(node.attributes.get("latitude"), node.attributes.get("longitude"))
            draft.add_site(_required(node, "id"), _label(node), position)
    if junctions := sum(map(_is_junction, graph.all("node"))):
        draft.assume(f"{counted(junctions, 'hyperedge node')}, where lines meet: kept as sites.")

    directed = graph.attributes.get("directed", graph.attributes.get("edgedefault", ""))
    for edge in graph.all("edge"):
        with draft.at(path, edge.line):
            ends = _required(edge, "source"), _required(edge, "target")
            one_way = edge.attributes.get("directed", directed).lower() in _TRUE
            capacity = _capacity(draft, edge.attributes)
            draft.add_link(Link("", *ends, capacity, failure_probability=UNKNOWN, directed=one_way))
    draft.pair_arcs()
    _put_in_order(draft)
    _add_delays(draft)
    tidy_up(draft, tidy or Tidy())
    return draft.finish(path.stem)


def _required(element: Element, name: str) -> str:
    if not element.attributes.get(name):
        raise ValueError(f"this {element.kind} has no {name}")
    return element.attributes[name]


def _is_junction(node: Element) -> bool:
    return node.attributes.get("hyperedge", "").lower() in _TRUE


def _label(node: Element) -> str:
    label = node.attributes.get("label", node.attributes.get("name", ""))
    if label in ("", "None") and _is_junction(node):
        return f"junction_{node.attributes['id']}"
    return label


def _capacity(draft: Draft, edge: Mapping[str, str]) -> float:
    if bits := parse_number(edge.get("linkspeedraw") or 0):
        return bits / 1e6
    stated = edge.get("linkspeed", "") + edge.get("linkspeedunits", "")
    for label in (stated, *(edge.get(key, "") for key in ("linklabel", "linktype", "label"))):
        if speed := speed_in(label):
            draft.assume("Links with no numeric speed have the line rate that their label names.")
            return speed
    return UNKNOWN


def _put_in_order(draft: Draft) -> None:
    """The Zoo's two formats list the same edges in different orders and directions."""
    rank = {key: index for index, key in enumerate(draft.sites)}
    links = [
        link
        if link.directed or rank[link.source] < rank[link.target]
        else replace(link, source=link.target, target=link.source)
        for link in draft.links
    ]
    draft.links = sorted(links, key=lambda k: (rank[k.source], rank[k.target], -k.capacity))


def _add_delays(draft: Draft) -> None:
    delays = [
        fibre_delay(draft.sites[end].position for end in (link.source, link.target))
        for link in draft.links
    ]
    draft.links = [replace(k, delay=delay) for k, delay in zip(draft.links, delays, strict=True)]
    if any(delays):
        draft.assume("Delays are great-circle distances at 200 km a millisecond.")
    if unplaced := sum(site.position is None for site in draft.sites.values()):
        draft.assume(f"No coordinates for {counted(unplaced, 'site')}, so no delay on their links.")
