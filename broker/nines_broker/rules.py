"""A switch's flows, groups and meters as plain values, and the difference between two states."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from enum import IntEnum, auto
from itertools import zip_longest
from typing import NamedTuple

__all__ = [
    "CONTROLLER",
    "IN_PORT",
    "LOCAL",
    "Action",
    "Bucket",
    "Changes",
    "Flow",
    "Group",
    "GroupType",
    "Match",
    "Meter",
    "Op",
    "Tables",
    "Value",
    "diff",
    "match",
    "output",
    "set_field",
]

IN_PORT, CONTROLLER, LOCAL = 0xFFFFFFF8, 0xFFFFFFFD, 0xFFFFFFFE

# A field's value, or its value and mask.
Value = int | str | tuple[int, int] | tuple[str, str]


class Op(IntEnum):
    OUTPUT = auto()
    GROUP = auto()
    PUSH_MPLS = auto()
    POP_MPLS = auto()
    DEC_MPLS_TTL = auto()
    DEC_IP_TTL = auto()
    SET_FIELD = auto()
    METER = auto()
    GOTO_TABLE = auto()
    # Found on the switch, but nothing that a broker would write.
    FOREIGN = auto()


class Action(NamedTuple):
    op: Op
    argument: Value = 0
    field: str = ""


class Match(NamedTuple):
    """What identifies a flow entry."""

    table: int
    priority: int
    fields: tuple[tuple[str, Value], ...]


Flow = tuple[Action, ...]


class GroupType(IntEnum):
    ALL = 0
    SELECT = 1
    INDIRECT = 2
    FAILOVER = 3


class Bucket(NamedTuple):
    actions: tuple[Action, ...]
    weight: int | None = None
    watch_port: int | None = None
    watch_group: int | None = None


class Group(NamedTuple):
    type: GroupType
    buckets: tuple[Bucket, ...]
    # Selects by the datapath's hash of the 5-tuple, salted with this. None: the switch's default.
    hash_basis: int | None = None


class Meter(NamedTuple):
    """Drops what exceeds the rate. One that a broker would not write is read as all zeros."""

    kilobits_per_second: int
    burst_kilobits: int


@dataclass(frozen=True)
class Tables:
    """A group is listed after the groups it refers to."""

    flows: dict[Match, Flow] = field(default_factory=dict)
    groups: dict[int, Group] = field(default_factory=dict)
    meters: dict[int, Meter] = field(default_factory=dict)

    def include(self, other: "Tables") -> None:
        self.flows.update(other.flows)
        self.groups.update(other.groups)
        self.meters.update(other.meters)


@dataclass(frozen=True)
class Changes:
    """To be made in this order, so that nothing refers to a group or meter that is not there."""

    added_meters: dict[int, Meter]
    modified_meters: dict[int, Meter]
    added_groups: dict[int, Group]
    modified_groups: dict[int, Group]
    written_flows: dict[Match, Flow]
    deleted_flows: list[Match]
    deleted_groups: list[int]
    deleted_meters: list[int]

    def __len__(self) -> int:
        return sum(len(changes) for changes in vars(self).values())

    def forms(self) -> set[Hashable]:
        """The kinds of match, group and action list that are written, whatever their values."""
        groups = [*self.added_groups.values(), *self.modified_groups.values()]
        flows = self.written_flows.items()
        return {
            *((*(name for name, _ in key.fields), *_form(flow)) for key, flow in flows),
            *((group.type, *_form(each.actions)) for group in groups for each in group.buckets),
        }


def _form(actions: Flow) -> list[tuple[Op, str]]:
    return [(action.op, action.field) for action in actions]


def match(table: int, priority: int, **fields: Value) -> Match:
    return Match(table, priority, tuple(sorted(fields.items())))


def output(port: int) -> Action:
    return Action(Op.OUTPUT, port)


def set_field(name: str, value: Value) -> Action:
    return Action(Op.SET_FIELD, value, name)


def diff(held: Tables, wanted: Tables) -> Changes:
    """The fewest changes that turn `held` into `wanted`."""
    groups = {key: group for key, group in wanted.groups.items() if held.groups.get(key) != group}
    meters = {key: meter for key, meter in wanted.meters.items() if held.meters.get(key) != meter}
    # Hashing a match is slow. A union hashes none, and keeps those that are held in their places.
    union = held.flows | wanted.flows
    pairs, deletes = zip_longest(union.items(), held.flows.values()), len(union) > len(wanted.flows)
    return Changes(
        added_meters={key: meter for key, meter in meters.items() if key not in held.meters},
        modified_meters={key: meter for key, meter in meters.items() if key in held.meters},
        added_groups={key: group for key, group in groups.items() if key not in held.groups},
        modified_groups={key: group for key, group in groups.items() if key in held.groups},
        written_flows={key: flow for (key, flow), old in pairs if flow is not old and flow != old},
        deleted_flows=[key for key in held.flows if key not in wanted.flows] if deletes else [],
        deleted_groups=[key for key in reversed(held.groups) if key not in wanted.groups],
        deleted_meters=[key for key in held.meters if key not in wanted.meters],
    )
