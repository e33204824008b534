"""Named JSON documents, each with a version and a checksum, and the right to write them."""

import asyncio
import json
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

__all__ = ["Store", "StoreError", "check_version"]

Value = TypeVar("Value")

_VERSION = 1


class StoreError(Exception):
    """The store cannot be read or written. The message says where and why."""


class Store(ABC):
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

    async def put(self, key: str, data: Any) -> None:
        await self._write(key, await asyncio.to_thread(_pack, data))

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
    return zlib.compress(json.dumps({"version": _VERSION, "data": data}, allow_nan=False).encode())
