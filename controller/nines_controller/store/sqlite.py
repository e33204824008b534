"""The store of a lone controller: one SQLite file, in a folder that it holds a lock on."""

import asyncio
import fcntl
import os
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from nines_controller.store.base import Store, StoreError, check_version

__all__ = ["SqliteStore"]

_APPLICATION = int.from_bytes(b"9999")
_SCHEMA_VERSION = 1
_SCHEMA = f"""
    BEGIN;
    CREATE TABLE documents (key TEXT PRIMARY KEY, value BLOB NOT NULL);
    PRAGMA application_id = {_APPLICATION};
    PRAGMA user_version = {_SCHEMA_VERSION};
    COMMIT;
"""


class SqliteStore(Store):
    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._path = folder / "state.sqlite"
        self._lock = _lock(folder)
        try:
            if not self._path.exists():
                self._create()
            self._database = sqlite3.connect(
                self._path, isolation_level=None, check_same_thread=False
            )
            self._verify()
        except StoreError:
            os.close(self._lock)
            raise
        except (OSError, sqlite3.Error) as error:
            os.close(self._lock)
            hint = "; restore a backup, or move it away to start afresh" * self._path.exists()
            raise StoreError(f"{self}: {error}{hint}") from None
        self._thread = ThreadPoolExecutor(1)

    def __str__(self) -> str:
        return str(self._path)

    async def campaign(self) -> int:
        return 0

    async def deposed(self) -> None:
        await asyncio.Event().wait()

    async def aclose(self) -> None:
        self._thread.shutdown()
        self._database.close()
        os.close(self._lock)

    async def _read(self, key: str) -> bytes | None:
        rows = await self._execute("SELECT value FROM documents WHERE key = ?", key)
        return bytes(rows[0][0]) if rows else None

    async def _write(self, key: str, packed: bytes) -> None:
        await self._execute("REPLACE INTO documents VALUES (?, ?)", key, packed)

    async def _execute(self, statement: str, *values: object) -> list[Any]:
        def execute() -> list[Any]:
            return self._database.execute(statement, values).fetchall()

        try:
            return await asyncio.wrap_future(self._thread.submit(execute))
        except sqlite3.Error as error:
            raise StoreError(f"{self}: {error}") from None

    def _create(self) -> None:
        """Under another name first, so that an empty file can only be a damaged one."""
        draft = self._path.with_suffix(".new")
        draft.unlink(missing_ok=True)
        database = sqlite3.connect(draft)
        try:
            database.executescript(_SCHEMA)
        finally:
            database.close()
        draft.replace(self._path)
        os.fsync(self._lock)

    def _verify(self) -> None:
        def pragma(name: str) -> Any:
            return self._database.execute(f"PRAGMA {name}").fetchone()[0]

        if pragma("application_id") != _APPLICATION or pragma("integrity_check") != "ok":
            raise sqlite3.DatabaseError("it is damaged, or not a controller's state")
        check_version(str(self), pragma("user_version"), _SCHEMA_VERSION)
        self._database.execute("PRAGMA synchronous = EXTRA")


def _lock(folder: Path) -> int:
    """The kernel drops the lock with the process, however that ends."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder, os.O_RDONLY)
    except OSError as error:
        raise StoreError(f"{folder}: cannot keep state there: {error.strerror}") from None
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise StoreError(f"{folder}: another controller is using this folder") from None
    return descriptor
