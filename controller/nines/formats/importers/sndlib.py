"""SNDlib's native text format (Orlowski et al., 2010)."""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from nines.errors import InputError, located
from nines.formats.importers import Imported
from nines.formats.importers.draft import UNKNOWN, Defaults, Draft, on_earth
from nines.formats.importers.reading import columns
from nines.model import Link
from nines.units import parse_number

__all__ = ["import_sndlib"]


def import_sndlib(path: str | os.PathLike[str], *, defaults: Defaults | None = None) -> Imported:
    """An SNDlib network with its demands, in the native text format.

    A link with no installed capacity gets the default one if given, else its largest module.
    """
    path = Path(path)
    draft = Draft(path, defaults)
    draft.assume("Capacities and demands are read as Mbit/s.")
    readers = {"NODES": _node, "LINKS": _link, "DEMANDS": _demand}
    for line, section, words in _entries(draft, path):
        if section in readers:
            with draft.at(path, line):
                readers[section](draft, words)
        elif section == "ADMISSIBLE_PATHS":
            draft.assume("Admissible paths are left out; Nines chooses the tunnels.")
    if not all(site.position for site in draft.sites.values()):  # They are points of a drawing.
        draft.sites = {key: replace(site, position=None) for key, site in draft.sites.items()}
    if draft.demands:
        draft.assume("Each demand flows one way, from its first node to its second.")
    return draft.finish(path.stem)


def _entries(draft: Draft, path: Path) -> Iterator[tuple[int, str, list[str]]]:
    """Each line within a section: its number, the section, and its words without the brackets."""
    section, opened, depth = "", 0, 0
    for line, row in draft.rows(path):
        text = " ".join(row)
        words = text.replace("(", " ").replace(")", " ").split()
        if depth == 0 and text.startswith("<"):
            raise InputError(f"{path}: this is XML; SNDlib also offers each network as native text")
        if depth == 0 and (len(words) != 1 or "(" not in text):
            if text.startswith("?") or not section:
                continue
            raise InputError(located(path, line, "expected a section, such as LINKS ("))
        if depth == 0:
            section, opened = words[0].upper(), line
        elif words:
            yield line, section, words
        depth = max(depth + text.count("(") - text.count(")"), 0)
    if depth:
        raise InputError(located(path, opened, f"the {section} section is never closed"))


def _node(draft: Draft, words: list[str]) -> None:
    draft.add_site(words[0], position=on_earth(words[2], words[1]) if len(words) == 3 else None)


def _link(draft: Draft, words: list[str]) -> None:
    _, source, target, *numbers = columns(words, 7)
    capacity, _, _, setup_cost = map(parse_number, numbers)
    offered = [parse_number(word) for word in words[7:]]
    if len(offered) % 2:
        raise ValueError("each module needs a capacity and a cost")
    module, cost = max(zip(offered[::2], offered[1::2], strict=True), default=(0.0, 0.0))
    if not capacity and module and draft.defaults.capacity is None:
        capacity = module
        draft.assume(
            "A link with no installed capacity has one of its largest module, "
            "which the demands may exceed (--capacity)."
        )
    link = Link("", source, target, capacity or UNKNOWN, failure_probability=UNKNOWN)
    unit_cost = float(f"{cost / module:.6g}") if module >= 1 else link.unit_cost
    draft.add_link(replace(link, unit_cost=unit_cost, fixed_cost=setup_cost))


def _demand(draft: Draft, words: list[str]) -> None:
    _, source, target, _, rate = columns(words, 5)
    draft.add_demand(source, target, parse_number(rate))
