"""YAML and JSON as plain data in which every scalar is text.

Leaving scalars as text is what keeps the site ``NO`` from becoming false and ``010`` from becoming
8: only the schema knows which values are numbers.
"""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from nines_input import limits
from nines_input.errors import InputError, located

__all__ = ["is_json", "parse_json", "parse_nodes", "parse_yaml"]

_Loader: Any = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NULLS = frozenset({"", "~", "null"})
_PLAIN_TYPES = "bool", "float", "int", "map", "null", "seq", "str"
_PLAIN_TAGS = frozenset({None, "!", *(f"tag:yaml.org,2002:{name}" for name in _PLAIN_TYPES)})


def is_json(path: Path) -> bool:
    return path.suffix.lower() == ".json"


def parse_nodes(path: Path, text: str) -> Any:
    """PyYAML's tree of nodes, which know their lines. None if the text is not YAML."""
    try:
        return yaml.compose(_as_yaml(path, text), _Loader)
    except (yaml.YAMLError, UnicodeError):
        return None


def _as_yaml(path: Path, text: str) -> str:
    """JSON is YAML too, but for its tabs."""
    return text.replace("\t", " ") if is_json(path) else text


def parse_json(path: Path, text: str) -> Any:
    def mapping(pairs: Sequence[tuple[str, Any]]) -> dict[str, Any]:
        if len(result := dict(pairs)) < len(pairs):
            parse_yaml(path, text)  # Raises, with the line.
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


def parse_yaml(path: Path, text: str, *, literal: bool = False) -> Any:
    """A bare `null`, `~` or nothing is None, and tags are ignored. With `literal`, those are text
    too, and a tag such as `!env`, which asks for something other than the text, is refused."""
    text = _as_yaml(path, text)
    try:
        return _YamlBuilder(path, text, literal).document()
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

    def __init__(self, path: Path, text: str, literal: bool) -> None:
        self._path, self._literal = path, literal
        self._nulls = () if literal else _NULLS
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
            value = None if event.value in self._nulls and not event.style else event.value
        elif kind is yaml.AliasEvent:
            return self._alias(event)
        elif depth == limits.DEPTH:
            raise self._refuse(event, f"nested more than {limits.DEPTH} deep")
        elif kind is yaml.MappingStartEvent:
            value = self._mapping(depth + 1)
        else:
            value = self._sequence(depth + 1)
        if self._literal and event.tag not in _PLAIN_TAGS:
            raise self._refuse(event, f"the tag {event.tag} is not supported")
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
        merged: dict[str, Any] = {}
        while type(event := self._next()) is not yaml.MappingEndEvent:
            is_bare = type(event) is yaml.ScalarEvent and not event.anchor
            key = event.value if is_bare else self._value(event, depth)
            if type(key) is not str:
                raise self._refuse(event, "a key must be plain text")
            if key in mapping:
                raise self._refuse(event, f"the key {key!r} is repeated")
            value = self._value(self._next(), depth)
            if key != "<<":
                mapping[key] = value
                continue
            for defaults in reversed(value) if isinstance(value, list) else [value]:
                if not isinstance(defaults, dict):
                    raise self._refuse(event, "<< can only merge mappings")
                merged |= defaults
        return merged | mapping if merged else mapping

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
