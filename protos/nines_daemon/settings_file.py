"""A broker's or agent's settings file as plain data, in which every scalar is text.

YAML 1.1 would make the site `010` the number 8, and `NO` false. Only the schema knows which values
are not text, so it does the converting.
"""

import json
import unicodedata
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import yaml
from yaml.constructor import ConstructorError

__all__ = ["SettingsError", "SettingsFile"]

_MERGE = "tag:yaml.org,2002:merge"


class SettingsError(Exception):
    """The settings cannot be used. The message names the place and the cause."""


class _TextLoader(yaml.SafeLoader):
    def resolve(self, kind: type[yaml.Node], value: str, implicit: tuple[bool, bool]) -> str:
        tag: str = super().resolve(kind, value, implicit)  # type: ignore[no-untyped-call]
        return self.DEFAULT_SCALAR_TAG if kind is yaml.ScalarNode and tag != _MERGE else tag

    def compose_mapping_node(self, anchor: dict[Any, yaml.Node]) -> yaml.MappingNode:
        node = super().compose_mapping_node(anchor)
        lines: dict[Hashable, int] = {}
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode) or key.tag == _MERGE:
                continue
            if key.value in lines:
                problem = f"{key.value!r} is given twice, here and on line {lines[key.value]}"
                raise ConstructorError(problem=problem, problem_mark=key.start_mark)
            lines[key.value] = key.start_mark.line + 1
        return node

    def construct_scalar(self, node: yaml.ScalarNode | yaml.MappingNode) -> str:
        """JSON writes a character beyond 16 bits as two escapes."""
        halves = str(super().construct_scalar(node)).encode("utf-16", "surrogatepass")
        return halves.decode("utf-16", "surrogatepass")


class SettingsFile:
    """Reads YAML or JSON. Raises SettingsError if that is not a mapping with a version."""

    def __init__(self, path: Path) -> None:
        self._path, self._text = path, _read_text(path)
        try:
            document = yaml.load(self._text, _TextLoader)
        except yaml.MarkedYAMLError as error:
            line = error.problem_mark.line + 1 if error.problem_mark else 1
            raise SettingsError(f"{path}:{line}: {error.problem}") from None
        except (LookupError, ValueError, RecursionError, yaml.YAMLError) as error:
            raise SettingsError(f"{path}: not YAML text: {error}") from None
        if not isinstance(document, dict) or "version" not in document:
            raise SettingsError(f"{path}:1: expected a mapping that starts with `version: 1`")
        self.document: dict[str, object] = document

    def locate(self, place: Sequence[str | int]) -> str:
        """FILE:LINE of the deepest node on the way to `place` that the document has."""
        node, line = yaml.compose(self._text, _TextLoader), 0
        for step in place:
            children: dict[str | int, tuple[yaml.Node, yaml.Node]] = {}
            if isinstance(node, yaml.MappingNode):
                children = {key.value: (key, value) for key, value in node.value}
            elif isinstance(node, yaml.SequenceNode):
                children = {index: (item, item) for index, item in enumerate(node.value)}
            if step not in children:
                break
            start, node = children[step]
            line = start.start_mark.line
        return f"{self._path}:{line + 1}"


def _read_text(path: Path) -> str:
    """Spaces and accents come out as from the network file, whose names these must match."""
    try:
        raw = path.read_bytes()
        # JSON and YAML tell UTF-8, 16 and 32 apart by the same rule.
        text = raw.decode(json.detect_encoding(raw))
    except OSError as error:
        raise SettingsError(f"{path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise SettingsError(f"{path}:{line}: this is not Unicode; save the file as UTF-8") from None
    if path.suffix.lower() == ".json":
        text = text.replace("\t", " ")
    return unicodedata.normalize("NFC", text.replace("\xa0", " ")).lstrip("\ufeff").rstrip("\x1a\0")
