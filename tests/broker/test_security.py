"""Which agents a broker lets in over TLS."""

import shutil
from contextlib import suppress

import grpc
import pytest

from nines_broker.agents import Agents
from nines_controller.ctl.authority import Authority
from nines_protos.v1 import agent_pb2 as pb
from nines_protos.v1 import agent_pb2_grpc
from nines_rpc.channels import SERVER_OPTIONS, channel_options, listen
from nines_rpc.security import AUTHORITY, Identity, Security
from nines_testbed.testbed import free_address

BROKER, AGENT = Identity("broker", "A"), Identity("agent", "A", "h1")
CODE = grpc.StatusCode


def issued(folder, identity):
    authority = Authority(folder)
    authority.issue(identity, days=1)
    return Security(authority.folder_of(identity))


@pytest.mark.parametrize(
    ("authority", "identity", "host", "refusal"),
    [
        ("ours", AGENT, "h1", None),
        ("ours", AGENT, "h2", CODE.PERMISSION_DENIED),
        ("ours", Identity("agent", "B", "h1"), "h1", CODE.PERMISSION_DENIED),
        ("ours", BROKER, "h1", CODE.PERMISSION_DENIED),
        ("foreign", AGENT, "h1", CODE.UNAVAILABLE),
        ("ours", AGENT, "h" * 256, CODE.INVALID_ARGUMENT),
        ("ours", AGENT, "h" * (5 << 20), CODE.RESOURCE_EXHAUSTED),
    ],
    ids=["right", "wrong host", "wrong site", "wrong role", "foreign CA", "long name", "too large"],
)
async def test_an_agent_needs_the_certificate_of_its_site_and_host(
    tmp_path, authority, identity, host, refusal
):
    address, ours = free_address(), issued(tmp_path / "ours", BROKER)
    theirs = issued(tmp_path / authority, identity)
    with suppress(shutil.SameFileError):
        shutil.copy(ours.tls / AUTHORITY, theirs.tls)  # It trusts the broker, whoever issued it.
    agents = Agents("A", 1, ours, lambda: None, lambda: None)
    server = grpc.aio.server(options=SERVER_OPTIONS)
    agents.limit({})
    agent_pb2_grpc.add_HostServiceServicer_to_server(agents, server)
    listen(server, address, ours)
    await server.start()

    credentials = theirs.channel_credentials(address)
    async with grpc.aio.secure_channel(address, credentials, channel_options(BROKER)) as channel:
        call = agent_pb2_grpc.HostServiceStub(channel).Attach()
        with suppress(grpc.aio.AioRpcError):
            await call.write(pb.HostReport(hello=pb.HostHello(host=host)))
        if refusal:
            assert await call.code() == refusal
        else:
            assert (await call.read()).version == 1
    await server.stop(None)
