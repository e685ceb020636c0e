"""The data plane of the kernel's own MPLS: AF_MPLS routes, and IP routes with MPLS encapsulation."""

import asyncio
import contextlib
import errno
import functools
import pathlib
import socket
from collections.abc import Callable, Iterator, Sequence
from itertools import compress, repeat
from operator import add

import msgspec

from forwarding.api import FIRST_LABEL, Feature, RouteOptions
from forwarding.api.inspection import Flow
from forwarding.dataplane import Action, Counters, Dataplane, DataplaneError, Group, Interface, Kind, Path, routes
from forwarding.dataplane.bpf import leftovers as leftovers_of_bpf
from forwarding.dataplane.bpf.circuit_programs import Beside
from forwarding.dataplane.bpf.circuits import BpfCircuits
from forwarding.dataplane.bpf.maps.layout import ETH_ALEN
from forwarding.dataplane.bpf.tc import Filters
from forwarding.dataplane.journal import Journal, lock_namespace
from forwarding.dataplane.kernel import early_end, leftovers, metrics, path_hash, sysctls, weights
from forwarding.dataplane.kernel.carrier import CarrierSettings
from forwarding.dataplane.kernel.companion import WITHOUT_COMPANION, Companion
from forwarding.dataplane.kernel.groups import KernelGroups
from forwarding.dataplane.kernel.slow_path import SlowPath
from forwarding.dataplane.route_table import RouteTable, loss_problem
from forwarding.netlink import constants as c
from forwarding.netlink.socket import Netlink, NetlinkError, split
from ipc import fec
from ipc.fec_table import FecIndex

_SMALLEST_TABLE, _LARGEST_TABLE = 1 << 10, (1 << 20) - 1
_IMPOSSIBLE_IFINDEX = 0x7FFF_FFFF
_POP_AND_LOOK_UP = (Path(c.LOOPBACK_IFINDEX, b""),)  # what is sent to the loopback interface is received again
_UNSUPPORTED = frozenset(Feature) - {Feature.COUNTERS}


