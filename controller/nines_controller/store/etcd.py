"""The store of replicas, and their election, over etcd's JSON gateway.

The leader is whoever created the key ``leader``, which lives as long as its lease is renewed. The
revision that created it is the term's epoch. Every write is a transaction on that revision, so a
leader that was paused past its lease cannot write.
"""

import asyncio
import base64
import json
import logging
import os
import ssl
import time
from contextlib import suppress
from typing import Any

import aiohttp

from nines_controller.store.base import Store, StoreError

__all__ = ["EtcdStore"]

log = logging.getLogger(__name__)

_LEASE_SECONDS = 2  # etcd grants no less.
_BEAT_SECONDS = 0.25
_CHUNK = 1 << 20  # etcd refuses requests over 1.5 MiB.


class EtcdStore(Store):
    def __init__(
        self, endpoints: list[str], prefix: str, tls: ssl.SSLContext | None = None
    ) -> None:
        scheme = "https" if tls else "http"
        self._endpoints = [url if "://" in url else f"{scheme}://{url}" for url in endpoints]
        if tls and (plain := [url for url in self._endpoints if not url.startswith("https://")]):
            raise StoreError(f"etcd at {plain[0]}: certificates need an https:// address")
        self._prefix = prefix.rstrip("/") + "/"
        self._http = aiohttp.ClientSession(connector=aiohttp.TCPConnector(ssl=tls or True))
        self._writing = asyncio.Lock()
        self._lease: str | None = None
        self._epoch = 0

    def __str__(self) -> str:
        return f"etcd {self._prefix}"

    async def campaign(self) -> int:
        complaint = ""
        while True:
            try:
                if await self._read_raw("leader") is None and await self._stand():
                    return self._epoch
                complaint = ""
            except StoreError as error:
                if str(error) != complaint:
                    log.warning("cannot stand for election: %s", error)
                complaint = str(error)
            await asyncio.sleep(_BEAT_SECONDS)

    async def deposed(self) -> None:
        """Renews the lease meanwhile, and gives up by the time that it could have run out."""
        safe_until = time.monotonic() + _LEASE_SECONDS - _BEAT_SECONDS
        while (asked_at := time.monotonic()) < safe_until:
            with suppress(StoreError):
                reply = await self._call("lease/keepalive", {"ID": self._lease}, patience=0.5)
                if int(reply.get("result", {}).get("TTL", 0)) <= 0:
                    break
                safe_until = asked_at + _LEASE_SECONDS
            await asyncio.sleep(_BEAT_SECONDS)
        await self._resign()

    async def aclose(self) -> None:
        await self._resign()
        await self._http.close()

    async def _stand(self) -> bool:
        self._lease = (await self._call("lease/grant", {"TTL": _LEASE_SECONDS}))["ID"]
        claim = {
            "key": self._key("leader"),
            "value": _encode(b"%d" % os.getpid()),
            "lease": self._lease,
        }
        reply = await self._if_leader_is(0, {"request_put": claim})
        if not reply.get("succeeded"):
            await self._resign()
            return False
        self._epoch = int(reply["header"]["revision"])
        return True

    async def _resign(self) -> None:
        lease, self._lease = self._lease, None
        if lease:
            with suppress(StoreError):
                await self._call("lease/revoke", {"ID": lease}, patience=0.5)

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
        async with self._writing:
            for operations in [*([put] for put in puts[:-1]), commit]:
                if not (await self._if_leader_is(self._epoch or -1, *operations)).get("succeeded"):
                    raise StoreError(f"{self}: this controller is no longer the leader")

    async def _read_raw(self, name: str) -> bytes | None:
        found = (await self._call("kv/range", {"key": self._key(name)})).get("kvs")
        return base64.b64decode(found[0].get("value", "")) if found else None

    async def _if_leader_is(self, epoch: int, *operations: dict[str, Any]) -> dict[str, Any]:
        condition = {"key": self._key("leader"), "target": "CREATE", "create_revision": epoch}
        return await self._call("kv/txn", {"compare": [condition], "success": operations})

    def _put(self, name: str, value: bytes) -> dict[str, Any]:
        return {"request_put": {"key": self._key(name), "value": _encode(value)}}

    def _delete(self, start: str, end: str) -> dict[str, Any]:
        return {"request_delete_range": {"key": self._key(start), "range_end": self._key(end)}}

    def _key(self, name: str) -> str:
        return _encode((self._prefix + name).encode())

    async def _call(
        self, method: str, request: dict[str, Any], patience: float = 3.0
    ) -> dict[str, Any]:
        """Try each endpoint once, and start with the one that answered next time."""
        failure = ""
        for endpoint in self._endpoints.copy():
            try:
                url, limit = f"{endpoint}/v3/{method}", aiohttp.ClientTimeout(total=patience)
                async with self._http.post(url, json=request, timeout=limit) as response:
                    reply: dict[str, Any] = json.loads(await response.read())
                if response.ok:
                    return reply
                failure = f"{endpoint}: {reply.get('message', response.reason)}"
            except (aiohttp.ClientError, TimeoutError, ValueError) as error:
                failure = f"{endpoint}: {str(error) or 'no answer'}"
            self._endpoints.sort(key=endpoint.__eq__)
        raise StoreError(f"etcd at {failure}")


def _encode(value: bytes) -> str:
    return base64.b64encode(value).decode()
