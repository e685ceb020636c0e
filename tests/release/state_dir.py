"""Keeps a router's state directory as a fixture, and brings it back for another router."""

import gzip
import json
import os
import re
import socket
import sys
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

_LEFT_OUT = ("tls.key", "config.db-shm")  # no private key belongs in a repository; SQLite rebuilds the other
_SO_NETNS_COOKIE = 71


def save(state_dir, fixture):
    fixture.mkdir()
    for file in state_dir.iterdir():
        if file.name == "events":
            save(file, fixture / file.name)
        elif file.is_file() and file.name not in _LEFT_OUT and (content := file.read_bytes()):
            if b"\0" in content:
                (fixture / f"{file.name}.gz").write_bytes(gzip.compress(content, mtime=0))
            else:
                (fixture / file.name).write_bytes(content)


def restore(fixture, router, old_ifindex, new_ifindex):
    """Change only what ties the files to the boot, the namespace and the key with which they were written."""
    state_dir = router.state_dir
    _unpack(fixture, state_dir)
    old_boot, old_cookie = json.loads((state_dir / "dataplane.json").read_text())["network"].split("/")
    boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    with router.socket() as probe:
        cookie = int.from_bytes(probe.getsockopt(socket.SOL_SOCKET, _SO_NETNS_COOKIE, 8), sys.byteorder)
    for name in {"dataplane.json", "interfaces.json", "pseudowires.json", "ldp-bindings.jsonl"} & set(
        os.listdir(state_dir)
    ):
        file = state_dir / name
        # Links are made in the same order each time, but some kernels begin with links of their own.
        text = re.sub(r'(?<=["/])\d+(?=":)', lambda old: str(int(old[0]) + new_ifindex - old_ifindex), file.read_text())
        file.write_text(text.replace(f"{old_boot}/{old_cookie}", f"{boot}/{cookie}").replace(old_boot, boot))
    give_new_key(state_dir)


def _unpack(fixture, folder):
    folder.mkdir(mode=0o700)
    for file in fixture.iterdir():
        if file.is_dir():
            _unpack(file, folder / file.name)
        else:
            content = gzip.decompress(file.read_bytes()) if file.suffix == ".gz" else file.read_bytes()
            (folder / file.name.removesuffix(".gz")).write_bytes(content)


def give_new_key(state_dir):
    """Sign tls.crt again with a new tls.key, valid from now. Its subject and extensions stay as they were made."""
    old = x509.load_pem_x509_certificate((state_dir / "tls.crt").read_bytes())
    key = ec.generate_private_key(old.public_key().curve)
    now = datetime.now(UTC)
    end = now + (old.not_valid_after_utc - old.not_valid_before_utc)
    builder = x509.CertificateBuilder(old.issuer, old.subject, key.public_key(), old.serial_number, now, end)
    for extension in old.extensions:
        builder = builder.add_extension(extension.value, extension.critical)
    pem = serialization.Encoding.PEM
    (state_dir / "tls.crt").write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(pem))
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (state_dir / "tls.key").write_bytes(private)