class KernelDataplane(Dataplane):
    """Forwards with label routes, and with IP routes in our own table. Opening it adopts any that are there.

    The routes are complete by themselves. Wherever the companion runs, it sees each packet first.
    """

    name = "kernel"
    follows_labels_slowly = True
    unsupported = _UNSUPPORTED
    last_in_label = _LARGEST_TABLE - 1

    def __init__(self, journal: Journal, index: FecIndex | None = None) -> None:
        self._journal = journal
        self._inputs: dict[int, Interface] = {}  # the links that should accept labelled packets
        self._propagate_ttl = True
        self._table_size = 0  # that we need; 0 while we use no label, and leave the host's settings alone
        self._groups = KernelGroups(index, self._write)
        with contextlib.ExitStack() as resources:
            resources.enter_context(lock_namespace())
            self._netlink = resources.enter_context(Netlink())
            self._routes = resources.enter_context(contextlib.closing(RouteTable(self._netlink)))
            self._check_modules()
            self._sysctls = sysctls.MplsSysctls(journal)
            self._carrier = resources.enter_context(contextlib.closing(CarrierSettings()))
            try:
                self._slow_path = resources.enter_context(contextlib.closing(SlowPath()))
            except PermissionError as error:
                raise DataplaneError("packet sockets may not be opened: that needs CAP_NET_RAW") from error
            # By label: whether its route is ours, and so ours to replace.
            self._is_ours = bytearray(1 << routes.LABEL_BITS)
            for label, _ in self._label_routes():
                self._is_ours[label] = True
            self._without_metric = metrics.lacking(self._routes.read([c.AF_INET]))
            self.adopted = journal.plane is not None or any(self._is_ours)
            journal.begin_replacing(self.name)
            self._routes.add_lsp_ping_blackhole()
            self._filters = Filters(self._netlink, journal)
            self._filters.holds = bool(journal.replaced)
            self._loopback = early_end.LoopbackFilter(self._netlink, journal)
            self._companion, self._why_no_companion = self._open_companion(index)
            if self._companion:
                resources.callback(self._companion.close)
            else:
                self.unsupported |= {Feature.COUNTERS}
                if any(self._is_ours):
                    self._loopback.ensure()
            self.is_waiting, maps = self._filters.holds, self._companion.maps if self._companion else {}
            circuits = BpfCircuits(journal.state_dir, Beside(self.name, maps, has_veth_and_neighbors=False))
            self.circuits = self._circuits = resources.enter_context(contextlib.closing(circuits))
            self._resources = resources.pop_all()

    def _open_companion(self, index: FecIndex | None) -> tuple[Companion | None, str]:
        """The companion, or else why there is none."""
        try:
            return Companion(self._filters, index, may_adopt=not self._journal.replaced), ""
        except DataplaneError as error:
            if not self._journal.replaced:
                self._detach_all()  # an earlier one would go on popping labels that have passed to other LSPs
            return None, str(error)

    async def take_over(self) -> None:
        self.is_waiting = False
        self._filters.release()
        needs_veth = self._circuits.take_over()
        if self._journal.replaced:
            if not self._companion:
                self._filters.detach_all()
            leftovers_of_bpf.remove(self._netlink, self._journal, self._routes, keep_veth=needs_veth)
            self._journal.end_replacing()

    def _detach_all(self) -> None:
        self._loopback.detach(c.LOOPBACK_IFINDEX)  # first, or its qdisc would seem to be in use by others
        self._filters.detach_all()

    def _check_modules(self) -> None:
        """Load the kernel's MPLS modules if need be. Raises DataplaneError if we cannot use them."""
        if not sysctls.DIRECTORY.exists():
            with contextlib.suppress(OSError):  # there are no such sockets, but asking for one loads the module
                socket.socket(c.AF_MPLS, socket.SOCK_RAW).close()
        if not sysctls.DIRECTORY.exists():
            raise DataplaneError("this kernel has no MPLS routing (the module mpls_router)")
        # The encapsulation is checked, and its module loaded, before the interface, which cannot exist.
        probe = routes.encode(Kind.PREFIX, fec.parse("192.0.2.0/32"), [Path(_IMPOSSIBLE_IFINDEX, b"", (FIRST_LABEL,))])
        try:
            self._netlink.request(c.RTM_NEWROUTE, c.NLM_F_CREATE | c.NLM_F_EXCL, probe)
        except NetlinkError as error:
            if error.errno == errno.EOPNOTSUPP:
                raise DataplaneError("this kernel cannot impose labels (the module mpls_iptunnel)") from error
            if error.errno == errno.EPERM:
                raise DataplaneError("routes may not be changed: that needs CAP_NET_ADMIN") from error

    def _prepare_for(self, label: int = FIRST_LABEL) -> None:
        """Make the host's settings fit this label. The label table is an array that would take 8 MB for all labels."""
        if label >= self._table_size:
            size, found = min(max(1 << label.bit_length(), _SMALLEST_TABLE), _LARGEST_TABLE), sysctls.table_size()
            self._apply_settings(min(size, found) if label < found else size)

    def _apply_settings(self, table_size: int) -> None:
        if sysctls.table_size() < table_size:
            self._sysctls.set(sysctls.TABLE_SIZE, table_size)  # which also brings the routes for explicit null
        self._sysctls.set(sysctls.TTL_PROPAGATE, int(self._propagate_ttl))
        sysctls.set_input(c.LOOPBACK_IFINDEX, True)  # for the slow path, and pops without the companion
        self._table_size = table_size

    def set_ttl_propagate(self, propagate: bool) -> None:
        self._propagate_ttl = propagate
        if self._table_size:
            self._sysctls.set(sysctls.TTL_PROPAGATE, int(propagate))
        if self._companion:
            self._companion.set_ttl_propagate(propagate)

    def set_interface(self, interface: Interface) -> None:
        ifindex, companion = interface.ifindex, self._companion
        if ifindex == c.LOOPBACK_IFINDEX:
            return
        if companion:
            companion.set_interface(interface)
        self._describe_to_slow_path(interface)
        if interface.mpls_input:
            self._prepare_for()
            self._inputs[ifindex] = interface
        else:
            self._inputs.pop(ifindex, None)
        sysctls.set_input(ifindex, interface.mpls_input)

    def _describe_to_slow_path(self, interface: Interface) -> None:
        """Have a link's packets dealt with by other means if the companion does not see them."""
        has_companion = self._has_companion(interface.ifindex)
        self._slow_path.set_interface(interface, has_companion)
        if interface.mpls_input and not (has_companion and len(interface.mac) == ETH_ALEN):  # it skips InfiniBand
            self._loopback.ensure()

    def _has_companion(self, ifindex: int) -> bool:
        return self._companion is not None and self._companion.runs_on(ifindex)

    def remove_interface(self, ifindex: int) -> None:
        self._inputs.pop(ifindex, None)
        self._slow_path.remove_interface(ifindex)
        self._carrier.remove_interface(ifindex)
        sysctls.set_input(ifindex, False)
        if self._companion:
            self._companion.remove_interface(ifindex)

    def install(self, kind: Kind, keys: Sequence[int], group: Group, fecs: Sequence[int] = ()) -> dict[int, str]:
        if reason := self.refusal(group):
            self.remove(kind, keys)
            return dict.fromkeys(keys, reason)
        return self._groups.install(kind, keys, group, fecs, self._peer_labels)

    def update(self, group: Group) -> None:
        if reason := self.refusal(group):
            raise DataplaneError(reason)
        self._groups.update(group)

    def reinstall(self, ifindexes: set[int]) -> None:
        self._groups.reinstall(ifindexes)

    async def run(self) -> None:
        await self._groups.run(self.on_failure)

    def _write(
        self, kind: Kind, keys: Sequence[int], action: Action, fecs: Sequence[int], labels: Sequence[Sequence[int]]
    ) -> dict[int, str]:
        try:
            if kind == Kind.LABEL or action.paths:
                self._prepare_for(max(keys, default=FIRST_LABEL) if kind == Kind.LABEL else FIRST_LABEL)
            failed = self._write_routes(kind, keys, action, labels)
        except DataplaneError as error:
            failed = dict.fromkeys(keys, str(error))
        if failed:
            written = [key not in failed for key in keys]
            keys, fecs, *labels = (list(compress(column, written)) for column in (keys, fecs, *labels))
        if kind == Kind.LABEL and keys:
            self._slow_path.set_paths(keys, *weights.for_label_route(action.paths, labels))
        if self._companion and keys:
            failed |= self._companion.write(kind, keys, action, fecs, labels)
        if failed:
            self.remove(kind, list(failed))
        return failed

    def _write_routes(
        self, kind: Kind, keys: Sequence[int], action: Action, labels: Sequence[Sequence[int]]
    ) -> dict[int, str]:
        if kind == Kind.LABEL:
            pop = (early_end.PATH,) if action.ends_early else _POP_AND_LOOK_UP
            paths, columns = weights.for_label_route(action.paths or pop, labels)
            return self._replace_labels(keys, _encode_routes(kind, keys, paths, columns))
        if not action.paths:  # the rules of RouteTable already let longer routes win
            self._remove_routes(keys)
            return {}
        for family in {routes.family(kind, key) for key in keys}:
            self._carrier.add_route(family, {path.ifindex for path in action.paths})
        messages = _encode_routes(kind, keys, weights.for_ip_route(action.paths), labels, action.route_options)
        failed = self._routes.replace(keys, map(add, messages, map(metrics.attribute, keys)))
        if self._remove_routes_without_metric(keys):  # if one had gone with its link, that hit the new route
            return self._write_routes(kind, keys, action, labels)
        return failed

    def _remove_routes_without_metric(self, fecs: Sequence[int]) -> bool:
        """Return whether there were any. A request that names no metric removes the route with the lowest."""
        found = self._without_metric.intersection(fecs)
        self._without_metric -= found
        self._routes.remove(found)
        return bool(found)

    def _remove_routes(self, fecs: Sequence[int]) -> None:
        self._remove_routes_without_metric(fecs)
        self._routes.remove(fecs)

    def _replace_labels(self, labels: Sequence[int], messages: Iterator[bytes]) -> dict[int, str]:
        """Write a route for each label, unless another program had it first, and return why for each that failed."""
        flags = (c.NLM_F_CREATE | (c.NLM_F_REPLACE if self._is_ours[label] else c.NLM_F_EXCL) for label in labels)
        errors = self._netlink.batch(zip(repeat(c.RTM_NEWROUTE), flags, messages))
        for at, label in enumerate(labels):
            self._is_ours[label] |= at not in errors
        return {
            labels[at]: "another program has a route for this label"
            if error.errno == errno.EEXIST
            else f"the kernel refused the route: {error.strerror}"
            for at, error in errors.items()
        }

    def remove(self, kind: Kind, keys: Sequence[int]) -> None:
        if self._companion:
            self._companion.remove(kind, keys)
        if kind == Kind.PREFIX:
            self._groups.remove_prefixes(keys)
            self._remove_routes(keys)
            return
        self._slow_path.remove_labels(keys)
        self._netlink.batch((c.RTM_DELROUTE, 0, routes.identify(kind, label)) for label in keys if self._is_ours[label])
        for label in keys:
            self._is_ours[label] = False

    def sweep(self, kind: Kind, wanted: Callable[[int], bool]) -> int:
        removed = super().sweep(kind, wanted)
        if kind == Kind.PREFIX:
            self._routes.remove_rivals(self._groups.has_prefix)
        if self._companion:
            self._companion.sweep(kind, wanted)
        return removed

    def _label_routes(self) -> Iterator[tuple[int, bytes]]:
        """The label and the message of each label route of ours."""
        for body in self._netlink.dump(c.RTM_GETROUTE, leftovers.DUMP_LABELS):
            if routes.is_ours(body):
                yield routes.decode_key(body)[0], body

    def _find_label(self, label: int) -> bytes | None:
        """The message of a label's route. A request for it would show only one path, so this searches a dump."""
        pattern = routes.destination(Kind.LABEL, label)
        for data in self._netlink.dump_datagrams(c.RTM_GETROUTE, leftovers.DUMP_LABELS):
            if pattern in data:
                for _, _, _, body in split(data):
                    if pattern in body and routes.decode_key(body)[0] == label:
                        return body
        return None

    def lookup(self, kind: Kind, key: int) -> Action | None:
        body = self._find_label(key) if kind == Kind.LABEL else self._routes.find(key)
        return None if body is None else _decode_action(body)

    def keys(self, kind: Kind) -> list[int]:
        return [key for key, *_ in (self._label_routes() if kind == Kind.LABEL else self._routes.read())]

    def counters(self, kind: Kind, keys: Sequence[int] | None = None) -> dict[int, Counters]:
        return self._companion.counters.read(kind, keys) if self._companion else {}

    def clear_counters(self, kind: Kind, keys: Sequence[int]) -> None:
        if self._companion:
            self._companion.counters.clear(kind, keys)

    def drops(self) -> dict[str, int]:
        return self._companion.drops() if self._companion else {}

    def branches(self, flows: Sequence[Flow]) -> list[Path | None]:
        find = functools.cache(self._find_label)

        def path_taken(flow: Flow) -> Path | None:
            body = find(flow.labels[0]) if flow.labels else None
            paths = [path for path, up in routes.decode_paths(body) if up] if body else []
            if not paths:
                return None
            if paths[0].ifindex == c.LOOPBACK_IFINDEX:
                rest = msgspec.structs.replace(flow, labels=flow.labels[1:])
                return None if paths[0] == early_end.PATH else path_taken(rest)
            return paths[path_hash.flow_hash(flow) % len(paths)]

        return [path_taken(flow) for flow in flows]

    def problems(self) -> list[str]:
        self._routes.changes.collect()
        problems = [*map(sysctls.input_problem, sorted(self._inputs)), self._routes.problem(), self._table_problem()]
        problems += [loss_problem(*map(self._lost, Kind)), *self._carrier.problems()]
        if not all(map(self._has_companion, self._inputs)):
            problems.append(self._loopback.problem())
        missing = (
            self._companion.problems() if self._companion else [f"{self._why_no_companion}. So {WITHOUT_COMPANION}"]
        )
        problems += missing
        ipv4 = pathlib.Path("/proc/sys/net/ipv4/conf")
        if missing and max(sysctls.read(ipv4 / name / "rp_filter") for name in ("all", "lo")) == "1":
            problems.append(
                "rp_filter is strict on lo: it drops IPv4 that ends its LSP here with a label or explicit null"
            )
        return list(filter(None, problems))

    def needs_repair(self) -> bool:
        return self._companion is not None and self._companion.was_detached()

    def _table_problem(self) -> str:
        if sysctls.table_size() >= self._table_size:
            return ""
        return f"net.mpls.{sysctls.TABLE_SIZE} was lowered, which removed the routes of the labels beyond it"

    def _labels_from(self, first: int = 0) -> list[int]:
        return list(compress(range(first, self._table_size), self._is_ours[first : self._table_size]))

    def _lost(self, kind: Kind) -> set[int]:
        """The keys whose routes another program has changed."""
        if kind == Kind.LABEL:
            return self._routes.changes.hit(kind, self._is_ours.__getitem__, self._labels_from)
        return self._routes.changes.hit(kind, self._groups.has_prefix, self._groups.prefixes)

    async def watch(self, on_change: Callable[[], None]) -> None:
        async with asyncio.TaskGroup() as tasks:
            for source in (self._routes.changes, self._carrier):
                tasks.create_task(source.watch(on_change))

    def repair(self) -> None:
        self._routes.repair()
        self._carrier.repair()
        lost = {kind: self._lost(kind) for kind in Kind}
        self._routes.changes.clear()
        with contextlib.suppress(DataplaneError):  # `problems` goes on saying what is wrong
            if self._table_size:
                beyond = self._labels_from(sysctls.table_size())
                self._apply_settings(self._table_size)
                lost[Kind.LABEL].update(beyond)
            for ifindex in self._inputs:
                sysctls.set_input(ifindex, True)
        if self._companion:
            self._companion.repair()
            for ifindex in sysctls.links_with_input() - self._inputs.keys() if self._table_size else ():
                self._companion.guard(ifindex)
        for interface in self._inputs.values():
            self._describe_to_slow_path(interface)
        if lost[Kind.PREFIX]:
            self._routes.remove_rivals(lost[Kind.PREFIX].__contains__)
        for kind, keys in lost.items():
            if keys:
                self.on_lost(kind, list(keys))

    def obstacle(self, kind: Kind, ifindex: int, steer: bool = False) -> str:
        return sysctls.input_problem(ifindex) if kind == Kind.LABEL else self._routes.problem()

    def close(self, *, keep_forwarding: bool = False) -> None:
        with self._resources:
            if keep_forwarding:
                return
            self._routes.clear()
            self._detach_all()
            list(leftovers.remove(self._netlink, self._journal))
            if self._journal.replaced:
                leftovers_of_bpf.remove(self._netlink, self._journal, self._routes, keep_veth=False)
            self._journal.end()


def _decode_action(body: bytes) -> Action:
    paths = weights.merge_repeats([path for path, _ in routes.decode_paths(body)])
    return Action(ends_early=paths[0] == early_end.PATH) if paths[0].ifindex == c.LOOPBACK_IFINDEX else Action(paths)


def _encode_routes(
    kind: Kind,
    keys: Sequence[int],
    paths: Sequence[Path],
    labels: Sequence[Sequence[int]],
    options: RouteOptions | None = None,
) -> Iterator[bytes]:
    top_labels = zip(*labels, strict=True) if labels else repeat(())
    return (routes.encode(kind, key, paths, tops, options=options) for key, tops in zip(keys, top_labels, strict=False))
