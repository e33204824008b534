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
    "Actions",
    "Bucket",
    "Changes",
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


Actions = tuple[Action, ...]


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

    flows: dict[Match, Actions] = field(default_factory=dict)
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
    written_flows: dict[Match, Actions]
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


def _form(actions: Actions) -> list[tuple[Op, str]]:
    return [(action.op, action.field) for action in actions]


def match(table: int, priority: int, **fields: Value) -> Match:
    return Match(table, priority, tuple(sorted(fields.items())))


def output(port: int) -> Action:
    return Action(Op.OUTPUT, port)


def set_field(name: str, value: Value) -> Action:
    return Action(Op.SET_FIELD, value, name)


def diff(current: Tables, wanted: Tables) -> Changes:
    """The fewest changes that turn `current` into `wanted`."""
    groups = {key: new for key, new in wanted.groups.items() if current.groups.get(key) != new}
    meters = {key: new for key, new in wanted.meters.items() if current.meters.get(key) != new}
    # Hashing a match is slow. A union hashes none, and keeps the current ones in their places.
    union = current.flows | wanted.flows
    pairs = zip_longest(union.items(), current.flows.values())
    deletes = len(union) > len(wanted.flows)
    return Changes(
        added_meters={key: meter for key, meter in meters.items() if key not in current.meters},
        modified_meters={key: meter for key, meter in meters.items() if key in current.meters},
        added_groups={key: group for key, group in groups.items() if key not in current.groups},
        modified_groups={key: group for key, group in groups.items() if key in current.groups},
        written_flows={key: flow for (key, flow), old in pairs if flow is not old and flow != old},
        deleted_flows=[key for key in current.flows if key not in wanted.flows] if deletes else [],
        deleted_groups=[key for key in reversed(current.groups) if key not in wanted.groups],
        deleted_meters=[key for key in current.meters if key not in wanted.meters],
    )
