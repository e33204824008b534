"""Each fault of a certificate is named at both ends of a real connection, and renewal fixes it."""

import asyncio
import logging
import shutil
from contextlib import asynccontextmanager

import grpc
import pytest

from nines_controller.ctl.authority import Authority
from nines_rpc import certificates, channels
from nines_rpc.certificates import read_credentials
from nines_rpc.channels import listen, stay_attached
from nines_rpc.handshake import diagnose
from nines_rpc.security import CONTROLLER, OPERATOR, Identity, Security
from tests.controller.rig import eventually, free_port
from tests.protos.dated import redate

BROKER = Identity("broker", "A")


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setattr(certificates, "_POLL_SECONDS", 0.01)
    monkeypatch.setattr(channels, "_CONNECTING_SECONDS", 0.2)
    monkeypatch.setattr(channels, "RETRY_SECONDS", 0.01)


def issued(folder):
    authority = Authority(folder)
    for party in (CONTROLLER, OPERATOR, BROKER):
        authority.issue(party, 100)
    return folder


@pytest.fixture
def pki(tmp_path):
    return issued(tmp_path / "pki")


@asynccontextmanager
async def attached(server_folder, client_folder):
    """Gives the server's address, and the certificate that it saw on each stream."""
    seen = []

    async def answer(request, context):
        assert security.permits(context, BROKER)
        await asyncio.Event().wait()

    async def run_stream(channel):
        await channel.unary_unary("/peer/call")(b"")

    security = Security(server_folder, on_proof=lambda _, shown: seen.append(shown))
    methods = {"call": grpc.unary_unary_rpc_method_handler(answer)}
    server = grpc.aio.server(handlers=[grpc.method_handlers_generic_handler("peer", methods)])
    listen(server, address := f"127.0.0.1:{free_port()}", security)
    await server.start()
    client = asyncio.create_task(stay_attached(address, run_stream, Security(client_folder)))
    try:
        yield address, seen
        assert not client.done()
    finally:
        client.cancel()
        await asyncio.wait([client])
        await server.stop(None)


@pytest.mark.parametrize(
    ("file", "life", "cause"),
    [
        ("broker-A/cert.pem", (-9, -1), "broker-A/cert.pem expired on"),
        ("broker-A/cert.pem", (1, 9), "broker-A/cert.pem is not valid until"),
        ("broker-A/ca.pem", (-9, -1), "broker-A/ca.pem expired on"),
        ("controller/cert.pem", (-9, -1), "its certificate expired on"),
        ("controller/cert.pem", (1, 9), "its certificate is not valid until"),
        ("controller/ca.pem", (-9, -1), "its ca.pem has expired"),
    ],
)
async def test_a_date_is_named_and_renewal_needs_no_restart(pki, caplog, file, life, cause):
    redate(pki / file, pki / "authority", *life)
    async with attached(pki / "controller", pki / "broker-A") as (_, seen):
        await eventually(lambda: cause in caplog.text)
        assert not seen
        for party in (CONTROLLER, BROKER):
            Authority(pki).renew(party, 100)
        await eventually(lambda: seen)


@pytest.mark.parametrize(
    ("server", "client", "cause"),
    [
        ("foreign/controller", "pki/broker-A", "its certificate is from another CA"),
        ("pki/controller", "foreign/broker-A", "is of another CA"),
        ("pki/broker-A", "pki/broker-A", "the certificate of broker 'A', not of controller"),
        (None, "pki/broker-A", "it does not speak TLS"),
        ("pki/controller", None, "it speaks TLS: give --tls"),
    ],
)
async def test_the_wrong_files_are_named(pki, tmp_path, caplog, server, client, cause):
    shutil.copy(pki / "operator/ca.pem", issued(tmp_path / "foreign") / "broker-A")
    async with attached(server and tmp_path / server, client and tmp_path / client):
        await eventually(lambda: cause in caplog.text)


async def test_tls_is_not_blamed_for_what_it_did_not_do(pki):
    async with attached(pki / "controller", pki / "broker-A") as (address, _):
        assert await asyncio.to_thread(diagnose, address, pki / "operator", CONTROLLER) == ""
    assert diagnose(address, pki / "operator", CONTROLLER) == ""


async def test_a_stream_moves_to_a_renewed_certificate_and_never_to_half_a_copy(pki, caplog):
    caplog.set_level(logging.INFO)
    watching = asyncio.create_task(Security(folder := pki / "broker-A").watch())
    async with attached(pki / "controller", folder) as (_, seen):
        await eventually(lambda: seen)
        old = folder.rename(pki / "old")
        Authority(pki).issue(BROKER, 200)
        new = folder.rename(pki / "new")
        old.rename(folder)

        shutil.copy(new / "key.pem", folder)
        await eventually(lambda: "the earlier TLS files stay in use" in caplog.text)
        assert len(seen) == 1
        shutil.copy(new / "cert.pem", folder)
        await eventually(lambda: len(seen) == 2 and "using new TLS files" in caplog.text)
        assert (seen[1].not_valid_after_utc - seen[0].not_valid_after_utc).days == 100
    watching.cancel()


@pytest.mark.slow
async def test_expiry_while_running_is_logged_ahead_and_when_it_comes(pki, caplog):
    redate(pki / "broker-A/cert.pem", pki / "authority", -1, 3 / 86_400)
    watching = asyncio.create_task(Security(pki / "broker-A").watch())
    await eventually(lambda: "cert.pem expired on" in caplog.text)
    watching.cancel()
    assert ["expires on" in line for line in caplog.messages] == [True, False]


@pytest.mark.parametrize("renewed", [CONTROLLER, BROKER], ids=str)
async def test_files_from_before_and_after_the_cas_renewal_work_together(pki, renewed):
    redate(pki / "authority/ca.pem", pki / "authority", -1, 10)
    authority = Authority(pki)
    assert authority.extend(100)
    authority.renew(renewed, 100)
    assert (pki / "controller/ca.pem").read_bytes() != (pki / "broker-A/ca.pem").read_bytes()
    async with attached(pki / "controller", pki / "broker-A") as (_, seen):
        await eventually(lambda: seen)


@pytest.mark.parametrize(
    ("name", "contents", "cause"),
    [
        ("ca.pem", b"", "ca.pem: not a certificate"),
        (
            "cert.pem",
            b"-----BEGIN CERTIFICATE-----\nAA\n-----END CERTIFICATE-----",
            "cert.pem: not",
        ),
        ("key.pem", b"\xff", "key.pem: not a private key"),
        ("key.pem", None, "key.pem: No such file"),
    ],
)
def test_a_damaged_file_is_named(pki, name, contents, cause):
    (file := pki / "operator" / name).unlink()
    if contents is not None:
        file.write_bytes(contents)
    with pytest.raises(OSError, match=cause):
        read_credentials(file.parent)


def test_in_a_bundle_only_the_issuers_expiry_counts(pki, tmp_path):
    other, bundle = issued(tmp_path / "other") / "authority", pki / "operator/ca.pem"
    end = redate(bundle, pki / "authority", -1, 200)
    bundle.write_bytes((other / "ca.pem").read_bytes() + bundle.read_bytes())
    assert read_credentials(bundle.parent).authority.end == end.replace(microsecond=0)
