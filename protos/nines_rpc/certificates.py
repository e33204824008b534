"""A party's TLS files: reading them, saying what is wrong with them, and noticing new ones.

gRPC takes any files and then fails each handshake without saying why, so the causes are found here.
`cryptography` is imported where it is used, which saves 10 MB in each program that has no TLS.
"""

import asyncio
import logging
import re
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, NoReturn
from warnings import catch_warnings

if TYPE_CHECKING:
    from cryptography.x509 import Certificate

__all__ = [
    "AUTHORITY",
    "CERTIFICATE",
    "KEY",
    "RENEW",
    "Credentials",
    "CredentialsWatch",
    "Validity",
    "certificates_in",
    "is_issued_by",
    "log_daily",
    "read_credentials",
    "read_files",
    "uris_in",
]

log = logging.getLogger(__name__)

AUTHORITY, CERTIFICATE, KEY = "ca.pem", "cert.pem", "key.pem"
RENEW = "renew it with `ninesctl certs DIR NET --renew`"

_NOTICE = timedelta(days=30)
_POLL_SECONDS = 2.0
_REMINDER_SECONDS = 86_400


class Validity(NamedTuple):
    name: str
    """What a message calls the certificate."""
    start: datetime
    end: datetime

    @classmethod
    def of(cls, name: str, certificate: "Certificate") -> "Validity":
        return cls(name, certificate.not_valid_before_utc, certificate.not_valid_after_utc)

    def fault(self, remedy: str = RENEW) -> str:
        """Why every peer refuses it now; empty if they do not."""
        if (now := datetime.now(UTC)) > self.end:
            return f"{self.name} expired on {_date(self.end)}; {remedy}"
        if now < self.start:
            return f"{self.name} is not valid until {_date(self.start)}; check the clocks"
        return ""

    def warning(self, remedy: str = RENEW) -> str:
        """Its fault, or else that it expires within 30 days; empty if neither."""
        soon = self.end - datetime.now(UTC) < _NOTICE
        return self.fault(remedy) or f"{self.name} expires on {_date(self.end)}; {remedy}" * soon


@dataclass(frozen=True)
class Credentials:
    """The contents of files that belong together, though they may be out of date."""

    authorities: bytes
    chain: bytes
    key: bytes = field(repr=False)
    own: Validity
    authority: Validity

    @property
    def fault(self) -> str:
        return self.own.fault() or self.authority.fault()

    @property
    def warnings(self) -> list[str]:
        return list(filter(None, (self.own.warning(), self.authority.warning())))


def read_credentials(folder: Path) -> Credentials:
    """Raises OSError, naming the file and the cause."""
    return read_files(folder / AUTHORITY, folder / CERTIFICATE, folder / KEY)


def read_files(authority: Path, certificate: Path, key: Path) -> Credentials:
    paths = authority, certificate, key
    try:
        return _parse(paths, tuple(path.read_bytes() for path in paths))
    except ValueError as error:
        raise OSError(str(error)) from None
    except OSError as error:
        raise OSError(f"{error.filename}: {error.strerror}") from None


def certificates_in(pem: bytes) -> list["Certificate"]:
    """Those that can be read. A system's bundle has some that break the standard."""
    from cryptography import x509

    found = []
    for block in re.findall(rb"-----BEGIN CERTIFICATE-----[^-]*-----END CERTIFICATE-----", pem):
        with suppress(ValueError, x509.InvalidVersion), catch_warnings(action="ignore"):
            found.append(x509.load_pem_x509_certificate(block))
    return found


def uris_in(certificate: "Certificate") -> list[str]:
    from cryptography import x509

    for extension in certificate.extensions:
        if isinstance(names := extension.value, x509.SubjectAlternativeName):
            return names.get_values_for_type(x509.UniformResourceIdentifier)
    return []


def is_issued_by(certificate: "Certificate", authority: "Certificate") -> bool:
    from cryptography.exceptions import InvalidSignature

    try:
        certificate.verify_directly_issued_by(authority)
    except (InvalidSignature, TypeError, ValueError):
        return False
    return True


class CredentialsWatch:
    """The last files of a folder that belonged together. Others are passed over, since a copy
    may be half done."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.current = read_credentials(folder)
        self._unusable = ""

    @property
    def warnings(self) -> list[str]:
        return self.current.warnings + [self._unusable] * bool(self._unusable)

    def refresh(self) -> Credentials:
        try:
            self.current, self._unusable = read_credentials(self._folder), ""
        except OSError as error:
            self._unusable = f"{error}; the earlier TLS files stay in use"
        return self.current

    async def replaced(self, held: Credentials) -> None:
        """Wait until the folder has other files than these."""
        while self.refresh() == held:  # noqa: ASYNC110
            await asyncio.sleep(_POLL_SECONDS)

    def inspect(self) -> list[str]:
        """Refresh, log a renewal, and return the warnings."""
        if self.current != self.refresh():
            end = _date(self.current.own.end)
            log.info("%s: using new TLS files, valid until %s", self._folder, end)
        return self.warnings


async def log_daily(warnings: Callable[[], list[str]]) -> NoReturn:
    """Log each warning when it appears, and once a day while it lasts."""
    said: dict[str, float] = {}
    while True:
        now, current = time.monotonic(), warnings()
        said = {w: at for w, at in said.items() if w in current and now - at < _REMINDER_SECONDS}
        for warning in current:
            if warning not in said:
                said[warning] = now
                log.warning("%s", warning)
        await asyncio.sleep(_POLL_SECONDS)


@lru_cache(maxsize=8)
def _parse(paths: tuple[Path, Path, Path], contents: tuple[bytes, bytes, bytes]) -> Credentials:
    from cryptography.exceptions import UnsupportedAlgorithm
    from cryptography.hazmat.primitives.serialization import load_pem_private_key

    authorities, chain = map(certificates_in, contents[:2])
    if not (authorities and chain):
        raise ValueError(f"{paths[1] if authorities else paths[0]}: not a certificate in PEM")
    try:
        key = load_pem_private_key(contents[2], None)
    except TypeError:
        raise ValueError(f"{paths[2]}: the key has a passphrase, which Nines cannot use") from None
    except (UnsupportedAlgorithm, ValueError):
        raise ValueError(f"{paths[2]}: not a private key in PEM") from None
    if key.public_key() != chain[0].public_key():
        raise ValueError(f"{paths[2]} is not the key of {paths[1]}")
    # Of a bundle, the one that matters here is the issuer, and the latest if it is there twice.
    issuers = [each for each in authorities if is_issued_by(chain[-1], each)] or authorities
    issuer = max(issuers, key=lambda each: each.not_valid_after_utc)
    own = Validity.of(f"the certificate {paths[1]}", chain[0])
    return Credentials(*contents, own, Validity.of(f"the CA certificate {paths[0]}", issuer))


def _date(moment: datetime) -> str:
    return f"{moment:%Y-%m-%d %H:%M} UTC"
