"""The order in which people expect names and addresses."""

import re
import socket
from contextlib import suppress

_DIGITS = re.compile(r"([0-9]+)")
_ADDRESS = re.compile(r"[0-9a-fA-F.:]+")


def natural_order(text: str) -> tuple[object, ...]:
    """A sort key by which 10.0.0.9 comes before 10.0.0.10, lsp9 before lsp10, and IPv4 before IPv6."""
    address, _, length = text.partition("/")
    if _ADDRESS.fullmatch(address):
        with suppress(OSError):
            packed = socket.inet_pton(socket.AF_INET6 if ":" in address else socket.AF_INET, address)
            return len(packed), packed, length.zfill(3)
    parts = _DIGITS.split(text)
    parts[1::2] = [digits.zfill(10) for digits in parts[1::2]]
    return 0, "".join(parts)
