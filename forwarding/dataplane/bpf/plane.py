"""The bpf data plane: puts its parts together behind the `Dataplane` interface."""

import asyncio
import contextlib
import os
from collections.abc import Callable, Iterable, Iterator, Sequence

from forwarding import api
from forwarding.api.inspection import Flow
from forwarding.dataplane import OWN_LINKS, Action, Counters, Dataplane, DataplaneError, Group, Interface, Kind, Path
from forwarding.dataplane.bpf.circuit_programs import Beside
from forwarding.dataplane.bpf.circuits import BpfCircuits
from forwarding.dataplane.bpf.links import Links
from forwarding.dataplane.bpf.maps import layout
from forwarding.dataplane.bpf.maps.counters import CounterMap
from forwarding.dataplane.bpf.maps.entries import Entries
from forwarding.dataplane.bpf.maps.neighbors import NeighborMap
from forwarding.dataplane.bpf.maps.reader import Reader
from forwarding.dataplane.bpf.programs import Programs
from forwarding.dataplane.bpf.punts import Punts
from forwarding.dataplane.bpf.push import PushFilter
from forwarding.dataplane.bpf.steering import SteeringRoutes, remove_nexthop_objects
from forwarding.dataplane.bpf.tc import EGRESS, INGRESS, Filters
from forwarding.dataplane.bpf.veth import VethPair, find_ends
from forwarding.dataplane.journal import Journal, lock_namespace
from forwarding.dataplane.kernel import leftovers, sysctls
from forwarding.dataplane.route_table import RouteTable, loss_problem
from forwarding.netlink.socket import Netlink
from ipc.fec_table import Column, FecIndex, FecTable


