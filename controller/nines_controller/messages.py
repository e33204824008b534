"""Between the API's messages and other forms: the library's requests, JSON and words."""

from collections.abc import Iterable
from typing import Any

from google.protobuf.json_format import MessageToDict
from google.protobuf.message import Message

from nines.admission import Bandwidth, Ports, RefundTier, Request
from nines_protos.v1 import operator_pb2 as api
from nines_protos.v1.intent_pb2 import PortRange

__all__ = ["as_data", "message_of", "request_of", "some"]


def as_data(message: Message) -> dict[str, Any]:
    return MessageToDict(
        message, always_print_fields_with_no_presence=True, preserving_proto_field_name=True
    )


def some(names: Iterable[str], most: int = 6) -> str:
    """A list short enough for a message."""
    names = list(names)
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def request_of(message: api.BandwidthRequest) -> Request:
    return Request(
        message.name,
        message.availability,
        tuple(Bandwidth(pair.source, pair.target, pair.rate) for pair in message.bandwidth),
        price=message.price,
        refunds=tuple(RefundTier(tier.below, tier.refund) for tier in message.refunds),
        start=message.start if message.HasField("start") else None,
        end=message.end if message.HasField("end") else None,
        duration=message.duration if message.HasField("duration") else None,
        ports=Ports(message.ports.first, message.ports.last) if message.HasField("ports") else None,
    )


def message_of(request: Request) -> api.BandwidthRequest:
    return api.BandwidthRequest(
        name=request.name,
        availability=request.availability,
        bandwidth=[api.Bandwidth(**pair._asdict()) for pair in request.bandwidth],
        price=request.price,
        refunds=[api.RefundTier(**tier._asdict()) for tier in request.refunds],
        start=request.start,
        end=request.end,
        duration=request.duration,
        ports=PortRange(**request.ports._asdict()) if request.ports else None,
    )
