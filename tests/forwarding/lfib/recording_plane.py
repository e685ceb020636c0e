"""A data plane that only records, and refuses what a test tells it to."""

from forwarding.dataplane import Action, Path
from forwarding.dataplane.none import NoDataplane


class RecordingPlane(NoDataplane):
    name, forwards = "recording", True

    def __init__(self):
        self.entries, self.interfaces, self.neighbors = {}, {}, {}
        self.refuses = set()
        self.interface_error = self.neighbor_error = self.kept = None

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

    def install(self, kind, keys, action, labels=()):
        for position, key in enumerate(keys):
            tops = [(column[position],) for column in labels] or [()] * len(action.paths)
            paths = (
                Path(p.ifindex, p.address, top + p.labels, p.weight) for p, top in zip(action.paths, tops, strict=True)
            )
            self.entries[kind, key] = Action(
                tuple(paths),
                action.incoming_ifindex,
                action.steer,
                action.ends_early and not action.paths,
                route_options=action.route_options,
            )
        failed = [key for key in keys if (kind, key) in self.refuses]
        self.remove(kind, failed)
        return dict.fromkeys(failed, "the table is full")

    def remove(self, kind, keys):
        for key in keys:
            self.entries.pop((kind, key), None)

    def lookup(self, kind, key):
        return self.entries.get((kind, key))

    def read(self, kind):
        return iter([(key, action) for (of, key), action in self.entries.items() if of == kind])
