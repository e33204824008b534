"""An arrangement of filters in the language of `tc`. Pure: text in, text out.

The kernel repeats the handles that it makes up once it has made 4,095, so the agent chooses them
all. It then also knows them without asking. The one exception is the node that leads from the
kernel's root table to the list of ranks, which is never deleted.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import lru_cache
from typing import NamedTuple

from nines_agent.filters import Filter, Key, traffic_in
from nines_agent.hashing import BUCKETS, Hash, HashTable, Node, arrange
from nines_protos.traffic import Traffic

__all__ = ["ROOT", "Classifier", "RootLink", "changes", "parse"]

# A handle of our own for the qdisc, by which a restarted agent knows its tree.
ROOT = "9999:"

# Release 1 has a preference for each rank, from 69 to 200. Ours is tried before those, which go on
# catching what it does not yet, until they are deleted.
_PREFERENCE = 10
_RANKS = 1
# The kernel numbers its root tables from 0x800.
_TABLE_IDS = range(_RANKS + 1, 0x800)
# The list of ranks is in the order of its nodes' numbers. Each rank has a run of them, since it has
# two tables while its hash changes.
_HIGHEST_RANK, _NODES_A_RANK = 131, 16

_FILTER = re.compile(r"^filter .*?pref (\d+) (\w+) (.*)((?:\n +.*)*)", re.MULTILINE)
# Some kernels count these. Without them, the text is the same from one audit to the next.
_HITS = re.compile(r"\((?:rule hit|success) [^)]*\)")
_CHAIN = re.compile(r"chain (\d+)")
_TABLE = re.compile(rf"fh (\w+): ht divisor {BUCKETS}\b")
_HANDLE = re.compile(r"fh (\w+):(\w*):(\w+)")
_CLASS = re.compile(rf"flowid {ROOT}(\w+)")
_LINK = re.compile(r"link (\w+):")
_KEY = re.compile(r"match (\w{8})/(\w{8}) at (\d+)")
_HASH = re.compile(r"hash mask (\w{8}) at (\d+)")


class Handle(NamedTuple):
    table: int
    bucket: int
    node: int

    def __str__(self) -> str:
        return f"{self.table:x}:{self.bucket:x}:{self.node:x}"


class RootLink(Enum):
    """The state of the link from the kernel's root table to the list of ranks."""

    ABSENT = auto()
    INTACT = auto()
    # Then every filter is deleted, and made again.
    DAMAGED = auto()


@dataclass(frozen=True)
class Classifier:
    """The filters that an interface has."""

    # The number of the class that all of a selector's filters, and no others, lead to.
    classes: Mapping[Traffic, int] = field(default_factory=dict)
    root_link: RootLink = RootLink.ABSENT
    nodes: Mapping[Node, Handle] = field(default_factory=dict)
    tables: Mapping[HashTable, int] = field(default_factory=dict)
    # A table cannot be deleted until some time after its last link, so it is kept for reuse.
    spare_tables: frozenset[int] = frozenset()
    # Nodes at our preference that are no part of an arrangement.
    strays: tuple[Handle, ...] = ()
    # Every other preference, in the words that name it.
    foreign: tuple[str, ...] = ()
    # It is just the arrangement of `classes`.
    exact: bool = False


class _Listed(NamedTuple):
    handle: Handle
    keys: Filter
    class_number: int
    link: int
    hash: Hash


def changes(
    interface: str, installed: Classifier, classes: Mapping[Traffic, int]
) -> tuple[list[str], Classifier]:
    """A batch that leads each selector to its class, and what the interface then has. New filters
    are in place before old ones go. Raises ValueError if they do not fit."""
    if installed.exact and installed.classes == classes:
        return [], installed
    wanted, parent = arrange(classes), f"dev {interface} parent {ROOT}"
    add = f"filter add {parent} protocol ip pref {_PREFERENCE}"
    batch = []
    if installed.root_link is RootLink.DAMAGED:
        batch, installed = [f"filter del {parent}"], Classifier()
    if installed.root_link is RootLink.ABSENT:
        batch += [
            f"{add} handle {_RANKS}: u32 divisor 1",
            f"{add} u32 match u32 0 0 link {_RANKS}:",
        ]

    def deletion(handle: Handle) -> str:
        return f"filter del {parent} pref {_PREFERENCE} handle {handle} u32"

    tables = _table_ids(installed, wanted)
    made = {*installed.tables.values(), *installed.spare_tables}
    batch += map(deletion, installed.strays)
    batch += (
        f"{add} handle {n:x}: u32 divisor {BUCKETS}" for n in tables.values() if n not in made
    )
    nodes, numbering = {}, _Numbering(installed)
    for node in wanted:
        if (handle := installed.nodes.get(node)) is None:
            handle = numbering.next(node, tables[node.table] if node.table else _RANKS)
            batch.append(f"{add} {_words(node, handle, tables)}")
        nodes[node] = handle
    kept = set(nodes.values())
    batch += (deletion(handle) for handle in installed.nodes.values() if handle not in kept)
    batch += (f"filter del {parent} {name}" for name in installed.foreign)
    spare = frozenset(made.difference(tables.values()))
    return batch, Classifier(classes, RootLink.INTACT, nodes, tables, spare, exact=True)


