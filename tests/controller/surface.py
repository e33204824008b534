"""What other programs rely on, a line for each thing: metrics, routes, calls and fields.

At a release, add what is new to the list that later releases must keep:

    python -m tests.controller.surface
"""

import asyncio
import importlib
import re
from contextlib import aclosing
from pathlib import Path

from google.protobuf.descriptor_pb2 import FieldDescriptorProto

from nines_controller.api.web import web_app
from nines_controller.monitoring.certificate_expiry import Expiry
from nines_controller.monitoring.metrics import Metrics, Snapshot
from nines_controller.store.etcd import EtcdStore
from nines_protos import v1
from nines_protos.v1.operator_pb2 import FlowStatus, RequestStatus, Status

RELEASED = Path(__file__).with_name("samples") / "released.txt"


def rendered(snapshot):
    """What a replica with etcd would export."""

    async def render():
        async with aclosing(EtcdStore([], "/nines")) as store:
            (metrics := Metrics()).register(store)
            metrics.register(Expiry(None, None, file=None))
            return metrics.render(snapshot).decode()

    return asyncio.run(render())


def metrics():
    """With one nameless thing of each kind, so that only the fixed label values show."""
    flow = FlowStatus(demand=1, offered=1, delivered=1)
    link = {"directions": [{"capacity": 1, "measured": 1}]}
    status = Status(plan={}, classes=[{}], links=[link], sites=[{}])
    requests = [RequestStatus(state="active", flows=[flow])]
    text = rendered(Snapshot(status, [flow], max_flow_series=1, requests=requests))
    for series in re.findall(r"^nines_\S+", text, re.MULTILINE):
        if not re.search(r'_created\b|le="\d', series):
            yield f"metric {series}"
    for name in re.findall(r"^# TYPE (nines_(?:etcd|certificate)_\w+)", text, re.MULTILINE):
        yield f"metric {name}"  # These have no series without an etcd or a certificate.


def routes():
    """The page's own files and answers are free to change."""
    for route in web_app(replica=None).router.routes():
        if route.method == "GET" and "." not in (path := route.resource.canonical):
            yield f"route {path}"


def protos():
    for path in Path(v1.__file__).parent.glob("*.proto"):
        file = importlib.import_module(f"{v1.__name__}.{path.stem}_pb2").DESCRIPTOR
        for service in file.services_by_name.values():
            for call in service.methods:
                asked = "stream " * call.client_streaming + call.input_type.name
                given = "stream " * call.server_streaming + call.output_type.name
                yield f"call {call.full_name}({asked}) {given}"
        yield from _members(file.message_types_by_name.values(), file.enum_types_by_name.values())


def _members(messages, enums):
    for enum in enums:
        yield from (f"value {enum.full_name}.{each.name} = {each.number}" for each in enum.values)
    for message in messages:
        for field in message.fields:
            named = field.message_type or field.enum_type
            scalar = FieldDescriptorProto.Type.Name(field.type).removeprefix("TYPE_").lower()
            label = "repeated " * field.is_repeated + "optional " * field.has_presence
            kind = named.name if named else scalar
            yield f"field {field.full_name} = {field.number} {label}{kind}"
        yield from _members(message.nested_types, message.enum_types)


def present():
    return {*metrics(), *routes(), *protos()}


def released():
    return set(RELEASED.read_text().splitlines())


if __name__ == "__main__":
    lines = sorted(released() | present())
    RELEASED.write_text("".join(f"{line}\n" for line in lines))
