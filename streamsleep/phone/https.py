"""The certificate of `--https`: the user's own, or a self-signed one that is kept from night to night."""

import ipaddress
import logging
import socket
import ssl
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING

from streamsleep.errors import StreamsleepError
from streamsleep.formats.folders import default_folder
from streamsleep.transport.network import lan_addresses
from streamsleep.transport.tokens import save_private

if TYPE_CHECKING:
    from cryptography import x509

log = logging.getLogger(__name__)

_VALIDITY = timedelta(days=800)  # Apple's systems refuse more than 825.
_RENEWED_BEFORE = timedelta(days=30)


@dataclass(frozen=True)
class Https:
    """PEM files. Without a `certificate` we make one; without a `key` it is in the certificate's file."""

    certificate: Path | None = None
    key: Path | None = None


@dataclass(frozen=True)
class Certificate:
    """`names` may have wildcards. `host` is the one to put in the address, where an IP address would not match."""

    context: ssl.SSLContext
    names: frozenset[str]
    host: str | None = None


def own_names(*, lan: bool) -> set[str]:
    names = {"localhost", "127.0.0.1", "::1"}
    if lan:
        name = socket.gethostname().lower()
        names |= {name, f"{name.partition('.')[0]}.local"}
    return names


def load_certificate(https: Https, *, lan: bool) -> Certificate:
    if https.certificate is None:
        return _self_signed(own_names(lan=lan) | set(lan_addresses() if lan else []))
    context, certificate = _load(https.certificate, https.key)
    if certificate.not_valid_after_utc < datetime.now(UTC):
        expiry = certificate.not_valid_after_utc.date()
        log.warning("%s expired on %s, so browsers will warn. Renew it.", https.certificate, expiry)
    names = _names_in(certificate)
    hosts = [name for name in names if "*" not in name and name not in own_names(lan=False)]
    return Certificate(context, frozenset(names), hosts[0] if hosts else None)


def _load(path: Path, key: Path | None) -> tuple[ssl.SSLContext, "x509.Certificate"]:
    from cryptography import x509

    def refuse_to_prompt() -> str:
        raise StreamsleepError(f"{key or path} is locked with a passphrase. Give --https-key a copy without one.")

    try:
        certificate = x509.load_pem_x509_certificates(path.read_bytes())[0]
    except ValueError:
        raise StreamsleepError(f"{path} holds no certificate. Give --https-cert a file in PEM format.") from None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(path, key, refuse_to_prompt)
    except OSError:
        raise StreamsleepError(
            f"{key or path} does not hold the private key of {path}. Name that key's PEM file with --https-key."
        ) from None
    return context, certificate


def _names_in(certificate: "x509.Certificate") -> list[str]:
    from cryptography import x509

    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return []
    return [str(name.value).lower() for name in names if isinstance(name, x509.DNSName | x509.IPAddress)]


def _self_signed(names: set[str]) -> Certificate:
    """A phone remembers the certificate that it was told to accept, so it changes only when it must."""
    from cryptography.hazmat.primitives.hashes import SHA256

    path, names = default_folder() / "page.pem", {name for name in names if name and name.isascii()}
    try:
        context, certificate = _load(path, None)
        known = set(_names_in(certificate))
        is_good = names <= known and certificate.not_valid_after_utc - datetime.now(UTC) > _RENEWED_BEFORE
    except (OSError, StreamsleepError):
        is_good, known = False, set()
    if not is_good:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        # The earlier addresses stay, for a laptop that moves between two networks.
        save_private(path, _sign(names | known))
        context, certificate = _load(path, None)
    log.info(
        "the page's certificate is self-signed, so a browser warns of it at first; its SHA-256 fingerprint is %s",
        certificate.fingerprint(SHA256()).hex(),
    )
    return Certificate(context, frozenset())


def _sign(names: set[str]) -> str:
    """A new key and its certificate, as PEM. It is no authority: trusting it trusts no other site."""
    from cryptography import x509
    from cryptography.hazmat.primitives.asymmetric import ec
    from cryptography.hazmat.primitives.hashes import SHA256
    from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

    def general_name(name: str) -> x509.GeneralName:
        try:
            return x509.IPAddress(ipaddress.ip_address(name))
        except ValueError:
            return x509.DNSName(name)

    key, since = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC) - timedelta(days=1)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "streamsleep")])
    certificate = (
        x509.CertificateBuilder(subject, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(since)
        .not_valid_after(since + _VALIDITY)
        .add_extension(x509.SubjectAlternativeName([general_name(name) for name in sorted(names)]), critical=False)
        .add_extension(x509.ExtendedKeyUsage([x509.ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .sign(key, SHA256())
    )
    private = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    return (certificate.public_bytes(Encoding.PEM) + private).decode().strip()
