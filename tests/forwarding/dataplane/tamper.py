"""Reads and changes the bpf data plane of a running router behind its back."""

import contextlib

from forwarding.dataplane import Kind
from forwarding.dataplane.bpf.maps import layout
from forwarding.dataplane.bpf.maps.columns import Columns
from forwarding.dataplane.bpf.maps.reader import Reader
from forwarding.dataplane.bpf.programs import outdate_decisions_on_write, running_maps
from forwarding.dataplane.bpf.tc import Filters
from forwarding.dataplane.journal import Journal
from forwarding.netlink.socket import Netlink
from ipc.fec_table import ABSENT


@contextlib.contextmanager
def bpf_maps(node):
    with node.entered(), Netlink() as netlink:
        maps = running_maps(Filters(netlink, Journal(node.directory / "elsewhere")))
    outdate_decisions_on_write(maps)
    try:
        yield maps
    finally:
        for each in maps.values():
            each.close()


def installed(node, kind):
    """The Action of each label or FEC, as Dataplane.lookup gives it."""
    with bpf_maps(node) as maps:
        return dict(Reader(maps).read(kind))


@contextlib.contextmanager
def entry_removed(node, kind, key):
    with bpf_maps(node) as maps:
        row = Reader(maps).row(kind, key)
        assert row is not None, f"{node.name} has no entry for {key}"

        def point_to(row):
            if kind == Kind.LABEL:
                Columns(maps["pages"])[layout.ROW_OF_LABEL].write([key], [row])
            else:
                maps["prefixes"].set(layout.prefix_key(key), layout.pack_prefixes(layout.prefix_key(key), [row]))

        point_to(ABSENT)
        try:
            yield
        finally:
            point_to(row)
