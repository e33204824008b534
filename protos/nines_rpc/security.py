"""Who may talk to whom: mutual TLS, with a role and a site in every certificate.

Unix sockets are never encrypted, and whoever may open one may do anything. With a TLS folder, every
TCP connection needs a certificate. Without one, TCP is for loopback only, unless `insecure` is set.

    security = Security(Path("/etc/nines/tls"), insecure=False)
    listen(server, address, security)                            # in channels
    stay_attached(address, converse, security, Identity("broker", site))
    if not security.permits(context, Identity("agent", site, host)): ...refuse...
    await security.watch()                                       # logs expiry, for ever

Files that are replaced in the folder are taken up without a restart. A certificate that is out of
date is logged and stops nothing, since a renewal fixes it and the rest of the work goes on.
"""

import hashlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import ip_address
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple
from urllib.parse import quote, unquote

import grpc

from nines_rpc.certificates import (
    AUTHORITY,
    CERTIFICATE,
    KEY,
    Credentials,
    CredentialsWatch,
    certificates_in,
    log_daily,
    uris_in,
)

if TYPE_CHECKING:
    from cryptography.x509 import Certificate

__all__ = [
    "AUTHORITY",
    "CERTIFICATE",
    "CONTROLLER",
    "KEY",
    "OPERATOR",
    "Identity",
    "Security",
    "client_credentials",
    "identity_in",
    "is_local",
]

Role = Literal["controller", "broker", "agent", "operator"]

_SCHEME = "nines://"
_ROLES: tuple[Role, ...] = ("controller", "broker", "agent", "operator")


class Identity(NamedTuple):
    role: Role
    site: str = ""
    host: str = ""

    @property
    def uri(self) -> str:
        """How a certificate says it."""
        return _SCHEME + "/".join(quote(part, safe="") for part in self if part)

    @property
    def server_name(self) -> str:
        """What clients check in place of a host name, so that certificates name no address."""
        return f"{hashlib.sha256(self.uri.encode()).hexdigest()[:32]}.nines.invalid"

    def __str__(self) -> str:
        return " ".join([self.role, *map(repr, filter(None, (self.site, self.host)))])


CONTROLLER, OPERATOR = Identity("controller"), Identity("operator")


def identity_in(certificate: "Certificate") -> Identity | None:
    return _first_identity(uris_in(certificate))


def _first_identity(names: Iterable[str]) -> Identity | None:
    for name in names:
        role, *place = name.removeprefix(_SCHEME).split("/")
        if name.startswith(_SCHEME) and len(place) <= 2:
            for candidate in _ROLES:
                if role == candidate:
                    return Identity(candidate, *map(unquote, place))
    return None


def client_credentials(held: Credentials) -> grpc.ChannelCredentials:
    return grpc.ssl_channel_credentials(held.authorities, held.key, held.chain)


def is_local(address: str) -> bool:
    """Whether `HOST:PORT` or `unix:PATH` stays on this machine."""
    host = address.rpartition(":")[0].strip("[]")
    try:
        return address.startswith("unix:") or host == "localhost" or ip_address(host).is_loopback
    except ValueError:
        return False


@dataclass(frozen=True)
class Security:
    """Its methods raise OSError, with a message for the operator, if they cannot do as asked."""

    tls: Path | None = None
    """A folder with ca.pem, cert.pem and key.pem, as `ninesctl certs` makes."""
    insecure: bool = False
    on_proof: Callable[[Identity, "Certificate"], None] | None = None
    """Is told of each certificate that `permits` accepts."""

    def check(self, address: str) -> None:
        """Refuse an address that would need TLS and has none, or TLS files that cannot be used."""
        self.files_for(address)

    def files_for(self, address: str) -> CredentialsWatch | None:
        """None means that the address is used in the clear."""
        if self.tls is None and not (self.insecure or is_local(address)):
            raise OSError(f"{address} is not on loopback: give --tls DIR, or else --insecure")
        if self.tls is None or address.startswith("unix:"):
            return None
        return CredentialsWatch(self.tls)

    def server_credentials(self, address: str) -> grpc.ServerCredentials | None:
        if (files := self.files_for(address)) is None:
            return None
        held = files.current

        def configuration() -> grpc.ServerCertificateConfiguration:
            return grpc.ssl_server_certificate_configuration(
                [(held.key, held.chain)], held.authorities
            )

        def before_each_handshake() -> grpc.ServerCertificateConfiguration | None:
            nonlocal held
            earlier, held = held, files.refresh()
            return None if held == earlier else configuration()

        return grpc.dynamic_ssl_server_credentials(
            configuration(),
            before_each_handshake,  # type: ignore[arg-type]  # The stubs forget None.
            require_client_authentication=True,
        )

    def channel_credentials(self, address: str) -> grpc.ChannelCredentials | None:
        files = self.files_for(address)
        return client_credentials(files.current) if files else None

    async def watch(self) -> None:
        """Log when the files are renewed, near their end or past it. Returns if there are none."""
        with suppress(OSError):  # `check` has refused these wherever an address needs them.
            if self.tls:
                await log_daily(CredentialsWatch(self.tls).inspect)

    def identify(self, context: grpc.aio.ServicerContext[Any, Any]) -> Identity | None:
        """Who the caller's certificate says it is; None if it has none, or names nobody."""
        names = context.peer_identities() or ()
        return _first_identity(name.decode(errors="replace") for name in names)

    def permits(self, context: grpc.aio.ServicerContext[Any, Any], claimed: Identity) -> bool:
        """Whether the caller may act as `claimed`."""
        if self.tls is None or context.peer().startswith("unix:"):
            return True
        if self.identify(context) != claimed:
            return False
        if self.on_proof:
            for shown in certificates_in(b"".join(context.auth_context()["x509_pem_cert"])):
                self.on_proof(claimed, shown)
        return True
