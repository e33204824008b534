"""Calling etcd's JSON gateway: its members, logging in, and what its refusals mean."""

import asyncio
import json
import ssl
import time
from base64 import b64encode
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

import aiohttp

from nines_controller.store.base import StoreError

__all__ = ["OUT_OF_SPACE", "Gateway", "Login", "Member", "Message", "RefusedError"]

Message = dict[str, Any]

OUT_OF_SPACE = (
    "etcd has reached its quota, so nothing can be stored and no replica can be elected; leave a "
    "running leader alone, and run `etcdctl compact REVISION` (from `etcdctl endpoint status -w "
    "json`), `etcdctl defrag --cluster` and `etcdctl alarm disarm`"
)
_NO_GATEWAY = (
    "it has no JSON gateway; set `enable-grpc-gateway: true` in etcd's configuration file, where "
    "3.4 leaves it off, and restart etcd"
)
_WANTS_LOGIN = ("user name is empty", "invalid auth token", "revision of auth store is old")
_REMEDIES = {
    "database space exceeded": OUT_OF_SPACE,
    "invalid user ID or password": "it refuses the user or the password",
    "permission denied": "permission denied; the user needs a role with `readwrite` on the prefix",
    "CommonName": "with logins on, its gateway only takes a client certificate with no CommonName",
} | dict.fromkeys(_WANTS_LOGIN, "it wants a login; give --etcd-user and a password")
_RETRY_SECONDS = 0.1
# gRPC's codes, which the gateway passes on.
_FAILED_PRECONDITION, _UNAVAILABLE = 9, 14
# Also invalid argument, permission denied, resource exhausted, out of range and unauthenticated.
_FINAL_CODES = (_FAILED_PRECONDITION, 3, 7, 8, 11, 16)


class RefusedError(StoreError):
    """etcd understood and said no, so asking again would not help."""


class Login(NamedTuple):
    user: str
    password: Callable[[], str]
    """Asked at each login, so that a new password needs no restart."""


@dataclass(eq=False)
class Member:
    url: str
    """Without credentials, and so fit for any message."""
    login: Login | None = field(repr=False)
    basic: str = field(repr=False)
    """The URL's credentials as an HTTP header, for a proxy in front of etcd."""
    token: str = field(default="", repr=False)
    logging_in: asyncio.Lock = field(default_factory=asyncio.Lock, repr=False)


class Gateway:
    """It logs in when etcd asks for that, which covers a token that has expired."""

    def __init__(
        self, addresses: list[str], tls: ssl.SSLContext | None, login: Login | None
    ) -> None:
        self.members = [
            _member(number, address, "https" if tls else "http", login)
            for number, address in enumerate(addresses, 1)
        ]
        if tls and (plain := [m.url for m in self.members if not m.url.startswith("https://")]):
            raise StoreError(f"etcd at {plain[0]}: certificates need an https:// address")
        self._preferred = self.members.copy()
        self._http = aiohttp.ClientSession(connector=aiohttp.TCPConnector(ssl=tls or True))

    async def aclose(self) -> None:
        await self._http.close()

    async def call(self, method: str, request: Message, patience: float, retry: float) -> Message:
        """Ask each member in turn, and go round again until ``retry`` seconds have passed."""
        deadline = time.monotonic() + retry
        while True:
            failures = {}
            for member in self._preferred.copy():
                try:
                    return await self.ask(member, method, request, patience)
                except StoreError as error:
                    failures[member] = error
                self._preferred.sort(key=lambda other: other is member)
            in_order = [failures[member] for member in self.members]
            refusals = [error for error in in_order if isinstance(error, RefusedError)]
            if len(refusals) == len(in_order) or time.monotonic() >= deadline:
                raise (refusals or in_order)[0]
            await asyncio.sleep(_RETRY_SECONDS)

    async def ask(self, member: Member, method: str, request: Message, patience: float) -> Message:
        token = member.token
        reply = await self._post(member, method, request, patience)
        if member.login and any(words in _error_in(reply) for words in _WANTS_LOGIN):
            async with member.logging_in:
                if member.token == token:  # Or else another call has logged in meanwhile.
                    await self._log_in(member, member.login, patience)
            reply = await self._post(member, method, request, patience)
        return _checked(member, reply)

    async def metric(self, member: Member, name: str, patience: float) -> float | None:
        """One of the member's own Prometheus metrics, if it serves that."""
        _, text = await self._fetch(member, "metrics", None, patience)
        for line in text.splitlines():
            if line.startswith(f"{name} "):
                return float(line.split()[1])
        return None

    async def _log_in(self, member: Member, login: Login, patience: float) -> None:
        # etcd would take either header for a token, and refuse it.
        member.token = member.basic = ""
        request = {"name": login.user, "password": login.password()}
        reply = await self._post(member, "auth/authenticate", request, patience)
        member.token = _checked(member, reply).get("token", "")

    async def _post(
        self, member: Member, method: str, request: Message, patience: float
    ) -> Message:
        status, text = await self._fetch(member, f"v3/{method}", request, patience)
        with suppress(ValueError):
            if isinstance(reply := json.loads(text), dict) and (status < 400 or _error_in(reply)):
                return reply
        said = _NO_GATEWAY if status == 404 else f"HTTP {status}: {' '.join(text.split())[:200]}"
        return {"message": said, "code": _UNAVAILABLE if status >= 500 else _FAILED_PRECONDITION}

    async def _fetch(
        self, member: Member, path: str, body: Message | None, patience: float
    ) -> tuple[int, str]:
        credentials = member.token or member.basic
        try:
            async with self._http.request(
                "GET" if body is None else "POST",
                f"{member.url}/{path}",
                json=body,
                headers={"Authorization": credentials} if credentials else {},
                timeout=aiohttp.ClientTimeout(total=patience),
                allow_redirects=False,
            ) as response:
                return response.status, await response.text(errors="replace")
        except (aiohttp.ClientError, TimeoutError, ValueError) as error:
            raise StoreError(f"etcd at {member.url}: {str(error) or 'no answer'}") from None


def _member(number: int, address: str, scheme: str, login: Login | None) -> Member:
    """No error quotes the address, since a password that is badly escaped could be anywhere."""
    try:
        parts = urlsplit(address if "://" in address else f"{scheme}://{address}")
        stray = "@" in parts.path or parts.query or parts.fragment
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0 or stray:
            raise ValueError
        if "://" not in address and parts.username is not None and parts.password is None:
            raise ValueError  # The rest of a password with a comma in it.
    except ValueError:
        raise StoreError(
            f"--etcd: address {number} is not [http[s]://][USER:PASSWORD@]HOST:PORT; in a "
            "password, write , / ? # [ ] as %2C %2F %3F %23 %5B %5D"
        ) from None
    url = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path.rstrip('/')}"
    if parts.username is None:
        return Member(url, login, "")
    user, password = unquote(parts.username), unquote(parts.password or "")
    basic = b64encode(f"{user}:{password}".encode()).decode()
    return Member(url, login or Login(user, lambda: password), f"Basic {basic}")


def _error_in(reply: Message) -> str:
    """A streaming call, such as a renewal, nests its error."""
    error = reply.get("error")
    return str((error if isinstance(error, dict) else reply).get("message", ""))


def _checked(member: Member, reply: Message) -> Message:
    if not (error := _error_in(reply)):
        return reply
    meaning = next((remedy for words, remedy in _REMEDIES.items() if words in error), error)
    kind = RefusedError if reply.get("code") in _FINAL_CODES else StoreError
    raise kind(f"etcd at {member.url}: {meaning}")
