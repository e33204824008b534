"""Translate between `rules` and OpenFlow 1.5 messages. Of os-ken, only the codec is used."""

import struct
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from os_ken.ofproto import ofproto_v1_5 as ofp
from os_ken.ofproto import ofproto_v1_5_parser as parser
from os_ken.ofproto.ofproto_protocol import ProtocolDesc

from nines_broker.rules import Action, Bucket, Changes, Flow, Group, GroupType, Match, Op, match
from nines_broker.wiring import Port

__all__ = [
    "HEADER",
    "PROTOCOL",
    "Message",
    "decode_flow",
    "decode_group",
    "decode_port",
    "encode",
    "frame",
    "modifications",
    "ofp",
    "parser",
    "records",
]

# os-ken is not annotated.
Message = Any

PROTOCOL = ProtocolDesc(ofp.OFP_VERSION)
HEADER = struct.Struct(ofp.OFP_HEADER_PACK_STR)

_remembered = lru_cache(maxsize=1 << 14)

# The data of Open vSwitch's group property for the selection method: a name and a parameter.
_METHOD = struct.Struct("!4x16sQ")

# Each action's class in os-ken, and the attribute that holds its argument.
_ACTIONS = {
    Op.OUTPUT: (parser.OFPActionOutput, "port"),
    Op.GROUP: (parser.OFPActionGroup, "group_id"),
    Op.PUSH_MPLS: (parser.OFPActionPushMpls, "ethertype"),
    Op.POP_MPLS: (parser.OFPActionPopMpls, "ethertype"),
    Op.DEC_MPLS_TTL: (parser.OFPActionDecMplsTtl, None),
    Op.DEC_IP_TTL: (parser.OFPActionDecNwTtl, None),
}
_OPS = {kind: (op, attribute) for op, (kind, attribute) in _ACTIONS.items()}


def modifications(changes: Changes) -> Iterator[bytes]:
    """Whole messages, with no transaction id yet.

    os-ken takes longer to build a message than the switch takes to obey it. So the entries and
    buckets that it encodes are remembered, and the fixed headers around them are packed here.
    """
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


def encode(message: Message) -> bytes:
    message.serialize()
    return bytes(message.buf)


def frame(kind: int, body: bytes = b"", xid: int = 0) -> bytes:
    return HEADER.pack(ofp.OFP_VERSION, kind, HEADER.size + len(body), xid) + body


@_remembered
def _flow_mod(command: int, key: Match, flow: Flow) -> bytes:
    instructions = []
    if actions := [_encode_action(action) for action in flow if action.op is not Op.GOTO_TABLE]:
        instructions.append(parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, actions))
    if flow and flow[-1].op is Op.GOTO_TABLE:
        instructions.append(parser.OFPInstructionGotoTable(flow[-1].argument))
    message = parser.OFPFlowMod(
        PROTOCOL,
        command=command,
        table_id=key.table,
        priority=key.priority,
        out_port=ofp.OFPP_ANY,
        out_group=ofp.OFPG_ANY,
        match=_match(key),
        instructions=instructions,
    )
    return encode(message)


@_remembered
def _match(key: Match) -> Message:
    return parser.OFPMatch(**dict(key.fields))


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


@_remembered
def _action(action: Action) -> bytes:
    encoded = bytearray()
    _encode_action(action).serialize(encoded, 0)
    return bytes(encoded)


@_remembered
def _properties(weight: int | None, port: int | None, group: int | None) -> bytes:
    properties = []
    if weight is not None:
        properties.append(parser.OFPGroupBucketPropWeight(ofp.OFPGBPT_WEIGHT, weight=weight))
    if port is not None:
        properties.append(parser.OFPGroupBucketPropWatch(ofp.OFPGBPT_WATCH_PORT, watch=port))
    if group is not None:
        properties.append(parser.OFPGroupBucketPropWatch(ofp.OFPGBPT_WATCH_GROUP, watch=group))
    return b"".join(each.serialize() for each in properties)


@_remembered
def _dp_hash(basis: int) -> bytes:
    words = struct.unpack("!7I", _METHOD.pack(b"dp_hash", basis))
    method = parser.OFPGroupPropExperimenter(
        ofp.OFPGPT_EXPERIMENTER, experimenter=0x154D, exp_type=1, data=words
    )
    return bytes(method.serialize())


def _encode_action(action: Action) -> Message:
    if action.op is Op.SET_FIELD:
        return parser.OFPActionSetField(**{action.field: action.argument})
    kind, attribute = _ACTIONS[action.op]
    return kind(action.argument) if attribute else kind()


def records(body: bytes) -> Iterator[bytes]:
    """Cut up a run of records that each start with their own 16-bit length."""
    offset = 0
    while offset < len(body):
        length = int.from_bytes(body[offset : offset + 2])
        if not 0 < length <= len(body) - offset:
            raise ConnectionError("the switch sent a malformed reply")
        yield body[offset : offset + length]
        offset += length


def decode_flow(record: bytes) -> tuple[Match, Flow, int]:
    """A flow description's match, actions and count of bytes."""
    entry = parser.OFPFlowDesc.parser(record, 0)
    actions: list[Action] = []
    for instruction in entry.instructions:
        if instruction.type == ofp.OFPIT_APPLY_ACTIONS:
            actions += map(_decode_action, instruction.actions)
        elif instruction.type == ofp.OFPIT_GOTO_TABLE:
            actions.append(Action(Op.GOTO_TABLE, instruction.table_id))
        else:
            actions.append(Action(Op.FOREIGN))
    if entry.idle_timeout or entry.hard_timeout:
        actions.append(Action(Op.FOREIGN))
    key = match(entry.table_id, entry.priority, **dict(entry.match.items()))
    return key, tuple(actions), entry.stats.get("byte_count", 0)


def decode_group(record: bytes) -> tuple[int, Group]:
    # os-ken's own parser reads on from one bucket into the next, so each is handed over alone.
    start = ofp.OFP_GROUP_DESC_STATS_SIZE
    _, kind, group_id, size = struct.unpack_from(ofp.OFP_GROUP_DESC_STATS_PACK_STR, record)
    buckets = tuple(map(_decode_bucket, records(record[start : start + size])))
    method = record[start + size :][-_METHOD.size :].ljust(_METHOD.size, b"\0")
    name, parameter = _METHOD.unpack(method)
    hash_basis = parameter if name.rstrip(b"\0") == b"dp_hash" else None
    return group_id, Group(GroupType(kind), buckets, hash_basis)


def _decode_bucket(record: bytes) -> Bucket:
    bucket = parser.OFPBucket.parser(record, 0)
    found = {entry.type: entry for entry in bucket.properties}
    return Bucket(
        tuple(map(_decode_action, bucket.actions)),
        weight=getattr(found.get(ofp.OFPGBPT_WEIGHT), "weight", None),
        watch_port=getattr(found.get(ofp.OFPGBPT_WATCH_PORT), "watch", None),
        watch_group=getattr(found.get(ofp.OFPGBPT_WATCH_GROUP), "watch", None),
    )


def _decode_action(action: Message) -> Action:
    if isinstance(action, parser.OFPActionSetField):
        return Action(Op.SET_FIELD, action.value, action.key)
    op, attribute = _OPS.get(type(action), (Op.FOREIGN, None))
    return Action(op, getattr(action, attribute) if attribute else 0)


def decode_port(port: Message) -> Port:
    down = port.state & ofp.OFPPS_LINK_DOWN or port.config & ofp.OFPPC_PORT_DOWN
    return Port(port.port_no, port.name.decode(errors="replace"), carrier=not down)
