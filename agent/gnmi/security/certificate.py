"""Making the router's self-signed certificate, and reading the names in any certificate.

Importing this module is slow, so it happens only when needed.
"""

import ipaddress
import json
import re
import secrets
import socket
import subprocess
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from agent.gnmi.security.files import LOOPBACK_NAMES, certificate_path, key_path, write_private

_LIFETIME = timedelta(days=3650)
_MAX_ADDRESSES = 100
_HOST_NAME = re.compile(r"(?=.{1,253}$)(?!.*\.[0-9]+$)[\w-]{1,63}(\.[\w-]{1,63})*", re.ASCII)
_LONGEST_COMMON_NAME = 64  # RFC 5280, ub-common-name


def create(state_dir: Path, names: Iterable[str]) -> list[str]:
    """Write a new key and certificate to the state directory. Returns those of the names that it covers."""
    valid = list(dict.fromkeys(map(_canonical, filter(is_valid_name, names))))  # a host may be called "(none)"
    key, certificate = _self_signed(valid)
    write_private(key_path(state_dir), key)
    write_private(certificate_path(state_dir), certificate)  # last, since without it the next start makes both again
    return valid


def is_valid_name(name: str) -> bool:
    return isinstance(_general_name(name), x509.IPAddress) or bool(_HOST_NAME.fullmatch(name))


def _unique_subject() -> x509.Name:
    """Clients find an issuer by its subject, and try only the first match. Host names alone are too often equal."""
    return x509.Name(
        [
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, "lsrd"),
            x509.NameAttribute(NameOID.SERIAL_NUMBER, secrets.token_hex(8)),
            x509.NameAttribute(NameOID.COMMON_NAME, _common_name()),
        ]
    )


def _common_name() -> str:
    """One of the certificate's own names, since some clients check it against the name constraints."""
    host = socket.gethostname()
    return host if is_valid_name(host) and len(host) <= _LONGEST_COMMON_NAME else "localhost"


def _self_signed(names: list[str]) -> tuple[bytes, bytes]:
    """A new key, and a server certificate for these host names and addresses, both as PEM."""
    key = ec.generate_private_key(ec.SECP256R1())
    subject = _unique_subject()
    alternatives = x509.SubjectAlternativeName(map(_general_name, names))
    now = datetime.now(UTC)
    certificate = (
        x509.CertificateBuilder(subject, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))  # for clients whose clock is behind
        .not_valid_after(now + _LIFETIME)
        .add_extension(alternatives, critical=False)
        # gnmic's --tls-ca takes only a CA. The constraints keep this one from vouching for other routers.
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .add_extension(x509.NameConstraints(list(map(_constraint, alternatives)), None), critical=False)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return private, certificate.public_bytes(pem)


def local_names(listen_host: str) -> list[str]:
    """What clients may call a server that listens on `listen_host`."""
    return [*LOOPBACK_NAMES, socket.gethostname(), *listening_names(listen_host)]


def listening_names(listen_host: str) -> list[str]:
    """The host of `--listen`, or this host's addresses if that stands for all of them."""
    return _host_addresses() if _canonical(listen_host) in ("", "0.0.0.0", "::") else [_canonical(listen_host)]


def names_in(pem: bytes) -> list[str]:
    """The host names and addresses for which the certificate is valid. Raises ValueError."""
    certificate = x509.load_pem_x509_certificate(pem)
    lists = (each.value for each in certificate.extensions if isinstance(each.value, x509.SubjectAlternativeName))
    alternatives = [name for names in lists for name in names if isinstance(name, x509.DNSName | x509.IPAddress)]
    return [str(name.value) for name in alternatives or certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME)]


def first_name(pem: bytes) -> str:
    """A name for which the certificate is valid."""
    return next(iter(names_in(pem)), "").replace("*", "any")


def covers(names: Iterable[str], host: str) -> bool:
    """Whether a client that dials `host` accepts a certificate with these names."""
    host = _canonical(host)
    return not {host, f"*.{host.partition('.')[2]}"}.isdisjoint(map(_canonical, names))


def _canonical(name: str) -> str:
    return str(_general_name(name).value).lower()


def _general_name(name: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(name.partition("%")[0]))  # a certificate has no place for a zone
    except ValueError:
        return x509.DNSName(name.encode("ascii", "replace").decode())


def _constraint(name: x509.GeneralName) -> x509.GeneralName:
    return x509.IPAddress(ipaddress.ip_network(name.value)) if isinstance(name, x509.IPAddress) else name


def _host_addresses() -> list[str]:
    try:
        links = json.loads(subprocess.run(["ip", "-json", "address"], capture_output=True, timeout=10).stdout)
    except (OSError, ValueError, subprocess.TimeoutExpired):
        return []
    found = [entry["local"] for link in links for entry in link["addr_info"] if entry.get("scope") == "global"]
    return list(dict.fromkeys(found))[:_MAX_ADDRESSES]
