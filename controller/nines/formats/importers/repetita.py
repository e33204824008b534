"""REPETITA (Gay, Schaus and Vissicchio, 2017): a ``.graph`` file, and ``.demands`` beside it."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

from nines.errors import InputError
from nines.formats.importers import Imported
from nines.formats.importers.draft import UNKNOWN, Defaults, Draft, on_earth
from nines.formats.importers.reading import columns, whole_number
from nines.model import Link
from nines.units import parse_duration, parse_number, parse_rate

__all__ = ["import_repetita"]


def import_repetita(
    source: str | os.PathLike[str],
    *,
    demands: str | os.PathLike[str] | None = None,
    defaults: Defaults | None = None,
) -> Imported:
    """A REPETITA graph with its demands.

    ``source`` is the graph, one of its demand files, or a folder with one graph.
    """
    graph = Path(source)
    if graph.is_dir():
        if len(found := sorted(graph.glob("*.graph"))) != 1:
            raise InputError(f"{graph}: expected one .graph file, found {len(found)}")
        graph = found[0]
    elif graph.suffix.lower() == ".demands":
        graph, demands = graph.with_name(f"{Path(graph.stem).stem}.graph"), demands or graph
    draft = Draft(graph, defaults)
    draft.assume("Rates are read as kbit/s, and delays as microseconds.")
    _read(draft, graph, {"NODES": _node, "EDGES": _edge})
    draft.pair_arcs()
    if not all(site.position and any(site.position) for site in draft.sites.values()):
        draft.sites = {key: replace(site, position=None) for key, site in draft.sites.items()}
    beside = (p for p in graph.parent.glob("*.demands") if p.name.startswith(f"{graph.stem}."))
    if demands is None and (demands := min(beside, default=None)):
        draft.assume(f"Demands are those of {demands.name} (--demands).")
    if demands:
        _read(draft, Path(demands), {"DEMANDS": _demand})
    return draft.finish(graph.stem)


def _read(
    draft: Draft, path: Path, readers: Mapping[str, Callable[[Draft, list[str]], None]]
) -> None:
    """A section is its name and its count of rows, a line of column names, and the rows."""
    section = ""
    announced: dict[str, tuple[int, int]] = {}
    found = dict.fromkeys(readers, 0)
    for line, words in draft.rows(path):
        with draft.at(path, line):
            if len(words) == 2 and words[0].upper() in readers:
                section = words[0].upper()
                announced[section] = line, whole_number(words[1])
            elif section and (found[section] or words[0].lower() != "label"):
                found[section] += 1
                readers[section](draft, words)
    for section in readers:
        start, count = announced.get(section, (None, None))
        with draft.at(path, start):
            if count is None:
                raise ValueError(f"expected a line such as '{section} 12'")
            if count != found[section]:
                raise ValueError(
                    f"{count} {section.lower()} announced, but {found[section]} follow"
                )
    draft.stop_if_faulty()


def _node(draft: Draft, words: list[str]) -> None:
    *label, x, y = columns(words, max(3, len(words)))
    draft.add_site(str(len(draft.sites)), " ".join(label), on_earth(y, x))


def _edge(draft: Draft, words: list[str]) -> None:
    _, source, target, weight, bandwidth, delay = columns(words, 6)
    arc = Link(
        "",
        str(whole_number(source)),
        str(whole_number(target)),
        parse_rate(f"{bandwidth} kbit/s"),
        failure_probability=UNKNOWN,
        directed=True,
        metric=parse_number(weight) or None,
        delay=round(parse_duration(delay, "us") * 1000, 9),
    )
    draft.add_link(arc)


def _demand(draft: Draft, words: list[str]) -> None:
    _, source, target, rate = columns(words, 4)
    ends = str(whole_number(source)), str(whole_number(target))
    draft.add_demand(*ends, parse_rate(f"{rate} kbit/s"))
