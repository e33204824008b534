"""GML and GraphML, as nodes and edges with attributes and line numbers.

networkx is not used: its GML reader refuses the repeated labels and undeclared parallel edges of
most Topology Zoo files, and neither of its readers says on which line a fault is.
"""

import html
import re
from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat

from nines.errors import InputError, located
from nines.formats import limits

__all__ = ["Element", "parse_graph"]

_GML_TOKEN = re.compile(r'\n|#[^\n]*|"[^"]*"|[\[\]"]|[^\s\[\]"]+')
_ENTITY = re.compile(r"&#?\w{1,10};")


@dataclass
class Element:
    """A graph, node or edge. Kinds and the names of attributes are in lower case."""

    kind: str
    line: int
    attributes: dict[str, str] = field(default_factory=dict)
    children: list["Element"] = field(default_factory=list)

    def all(self, kind: str) -> list["Element"]:
        return [child for child in self.children if child.kind == kind]


def parse_graph(path: Path, text: str) -> Element:
    """The file's one graph. Its text tells the format, whatever it is called."""
    top = _GraphMl(path).parse(text) if text.lstrip().startswith("<") else _parse_gml(path, text)
    if len(graphs := top.all("graph")) != 1:
        raise InputError(f"{path}: expected one graph in GML or GraphML, found {len(graphs)}")
    return graphs[0]


def _open(path: Path, stack: list[Element], element: Element) -> None:
    if len(stack) > limits.DEPTH:
        raise InputError(located(path, element.line, f"nested more than {limits.DEPTH} deep"))
    stack[-1].children.append(element)
    stack.append(element)


def _parse_gml(path: Path, text: str) -> Element:
    stack, key, line = [Element("file", 1)], "", 1
    for match in _GML_TOKEN.finditer(text):
        token = match[0]
        if token[0] in "\n#":
            pass
        elif not key and token == "]" and len(stack) > 1:
            stack.pop()
        elif not key and token[0].isalpha():
            key = token.lower()
        elif not key or token in ("]", '"'):
            expected = f"a value for {key[:40]}" if key else "a key"
            cause = f"invalid GML: expected {expected}, found {token[:40]!r}"
            raise InputError(located(path, line, cause))
        elif token == "[":
            _open(path, stack, Element(key, line))
            key = ""
        else:
            value = _ENTITY.sub(lambda entity: html.unescape(entity[0]), token.strip('"'))
            stack[-1].attributes.setdefault(key, value.strip())
            key = ""
        line += token.count("\n")
    if len(stack) > 1:
        cause = f"invalid GML: the file ends before this {stack[-1].kind[:40]} does"
        raise InputError(located(path, stack[-1].line, cause))
    return stack[0]


class _GraphMl:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._stack = [Element("file", 1)]
        self._text: list[str] = []
        self._names: dict[str, str] = {}
        self._defaults: dict[str, dict[str, str]] = {}
        self._skipped_lines = 0
        self._parser = expat.ParserCreate()
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.CharacterDataHandler = self._text.append
        self._parser.EntityDeclHandler = self._refuse_entity

    def parse(self, text: str) -> Element:
        self._skipped_lines = text.count("\n", 0, text.index("<"))
        try:
            self._parser.Parse(text.lstrip(), True)
        except expat.ExpatError as error:
            raise self._refuse(f"invalid XML: {expat.ErrorString(error.code)}") from None
        return self._stack[0].children[0]

    @property
    def _line(self) -> int:
        return self._parser.CurrentLineNumber + self._skipped_lines

    def _refuse(self, cause: str) -> InputError:
        return InputError(located(self._path, self._line, cause))

    def _refuse_entity(self, *_: object) -> None:
        raise self._refuse("XML entities may not be declared")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        kind = tag.rpartition(":")[2].lower()
        if kind == "hyperedge" or (kind == "graph" and self._stack[-1].kind == "node"):
            raise self._refuse("nested graphs and <hyperedge> elements have no meaning as links")
        named = {name.lower(): value.strip() for name, value in attributes.items()}
        _open(self._path, self._stack, Element(kind, self._line, named))
        self._text.clear()

    def _end(self, _: str) -> None:
        element, parent = self._stack.pop(), self._stack[-1]
        own, text = element.attributes, "".join(self._text).strip()
        self._text.clear()
        if element.kind == "default":
            parent.attributes["default"] = text
        elif element.kind == "key":
            name = self._names[own.get("id", "")] = own.get("attr.name", "").lower()
            if "default" in own:
                self._defaults.setdefault(own.get("for", "all"), {})[name] = own["default"]
        elif element.kind == "data":
            key = own.get("key", "")
            parent.attributes.setdefault(self._names.get(key, key.lower()), text)
            parent.children.pop()
        else:
            defaults = self._defaults.get("all", {}) | self._defaults.get(element.kind, {})
            element.attributes = defaults | own
