"""The store against real clusters of etcd that lose members, fill up and want logins."""

import asyncio
import base64
import os
import signal
import ssl
import time
from contextlib import AsyncExitStack, aclosing
from urllib.parse import quote

import pytest
from aiohttp import web

from nines_controller.store import StoreError, quota
from nines_controller.store.etcd import EtcdStore
from nines_controller.store.gateway import Gateway, Login
from tests.controller.rig import eventually, free_port

PASSWORD = "s3cret, with/odd#signs@é"
MEBIBYTE = 1 << 20


def encoded(text):
    return base64.b64encode(text.encode()).decode()


@pytest.fixture
async def stores():
    """Makes stores that watch their etcd, and are closed afterwards."""
    async with AsyncExitStack() as stack:

        def make(urls, *arguments, **options):
            store = EtcdStore(urls.split(","), "/nines", *arguments, **options)
            stack.push_async_callback(store.aclose)
            stack.callback(asyncio.create_task(store.watch()).cancel)
            return store

        yield make


@pytest.fixture
async def lead():
    """Has a store elected, and gives the task that ends with its term."""
    terms = []

    async def elect(store):
        await store.campaign()
        terms.append(asyncio.create_task(store.deposed()))
        return terms[-1]

    yield elect
    for term in terms:
        term.cancel()


async def warning_of(store):
    """What a store says while it tries in vain to be elected."""
    campaign = asyncio.create_task(store.campaign())
    await eventually(lambda: store.failure)
    assert not campaign.done()
    campaign.cancel()
    return store.failure


def metrics_of(store):
    return {sample.name: sample.value for family in store.collect() for sample in family.samples}


def require_login(cluster, prefix="/nines/"):
    cluster.leader()
    for user, password in (("root", "root"), ("nines", PASSWORD)):
        cluster.call("auth/user/add", name=user, password=password)
        cluster.call("auth/role/add", name=user)
        cluster.call("auth/user/grant", user=user, role=user)
    keys = {"key": encoded(prefix), "range_end": encoded(prefix[:-1] + "0")}
    cluster.call("auth/role/grant", name="nines", perm={"permType": "READWRITE", **keys})
    cluster.call("auth/enable")
    return cluster


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "hung"])
async def test_the_leader_and_its_write_outlast_etcds_own_leader(etcds, stores, lead, fault):
    cluster = etcds(3)
    lost = cluster.leader()
    store = stores(",".join(sorted(cluster.members, key=lost.__ne__)))
    term = await lead(store)

    cluster.members[lost].send_signal(fault)
    await store.put("orders", "during the election")
    await asyncio.wait([term], timeout=5.5 if fault == signal.SIGSTOP else 0)

    assert not term.done()
    assert await store.load("orders", str) == "during the election"


async def test_a_leader_cut_off_from_etcd_stops_within_its_lease(etcds, stores, lead):
    cluster = etcds()
    term = await lead(store := stores(cluster.leader(), lease=2))
    (lease,) = cluster.call("lease/leases")["leases"]
    assert cluster.call("lease/timetolive", **lease)["grantedTTL"] == "2"

    cluster.members[cluster.urls].send_signal(signal.SIGSTOP)
    await term
    cluster.members[cluster.urls].send_signal(signal.SIGCONT)
    await lead(store)
    await store.put("orders", "in the next term")


async def test_a_leader_whose_key_is_deleted_steps_down(etcds, stores, lead):
    cluster = etcds()
    term = await lead(stores(cluster.leader(), lease=3600))
    cluster.call("kv/deleterange", key=encoded("/nines/leader"))
    await asyncio.wait_for(term, 60)


async def test_a_write_that_arrives_late_undoes_nothing(etcds, stores, lead, monkeypatch):
    cluster, sent, call = etcds(), [], Gateway.call

    def recording(gateway, method, request, *rest, **options):
        sent.extend([request] * (method == "kv/txn"))
        return call(gateway, method, request, *rest, **options)

    monkeypatch.setattr(Gateway, "call", recording)
    await lead(store := stores(cluster.leader()))
    await store.put("orders", "old")
    assert cluster.call("kv/txn", **sent[-1])["succeeded"]  # Sending it again is harmless.
    await store.put("orders", "new")
    cluster.call("kv/txn", **sent[-2])
    assert await store.load("orders", str) == "new"


async def test_a_value_is_written_once_a_term(etcds, stores):
    cluster = etcds()
    first, second = stores(cluster.leader()), stores(cluster.urls)
    await first.campaign()
    size = await first.put("orders", "mine")
    await first.put("orders", "mine")
    assert metrics_of(first)["nines_store_written_bytes_total"] == size

    for store, value in ((second, "theirs"), (first, "mine")):
        cluster.call("kv/deleterange", key=encoded("/nines/leader"))
        await store.campaign()
        await store.put("orders", value)
    assert await second.load("orders", str) == "mine"


