"""Arrange filters in hash tables, so that a packet is compared with few of them. Pure.

    ranks, the most specific first --> a table by destination --> filters
                                                              `-> a table by port --> filters

A *rank* is all the selectors of one specificity. No two of those match the same packet, so the
order within a bucket does not matter. A packet that matches nothing in a table goes on from the
link that led there. Every filter compares all of its keys, so a table only saves time.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from socket import IPPROTO_TCP, IPPROTO_UDP
from typing import NamedTuple

from nines_agent.filters import DESTINATION, PORTS, Filter, Key, filters_for, has_ports
from nines_protos.traffic import Traffic

__all__ = ["BUCKETS", "Hash", "HashTable", "Node", "arrange", "check_fits"]

BUCKETS = 256

# u32 has ids for 2,047 tables and for 4,095 nodes in a bucket, and HTB for 0x9998 classes below
# the root's. Within these bounds, two arrangements fit at once while one replaces the other.
MOST_LIMITS = 8192
MOST_FILTERS = 32768
_MOST_IN_A_BUCKET = 2047
# A bucket gets a table by port if that would take more filters off it than this.
_FEW_FILTERS = 40

_EVERYTHING = (Key(0, 0, 0),)


class Hash(NamedTuple):
    """Up to eight adjacent bits of a word of the packet, which are its bucket's number."""

    offset: int
    mask: int

    def bucket(self, key: Key) -> int | None:
        """None if the packets that match the key fall into several."""
        if self.mask & ~key.mask:
            return None
        return (key.value & self.mask) // (self.mask & -self.mask or 1)


class HashTable(NamedTuple):
    """A hash table, known by where it hangs and not by the kernel's id."""

    rank: int
    hash: Hash
    parent: "HashTable | None" = None
    parent_bucket: int = 0


class Node(NamedTuple):
    """Sends the packets that match `keys` to the class of that number, or on to a table."""

    # None for the list of ranks.
    table: HashTable | None
    bucket: int
    keys: Filter
    target: int | HashTable


_PORT_HASHES = [Hash(PORTS, 0xFF << shift) for shift in (8, 4, 0)]

_Member = tuple[Traffic, int]


def check_fits(selectors: Collection[Traffic]) -> None:
    """Raises ValueError if there are more selectors or filters than a host can hold."""
    if len(selectors) > MOST_LIMITS:
        raise ValueError(f"{len(selectors):,} limits are too many: a host holds {MOST_LIMITS:,}")
    if (count := sum(map(len, map(filters_for, selectors)))) > MOST_FILTERS:
        raise ValueError(
            f"{len(selectors):,} limits need {count:,} filters, and a host holds {MOST_FILTERS:,}; "
            "use fewer ranges of ports, or aligned powers of two"
        )


def arrange(classes: Mapping[Traffic, int]) -> list[Node]:
    """The nodes that lead each selector's packets to its class. A link comes after all that it
    leads to, and higher ranks come first. Raises ValueError if they do not fit."""
    check_fits(classes)
    ranks: defaultdict[int, list[_Member]] = defaultdict(list)
    for member in classes.items():
        ranks[_rank(member[0])].append(member)
    return [node for rank in sorted(ranks, reverse=True) for node in _rank_nodes(rank, ranks[rank])]


def _rank_nodes(rank: int, members: Sequence[_Member]) -> Iterator[Node]:
    prefixes = [_destination(traffic) for traffic, _ in members]
    # Sites may be 10.0.N.0/24 or 10.N.0.0/24, so any byte of the prefix may tell them apart.
    netmask = prefixes[0].mask
    shifts = range(32 - netmask.bit_count(), 32, 8)
    hashes = [Hash(DESTINATION, 0xFF << shift & netmask) for shift in shifts]
    table = HashTable(rank, _most_even(hashes or [Hash(0, 0)], prefixes))
    buckets: defaultdict[int, list[_Member]] = defaultdict(list)
    for member, prefix in zip(members, prefixes, strict=True):
        buckets[table.hash.bucket(prefix) or 0].append(member)
    for bucket, together in buckets.items():
        yield from _bucket_nodes(table, bucket, frozenset(together))
    yield Node(None, 0, _EVERYTHING, table)


@lru_cache(maxsize=1 << 10)
def _bucket_nodes(table: HashTable, bucket: int, members: frozenset[_Member]) -> Sequence[Node]:
    nodes = [
        Node(table, bucket, keys, number)
        for traffic, number in sorted(members, key=lambda member: member[1])
        for keys in filters_for(traffic)
    ]
    if len(nodes) > _FEW_FILTERS and nodes[0].keys[-1].offset == PORTS:
        by_port = _most_even(_PORT_HASHES, [node.keys[-1] for node in nodes])
        nodes = _spread(nodes, HashTable(table.rank, by_port, table, bucket))
    if max(Counter(node[:2] for node in nodes).values()) > _MOST_IN_A_BUCKET:
        prefix = min(traffic.prefix for traffic, _ in members)
        raise ValueError(
            f"the limits for {prefix} need more than {_MOST_IN_A_BUCKET:,} filters that no hash "
            "tells apart; use fewer ranges of ports, or fewer DSCPs"
        )
    return nodes


def _spread(nodes: list[Node], table: HashTable) -> list[Node]:
    """Move a bucket's filters to a table by port, but for blocks of ports too wide for its hash."""
    placed = [(node, table.hash.bucket(node.keys[-1])) for node in nodes]
    moved = [Node(table, to, node.keys, node.target) for node, to in placed if to is not None]
    if len(moved) <= _FEW_FILTERS:
        return nodes
    links = [
        Node(table.parent, table.parent_bucket, has_ports(protocol), table)
        for protocol in (IPPROTO_TCP, IPPROTO_UDP)
    ]
    return [*moved, *links, *(node for node, to in placed if to is None)]


def _most_even(hashes: Iterable[Hash], keys: Collection[Key]) -> Hash:
    """The first of those that leave a packet the fewest keys to compare, at worst."""

    def longest_search(candidate: Hash) -> int:
        sizes = Counter(map(candidate.bucket, keys))
        return sizes.pop(None, 0) + max(sizes.values(), default=0)

    return min(hashes, key=longest_search)


@lru_cache(maxsize=1 << 14)
def _rank(traffic: Traffic) -> int:
    return traffic.specificity


def _destination(traffic: Traffic) -> Key:
    return next(key for key in filters_for(traffic)[0] if key.offset == DESTINATION)
