"""Translate between `rules` and OpenFlow 1.5 messages.

os-ken takes longer to build or parse a message than the switch takes to apply it. So it is used for
constants and header fields, whose encodings are cached, and the frames around them are packed
here. Whatever a broker would not have written is decoded as something that differs from all it
writes, and that can still be deleted.
"""

import struct
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

from os_ken.ofproto import ofproto_v1_5 as ofp
from os_ken.ofproto import ofproto_v1_5_parser as parser
from os_ken.ofproto.ofproto_protocol import ProtocolDesc

from nines_broker.rules import (
    Action,
    Actions,
    Bucket,
    Changes,
    Group,
    GroupType,
    Match,
    Meter,
    Op,
    match,
    output,
)
from nines_broker.wiring import Port

__all__ = [
    "HEADER",
    "PROTOCOL",
    "FlowCounters",
    "Message",
    "bundled",
    "decode_counters",
    "decode_flow",
    "decode_group",
    "decode_meter",
    "decode_port",
    "encode",
    "frame",
    "meter_deletions",
    "meter_settings",
    "ofp",
    "packet_out",
    "parser",
    "records",
]

# os-ken is not annotated.
Message = Any

PROTOCOL = ProtocolDesc(ofp.OFP_VERSION)
HEADER = struct.Struct(ofp.OFP_HEADER_PACK_STR)

_cached = lru_cache(maxsize=1 << 15)

_TYPE_AND_LENGTH = struct.Struct("!HH")
# The data of Open vSwitch's group property for the selection method: a name and a parameter.
_METHOD = struct.Struct("!4x16sQ")
_METER = struct.Struct(ofp.OFP_METER_MOD_PACK_STR + ofp.OFP_METER_BAND_DROP_PACK_STR[1:])
_METER_FLAGS = ofp.OFPMF_KBPS | ofp.OFPMF_BURST
_DROP_BAND = ofp.OFPMBT_DROP, ofp.OFP_METER_BAND_DROP_SIZE

# Each action's type, and the layout of its argument and padding.
_ACTIONS = {
    Op.OUTPUT: (ofp.OFPAT_OUTPUT, struct.Struct("!I8x")),
    Op.GROUP: (ofp.OFPAT_GROUP, struct.Struct("!I")),
    Op.METER: (ofp.OFPAT_METER, struct.Struct("!I")),
    Op.PUSH_MPLS: (ofp.OFPAT_PUSH_MPLS, struct.Struct("!H2x")),
    Op.POP_MPLS: (ofp.OFPAT_POP_MPLS, struct.Struct("!H2x")),
    Op.DEC_MPLS_TTL: (ofp.OFPAT_DEC_MPLS_TTL, struct.Struct("!I")),
    Op.DEC_IP_TTL: (ofp.OFPAT_DEC_NW_TTL, struct.Struct("!I")),
}
_OPS = {kind: (op, layout) for op, (kind, layout) in _ACTIONS.items()}
_FOREIGN = Action(Op.FOREIGN)
_STANDARD_FIELDS = {
    field.name for field in ofp.oxm_types if field.oxm_type >> 7 == ofp.OFPXMC_OPENFLOW_BASIC
}
# Stands for a whole match that has other fields. Its value is the match's bytes in hexadecimal.
_VERBATIM = "verbatim"


class FlowCounters(NamedTuple):
    packets: int
    bytes: int


def bundled(changes: Changes) -> Iterator[bytes]:
    """The changes to groups and flows as whole messages, with no transaction id yet."""
    for group_id, group in changes.added_groups.items():
        yield _group_mod(ofp.OFPGC_ADD, group_id, group)
    for group_id, group in changes.modified_groups.items():
        yield _group_mod(ofp.OFPGC_MODIFY, group_id, group)
    for key, flow in changes.written_flows.items():
        yield _flow_mod(ofp.OFPFC_ADD, key, flow)
    for key in changes.deleted_flows:
        yield _flow_mod(ofp.OFPFC_DELETE_STRICT, key, ())
    for group_id in changes.deleted_groups:
        yield _group_mod(ofp.OFPGC_DELETE, group_id, Group(GroupType.ALL, ()))


def meter_settings(changes: Changes) -> Iterator[bytes]:
    commands = {ofp.OFPMC_ADD: changes.added_meters, ofp.OFPMC_MODIFY: changes.modified_meters}
    for command, meters in commands.items():
        for meter_id, meter in meters.items():
            body = _METER.pack(command, _METER_FLAGS, meter_id, *_DROP_BAND, *meter)
            yield frame(ofp.OFPT_METER_MOD, body)


def meter_deletions(changes: Changes) -> Iterator[bytes]:
    for meter_id in changes.deleted_meters:
        body = struct.pack(ofp.OFP_METER_MOD_PACK_STR, ofp.OFPMC_DELETE, 0, meter_id)
        yield frame(ofp.OFPT_METER_MOD, body)


