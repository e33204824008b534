"""What can still be checked in a network file whose shape has faults.

A wrong capacity says nothing against a link's ends. So each faulty entry is cut down to its names,
and the references are then checked in the same run.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from pydantic import ValidationError

from nines.formats import schema
from nines_input.errors import Place

__all__ = ["PartialSpec"]

_SECTIONS: dict[str, tuple[type[schema.Spec], str, dict[str, float]]] = {
    "sites": (schema.SiteSpec, "name", {}),
    "links": (schema.LinkSpec, "between id directed sublinks", {"capacity": 1}),
    "classes": (schema.ClassSpec, "name", {"availability": 1}),
    "flows": (schema.FlowSpec, "from to class tunnels", {"demand": 0}),
    "risk_groups": (schema.RiskGroupSpec, "name links", {"failure_probability": 0}),
    "scenarios": (schema.OutcomeSpec, "failed", {"probability": 0}),
    "matrices": (schema.MatrixSpec, "name flows", {"probability": 0}),
}
"""Each section's entries, the keys that hold their names, and stand-ins for the rest."""
_DEFINING = ("sites", "links", "classes")


class PartialSpec:
    """The readable part of a network file."""

    spec: schema.NetworkSpec | None
    """None if a name that others refer to is itself unreadable."""

    def __init__(self, data: dict[str, Any], faults: Iterable[Place]) -> None:
        self._faulty: defaultdict[str | int, set[str | int]] = defaultdict(set)
        for section, *rest in filter(None, faults):
            self._faulty[section].update(rest[:1])
        self._indices: dict[str | int, list[int]] = {}
        sound: dict[str, Any] = {"version": schema.VERSION}
        for section in _SECTIONS:
            if isinstance(entries := data.get(section, []), list):
                sound[section] = self._entries(section, entries)
        lost = any(len(sound.get(key, ())) != _count(data.get(key, [])) for key in _DEFINING)
        misspelt = "classes" not in data and self._faulty.keys() - {"version", "name", *_SECTIONS}
        self.spec = None if lost or misspelt or "links" not in data else _valid(sound)

    def place_of(self, place: Place) -> Place | None:
        """Where a fault of the cut-down network is in the file, unless a stand-in may cause it."""
        if len(place) == 1:
            return None if place[0] in self._faulty else place
        section, index, *rest = place
        return section, self._indices[section][int(index)], *rest

    def _entries(self, section: str, entries: list[Any]) -> list[Any]:
        spec, names, stand_ins = _SECTIONS[section]
        kept, faulty = {}, self._faulty.get(section, ())
        for index, entry in enumerate(entries):
            if index not in faulty:
                kept[index] = entry
            elif isinstance(entry, dict):
                named = {key: entry[key] for key in names.split() if key in entry}
                try:
                    kept[index] = spec.model_validate(named | stand_ins)
                except ValidationError:
                    continue
        self._indices[section] = list(kept)
        return list(kept.values())


def _count(entries: object) -> int | None:
    return len(entries) if isinstance(entries, list) else None


def _valid(data: dict[str, Any]) -> schema.NetworkSpec | None:
    try:
        return schema.NetworkSpec.model_validate(data)
    except ValidationError:
        return None