async def test_the_quota_is_warned_of_then_named_then_mended(etcds, stores, lead, monkeypatch):
    monkeypatch.setattr(quota, "_CHECK_SECONDS", 0.02)
    cluster = etcds(quota_backend_bytes=4 * MEBIBYTE, backend_batch_limit=1)
    leader, standby = stores(cluster.leader(), compact=False), stores(cluster.urls)
    term = await lead(leader)

    async def fill_until(condition):
        while not condition(metrics_of(leader)):
            await leader.put("plan", os.urandom(50_000).hex())
            await asyncio.sleep(0.02)

    await fill_until(lambda metrics: metrics.get("nines_etcd_database_bytes", 0) > 2 * MEBIBYTE)
    assert leader.warnings == []
    await fill_until(lambda _: leader.warnings)
    assert f"etcd at {cluster.urls} is at 8" in leader.warnings[0]
    assert metrics_of(leader)["nines_etcd_quota_bytes"] == 4 * MEBIBYTE

    with pytest.raises(StoreError, match=r"reached its quota.*etcdctl alarm disarm"):
        await fill_until(lambda _: False)
    await eventually(lambda: metrics_of(standby)["nines_etcd_out_of_space"])
    assert (metrics_of(leader)["nines_store_ok"], term.done()) == (0, False)
    term.cancel()
    await leader.aclose()
    assert "reached its quota" in await warning_of(standby)

    status = cluster.call("maintenance/status")["header"]
    cluster.call("kv/compaction", revision=status["revision"], physical=True)
    cluster.call("maintenance/defragment")
    event = {"memberID": status["member_id"], "alarm": "NOSPACE"}
    cluster.call("maintenance/alarm", action="DEACTIVATE", **event)
    await lead(standby)
    await eventually(lambda: not standby.warnings)


async def test_the_leader_compacts_etcd_only_once_it_is_half_full(etcds, stores, lead, monkeypatch):
    monkeypatch.setattr(quota, "_CHECK_SECONDS", 0.02)
    cluster = etcds(quota_backend_bytes=4 * MEBIBYTE, backend_batch_limit=1)
    await lead(store := stores(cluster.leader()))

    async def write(count):
        for _ in range(count):
            await store.put("plan", value := os.urandom(50_000).hex())
            revision = int(cluster.call("maintenance/status")["header"]["revision"])
            await eventually(lambda r=revision: store._quota._answers[cluster.urls].revision >= r)
        return value

    await eventually(lambda: "nines_etcd_quota_bytes" in metrics_of(store))
    await write(10)
    assert cluster.call("kv/range", key=encoded("/nines/leader"), revision=2)["kvs"]
    last = await write(140)  # Twice the quota.
    assert await store.load("plan", str) == last


async def test_a_gateway_that_is_off_is_named(etcds, stores):
    store = stores(etcds(enable_grpc_gateway=None).leader())
    assert "set `enable-grpc-gateway: true`" in await warning_of(store)


@pytest.mark.parametrize("tokens", ["simple", "jwt"])
async def test_a_token_that_lapses_is_replaced(etcds, stores, lead, tmp_path, tokens):
    if tokens == "jwt":
        (tmp_path / "secret").write_text("only for this test")
        tokens = f"jwt,priv-key={tmp_path}/secret,sign-method=HS256,ttl=2s"
    cluster, password = require_login(etcds(auth_token=tokens, bcrypt_cost=4)), [PASSWORD]
    term = await lead(store := stores(cluster.urls, login=Login("nines", lambda: password[-1])))
    await store.put("orders", 1)

    password.append("another")
    root = cluster.call("auth/authenticate", name="root", password="root")["token"]
    cluster.call("auth/user/changepw", root, name="nines", password=password[-1])
    await store.put("orders", 2)
    if tokens != "simple":
        await asyncio.sleep(3)
    await store.put("orders", 3)

    assert (await store.load("orders", int), term.done()) == (3, False)


async def test_a_login_that_fails_says_why_and_shows_no_password(etcds, stores, lead, caplog):
    url = require_login(etcds(bcrypt_cost=4)).urls
    elsewhere = EtcdStore([url], "/other", login=Login("nines", lambda: PASSWORD))
    assert "give --etcd-user" in await warning_of(stores(url))
    wrong = stores(url.replace("//", "//nines:s3cret@"))
    assert (await warning_of(wrong)).endswith(f"{url}: it refuses the user or the password")
    async with aclosing(elsewhere):
        assert "`readwrite` on the prefix" in await warning_of(elsewhere)
    await warning_of(stores(f"http://nines:s3cret@127.0.0.1:{free_port()}"))
    await lead(stores(url.replace("//", f"//nines:{quote(PASSWORD, safe='')}@")))
    assert "s3cret" not in caplog.text