def packet_out(port: int, packet: bytes) -> bytes:
    origin, actions = _match(match(0, 0, in_port=ofp.OFPP_CONTROLLER)), _action(output(port))
    head = struct.pack(ofp.OFP_PACKET_OUT_0_PACK_STR, ofp.OFP_NO_BUFFER, len(actions))
    return frame(ofp.OFPT_PACKET_OUT, head + origin + actions + packet)


def encode(message: Message) -> bytes:
    message.serialize()
    return bytes(message.buf)


def frame(kind: int, body: bytes = b"", xid: int = 0) -> bytes:
    return HEADER.pack(ofp.OFP_VERSION, kind, HEADER.size + len(body), xid) + body


def _flow_mod(command: int, key: Match, flow: Actions) -> bytes:
    no_cookie, no_timeouts, anywhere = (0, 0), (0, 0), (ofp.OFPP_ANY, ofp.OFPG_ANY)
    fields = *no_cookie, key.table, command, *no_timeouts, key.priority, ofp.OFP_NO_BUFFER
    body = struct.pack(ofp.OFP_FLOW_MOD_PACK_STR0, *fields, *anywhere, 0, 0) + _match(key)
    if actions := b"".join(_action(action) for action in flow if action.op is not Op.GOTO_TABLE):
        body += _tagged(ofp.OFPIT_APPLY_ACTIONS, bytes(4) + actions)
    if flow and flow[-1].op is Op.GOTO_TABLE:
        body += _tagged(ofp.OFPIT_GOTO_TABLE, struct.pack("!B3x", flow[-1].argument))
    return frame(ofp.OFPT_FLOW_MOD, body)


@_cached
def _match(key: Match) -> bytes:
    fields, encoded = dict(key.fields), bytearray()
    if _VERBATIM in fields:
        return bytes.fromhex(str(fields[_VERBATIM]))
    parser.OFPMatch(**fields).serialize(encoded, 0)
    return bytes(encoded)


def _group_mod(command: int, group_id: int, group: Group) -> bytes:
    buckets = b"".join(_bucket(index, bucket) for index, bucket in enumerate(group.buckets))
    fields = command, group.type, group_id, len(buckets), ofp.OFPG_BUCKET_ALL
    method = b"" if group.hash_basis is None else _dp_hash(group.hash_basis)
    return frame(
        ofp.OFPT_GROUP_MOD, struct.pack(ofp.OFP_GROUP_MOD_PACK_STR, *fields) + buckets + method
    )


def _bucket(index: int, bucket: Bucket) -> bytes:
    actions = b"".join(map(_action, bucket.actions))
    body = actions + _properties(bucket.weight, bucket.watch_port, bucket.watch_group)
    length = ofp.OFP_BUCKET_SIZE + len(body)
    return struct.pack(ofp.OFP_BUCKET_PACK_STR, length, len(actions), index) + body


@_cached
def _action(action: Action) -> bytes:
    if action.op is Op.SET_FIELD:
        encoded = bytearray()
        parser.OFPActionSetField(**{action.field: action.argument}).serialize(encoded, 0)
        return bytes(encoded)
    kind, layout = _ACTIONS[action.op]
    return _tagged(kind, layout.pack(action.argument))


@_cached
def _properties(weight: int | None, port: int | None, group: int | None) -> bytes:
    properties = [
        (ofp.OFPGBPT_WEIGHT, "!H2x", weight),
        (ofp.OFPGBPT_WATCH_PORT, "!I", port),
        (ofp.OFPGBPT_WATCH_GROUP, "!I", group),
    ]
    return b"".join(
        _tagged(kind, struct.pack(layout, value))
        for kind, layout, value in properties
        if value is not None
    )


@_cached
def _dp_hash(basis: int) -> bytes:
    words = struct.unpack("!7I", _METHOD.pack(b"dp_hash", basis))
    method = parser.OFPGroupPropExperimenter(
        ofp.OFPGPT_EXPERIMENTER, experimenter=0x154D, exp_type=1, data=words
    )
    return bytes(method.serialize())


def _tagged(kind: int, body: bytes) -> bytes:
    return _TYPE_AND_LENGTH.pack(kind, _TYPE_AND_LENGTH.size + len(body)) + body


def records(body: bytes, length_at: int = 0) -> Iterator[bytes]:
    """Cut up a run of records that each hold their own 16-bit length."""
    offset = 0
    while offset < len(body):
        length = int.from_bytes(body[offset + length_at : offset + length_at + 2])
        if not 0 < length <= len(body) - offset:
            raise ConnectionError("the switch sent a malformed reply")
        yield body[offset : offset + length]
        offset += length


