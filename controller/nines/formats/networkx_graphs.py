"""Networks as networkx graphs, and back. networkx is slow to import, so that waits for a call."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import asdict, fields, replace
from typing import TYPE_CHECKING, Any, NamedTuple

from nines.errors import InputError, unknown
from nines.formats.names import distinct
from nines.model import Link, Network, Site
from nines.validation import check_network, network_faults, repeats
from nines_input.errors import Place, spelled

if TYPE_CHECKING:
    import networkx as nx

__all__ = ["from_networkx", "to_networkx"]

_OF_SITES = ("name", "prefix", "latitude", "longitude", "failure_probability")
_OF_LINKS = tuple(f.name for f in fields(Link) if f.name not in ("source", "target"))
_ORDER = ("order", "first_site")
"""A graph keeps neither the order of its edges nor that of an undirected edge's ends."""
_OF_NETWORK = ("classes", "flows", "risk_groups", "scenarios", "matrices", "policy")
_MOST_FAULTS = 50


class _Edge(NamedTuple):
    label: str
    link: Link
    order: float


def to_networkx(
    network: Network,
    *,
    attributes: Mapping[str, str | None] | None = None,
    topology_only: bool = False,
) -> "nx.MultiGraph[str]":
    """A ``MultiGraph`` whose edge keys are link ids, which ``from_networkx`` turns back.

    If any link is directed it is a ``MultiDiGraph``, in which the other links are two arcs each.
    Nodes and edges have the attributes that ``from_networkx`` reads, and ``attributes`` renames
    them. Classes, flows, risks and policy are in ``graph.graph``; ``topology_only`` leaves them
    out, which networkx's file writers need.
    """
    import networkx as nx

    check_network(network)
    names = _attribute_names(attributes)

    def written(values: Mapping[str, Any]) -> dict[str, Any]:
        present = {field: value for field, value in values.items() if value is not None}
        return {name: present[field] for field, name in names.items() if field in present}

    directed = any(link.directed for link in network.links)
    graph: nx.MultiGraph[str] = nx.MultiDiGraph() if directed else nx.MultiGraph()
    graph.graph["name"] = network.name
    if not topology_only:
        graph.graph.update({name: getattr(network, name) for name in _OF_NETWORK})
    for site in network.sites:
        latitude, longitude = (None, None) if site.position is None else site.position
        values = asdict(site) | {"latitude": latitude, "longitude": longitude}
        graph.add_nodes_from([(site.name, written(values))])
    for order, link in enumerate(network.links):
        data = written(asdict(link) | {"order": order, "first_site": link.source})
        there = link.source, link.target
        for one, other in (there, there[::-1]) if directed and not link.directed else (there,):
            graph.add_edge(one, other, link.id)
            graph[one][other][link.id].update(data)
    return graph


def from_networkx(
    graph: "nx.Graph[Any]",
    *,
    name: str | None = None,
    attributes: Mapping[str, str | None] | None = None,
    defaults: Mapping[str, Any] | None = None,
) -> Network:
    """A site for each node and a link for each edge, of any of networkx's four kinds of graph.

    An edge's attributes are the fields of ``Link``, of which ``capacity`` (Mbit/s) is required.
    A node's are ``name`` (by default the node as text), ``prefix``, ``latitude``, ``longitude``
    and ``failure_probability``. ``attributes`` gives the graph's own name for any of these, as in
    ``{"capacity": "bandwidth"}``, or None to ignore one. ``defaults`` fills in what edges lack.

    Each arc of a directed graph is a one-way link that fails alone. With
    ``defaults={"directed": False}``, opposite arcs that are alike become one link.
    """
    import networkx as nx

    if not isinstance(graph, nx.Graph):
        raise InputError(f"expected a networkx graph, not {type(graph).__name__}")
    names, defaults = _attribute_names(attributes), defaults or {}
    if wrong := [field for field in defaults if field not in _OF_LINKS]:
        raise InputError(*(f"defaults: {unknown('field', field, _OF_LINKS)}" for field in wrong))
    sites = {node: _site(node, _read(data, _OF_SITES, names)) for node, data in graph.nodes.items()}
    nodes = [f"node {node!r}" for node in sites]
    _refuse(repeats(("sites",), "the name", (site.name for site in sites.values())), sites=nodes)

    edges = list(_edges(graph, sites, names, defaults))
    edges = sorted(_paired(edges) if graph.is_directed() else edges, key=lambda edge: edge.order)
    network = Network(
        name=name or str(graph.name or "network"),
        sites=tuple(sites.values()),
        links=_with_ids([edge.link for edge in edges]),
        **{field: graph.graph[field] for field in _OF_NETWORK if field in graph.graph},
    )
    _refuse(network_faults(network), sites=nodes, links=[edge.label for edge in edges])
    return network


