"""Certificates with dates of a test's choosing."""

from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization


def redate(file, authority, start, end):
    """Sign `file` again with the key in the folder `authority`, for these days from now."""
    old, now = x509.load_pem_x509_certificate(file.read_bytes()), datetime.now(UTC)
    life = [now + timedelta(days=days) for days in (start, end)]
    builder = x509.CertificateBuilder(
        old.issuer, old.subject, old.public_key(), old.serial_number, *life, list(old.extensions)
    )
    key = serialization.load_pem_private_key((authority / "key.pem").read_bytes(), None)
    draft = file.with_suffix(".new")
    draft.write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM))
    draft.replace(file)
    return life[1]
