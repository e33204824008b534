"""Topologies by name from the ``topohub`` package (Jurkiewicz, 2023)."""

from importlib import import_module
from pathlib import Path
from typing import Any

from nines.errors import InputError, unknown
from nines.formats.importers import Imported
from nines.formats.importers.draft import FIBRE_KM_PER_MS, UNKNOWN, Defaults, Draft, on_earth
from nines.formats.importers.tidy import Tidy, tidy_up
from nines.model import Link

__all__ = ["import_topohub"]


def import_topohub(
    name: str, *, tidy: Tidy | None = None, defaults: Defaults | None = None
) -> Imported:
    """A topology of the ``topohub`` package, which has the Topology Zoo, SNDlib and others.

    ``name`` is a key such as ``topozoo/Abilene`` or ``gabriel/200/0``, or the end of only one.
    """
    try:
        topohub: Any = import_module("topohub")
    except ImportError:
        raise InputError(
            "this needs the topohub package: pip install 'nines-te[topohub]'"
        ) from None
    key = _key(name, Path(topohub.__file__).with_name("data"))
    topology = topohub.get(key)
    draft = Draft(Path(key), defaults)
    places = [on_earth(*node.get("pos", (None, None))[::-1]) for node in topology["nodes"]]
    geographic = all(places) and not key.startswith("gabriel/")
    with draft.at(Path(key), None):
        for node, place in zip(topology["nodes"], places, strict=True):
            draft.add_site(str(node["id"]), node.get("name") or "", place if geographic else None)
        for edge in topology["edges"]:
            ends = str(edge["source"]), str(edge["target"])
            delay = round(edge["dist"] / FIBRE_KM_PER_MS, 3) if "dist" in edge else None
            draft.add_link(Link("", *ends, UNKNOWN, failure_probability=UNKNOWN, delay=delay))
        for source, row in topology["graph"]["demands"].items():
            for target, rate in row.items():
                draft.add_demand(str(source), str(target), float(rate))
    draft.assume("Delays are TopoHub's link lengths at 200 km a millisecond.")
    if draft.demands:
        draft.assume("Demands have no unit in the source; they are read as Mbit/s.")
    tidy_up(draft, tidy or Tidy())
    return draft.finish(key.removeprefix("topozoo/").removeprefix("sndlib/").replace("/", "-"))


def _key(name: str, folder: Path) -> str:
    keys = sorted(file.relative_to(folder).as_posix()[:-5] for file in folder.rglob("*.json"))
    for spelled in (str, str.casefold):
        found = [key for key in keys if spelled(f"/{key}").endswith(spelled(f"/{name}"))]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"{name!r} could be {' or '.join(found[:4])}")
    names = keys if "/" in name else [key.rpartition("/")[2] for key in keys]
    raise InputError(unknown("TopoHub topology", name, names))
