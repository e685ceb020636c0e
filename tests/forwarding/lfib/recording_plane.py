"""Data planes that only record, and refuse what a test tells them to."""

import asyncio

from msgspec.structs import replace

from forwarding.dataplane import Action, Dataplane, Group, Kind, Path
from forwarding.dataplane.circuits import Circuits
from forwarding.dataplane.kernel.groups import KernelGroups
from ipc.fec_table import ABSENT


class RecordingCircuits(Circuits):
    def __init__(self):
        self.entries = {}

    def install(self, ifindex, entry):
        self.entries[ifindex] = entry
        return ""

    def remove(self, ifindex):
        self.entries.pop(ifindex, None)

    def attach(self, ifindex):
        return ""

    def traffic(self):
        return {}

    def problems(self):
        return []

    async def run(self):
        await asyncio.Event().wait()

    def _nothing(self, *_, **_options):
        return False

    load = repair = set_core = unload = set_neighbor = expire_at = _nothing

    def detach_unused(self):
        return iter(())


class RecordingPlane(Dataplane):
    """As on bpf, an entry only leads to its group, and follows that and its peers' labels at once."""

    name = "recording"

    def __init__(self):
        self.interfaces, self.neighbors, self.circuits = {}, {}, RecordingCircuits()
        self.refuses, self.writes = set(), 0
        self.interface_error = self.neighbor_error = self.update_error = self.kept = None
        self._members, self._named = {}, {}

    @property
    def entries(self):
        """The action of each label and prefix, with whole stacks."""
        return {
            key: self._action(self._named.get(group.name, group), fec) for key, (group, fec) in self._members.items()
        }

    def _action(self, group, fec):
        action = group.action
        tops = [(self._peer_labels[peer].get(fec),) for peer in group.peers] or [()] * len(action.paths)
        labelled = ((path, top) for path, top in zip(action.paths, tops, strict=True) if top != (ABSENT,))
        paths = tuple(Path(path.ifindex, path.address, top + path.labels, path.weight) for path, top in labelled)
        ends_early = action.ends_early and not paths
        return Action(paths, action.incoming_ifindex, action.steer, ends_early, route_options=action.route_options)

    def install(self, kind, keys, group, fecs=()):
        if group.name is not None:
            self._named[group.name] = group
        self._members |= {(kind, key): (group, fec) for key, fec in zip(keys, fecs or keys, strict=True)}
        self.writes += len(keys)
        failed = [key for key in keys if (kind, key) in self.refuses]
        self.remove(kind, failed)
        return dict.fromkeys(failed, "the table is full")

    def update(self, group):
        if self.update_error and group.action.paths:
            raise self.update_error
        if group.name in self._named:
            self._named[group.name] = group

    def remove(self, kind, keys):
        for key in keys:
            self._members.pop((kind, key), None)

    def lookup(self, kind, key):
        return self.entries.get((kind, key))

    def keys(self, kind):
        return [key for of, key in self._members if of == kind]

    def set_interface(self, interface):
        if self.interface_error and interface.mpls_input:
            raise self.interface_error
        self.interfaces[interface.name] = interface

    def set_neighbor(self, ifindex, address, mac):
        if self.neighbor_error and mac:
            raise self.neighbor_error
        self.neighbors[ifindex, address] = mac

    def close(self, *, keep_forwarding=False):
        self.kept = keep_forwarding

    def _nothing(self, _):
        pass

    set_ttl_propagate = remove_interface = branches = _nothing


class RoutesPlane(RecordingPlane):
    """As on the kernel data plane, and by its code, each entry has a route of its own."""

    def __init__(self):
        super().__init__()
        self._groups = KernelGroups(None, self._write)
        self.update, self.reinstall = self._groups.update, self._groups.reinstall

    def install(self, kind, keys, group, fecs=()):
        return self._groups.install(kind, keys, group, fecs, self._peer_labels)

    def _write(self, kind, keys, action, _fecs, labels):
        failed = {}
        for at, key in enumerate(keys):
            tops = [(column[at],) for column in labels] or [()] * len(action.paths)
            paths = (replace(path, labels=top + path.labels) for path, top in zip(action.paths, tops, strict=True))
            failed |= super().install(kind, [key], Group(replace(action, paths=tuple(paths))))
        return failed

    def remove(self, kind, keys):
        super().remove(kind, keys)
        if kind == Kind.PREFIX:
            self._groups.remove_prefixes(keys)

    async def run(self):
        await self._groups.run(self.on_failure)
