"""Reads and changes the bpf data plane of a running router behind its back."""

import contextlib

from forwarding.dataplane import Kind
from forwarding.dataplane.bpf import layout
from forwarding.dataplane.bpf.groups import Groups
from forwarding.dataplane.bpf.programs import running_maps
from forwarding.dataplane.bpf.tc import Filters
from forwarding.dataplane.journal import Journal
from forwarding.netlink.socket import Netlink

_MAPS = {Kind.LABEL: "labels", Kind.PREFIX: "prefixes"}


@contextlib.contextmanager
def bpf_maps(node):
    with node.entered(), Netlink() as netlink:
        maps = running_maps(Filters(netlink, Journal(node.directory / "elsewhere")))
    try:
        yield maps
    finally:
        for each in maps.values():
            each.close()


def installed(node, kind):
    """The Action of each label or FEC, as Dataplane.read gives it."""
    with bpf_maps(node) as maps:
        entries = list(maps[_MAPS[kind]].items())
        groups = Groups(maps["groups"], ()).read_all()
    return {layout.unpack_key(key)[1]: layout.entry_action(groups[layout.entry_group(e)], e) for key, e in entries}


@contextlib.contextmanager
def _restored(node, kind, key):
    with bpf_maps(node) as maps:
        entries, packed = maps[_MAPS[kind]], layout.entry_key(kind, key)
        entry = entries.get(packed)
        assert entry, f"{node.name} has no entry for {key}"
        try:
            yield entries, packed, entry
        finally:
            entries.set(packed, entry)


@contextlib.contextmanager
def entry_removed(node, kind, key):
    with _restored(node, kind, key) as (entries, packed, _):
        entries.discard(packed)
        yield


@contextlib.contextmanager
def label_changed(node, kind, key, label, path=0):
    """One path sends another top label; 3 stands for none."""
    with _restored(node, kind, key) as (entries, packed, entry):
        at = 4 + 4 * path
        entries.set(packed, entry[:at] + layout.U32.pack(label) + entry[at + 4 :])
        yield