def _table_ids(installed: Classifier, wanted: list[Node]) -> dict[HashTable, int]:
    made = {*installed.tables.values(), *installed.spare_tables}
    free = itertools.chain(sorted(installed.spare_tables), (n for n in _TABLE_IDS if n not in made))
    linked = dict.fromkeys(node.target for node in wanted if isinstance(node.target, HashTable))
    return {table: installed.tables.get(table) or next(free) for table in linked}


class _Numbering:
    """Gives each new node the lowest handle that is free in its place."""

    def __init__(self, installed: Classifier) -> None:
        self._taken = set(installed.nodes.values())
        self._numbers: dict[tuple[int, int, int], Iterator[int]] = {}

    def next(self, node: Node, table: int) -> Handle:
        first = 1
        if node.table is None and isinstance(node.target, HashTable):
            first += (_HIGHEST_RANK - node.target.rank) * _NODES_A_RANK
        numbers = self._numbers.setdefault((table, node.bucket, first), itertools.count(first))
        handles = (Handle(table, node.bucket, number) for number in numbers)
        return next(handle for handle in handles if handle not in self._taken)


def _words(node: Node, handle: Handle, tables: Mapping[HashTable, int]) -> str:
    keys = " ".join(f"match u32 {value:#x} {mask:#x} at {at}" for at, value, mask in node.keys)
    if isinstance(node.target, HashTable):
        offset, mask = node.target.hash
        then = f"hashkey mask {mask:#x} at {offset} link {tables[node.target]:x}:"
    else:
        then = f"flowid {ROOT}{node.target:x}"
    return f"handle {handle} u32 ht {handle.table:x}:{handle.bucket:x}: {keys} {then}"


def parse(listing: str) -> Classifier:
    """From a listing that ends with the output of `tc filter show`."""
    first = _FILTER.search(listing)
    return _parse(_HITS.sub("", listing[first.start() :]) if first else "")


@lru_cache(maxsize=1)
def _parse(listing: str) -> Classifier:
    ours: list[_Listed] = []
    filters: defaultdict[int, set[Filter]] = defaultdict(set)
    foreign: dict[str, None] = {}
    table_ids, present = set(), False
    for preference, kind, details, rest in _FILTER.findall(listing):
        chain = int(found[1]) if (found := _CHAIN.search(details)) else 0
        listed = _parse_node(details, rest) if kind == "u32" else None
        if listed and listed.class_number:
            filters[listed.class_number].add(listed.keys)
        if (chain, int(preference)) != (0, _PREFERENCE):
            foreign[f"chain {chain} pref {preference}"] = None
            continue
        present = True
        if listed:
            ours.append(listed)
        elif (found := _TABLE.search(details)) and int(found[1], 16) in _TABLE_IDS:
            table_ids.add(int(found[1], 16))

    selected = ((traffic_in(keys), number) for number, keys in filters.items())
    classes = {traffic: number for traffic, number in selected if traffic}
    root_links = [each for each in ours if each.handle.table >= _TABLE_IDS.stop]
    if [(each.link, each.keys) for each in root_links] != [(_RANKS, (Key(0, 0, 0),))]:
        root_link = RootLink.DAMAGED if present else RootLink.ABSENT
        return Classifier(classes, root_link, foreign=tuple(foreign))

    nodes, tables = _follow_links(ours, table_ids)
    placed = {root_links[0].handle, *nodes.values()}
    strays = tuple(each.handle for each in ours if each.handle not in placed)
    exact = False
    with suppress(ValueError):
        exact = not (strays or foreign) and nodes.keys() == set(arrange(classes))
    spare = frozenset(table_ids.difference(tables.values()))
    return Classifier(classes, RootLink.INTACT, nodes, tables, spare, strays, tuple(foreign), exact)


def _parse_node(details: str, rest: str) -> _Listed | None:
    if not (handle := _HANDLE.search(details)):
        return None
    target, link, hashed = _CLASS.search(details), _LINK.search(details), _HASH.search(rest)
    return _Listed(
        Handle(*(int(part or "0", 16) for part in handle.groups())),
        tuple(map(_key, _KEY.findall(rest))),
        int(target[1], 16) if target else 0,
        int(link[1], 16) if link else 0,
        Hash(int(hashed[2]), int(hashed[1], 16)) if hashed else Hash(0, 0),
    )


@lru_cache(maxsize=1 << 12)
def _key(words: tuple[str, str, str]) -> Key:
    value, mask, offset = words
    return Key(int(offset), int(value, 16), int(mask, 16))


def _follow_links(
    listed: list[_Listed], table_ids: set[int]
) -> tuple[dict[Node, Handle], dict[HashTable, int]]:
    """The nodes and tables that can be reached from the list of ranks, each in just one way."""
    contents = defaultdict(list)
    for each in listed:
        contents[each.handle.table].append(each)
    nodes: dict[Node, Handle] = {}
    tables: dict[HashTable, int] = {}
    unreached = set(table_ids)

    def visit(table: HashTable | None, table_id: int) -> None:
        for handle, keys, class_number, link, hashed in contents[table_id]:
            target: int | HashTable = class_number
            if link:
                rank = _HIGHEST_RANK - (handle.node - 1) // _NODES_A_RANK
                target = HashTable(table.rank if table else rank, hashed, table, handle.bucket)
                if link in unreached and target not in tables:
                    unreached.remove(link)
                    tables[target] = link
                    visit(target, link)
                if tables.get(target) != link:
                    continue
            nodes.setdefault(Node(table, handle.bucket, keys, target), handle)

    visit(None, _RANKS)
    return nodes, tables
