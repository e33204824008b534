import asyncio
import shutil

import grpc
import pytest

from nines import InputError
from nines_controller.ctl.authority import Authority
from nines_protos.v1 import operator_pb2 as api
from nines_protos.v1.operator_pb2_grpc import OperatorServiceStub
from nines_rpc.certificates import read_credentials
from nines_rpc.channels import channel_options
from nines_rpc.security import CONTROLLER, Identity, Security, is_local
from tests.controller.rig import Broker, eventually
from tests.protos.dated import redate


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
    assert (output.count("kept "), output.count("made ")) == (6, 1)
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
    with pytest.raises(OSError, match=r"key.pem is not the key of .*cert.pem"):
        Security(tmp_path).check("127.0.0.1:1")


def test_certs_names_what_is_unusable_and_renews_everything(certificates, command, tmp_path):
    shutil.copytree(certificates[0], pki := tmp_path / "pki")
    line, home = ("ninesctl", "certs", pki, "example:triangle"), pki / "authority"
    redate(pki / "agent-h1@A/cert.pem", home, -9, -1)
    redate(pki / "broker-A/cert.pem", home, -9, 5)
    redate(home / "ca.pem", home, -9, 400)
    shutil.copy(pki / "operator/key.pem", pki / "broker-B")
    shutil.copytree(pki / "agent-h1@A", pki / "agent-h1@Gone")
    keys = {path: path.read_bytes() for path in pki.glob("*/key.pem")}

    said = command(*line, status=1)
    assert "agent-h1@A/cert.pem expired on" in said.stderr
    assert "broker-A/cert.pem expires on" in said.stderr
    assert "broker-B/key.pem is not the key of" in said.stderr
    assert "agent-h1@A" not in said.stdout

    assert f"renewed {home}" in command(*line, "--renew").stdout
    assert [path.parent.name for path, key in keys.items() if path.read_bytes() != key] == [
        "broker-B"
    ]
    assert all(path.stat().st_mode & 0o077 == 0 for path in keys)
    folders = [path.parent for path in pki.glob("*/cert.pem")]
    assert [each.name for each in folders if read_credentials(each).warnings] == ["agent-h1@Gone"]
    assert (pki / "operator/ca.pem").read_bytes() == (home / "ca.pem").read_bytes()


async def test_expiry_is_exported_and_shown_until_it_is_renewed(
    controllers, triangle, certificates, command, tmp_path
):
    shutil.copytree(certificates[0], pki := tmp_path / "pki")
    ends = {
        key: int(redate(pki / file, pki / "authority", -9, days).timestamp())
        for key, file, days in [
            (("controller", ""), "controller/cert.pem", 20),
            (("ca", ""), "controller/ca.pem", 300),
            (("broker", "A"), "broker-A/cert.pem", 10),
        ]
    }
    controller = controllers(triangle, "--tls", pki / "controller", "--start-grace", 0)
    await controller.start()

    async def exported():
        samples = (await controller.metrics()).items()
        return {key[1:]: end for key, end in samples if "certificate_expiry" in key[0]}

    async def ninesctl(*arguments, **options):
        line = "ninesctl", "--controller", controller.address, "--tls", pki / "operator"
        return await asyncio.to_thread(command, *line, *arguments, **options)

    async with dial(controller.address, pki / "broker-A") as channel:
        broker = Broker(channel, "A", [])
        await eventually(lambda: broker.intents)
        broker.leave()
    assert await exported() == ends
    await eventually(lambda: "certificate of broker 'A' expires on" in controller.log.read_text())
    assert "controller/cert.pem expires on" in controller.log.read_text()
    assert "certificate of broker 'A' expires on" in "".join(
        (await ninesctl("status", "--json"))["warnings"]
    )

    redate(pki / "operator/cert.pem", pki / "authority", -9, -1)
    assert "operator/cert.pem expired on" in (await ninesctl("status", status=2)).stderr

    await ninesctl("certs", pki, triangle, "--renew")
    await eventually(lambda: "using new TLS files" in controller.log.read_text())
    assert (await exported())["controller", ""] > ends["controller", ""]
    assert (await ninesctl("status", "--json"))["network"] == "triangle"
