"""A certificate authority in a folder, and a folder of TLS files for each party."""

import datetime
import shutil
import tempfile
from pathlib import Path
from urllib.parse import quote

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from nines import InputError
from nines_protos.security import AUTHORITY, CERTIFICATE, KEY, Identity

__all__ = ["Authority"]

_AUTHORITY_DAYS = 3650
_CLOCK_SKEW = datetime.timedelta(hours=1)
_PEM = serialization.Encoding.PEM


class Authority:
    """Made on first use. Nothing is replaced: remove a folder to have it issued anew."""

    def __init__(self, folder: Path) -> None:
        self._folder, home = folder, folder / "authority"
        if not _exists(home):
            if any(folder.glob(f"*/{CERTIFICATE}")):
                raise InputError(
                    f"{home} is missing, and the certificates beside it would not trust a new "
                    "authority: put it back, or start again in an empty folder"
                )
            key, name = _new_key(), _name("Nines authority")
            builder = _builder(name, name, key, _AUTHORITY_DAYS)
            builder = builder.add_extension(x509.BasicConstraints(True, 0), critical=True)
            builder = builder.add_extension(_usage(signs_certificates=True), critical=True)
            _write(home, key, {AUTHORITY: builder.sign(key, hashes.SHA256())})
        try:
            self._certificate = x509.load_pem_x509_certificate((home / AUTHORITY).read_bytes())
            loaded = serialization.load_pem_private_key((home / KEY).read_bytes(), None)
        except (OSError, TypeError, ValueError) as error:
            raise InputError(f"{home}: cannot use this authority: {error}") from None
        if not isinstance(loaded, ec.EllipticCurvePrivateKey):
            raise InputError(f"{home / KEY}: not the key of an authority that Nines made")
        self._key = loaded

    def folder_of(self, identity: Identity) -> Path:
        place = "@".join(quote(part, safe="") for part in (identity.host, identity.site) if part)
        return self._folder / "-".join(filter(None, (identity.role, place)))

    def issue(self, identity: Identity, days: int) -> bool:
        """Returns False if the party has a folder already."""
        if _exists(folder := self.folder_of(identity)):
            return False
        key, purposes = _new_key(), [ExtendedKeyUsageOID.CLIENT_AUTH]
        names: list[x509.GeneralName] = [x509.UniformResourceIdentifier(identity.uri)]
        if identity.role in ("controller", "broker"):
            purposes.append(ExtendedKeyUsageOID.SERVER_AUTH)
            names.append(x509.DNSName(identity.server_name))
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())
        certificate = (
            _builder(_name(identity.uri[:64]), self._certificate.subject, key, days)
            .add_extension(x509.BasicConstraints(False, None), critical=True)
            .add_extension(_usage(signs_certificates=False), critical=True)
            .add_extension(x509.ExtendedKeyUsage(purposes), critical=False)
            .add_extension(x509.SubjectAlternativeName(names), critical=False)
            .add_extension(issuer, critical=False)
            .sign(self._key, hashes.SHA256())
        )
        _write(folder, key, {AUTHORITY: self._certificate, CERTIFICATE: certificate})
        return True


def _exists(folder: Path) -> bool:
    try:
        return folder.exists()
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}") from None


def _new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def _name(common: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common)])


def _usage(signs_certificates: bool) -> x509.KeyUsage:
    return x509.KeyUsage(True, False, False, False, False, signs_certificates, False, False, False)


def _builder(
    subject: x509.Name, issuer: x509.Name, key: ec.EllipticCurvePrivateKey, days: int
) -> x509.CertificateBuilder:
    now, public = datetime.datetime.now(datetime.UTC), key.public_key()
    life = now - _CLOCK_SKEW, now + datetime.timedelta(days=days)
    builder = x509.CertificateBuilder(issuer, subject, public, x509.random_serial_number(), *life)
    return builder.add_extension(x509.SubjectKeyIdentifier.from_public_key(public), critical=False)


def _write(
    folder: Path, key: ec.EllipticCurvePrivateKey, certificates: dict[str, x509.Certificate]
) -> None:
    """The folder appears whole, and only its owner may enter it."""
    secret = key.private_bytes(
        _PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(prefix=".", dir=folder.parent))
        try:
            (draft / KEY).touch(mode=0o600)
            (draft / KEY).write_bytes(secret)
            for name, certificate in certificates.items():
                (draft / name).write_bytes(certificate.public_bytes(_PEM))
            draft.rename(folder)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot write it: {error.strerror}") from None