def _tags(body: bytes) -> Iterator[tuple[int, bytes]]:
    """The reverse of `_tagged`, for a run of them."""
    return ((int.from_bytes(record[:2]), record[4:]) for record in records(body, length_at=2))


def _end(record: bytes, start: int) -> int:
    """Of a match or a list of statistics, whose length leaves out its padding."""
    return start + (int.from_bytes(record[start + 2 : start + 4]) + 7) // 8 * 8


def decode_flow(record: bytes) -> tuple[Match, Actions]:
    _, table, priority, idle, hard, *_ = struct.unpack_from(ofp.OFP_FLOW_DESC_0_PACK_STR, record)
    statistics = _end(record, ofp.OFP_FLOW_DESC_0_SIZE)
    key = _decode_match(table, priority, record[ofp.OFP_FLOW_DESC_0_SIZE : statistics])
    flow = _decode_instructions(record[_end(record, statistics) :])
    return key, (*flow, _FOREIGN) if idle or hard else flow


def decode_counters(record: bytes) -> FlowCounters:
    statistics = parser.OFPStats.parser(record, _end(record, ofp.OFP_FLOW_DESC_0_SIZE))
    return FlowCounters(statistics.get("packet_count", 0), statistics.get("byte_count", 0))


@_cached
def _decode_match(table: int, priority: int, encoded: bytes) -> Match:
    with suppress(KeyError, ValueError, struct.error):
        fields = dict(parser.OFPMatch.parser(encoded, 0).items())
        if fields.keys() <= _STANDARD_FIELDS:
            return match(table, priority, **fields)
    return match(table, priority, **{_VERBATIM: encoded.hex()})


@_cached
def _decode_instructions(encoded: bytes) -> Actions:
    actions: list[Action] = []
    for kind, body in _tags(encoded):
        if kind == ofp.OFPIT_APPLY_ACTIONS:
            actions += map(_decode_action, records(body[4:], length_at=2))
        else:
            is_goto = kind == ofp.OFPIT_GOTO_TABLE
            actions.append(Action(Op.GOTO_TABLE, body[0]) if is_goto else _FOREIGN)
    return tuple(actions)


@_cached
def decode_group(record: bytes) -> tuple[int, Group]:
    start = ofp.OFP_GROUP_DESC_STATS_SIZE
    _, kind, group_id, size = struct.unpack_from(ofp.OFP_GROUP_DESC_STATS_PACK_STR, record)
    buckets = tuple(map(_decode_bucket, records(record[start : start + size])))
    method = record[start + size :][-_METHOD.size :].ljust(_METHOD.size, b"\0")
    name, parameter = _METHOD.unpack(method)
    hash_basis = parameter if name.rstrip(b"\0") == b"dp_hash" else None
    return group_id, Group(GroupType(kind), buckets, hash_basis)


def _decode_bucket(record: bytes) -> Bucket:
    _, size, _ = struct.unpack_from(ofp.OFP_BUCKET_PACK_STR, record)
    body = record[ofp.OFP_BUCKET_SIZE :]
    found = {kind: int.from_bytes(value) for kind, value in _tags(body[size:])}
    weight = found.get(ofp.OFPGBPT_WEIGHT)
    return Bucket(
        tuple(map(_decode_action, records(body[:size], length_at=2))),
        weight=None if weight is None else weight >> 16,
        watch_port=found.get(ofp.OFPGBPT_WATCH_PORT),
        watch_group=found.get(ofp.OFPGBPT_WATCH_GROUP),
    )


@_cached
def _decode_action(encoded: bytes) -> Action:
    kind, _ = _TYPE_AND_LENGTH.unpack_from(encoded)
    with suppress(KeyError, ValueError, struct.error):
        if kind == ofp.OFPAT_SET_FIELD:
            action = parser.OFPActionSetField.parser(encoded, 0)
            return Action(Op.SET_FIELD, action.value, action.key)
        op, layout = _OPS[kind]
        return Action(op, *layout.unpack(encoded[_TYPE_AND_LENGTH.size :]))
    return _FOREIGN


def decode_meter(record: bytes) -> tuple[int, Meter]:
    _, flags, meter_id = struct.unpack_from(ofp.OFP_METER_DESC_PACK_STR, record)
    if len(record) == _METER.size and flags == _METER_FLAGS:
        *_, kind, size, rate, burst = _METER.unpack(record)
        if (kind, size) == _DROP_BAND:
            return meter_id, Meter(rate, burst)
    return meter_id, Meter(0, 0)


def decode_port(port: Message) -> Port:
    down = port.state & ofp.OFPPS_LINK_DOWN or port.config & ofp.OFPPC_PORT_DOWN
    return Port(port.port_no, port.name.decode(errors="replace"), not down, port.hw_addr)
