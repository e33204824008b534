"""A YAML or JSON file as plain data, and the line of any place in it."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import yaml

from nines_input.errors import InputError, Place, located, spelled
from nines_input.parsers import is_json, parse_json, parse_nodes, parse_yaml
from nines_input.text import read_text

__all__ = ["Document", "read_document"]


@dataclass(frozen=True)
class Document:
    path: Path
    text: str
    data: Any

    def error(self, complaints: Iterable[tuple[Place, str]]) -> InputError:
        """One error for all the complaints, in the order of their lines."""
        found = [(self._line(place), spelled(place) + message) for place, message in complaints]
        found.sort(key=lambda complaint: complaint[0] or 0)
        return InputError(*(located(self.path, line, message) for line, message in found))

    @cached_property
    def _tree(self) -> Any:
        """Built only when something is wrong."""
        return parse_nodes(self.path, self.text)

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


def read_document(path: Path) -> Document:
    if not (text := read_text(path)).strip():
        raise InputError(f"{path}: the file is empty")
    return Document(path, text, (parse_json if is_json(path) else parse_yaml)(path, text))
