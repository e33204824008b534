"""A certificate authority in a folder, and a folder of TLS files for each party."""

import datetime
import shutil
import tempfile
from pathlib import Path
from urllib.parse import quote, unquote

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from nines import InputError
from nines.formats.text import replacing
from nines_rpc.certificates import Credentials, Validity, is_issued_by, read_credentials
from nines_rpc.security import AUTHORITY, CERTIFICATE, KEY, Identity, identity_in

__all__ = ["Authority"]

_AUTHORITY_DAYS = 3650
_CLOCK_SKEW = datetime.timedelta(hours=1)
_PEM = serialization.Encoding.PEM


class Authority:
    """Made on first use.

    A renewal keeps every key, the authority's too. Old and new certificates therefore trust each
    other, and files may be replaced one at a time, on any machine and in any order.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self.home = folder, folder / "authority"
        if not _exists(home := self.home):
            if any(folder.glob(f"*/{CERTIFICATE}")):
                raise InputError(
                    f"{home} is missing, and the certificates beside it would not trust a new "
                    "authority: put it back, or start again in an empty folder"
                )
            key = _new_key()
            _create(home, key, {AUTHORITY: _self_signed(_name("Nines authority"), key)})
        try:
            self._certificate = x509.load_pem_x509_certificate((home / AUTHORITY).read_bytes())
            loaded = serialization.load_pem_private_key((home / KEY).read_bytes(), None)
        except (OSError, TypeError, ValueError) as error:
            raise InputError(f"{home}: cannot use this authority: {error}") from None
        if not isinstance(loaded, ec.EllipticCurvePrivateKey):
            raise InputError(f"{home / KEY}: not the key of an authority that Nines made")
        if loaded.public_key() != self._certificate.public_key():
            raise InputError(f"{home / KEY} is not the key of {home / AUTHORITY}")
        self._key = loaded

    @property
    def validity(self) -> Validity:
        return Validity.of(f"the CA certificate {self.home / AUTHORITY}", self._certificate)

    def folder_of(self, identity: Identity) -> Path:
        place = "@".join(quote(part, safe="") for part in (identity.host, identity.site) if part)
        return self._folder / "-".join(filter(None, (identity.role, place)))

    def agents(self) -> list[Identity]:
        """Those that have a folder."""
        names = (path.name.removeprefix("agent-") for path in self._folder.glob("agent-*@*"))
        places = sorted(name.split("@", 1) for name in names)
        return [Identity("agent", unquote(site), unquote(host)) for host, site in places]

    def issue(self, identity: Identity, days: int) -> bool:
        """Returns False if the party has a folder already."""
        if _exists(folder := self.folder_of(identity)):
            return False
        key = _new_key()
        certificate = self._certify(identity, key, days)
        _create(folder, key, {AUTHORITY: self._certificate, CERTIFICATE: certificate})
        return True

    def check(self, identity: Identity) -> Credentials:
        """Raises OSError if the party's files do not belong together, or to it."""
        credentials = read_credentials(folder := self.folder_of(identity))
        certificate = x509.load_pem_x509_certificate(credentials.chain)
        if not is_issued_by(certificate, self._certificate):
            raise OSError(f"{folder / CERTIFICATE} was not issued by {self.home}")
        if (holder := identity_in(certificate)) != identity:
            raise OSError(f"{folder / CERTIFICATE} is the certificate of {holder}")
        return credentials

    def extend(self, days: int) -> bool:
        """Renew the authority's own certificate, unless it is valid for so many days."""
        needed = datetime.datetime.now(datetime.UTC) + datetime.timedelta(days=days)
        if self.validity.end >= needed and not self.validity.warning():
            return False
        self._certificate = _self_signed(self._certificate.subject, self._key)
        _replace(self.home / AUTHORITY, self._certificate.public_bytes(_PEM))
        return True

    def renew(self, identity: Identity, days: int) -> None:
        """A party gets a new key only if its files are of no use as they are."""
        folder = self.folder_of(identity)
        try:
            key = serialization.load_pem_private_key((folder / KEY).read_bytes(), None)
            old = x509.load_pem_x509_certificate((folder / CERTIFICATE).read_bytes())
            is_own = old.public_key() == key.public_key() and identity_in(old) == identity
        except (FileNotFoundError, TypeError, ValueError):
            key, is_own = None, False
        except OSError as error:
            raise InputError(f"{error.filename}: {error.strerror}") from None
        if not (is_own and isinstance(key, ec.EllipticCurvePrivateKey)):
            _replace(folder / KEY, _secret(key := _new_key()), mode=0o600)
        _replace(folder / AUTHORITY, self._certificate.public_bytes(_PEM))
        _replace(folder / CERTIFICATE, self._certify(identity, key, days).public_bytes(_PEM))

    def _certify(
        self, identity: Identity, key: ec.EllipticCurvePrivateKey, days: int
    ) -> x509.Certificate:
        purposes = [ExtendedKeyUsageOID.CLIENT_AUTH]
        names: list[x509.GeneralName] = [x509.UniformResourceIdentifier(identity.uri)]
        if identity.role in ("controller", "broker"):
            purposes.append(ExtendedKeyUsageOID.SERVER_AUTH)
            names.append(x509.DNSName(identity.server_name))
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())
        return (
            _builder(_name(identity.uri[:64]), self._certificate.subject, key, days)
            .add_extension(x509.BasicConstraints(False, None), critical=True)
            .add_extension(_usage(signs_certificates=False), critical=True)
            .add_extension(x509.ExtendedKeyUsage(purposes), critical=False)
            .add_extension(x509.SubjectAlternativeName(names), critical=False)
            .add_extension(issuer, critical=False)
            .sign(self._key, hashes.SHA256())
        )


def _self_signed(name: x509.Name, key: ec.EllipticCurvePrivateKey) -> x509.Certificate:
    return (
        _builder(name, name, key, _AUTHORITY_DAYS)
        .add_extension(x509.BasicConstraints(True, 0), critical=True)
        .add_extension(_usage(signs_certificates=True), critical=True)
        .sign(key, hashes.SHA256())
    )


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


def _secret(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())


def _replace(path: Path, pem: bytes, mode: int | None = None) -> None:
    with replacing(path) as stream:
        if mode:
            Path(stream.name).chmod(mode)
        stream.write(pem.decode())


def _create(
    folder: Path, key: ec.EllipticCurvePrivateKey, certificates: dict[str, x509.Certificate]
) -> None:
    """The folder appears whole, and only its owner may enter it."""
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(prefix=".", dir=folder.parent))
        try:
            (draft / KEY).touch(mode=0o600)
            (draft / KEY).write_bytes(_secret(key))
            for name, certificate in certificates.items():
                (draft / name).write_bytes(certificate.public_bytes(_PEM))
            draft.rename(folder)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot write it: {error.strerror}") from None
