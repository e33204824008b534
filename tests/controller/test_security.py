import asyncio
import shutil

import grpc
import pytest

from nines import InputError
from nines_controller.authority import Authority
from nines_protos.channels import channel_options
from nines_protos.security import CONTROLLER, Identity, Security, is_local
from nines_protos.v1 import operator_pb2 as api
from nines_protos.v1.operator_pb2_grpc import OperatorServiceStub
from tests.controller.rig import Broker, eventually


@pytest.fixture(scope="module")
def certificates(command, tmp_path_factory):
    ours, foreign = tmp_path_factory.mktemp("ours"), tmp_path_factory.mktemp("foreign")
    for folder in (ours, foreign):
        command("ninesctl", "certs", folder, "example:triangle", "--agent", "h1@A")
    shutil.copy(ours / "operator" / "ca.pem", foreign / "operator")  # It trusts us; we not it.
    return ours, foreign


def dial(address, folder, peer=CONTROLLER):
    credentials = Security(folder).channel_credentials(address)
    return grpc.aio.secure_channel(address, credentials, channel_options(peer))


async def outcome_of_reload(channel):
    async with channel:
        return await OperatorServiceStub(channel).Reload(api.ReloadRequest()).code()


async def test_each_certificate_opens_only_its_own_door(
    controllers, triangle, certificates, command
):
    ours, foreign = certificates
    controller = await controllers(
        triangle, "--tls", ours / "controller", "--start-grace", 0
    ).start()
    address, code = controller.address, grpc.StatusCode

    async with dial(address, ours / "broker-A") as channel:
        honest, impostor = Broker(channel, "A", []), Broker(channel, "B", [])
        assert await impostor.call.code() == code.PERMISSION_DENIED
        await eventually(lambda: honest.intents)
        assert not impostor.intents
        honest.leave()

    assert await outcome_of_reload(dial(address, ours / "operator")) == code.OK
    for party in ("broker-A", "agent-h1@A", "controller"):
        assert await outcome_of_reload(dial(address, ours / party)) == code.PERMISSION_DENIED
    for channel in (
        dial(address, foreign / "operator"),
        dial(address, ours / "operator", peer=Identity("broker", "A")),
        grpc.aio.insecure_channel(address),
    ):
        assert await outcome_of_reload(channel) == code.UNAVAILABLE

    line = "ninesctl", "--controller", address, "--tls", ours / "operator", "status", "--json"
    assert (await asyncio.to_thread(command, *line))["network"] == "triangle"


def test_certificates_are_private_and_kept(certificates, command):
    ours, _ = certificates
    key = ours / "broker-B" / "key.pem"
    before = key.read_bytes()
    output = command("ninesctl", "certs", ours, "example:triangle", "--agent", "h2@B").stdout
    assert (output.count("kept"), output.count("made")) == (5, 1)
    assert key.read_bytes() == before
    assert key.stat().st_mode & 0o077 == 0


def test_no_second_authority_is_made_beside_the_first_ones_certificates(certificates, tmp_path):
    shutil.copytree(certificates[0] / "operator", tmp_path / "operator")
    with pytest.raises(InputError, match="put it back"):
        Authority(tmp_path)
    assert not (tmp_path / "authority").exists()
    with pytest.raises(InputError, match="too long"):
        Authority(tmp_path / ("x" * 300))


def test_beyond_loopback_needs_tls_or_saying_so(certificates, tmp_path):
    assert all(map(is_local, ["127.0.0.2:1", "[::1]:1", "localhost:1", "unix:/a"]))
    for address in ("0.0.0.0:1", "[::]:1", "example.invalid:1"):
        with pytest.raises(OSError, match="--tls DIR, or else --insecure"):
            Security().check(address)
        assert Security(insecure=True).server_credentials(address) is None
        assert Security(certificates[0] / "controller").server_credentials(address)
    shutil.copytree(certificates[0] / "controller", tmp_path, dirs_exist_ok=True)
    shutil.copy(certificates[0] / "operator" / "key.pem", tmp_path)
    with pytest.raises(OSError, match="not a CA, a certificate and its key"):
        Security(tmp_path).check("127.0.0.1:1")
