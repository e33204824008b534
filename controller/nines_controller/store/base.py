"""Named JSON documents, each with a version and a checksum, and the right to write them."""

import asyncio
import hashlib
import json
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

__all__ = ["Store", "StoreError", "check_version"]

Value = TypeVar("Value")

_VERSION = 1


class StoreError(Exception):
    """The store cannot be read or written. The message says where and why."""


class Store(ABC):
    def __init__(self) -> None:
        self.failure = ""
        """Why the latest write, or attempt to be elected, failed."""
        self._written_bytes = 0
        self._digests: dict[str, bytes] = {}
        """Of what this term has stored under each key."""
        self._writing = asyncio.Lock()

    @property
    def warnings(self) -> list[str]:
        """What an operator should mend."""
        return [self.failure] if self.failure else []

    def collect(self) -> Iterator[Metric]:
        meaning = "0 if the latest write, or attempt to be elected, failed."
        yield GaugeMetricFamily("nines_store_ok", meaning, not self.failure)
        meaning = "Documents stored, compressed."
        yield CounterMetricFamily("nines_store_written_bytes", meaning, self._written_bytes)

    async def watch(self) -> None:  # noqa: B027
        """Keep ``warnings`` up to date until cancelled, if that takes any work."""

    @abstractmethod
    async def campaign(self) -> int:
        """Wait until this controller may act and write, and return the epoch of its term."""

    @abstractmethod
    async def deposed(self) -> None:
        """Wait until the term is over."""

    @abstractmethod
    async def aclose(self) -> None: ...

    @abstractmethod
    async def _read(self, key: str) -> bytes | None: ...

    @abstractmethod
    async def _write(self, key: str, packed: bytes) -> None:
        """Replace the value atomically, and return once it is durable."""

    async def put(self, key: str, data: Any) -> int:
        """Returns the size as stored. What is there already is not written again."""
        packed = await asyncio.to_thread(_pack, data)
        digest = hashlib.sha256(packed).digest()
        async with self._writing:
            if self._digests.get(key) != digest:
                self._digests.pop(key, None)  # A write that fails may yet have happened.
                try:
                    await self._write(key, packed)
                except StoreError as error:
                    self.failure = f"the latest write failed: {error}"
                    raise
                self.failure, self._digests[key] = "", digest
                self._written_bytes += len(packed)
        return len(packed)

    async def load(self, key: str, parse: Callable[[Any], Value]) -> Value | None:
        """The stored value, or None if there is none. A damaged one is an error, and is left be."""
        if (packed := await self._read(key)) is None:
            return None
        try:
            document = json.loads(zlib.decompress(packed))
            check_version(f"{self}: {key}", document["version"], _VERSION)
            return parse(document["data"])
        except (zlib.error, ValueError, KeyError, TypeError) as error:
            raise StoreError(f"{self}: {key} is damaged ({error}); restore a backup") from None


def check_version(what: str, found: object, known: int) -> None:
    if found != known:
        raise StoreError(
            f"{what} has version {found}, and this Nines reads {known}; "
            "run the release that wrote it, or a later one"
        )


def _pack(data: Any) -> bytes:
    document = {"version": _VERSION, "data": data}
    return zlib.compress(json.dumps(document, allow_nan=False, separators=(",", ":")).encode())