class BpfDataplane(Dataplane):
    """Forwards with the programs of mpls.c. Opening it loads them, and adopts the maps of any that already run."""

    name = "bpf"
    needs_neighbors = True
    max_paths = layout.MAX_PATHS
    max_labels = layout.MAX_LABELS

    def __init__(self, journal: Journal, index: FecIndex | None = None) -> None:
        self._journal = journal
        with contextlib.ExitStack() as resources:
            resources.enter_context(lock_namespace())
            netlink = self._netlink = resources.enter_context(Netlink())
            filters = self._filters = Filters(netlink, journal)
            self._veth = VethPair(netlink)
            self._routes = resources.enter_context(contextlib.closing(RouteTable(netlink)))
            self._programs = resources.enter_context(contextlib.closing(Programs(filters)))
            self.adopted, maps = self._programs.adopted, self._programs.maps
            (self.adopted_deadline_ns,) = layout.U64.unpack(maps["deadline"].get(layout.ONLY_KEY) or b"")
            self._links, self._neighbors = Links(self._programs, filters), NeighborMap(maps["neighbours"])
            self._entries, self._counters = Entries(maps, index), CounterMap(maps)
            try:
                self._start()
                self._punts = Punts(maps["punted_at"], maps["process_socket"])
                resources.callback(self._punts.close)
            except OSError as error:
                if not (self.adopted or self.is_waiting):
                    with contextlib.suppress(OSError):
                        self._remove_from_host()
                raise DataplaneError(f"cannot set up the veth pair {OWN_LINKS[0]}: {error.strerror}") from error
            circuits = BpfCircuits(journal.state_dir, Beside(self.name, maps, has_veth_and_neighbors=True))
            self.circuits = self._circuits = resources.enter_context(contextlib.closing(circuits))
            self._resources = resources.pop_all()

    def _start(self) -> None:
        """Set up the veth pair with its programs, and take over the links of an earlier process."""
        is_left = bool(find_ends() or self._journal.plane == "kernel" or self._journal.replaced)
        self.is_waiting = self._filters.holds = is_left and not self.adopted
        if not self.is_waiting:
            self._journal.begin_replacing(self.name)
        ends = self._ends = self._veth.set_up()
        _, uniform, self._seed, *_ = layout.SETTINGS.unpack(self._programs.maps["settings"].get(layout.ONLY_KEY) or b"")
        if not self.adopted:
            uniform, self._seed = True, int.from_bytes(os.urandom(4))
        self._uniform, self._push = bool(uniform), PushFilter(self._netlink, self._journal, ends.gso_path)
        self._veth_programs = {
            (ends.slow_path, INGRESS): "lsrd_gso_path",  # each path ends where the other begins
            (ends.gso_path, INGRESS): "lsrd_slow_path",
            (ends.slow_path, EGRESS): "lsrd_egress",  # for the steering routes that lead there
            (ends.gso_path, EGRESS): "lsrd_push",
        }
        self._attach_to_veth()
        self._journal.begin_replacing(self.name)  # only now if we wait, so that a failure leaves the old one in charge
        self._routes.add_lsp_ping_blackhole()
        self._steering = SteeringRoutes(self._routes, self._netlink, ends.slow_path)
        self._steering.holds = self.is_waiting
        if self.adopted or self.is_waiting:
            self._links.adopt()

    async def take_over(self) -> None:
        if self.is_waiting:
            self.is_waiting = False
            self._filters.release()
            self._attach_to_veth()
            failed = self._steering.release()
            self.remove(Kind.PREFIX, failed)
            self.on_failure(failed)
        self._circuits.take_over()
        for _ in self._remove_predecessor():
            await asyncio.sleep(0)

    def _remove_predecessor(self) -> Iterator[None]:
        """Remove, step by step, the routes that no entry has asked for, and all that `kernel` has left."""
        yield from self._steering.remove_unclaimed()
        if self._journal.replaced:
            yield from leftovers.remove(self._netlink, self._journal)
            if not self._steering.fecs():
                self._routes.remove_rules()
            self._journal.end_replacing()
            self._write_settings()

    def _attach_to_veth(self) -> None:
        self._write_settings()
        for hook, name in self._veth_programs.items():
            self._programs.attach(*hook, name)
        if not self.is_waiting:
            self._push.ensure()
        self._write_settings()

    def _veth_problem(self) -> str:
        has_programs = all(self._filters.runs_program(*hook) for hook in self._veth_programs)
        if (problem := self._veth.problem()) or (has_programs and not self._push.is_missing()):
            return problem
        return f"the tc filters of lsrd on the veth pair {OWN_LINKS[0]} were removed, so no labels are imposed"

    def set_ttl_propagate(self, propagate: bool) -> None:
        self._uniform = propagate
        self._write_settings()

    def expire_at(self, deadline_ns: int) -> None:
        self._programs.maps["deadline"].set(layout.ONLY_KEY, layout.U64.pack(deadline_ns))
        super().expire_at(deadline_ns)

    def _write_settings(self) -> None:
        of_kernel = _kernel_has_labels(), self._push.works
        settings = layout.SETTINGS.pack(layout.LAYOUT, self._uniform, self._seed, *self._ends, *of_kernel)
        self._programs.maps["settings"].set(layout.ONLY_KEY, settings)

    async def watch(self, on_change: Callable[[], None]) -> None:
        await self._routes.changes.watch(on_change)

    def repair(self) -> None:
        self._write_settings()
        self._links.repair()
        self._routes.repair()
        lost = self._steering.lost()
        self._routes.changes.clear()
        if self._veth_problem():
            lost |= set(self._steering.fecs())  # the kernel has dropped those that lead there
            with contextlib.suppress(OSError, DataplaneError):  # `problems` goes on saying what is wrong
                self._veth.repair()
                self._attach_to_veth()
                self._punts.listen()
        if lost:
            self._steering.make_way(lost)
            self.on_lost(Kind.PREFIX, list(lost))

    def why_unusable(self, link: api.Interface) -> str:
        is_known = layout.has_known_framing(link)
        return super().why_unusable(link) or ("" if is_known else "it is neither Ethernet nor point-to-point")

    def set_interface(self, interface: Interface) -> None:
        self._links.update(interface)

    def remove_interface(self, ifindex: int) -> None:
        self._links.remove(ifindex)

    def set_neighbor(self, ifindex: int, address: bytes, mac: bytes | None) -> None:
        self._neighbors.update(ifindex, address, mac)
        if mac is None:
            self._steering.distrust_groups()

    def follow_labels(self, labels: FecTable) -> None:
        """The maps have every peer's labels, so that a group can move to any peer in one write."""
        super().follow_labels(labels)
        labels.watch(self._labels_changed)

    def _labels_changed(self, column: Column, fecs: Sequence[int], _old: Sequence[int], new: Sequence[int]) -> None:
        if column.name != api.LOCAL:
            try:
                self._entries.set_labels(column.name, fecs, new)
            except DataplaneError:
                self.on_failure(fecs)

    def update(self, group: Group) -> None:
        if group.name in self._entries.groups:
            self._prepare(group)
            self._entries.set_group(group)

    def _prepare(self, group: Group) -> None:
        """Get the links ready for a group. Raises DataplaneError if its action cannot be performed."""
        if reason := self.refusal(group):
            raise DataplaneError(reason)
        self._links.prepare(group.action)

    def install(self, kind: Kind, keys: Sequence[int], group: Group, fecs: Sequence[int] = ()) -> dict[int, str]:
        action = group.action
        try:
            self._prepare(group)
            incoming_name = self._links.require(action.incoming_ifindex).name if action.incoming_ifindex else ""
            if group.peers and (new := self._entries.add_rows(fecs)):
                for column in self._peer_labels.columns():
                    if column.name != api.LOCAL:
                        self._entries.set_labels(column.name, new, column.get_many(new))
            failed = self._entries.write(kind, keys, group, fecs)
        except DataplaneError as error:
            self.remove(kind, keys)
            return dict.fromkeys(keys, str(error))
        if kind == Kind.PREFIX and action.steer and action.paths:
            failed |= self._steering.replace(keys, action, incoming_name)
        elif kind == Kind.PREFIX:
            self._steering.remove(keys)
        if kind == Kind.PREFIX and not action.paths:
            self._punts.path_mtus.take_back(keys, self._netlink)
        if failed:
            self.remove(kind, list(failed))
        return failed

    def remove(self, kind: Kind, keys: Sequence[int]) -> None:
        if kind == Kind.PREFIX:
            self._steering.remove(keys)
            self._punts.path_mtus.take_back(keys, self._netlink)
        self._entries.remove(kind, keys)
        self._counters.clear(kind, keys, are_removed=True)

    def lookup(self, kind: Kind, key: int) -> Action | None:
        return Reader(self._programs.maps).lookup(kind, key)

    def keys(self, kind: Kind) -> Iterable[int]:
        return Reader(self._programs.maps).keys(kind)

    def branches(self, flows: Sequence[Flow]) -> list[Path | None]:
        return Reader(self._programs.maps).paths_taken(flows, self._seed)

    def sweep(self, kind: Kind, wanted: Callable[[int], bool]) -> int:
        removed = super().sweep(kind, wanted)
        if kind == Kind.PREFIX:
            self._steering.make_way(self._steering.fecs())
        self._entries.collect()
        actions = (group.action for group in self._entries.groups.by_id.values())
        self._neighbors.sweep(path for each in actions for path in (*each.paths, *each.standby, *each.other_hops))
        self._links.sweep()
        return removed

    def counters(self, kind: Kind, keys: Sequence[int] | None = None) -> dict[int, Counters]:
        return self._counters.read(kind, keys)

    def clear_counters(self, kind: Kind, keys: Sequence[int]) -> None:
        self._counters.clear(kind, keys)

    def drops(self) -> dict[str, int]:
        return self._programs.drops()

    def problems(self) -> list[str]:
        if problem := self._veth_problem():
            return [problem]
        problems = *self._links.problems(), *self._steering_problems(), self._veth.rps_problem, self._others_problem()
        return list(filter(None, problems))

    def _others_problem(self) -> str:
        """Say so if the kernel drops the labels that we leave to it."""
        if not (_kernel_has_labels() and leftovers.others_have_labels(self._netlink)):
            return ""
        closed = sorted(link.name for link in self._links.accepting() if sysctls.input_problem(link.ifindex))
        problem = f"another program has label routes, but net.mpls.conf.*.input is 0 for {', '.join(closed)}"
        return problem if closed else ""

    def _steering_problems(self) -> list[str]:
        self._routes.changes.collect()
        return list(filter(None, (self._routes.problem(), loss_problem(self._steering.lost()))))

    def obstacle(self, kind: Kind, ifindex: int, steer: bool = False) -> str:
        if kind == Kind.LABEL:
            return self._links.problem(ifindex, INGRESS)
        problem = self._veth_problem() or self._links.problem(ifindex, EGRESS)
        return problem or ("; ".join(self._steering_problems()) if steer else "")

    def close(self, *, keep_forwarding: bool = False) -> None:
        with self._resources:
            if not keep_forwarding:
                self._remove_from_host()

    def _remove_from_host(self) -> None:
        self._routes.clear()
        remove_nexthop_objects(self._netlink)
        if self._journal.replaced:
            list(leftovers.remove(self._netlink, self._journal))
        self._links.detach_all()
        self._veth.remove()
        self._journal.end()


def _kernel_has_labels() -> bool:
    """Whether the kernel's own MPLS has a label table, in which other programs may have routes."""
    try:
        with open("/proc/sys/net/mpls/platform_labels") as size:
            return int(size.read()) > 0
    except OSError:
        return False