def _attribute_names(renamed: Mapping[str, str | None] | None) -> dict[str, str]:
    """The graph's name for each field that it has."""
    names: dict[str, str | None] = {field: field for field in (*_OF_SITES, *_OF_LINKS, *_ORDER)}
    if wrong := [field for field in renamed or {} if field not in names]:
        raise InputError(*(f"attributes: {unknown('field', field, names)}" for field in wrong))
    taken = set((renamed or {}).values())
    names = {field: name for field, name in names.items() if name not in taken}
    return {field: name for field, name in {**names, **(renamed or {})}.items() if name}


def _read(data: Mapping[str, Any], wanted: Iterable[str], names: dict[str, str]) -> dict[str, Any]:
    values = {field: data.get(names[field]) for field in wanted if field in names}
    return {field: value for field, value in values.items() if value is not None}


def _site(node: Hashable, values: dict[str, Any]) -> Site:
    position = values.pop("latitude", None), values.pop("longitude", None)
    name = str(values.pop("name", node))
    return Site(name, position=None if None in position else position, **values)


def _edges(
    graph: "nx.Graph[Any]",
    sites: Mapping[Hashable, Site],
    names: dict[str, str],
    defaults: Mapping[str, Any],
) -> Iterator[_Edge]:
    for one, other, data in graph.edges(data=True):
        label, ends = f"edge {(one, other)!r}", [sites[one].name, sites[other].name]
        values = {"directed": graph.is_directed(), **defaults, **_read(data, _OF_LINKS, names)}
        if "capacity" not in values:
            present = ", ".join(map(str, data)) or "none"
            raise InputError(
                f"{label} has no {names.get('capacity', 'capacity')!r} (its attributes: {present})"
                "; give attributes={'capacity': NAME} or defaults={'capacity': MBITS}"
            )
        kept = _read(data, _ORDER, names)
        if not graph.is_directed() or not values["directed"]:
            ends.sort(key=lambda end: end != kept.get("first_site"))
        link = Link(str(values.pop("id", "")), ends[0], ends[1], **values)
        order = kept.get("order")
        yield _Edge(label, link, order if isinstance(order, int) else float("inf"))


def _paired(arcs: list[_Edge]) -> list[_Edge]:
    """Of two opposite arcs that stand for one undirected link, keep the first."""
    edges: list[_Edge] = []
    waiting: defaultdict[frozenset[str], list[_Edge]] = defaultdict(list)
    for arc in arcs:
        if arc.link.directed:
            edges.append(arc)
            continue
        link = arc.link
        alike = link, replace(link, source=link.target, target=link.source)
        parallel = waiting[frozenset((link.source, link.target))]
        if opposite := next(
            (k for k in parallel if k.label != arc.label and k.link in alike), None
        ):
            parallel.remove(opposite)
        else:
            parallel.append(arc)
            edges.append(arc)
    if lone := [arc for parallel in waiting.values() for arc in parallel]:
        cause = "is not directed, so it needs an opposite arc with the same attributes"
        raise InputError(*(f"{arc.label} {cause}" for arc in lone[:_MOST_FAULTS]))
    return edges


def _with_ids(links: list[Link]) -> tuple[Link, ...]:
    """A link without an id gets ``A-B``, and those parallel to it ``A-B/2`` and so on."""
    given = [link.id for link in links if link.id]
    wanted = [f"{link.source}-{link.target}" for link in links if not link.id]
    made = iter(distinct(given + wanted, "/")[len(given) :])
    return tuple(link if link.id else replace(link, id=next(made)) for link in links)


def _refuse(faults: Iterable[tuple[Place, str]], **labels: list[str]) -> None:
    """Raise if there are faults, with the node or edge in place of a site's or link's index."""
    messages = []
    for _, (place, cause) in zip(range(_MOST_FAULTS), faults, strict=False):
        match place:
            case (str(section), int(index), *rest) if section in labels:
                messages.append(f"{labels[section][index]}: {spelled(tuple(rest))}{cause}")
            case _:
                messages.append(f"graph: {spelled(place)}{cause}")
    if messages:
        raise InputError(*messages)
