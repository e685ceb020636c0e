"""The self-signed certificate of a first start. Importing this module is slow, so it happens only when needed."""

import ipaddress
import json
import re
import socket
import subprocess
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

_LIFETIME = timedelta(days=3650)
_MAX_ADDRESSES = 100
_NAME = re.compile(r"[\w:-]+(\.[\w-]+)*", re.ASCII)  # a host name may be anything, such as "(none)"


def self_signed(names: Iterable[str]) -> tuple[bytes, bytes]:
    """A new key, and a server certificate for these host names and addresses, both as PEM."""
    key = ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, "lsrd")])
    alternatives = x509.SubjectAlternativeName(
        _general_name(name) for name in dict.fromkeys(names) if _NAME.fullmatch(name)
    )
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
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return private, certificate.public_bytes(pem)


def local_names(listen_host: str) -> list[str]:
    """What clients may call a server that listens on `listen_host`."""
    everywhere = listen_host in ("", "0.0.0.0", "::")
    return [
        "localhost",
        "127.0.0.1",
        "::1",
        socket.gethostname(),
        *(_host_addresses() if everywhere else [listen_host]),
    ]


def first_name(pem: bytes) -> str:
    """A name for which the certificate is valid."""
    certificate = x509.load_pem_x509_certificate(pem)
    for extension in certificate.extensions:
        if isinstance(extension.value, x509.SubjectAlternativeName):
            for name in extension.value:
                if isinstance(name, x509.DNSName | x509.IPAddress):
                    return str(name.value).replace("*", "any")
    return next((str(name.value) for name in certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME)), "")


def _general_name(name: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(name))
    except ValueError:
        return x509.DNSName(name)


def _constraint(name: x509.GeneralName) -> x509.GeneralName:
    return x509.IPAddress(ipaddress.ip_network(name.value)) if isinstance(name, x509.IPAddress) else name


def _host_addresses() -> list[str]:
    try:
        links = json.loads(subprocess.run(["ip", "-json", "address"], capture_output=True, timeout=10).stdout)
    except (OSError, ValueError, subprocess.TimeoutExpired):
        return []
    found = [entry["local"] for link in links for entry in link["addr_info"] if entry.get("scope") == "global"]
    return found[:_MAX_ADDRESSES]