@pytest.mark.parametrize(
    "urls",
    [
        "http://nines:s3cret@127.0.0.1:1",  # Fine, but not with certificates.
        "nines:s3cret/x@127.0.0.1:1",
        "nines:12/s3cret@127.0.0.1:1",
        "nines:12#s3cret@127.0.0.1:1",
        "nines:s3cret,x@127.0.0.1:1",
        "nines:12,s3cret@127.0.0.1:1",
        "nines:[s3cret@127.0.0.1:1",
        "ftp://nines:s3cret@127.0.0.1:1",
        "127.0.0.1:1,",
    ],
)
def test_a_bad_address_is_refused_without_being_quoted(urls):
    with pytest.raises(StoreError, match=r"address \d is not|need an https") as refusal:
        EtcdStore(urls.split(","), "/nines", ssl.create_default_context())
    assert "s3cret" not in str(refusal.value)


async def test_credentials_in_a_url_reach_a_proxy(stores):
    async def proxy(request):
        is_known = request.headers.get("Authorization") == f"Basic {encoded('nines:a@b')}"
        return web.json_response({}) if is_known else web.Response(status=401, text="Who?")

    await (runner := web.ServerRunner(web.Server(proxy))).setup()
    await web.TCPSite(runner, "127.0.0.1", port := free_port()).start()
    assert await stores(f"nines:a%40b@127.0.0.1:{port}").load("plan", str) is None
    with pytest.raises(StoreError, match="HTTP 401: Who"):
        await stores(f"127.0.0.1:{port}").load("plan", str)
    await runner.cleanup()


async def test_a_controller_logs_in_with_a_file_or_the_environment(
    etcds, controllers, triangle, tmp_path, monkeypatch
):
    flags = "--etcd", require_login(etcds(bcrypt_cost=4)).urls, "--etcd-user", "nines"
    (file := tmp_path / "password").write_bytes(b"s3cret\r\n")
    first = await controllers(triangle, *flags, "--etcd-password-file", file).start("/healthz")
    await eventually(lambda: "refuses the user or the password" in first.log.read_text())
    assert (await first.metrics())[("nines_store_ok",)] == 0
    file.write_bytes(f"{PASSWORD}\r\n".encode())
    await eventually(lambda: "leading in epoch" in first.log.read_text())
    shown = (await first.get("/metrics"))[1] + str(await first.status())
    first.stop()

    monkeypatch.setenv("NINES_ETCD_PASSWORD", PASSWORD)
    second = await controllers(triangle, *flags).start()
    assert "s3cret" not in shown + first.log.read_text() + second.log.read_text()


async def test_a_client_certificate_is_used_exported_and_explained(
    etcds, controllers, stores, triangle, program, tmp_path
):
    certificate, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    line = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 9 -subj /CN=etcd"
    line += f" -addext subjectAltName=IP:127.0.0.1 -out {certificate} -keyout {key}"
    openssl = await asyncio.create_subprocess_exec(program("openssl"), *line.split())
    assert await openssl.wait() == 0
    files = {"cert-file": certificate, "key-file": key, "trusted-ca-file": certificate}
    settings = {name: str(path) for name, path in files.items()} | {"client-cert-auth": True}
    url = etcds(client_transport_security=settings, bcrypt_cost=4).urls

    flags = "--etcd", url, "--etcd-tls", certificate, certificate, key
    controller = await controllers(triangle, *flags).start()
    assert f"{certificate} expires on" in (await controller.status()).warnings[0]
    expiry = "nines_certificate_expiry_timestamp_seconds", "etcd-client", ""
    assert 8 < ((await controller.metrics())[expiry] - time.time()) / 86_400 < 9

    tls = ssl.create_default_context(cafile=certificate)
    tls.load_cert_chain(certificate, key)
    async with aclosing(Gateway([url], tls, None)) as gateway:
        for method, request in [
            ("user/add", {"name": "root", "password": "root"}),
            ("user/grant", {"user": "root", "role": "root"}),
            ("enable", {}),
        ]:
            await gateway.call(f"auth/{method}", request, patience=60, retry=0)
    store = stores(url, tls, login=Login("root", lambda: "root"))
    assert "a client certificate with no CommonName" in await warning_of(store)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--etcd-lease=3s"], "need --etcd"),
        (["--etcd=127.0.0.1:1", "--etcd-lease=2.5s"], "whole seconds"),
        (["--etcd=127.0.0.1:1", "--etcd-user=nines"], "NINES_ETCD_PASSWORD"),
        (["--etcd=127.0.0.1:1", "--etcd-user=n", "--etcd-password-file=/dev/null"], "on one line"),
    ],
)
def test_bad_flags_are_refused(command, tmp_path, flags, message):
    refusal = command("nines-controller", "example:triangle", *flags, status=2, cwd=tmp_path)
    assert message in refusal.stderr
