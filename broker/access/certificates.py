"""A data folder's own certificate authority. This module is slow to import, so it is loaded when needed."""

import ipaddress
import secrets
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from broker.access.files import access_folder, locked, write_private
from schemas.errors import Unavailable, invalid

#: A Raspberry Pi has no clock of its own, and may wake years in the past.
_LONG_AGO = datetime(1970, 1, 2, tzinfo=UTC)
_CA_LIFE = timedelta(days=30 * 365)
#: Apple's browsers take none that lasts over 825 days. Each start issues a new one.
_SERVER_LIFE = timedelta(days=800)


def authority(data_dir: Path) -> Path:
    """The file of the CA's certificate, which is made the first time."""
    path = access_folder(data_dir) / "ca.pem"
    with locked(path):
        if not path.exists():
            key, name = ec.generate_private_key(ec.SECP256R1()), _name(f"bodybus CA {secrets.token_hex(4)}")
            builder = _builder(name, name, key, key, _LONG_AGO, _CA_LIFE)
            write_private(path.with_suffix(".key"), _pem(key))
            write_private(path, _signed(builder, key))
    return path


def issue(data_dir: Path, path: Path, hosts: Sequence[str], for_browsers: bool) -> None:
    """Write a certificate for these names and addresses to `path`, and its key beside it."""
    ca_path = authority(data_dir)
    try:
        ca = x509.load_pem_x509_certificate(ca_path.read_bytes())
        ca_key = serialization.load_pem_private_key(ca_path.with_suffix(".key").read_bytes(), None)
    except (OSError, ValueError) as error:
        raise Unavailable(f"the CA in {ca_path.parent} cannot be read: {error}") from None
    assert isinstance(ca_key, ec.EllipticCurvePrivateKey)
    key = ec.generate_private_key(ec.SECP256R1())
    since = datetime.now(UTC) - timedelta(days=1) if for_browsers else _LONG_AGO
    # A cluster's members are each other's clients.
    uses = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH])
    builder = (
        _builder(_name("bodybus"), ca.subject, key, ca_key, since, _SERVER_LIFE)
        .add_extension(x509.SubjectAlternativeName(map(_general_name, hosts)), critical=False)
        .add_extension(uses, critical=False)
    )
    write_private(path.with_suffix(".key"), _pem(key))
    write_private(path, _signed(builder, ca_key))


def describe(path: Path) -> tuple[str, bool]:
    """Of a user's certificate: a name that it is good for, and whether it signed itself."""
    certificate = x509.load_pem_x509_certificates(path.read_bytes())[0]
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        first = [*names.get_values_for_type(x509.DNSName), *names.get_values_for_type(x509.IPAddress)][0]
    except (x509.ExtensionNotFound, IndexError):
        raise invalid("--tls-cert", str(path), "must name its host in subjectAltName") from None
    return str(first).replace("*", "bodybus"), certificate.issuer == certificate.subject


def _builder(
    subject: x509.Name,
    issuer: x509.Name,
    key: ec.EllipticCurvePrivateKey,
    issuer_key: ec.EllipticCurvePrivateKey,
    since: datetime,
    life: timedelta,
) -> x509.CertificateBuilder:
    is_ca = key is issuer_key
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=is_ca,
        crl_sign=is_ca,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(since)
        .not_valid_after(datetime.now(UTC) + life)
        .add_extension(x509.BasicConstraints(is_ca, 0 if is_ca else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(issuer_key.public_key()), critical=False
        )
    )


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])


def _general_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _signed(builder: x509.CertificateBuilder, key: ec.EllipticCurvePrivateKey) -> str:
    return builder.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM).decode()


def _pem(key: ec.EllipticCurvePrivateKey) -> str:
    form = serialization.PrivateFormat.PKCS8
    return key.private_bytes(serialization.Encoding.PEM, form, serialization.NoEncryption()).decode()
