"""Forwarding for pseudowires, by the programs of bpf/pseudowire.c beside either real data plane.

The modules here load libbpf, so they are imported only once there is a pseudowire.
"""

from msgspec import Struct

JOURNAL_NAME = "pseudowires.json"


class Entry(Struct, frozen=True):
    """How one attachment circuit is forwarded. While it is not up, its frames are dropped both ways."""

    in_label: int | None
    out_label: int | None
    lsp: int | None  # the prefix of the LSP to the peer
    mtu: int
    control_word: bool
    up: bool
