"""YAML and JSON as plain data in which every scalar is text, and the line of any place in it.

Leaving scalars as text is what keeps the site ``NO`` from becoming false and ``010`` from becoming
8: only the schema knows which values are numbers.
"""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import yaml

from nines.errors import InputError, located
from nines.formats import limits
from nines.formats.text import read_text

__all__ = ["Document", "Place", "is_json", "read_document"]

Place = tuple[str | int, ...]
"""Keys and indices, from the top of a document down."""

_Loader: Any = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NULLS = frozenset({"", "~", "null"})


@dataclass(frozen=True)
class Document:
    path: Path
    text: str
    data: Any

    def error(self, complaints: Iterable[tuple[Place, str]]) -> InputError:
        """One error for all the complaints, in the order of their lines."""
        found = [(self._line(place), _spell(place) + message) for place, message in complaints]
        found.sort(key=lambda complaint: complaint[0] or 0)
        return InputError(*(located(self.path, line, message) for line, message in found))

    @cached_property
    def _tree(self) -> Any:
        """Built only when something is wrong. JSON is YAML too, but for its tabs."""
        try:
            text = self.text.replace("\t", " ") if is_json(self.path) else self.text
            return yaml.compose(text, _Loader)
        except (yaml.YAMLError, UnicodeError):
            return None

    def _line(self, place: Place) -> int | None:
        if (node := self._tree) is None:
            return None
        mark = node.start_mark
        for step in place:
            if isinstance(node, yaml.SequenceNode) and step in range(len(node.value)):
                node = node.value[step]
                mark = node.start_mark
            elif isinstance(node, yaml.MappingNode):
                for key, value in node.value:
                    if key.value == step:
                        mark, node = key.start_mark, value
                        break
        return int(mark.line) + 1


def is_json(path: Path) -> bool:
    return path.suffix.lower() == ".json"


def read_document(path: Path) -> Document:
    if not (text := read_text(path)).strip():
        raise InputError(f"{path}: the file is empty")
    return Document(path, text, (_parse_json if is_json(path) else _parse_yaml)(path, text))


def _spell(place: Place) -> str:
    steps = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in place)
    return f"{steps.removeprefix('.')}: " if place else ""


def _parse_json(path: Path, text: str) -> Any:
    def mapping(pairs: Sequence[tuple[str, Any]]) -> dict[str, Any]:
        if len(result := dict(pairs)) < len(pairs):
            _parse_yaml(path, text.replace("\t", " "))  # Raises, with the line.
            raise InputError(f"{path}: a key is repeated")
        return result

    try:
        return json.loads(
            text, object_pairs_hook=mapping, parse_float=str, parse_int=str, parse_constant=str
        )
    except json.JSONDecodeError as error:
        raise InputError(located(path, error.lineno, f"invalid JSON: {error.msg}")) from None
    except RecursionError:
        raise InputError(f"{path}: nested more than {limits.DEPTH} deep") from None


def _parse_yaml(path: Path, text: str) -> Any:
    try:
        return _YamlBuilder(path, text).document()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else None
        cause = " ".join(filter(None, (error.problem, error.context)))
        if line and "\t" in "".join(text.split("\n", line)[line - 1 : line]).partition(":")[0]:
            cause += "; indent with spaces, not tabs"
        raise InputError(located(path, line, f"invalid YAML: {cause}")) from None
    except yaml.reader.ReaderError as error:
        line = text.encode().count(b"\n", 0, error.position) + 1
        raise InputError(located(path, line, f"not text: {error.reason}")) from None


class _YamlBuilder:
    """Builds data straight from the parser's events, several times faster than ``yaml.load``."""

    def __init__(self, path: Path, text: str) -> None:
        self._path = path
        self._next = _Loader(text).get_event
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._values = self._repeated = 0

    def document(self) -> Any:
        self._next()
        if isinstance(self._next(), yaml.StreamEndEvent):
            return None
        data = self._value(self._next(), 0)
        self._next()
        if not isinstance(event := self._next(), yaml.StreamEndEvent):
            raise self._refuse(event, "a second YAML document starts here; keep one in a file")
        return data

    def _value(self, event: Any, depth: int) -> Any:
        kind, before = type(event), self._values
        self._values += 1
        value: Any
        if kind is yaml.ScalarEvent:
            value = None if event.value in _NULLS and not event.style else event.value
        elif kind is yaml.AliasEvent:
            return self._alias(event)
        elif depth == limits.DEPTH:
            raise self._refuse(event, f"nested more than {limits.DEPTH} deep")
        elif kind is yaml.MappingStartEvent:
            value = self._mapping(depth + 1)
        else:
            value = self._sequence(depth + 1)
        if event.anchor:
            self._anchors[event.anchor] = value, self._values - before
        return value

    def _sequence(self, depth: int) -> list[Any]:
        items = []
        while type(item := self._next()) is not yaml.SequenceEndEvent:
            items.append(self._value(item, depth))
        return items

    def _mapping(self, depth: int) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        while type(key := self._next()) is not yaml.MappingEndEvent:
            if type(key) is not yaml.ScalarEvent:
                raise self._refuse(key, "a key must be plain text")
            if key.value in mapping:
                raise self._refuse(key, f"the key {key.value!r} is repeated")
            mapping[key.value] = self._value(self._next(), depth)
        if "<<" in mapping:
            merged = mapping.pop("<<")
            for defaults in merged if isinstance(merged, list) else [merged]:
                if not isinstance(defaults, dict):
                    raise self._refuse(key, "<< can only merge mappings")
                mapping = defaults | mapping
        return mapping

    def _alias(self, event: Any) -> Any:
        if event.anchor not in self._anchors:
            raise self._refuse(event, f"*{event.anchor} refers to no earlier anchor")
        value, size = self._anchors[event.anchor]
        self._values += size
        self._repeated += size
        if self._repeated > limits.ALIASED_VALUES:
            raise self._refuse(event, f"aliases repeat over {limits.ALIASED_VALUES:,} values")
        return value

    def _refuse(self, event: Any, message: str) -> InputError:
        return InputError(located(self._path, event.start_mark.line + 1, message))
