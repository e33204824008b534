"""The store of replicas, and their election, in etcd.

The leader is whoever created the key ``leader``, which lives as long as its lease is renewed. The
revision that created it is the term's epoch. Every write is a transaction on that revision, so a
leader that was paused past its lease cannot write.
"""

import asyncio
import base64
import logging
import os
import ssl
import time
from collections.abc import Iterator
from contextlib import suppress

from prometheus_client.core import Metric

from nines_controller.settings import ETCD_LEASE_SECONDS
from nines_controller.store.base import Store, StoreError
from nines_controller.store.gateway import Gateway, Login, Member, Message, RefusedError
from nines_controller.store.quota import QuotaWatch

__all__ = ["EtcdStore"]

log = logging.getLogger(__name__)

_BEAT_SECONDS = 0.25
_REFUSED_SECONDS = 2.0
"""Between attempts that only an operator can make succeed. Each login costs etcd a bcrypt."""
_CALL_SECONDS = 3.0
_KEY_CHECK_SECONDS = 1.0
_CHUNK = 1 << 20  # etcd refuses requests over 1.5 MiB.


class EtcdStore(Store):
    def __init__(
        self,
        endpoints: list[str],
        prefix: str,
        tls: ssl.SSLContext | None = None,
        *,
        login: Login | None = None,
        lease: int = ETCD_LEASE_SECONDS,
        compact: bool = True,
    ) -> None:
        super().__init__()
        self._gateway = Gateway(endpoints, tls, login)
        self._quota = QuotaWatch(self._gateway)
        self._prefix = prefix.rstrip("/") + "/"
        self._lease_seconds, self._compact = lease, compact
        self._lease: str | None = None
        self._safe_until = 0.0
        self._term_over = asyncio.Event()
        self._epoch = self._sequence = 0

    def __str__(self) -> str:
        return f"etcd {self._prefix}"

    @property
    def warnings(self) -> list[str]:
        failure = super().warnings
        return failure + [said for said in self._quota.warnings if said not in self.failure]

    def collect(self) -> Iterator[Metric]:
        yield from super().collect()
        yield from self._quota.collect()

    async def watch(self) -> None:
        await self._quota.run(lambda: self._compact and self._lease is not None)

    async def campaign(self) -> int:
        await self._resign()  # Only here, once the last term has stopped acting.
        while True:
            pause = _BEAT_SECONDS
            try:
                elected = not await self._get("leader") and await self._stand()
                self.failure = ""
                if elected:
                    return self._epoch
            except StoreError as error:
                if (failure := f"cannot stand for election: {error}") != self.failure:
                    log.warning("%s", failure)
                self.failure = failure
                pause = _REFUSED_SECONDS if isinstance(error, RefusedError) else pause
            await asyncio.sleep(pause)

    async def deposed(self) -> None:
        """Renews the lease meanwhile, and gives up by the time that it could have run out."""
        async with asyncio.TaskGroup() as tasks:
            duties = [*map(self._renew_through, self._gateway.members), self._check_leader_key()]
            running = [tasks.create_task(duty) for duty in duties]
            while not self._term_over.is_set():
                if (left := self._safe_until - time.monotonic()) <= 0:
                    log.warning("%s: no renewal of the lease for %d s", self, self._lease_seconds)
                    break
                with suppress(TimeoutError):
                    async with asyncio.timeout(left):
                        await self._term_over.wait()
            for task in running:
                task.cancel()
        self._digests.clear()

    async def aclose(self) -> None:
        await self._resign()
        await self._gateway.aclose()

    async def _renew_through(self, member: Member) -> None:
        """Every member is asked on its own, so that one that hangs delays no renewal."""
        while True:
            asked_at, request = time.monotonic(), {"ID": self._lease}
            with suppress(StoreError):
                patience = self._lease_seconds / 4
                reply = await self._gateway.ask(member, "lease/keepalive", request, patience)
                if "result" in reply and int(reply["result"].get("TTL", 0)) <= 0:
                    self._term_over.set()
                elif "result" in reply:
                    self._safe_until = max(self._safe_until, asked_at + self._lease_seconds)
            await asyncio.sleep(_BEAT_SECONDS)

    async def _check_leader_key(self) -> None:
        """A lease outlives a key that somebody deletes, and a standby would then be elected."""
        while True:
            await asyncio.sleep(_KEY_CHECK_SECONDS)
            with suppress(StoreError):
                if int((await self._get("leader")).get("create_revision", 0)) != self._epoch:
                    self._term_over.set()

    async def _stand(self) -> bool:
        self._safe_until = time.monotonic() + self._lease_seconds
        self._lease = (await self._call("lease/grant", {"TTL": self._lease_seconds}))["ID"]
        claim = self._put("leader", b"%d" % os.getpid())
        claim["request_put"]["lease"] = self._lease
        success = [claim, self._put("sequence", _ordinal(self._sequence))]
        try:
            reply = await self._call(
                "kv/txn", {"compare": [self._leader_is(0)], "success": success}
            )
        except StoreError:
            await self._resign()
            raise
        if not reply.get("succeeded"):
            await self._resign()
            return False
        self._epoch = int(reply["header"]["revision"])
        self._term_over.clear()
        self._digests.clear()
        return True

    async def _resign(self) -> None:
        lease, self._lease = self._lease, None
        if lease:
            with suppress(StoreError):
                await self._gateway.call("lease/revoke", {"ID": lease}, patience=0.5, retry=0)

    async def _read(self, key: str) -> bytes | None:
        if (head := await self._read_raw(f"documents/{key}")) is None:
            return None
        generation, _, count = head.decode(errors="replace").partition(" ")
        numbers = range(int(count) if count.isdecimal() else 0)
        chunks = [await self._read_raw(f"chunks/{key}/{generation}/{n}") for n in numbers]
        return b"".join(chunk or b"" for chunk in chunks)

    async def _write(self, key: str, packed: bytes) -> None:
        """Chunks go in under a new generation, which one transaction makes the only one."""
        generation = os.urandom(8).hex()
        folder, own = f"chunks/{key}/", f"chunks/{key}/{generation}"
        puts = [
            self._put(f"{own}/{number}", packed[start : start + _CHUNK])
            for number, start in enumerate(range(0, len(packed), _CHUNK))
        ]
        commit = [
            puts[-1],
            self._put(f"documents/{key}", f"{generation} {len(puts)}".encode()),
            self._delete(folder, f"{own}/"),
            self._delete(f"{own}0", f"{folder[:-1]}0"),  # "0" follows "/".
        ]
        for operations in [*([put] for put in puts[:-1]), commit]:
            if not await self._as_leader(operations):
                self._term_over.set()
                raise StoreError(f"{self}: this controller is no longer the leader")

    async def _as_leader(self, operations: list[Message]) -> bool:
        """Transactions are numbered, or one that timed out could arrive late and undo the next."""
        self._sequence += 1
        not_overtaken = {
            "key": self._key("sequence"),
            "target": "VALUE",
            "result": "LESS",
            "value": _encode(_ordinal(self._sequence + 1)),
        }
        request = {
            "compare": [self._leader_is(self._epoch or -1), not_overtaken],
            "success": [self._put("sequence", _ordinal(self._sequence)), *operations],
        }
        return bool((await self._call("kv/txn", request)).get("succeeded"))

    async def _read_raw(self, name: str) -> bytes | None:
        found = await self._get(name)
        return base64.b64decode(found.get("value", "")) if found else None

    async def _get(self, name: str) -> Message:
        """Empty if there is no such key."""
        found: list[Message] = (await self._call("kv/range", {"key": self._key(name)})).get(
            "kvs", []
        )
        return found[0] if found else {}

    def _leader_is(self, epoch: int) -> Message:
        return {"key": self._key("leader"), "target": "CREATE", "create_revision": epoch}

    def _put(self, name: str, value: bytes) -> Message:
        return {"request_put": {"key": self._key(name), "value": _encode(value)}}

    def _delete(self, start: str, end: str) -> Message:
        return {"request_delete_range": {"key": self._key(start), "range_end": self._key(end)}}

    def _key(self, name: str) -> str:
        return _encode((self._prefix + name).encode())

    async def _call(self, method: str, request: Message) -> Message:
        """A leader waits out an election of etcd's own, for as long as its lease does."""
        retry = self._lease_seconds if self._lease else 0
        return await self._gateway.call(method, request, _CALL_SECONDS, retry)


def _ordinal(number: int) -> bytes:
    """etcd compares values as bytes."""
    return b"%020d" % number


def _encode(value: bytes) -> str:
    return base64.b64encode(value).decode()
