"""The data of TEAVAR (Bogle et al., 2019): ``topology.txt``, ``nodes.txt`` and ``demand.txt``."""

import os
from itertools import product
from pathlib import Path

from nines.errors import InputError
from nines.formats.importers import Imported
from nines.formats.importers.draft import UNKNOWN, Defaults, Draft
from nines.formats.importers.reading import columns, whole_number
from nines.model import Link
from nines.units import parse_probability, parse_rate

__all__ = ["import_teavar"]


def import_teavar(
    folder: str | os.PathLike[str], *, matrix: int = 1, defaults: Defaults | None = None
) -> Imported:
    """A folder of TEAVAR's data, in which only ``topology.txt`` must exist.

    ``matrix`` counts the lines of ``demand.txt`` from 1.
    """
    folder = Path(folder)
    if not folder.is_dir():
        raise InputError(f"{folder}: not a folder; name the one that holds topology.txt")
    draft = Draft(folder, defaults)
    draft.assume("Rates are read as kbit/s.")
    if (path := folder / "nodes.txt").exists():
        for line, words in draft.rows(path):
            with draft.at(path, line):
                if "node_names" not in "_".join(words).lower():
                    draft.add_site(str(len(draft.sites) + 1), " ".join(words))
    _read_arcs(draft, folder / "topology.txt")
    if (path := folder / "demand.txt").exists():
        _read_demands(draft, path, matrix)
    return draft.finish(folder.resolve().name)


def _read_arcs(draft: Draft, path: Path) -> None:
    """The first column is the source, whatever the header says."""
    named = bool(draft.sites)
    for line, words in draft.rows(path):
        if not draft.links and words[0][0].isalpha():
            continue
        with draft.at(path, line):
            *numbers, capacity = columns(words, 3)
            source, target = map(whole_number, numbers)
            while not named and len(draft.sites) < max(source, target):
                draft.add_site(str(len(draft.sites) + 1))
            probability = parse_probability(words[3]) if words[3:] else UNKNOWN
            ends, rate = (str(source), str(target)), parse_rate(f"{capacity} kbit/s")
            draft.add_link(Link("", *ends, rate, failure_probability=probability, directed=True))
    draft.stop_if_faulty()
    draft.pair_arcs()


def _read_demands(draft: Draft, path: Path, matrix: int) -> None:
    rows = list(draft.rows(path))
    if not 1 <= matrix <= len(rows):
        raise InputError(f"{path}: it has {len(rows)} matrices, so no number {matrix}")
    if len(rows) > 1:
        draft.assume(f"Demands are matrix {matrix} of the {len(rows)} in {path.name} (--matrix).")
    line, rates = rows[matrix - 1]
    with draft.at(path, line):
        if len(rates) != (count := len(draft.sites)) ** 2:
            raise ValueError(f"expected {count} x {count} demands, found {len(rates)}")
        for ends, rate in zip(product(draft.sites, draft.sites), rates, strict=True):
            draft.add_demand(*ends, parse_rate(f"{rate} kbit/s"))
