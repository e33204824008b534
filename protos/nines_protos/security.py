"""Who may talk to whom: mutual TLS, with a role and a site in every certificate.

Unix sockets are never encrypted, and whoever may open one may do anything. With a TLS folder, every
TCP connection needs a certificate. Without one, TCP is for loopback only, unless `insecure` is set.

    security = Security(Path("/etc/nines/tls"), insecure=False)
    listen(server, address, security)                            # in channels
    stay_attached(address, converse, security, Identity("broker", site))
    if not security.permits(context, Identity("agent", site, host)): ...refuse...
"""

import hashlib
import ssl
from dataclasses import dataclass
from ipaddress import ip_address
from pathlib import Path
from typing import Any, Literal, NamedTuple
from urllib.parse import quote, unquote

import grpc

__all__ = [
    "AUTHORITY",
    "CERTIFICATE",
    "CONTROLLER",
    "KEY",
    "OPERATOR",
    "Identity",
    "Security",
    "is_local",
]

AUTHORITY, CERTIFICATE, KEY = "ca.pem", "cert.pem", "key.pem"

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

    def check(self, address: str) -> None:
        """Refuse an address that would need TLS and has none, or TLS files that cannot be used."""
        self._keys_for(address)

    def server_credentials(self, address: str) -> grpc.ServerCredentials | None:
        """None means that the address is served in the clear."""
        if (keys := self._keys_for(address)) is None:
            return None
        authority, certificate, key = keys
        return grpc.ssl_server_credentials(
            [(key, certificate)], authority, require_client_auth=True
        )

    def channel_credentials(self, address: str) -> grpc.ChannelCredentials | None:
        if (keys := self._keys_for(address)) is None:
            return None
        authority, certificate, key = keys
        return grpc.ssl_channel_credentials(authority, key, certificate)

    def identify(self, context: grpc.aio.ServicerContext[Any, Any]) -> Identity | None:
        """Who the caller's certificate says it is; None if it has none, or names nobody."""
        for name in context.peer_identities() or ():
            role, *place = name.decode(errors="replace").removeprefix(_SCHEME).split("/")
            if name.startswith(_SCHEME.encode()) and len(place) <= 2:
                for known in _ROLES:
                    if role == known:
                        return Identity(known, *map(unquote, place))
        return None

    def permits(self, context: grpc.aio.ServicerContext[Any, Any], claimed: Identity) -> bool:
        """Whether the caller may act as `claimed`."""
        needs_proof = self.tls is not None and not context.peer().startswith("unix:")
        return not needs_proof or self.identify(context) == claimed

    def _keys_for(self, address: str) -> tuple[bytes, bytes, bytes] | None:
        if self.tls is None and not (self.insecure or is_local(address)):
            raise OSError(f"{address} is not on loopback: give --tls DIR, or else --insecure")
        if self.tls is None or address.startswith("unix:"):
            return None
        authority, certificate, key = (self.tls / name for name in (AUTHORITY, CERTIFICATE, KEY))
        contents = authority.read_bytes(), certificate.read_bytes(), key.read_bytes()
        try:  # gRPC would take bad files, and only fail each handshake.
            ssl.create_default_context(cafile=authority).load_cert_chain(certificate, key, "")
        except ssl.SSLError:
            raise OSError(f"{self.tls}: these are not a CA, a certificate and its key") from None
        return contents
