"""Finding out why a TLS connection fails, which gRPC only reports as a closed socket."""

import socket
import ssl
from pathlib import Path

from nines_rpc.certificates import (
    AUTHORITY,
    CERTIFICATE,
    KEY,
    Validity,
    certificates_in,
    is_issued_by,
    read_credentials,
)
from nines_rpc.security import Identity, identity_in

__all__ = ["diagnose"]

_TIMEOUT_SECONDS = 3.0


def diagnose(address: str, folder: Path | None, peer: Identity) -> str:
    """Shake hands with the server once more, and say what is wrong; empty if TLS is not the cause.

    It blocks. Nothing is sent after the handshake, so the server need not be trusted.
    """
    if address.startswith("unix:"):
        return ""
    try:
        credentials = read_credentials(folder) if folder else None
    except OSError as error:
        return str(error)
    if credentials and credentials.fault:
        return credentials.fault
    try:
        pem, is_refused = _shake_hands(address, folder)
    except (ssl.SSLError, ConnectionResetError):
        return "it does not speak TLS: give it --tls too" if folder else ""
    except (OSError, ValueError):
        return ""
    if credentials is None:
        return "it speaks TLS: give --tls DIR"
    if not (readable := certificates_in(pem)):
        return "its certificate cannot be read"
    shown = readable[0]
    if fault := Validity.of("its certificate", shown).fault():
        return fault
    if (holder := identity_in(shown)) != peer:
        return f"it has the certificate of {holder or 'no party of Nines'}, not of {peer}"
    authorities = certificates_in(credentials.authorities)
    if not any(is_issued_by(shown, authority) for authority in authorities):
        return f"its certificate is from another CA than {folder}/{AUTHORITY}"
    if is_refused:
        return (
            f"it refuses {folder}/{CERTIFICATE}, which is valid here: its {AUTHORITY} has expired "
            "or is of another CA, or its clock is wrong"
        )
    return ""


def _shake_hands(address: str, folder: Path | None) -> tuple[bytes, bool]:
    """The server's certificate, and whether it hung up at ours."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_alpn_protocols(["h2"])
    if folder:
        context.load_cert_chain(folder / CERTIFICATE, folder / KEY)
    host, _, port = address.rpartition(":")
    with (
        socket.create_connection((host.strip("[]"), int(port)), _TIMEOUT_SECONDS) as plain,
        context.wrap_socket(plain) as secured,
    ):
        shown = ssl.DER_cert_to_PEM_cert(secured.getpeercert(binary_form=True) or b"").encode()
        try:  # In TLS 1.3 the server judges last. If content, it sends its HTTP/2 settings.
            return shown, not secured.recv(1)
        except TimeoutError:
            return shown, False
        except OSError:
            return shown, True
