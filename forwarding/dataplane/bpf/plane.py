"""The bpf data plane: loads the programs or adopts their maps, and keeps the maps filled."""

import contextlib
import errno
import functools
import os
import pathlib
import socket
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import repeat

from forwarding.dataplane import (
    IMPLICIT_NULL,
    OWN_LINKS,
    Action,
    Counters,
    Dataplane,
    DataplaneError,
    Flow,
    Interface,
    Kind,
    Path,
    routes,
)
from forwarding.dataplane.bpf import layout, libbpf
from forwarding.dataplane.bpf.groups import Groups
from forwarding.dataplane.bpf.hooks import EGRESS, INGRESS, Hooks
from forwarding.dataplane.journal import Journal, claim_namespace
from forwarding.dataplane.route_table import RouteTable, table_for
from forwarding.netlink.socket import Netlink, NetlinkError
from ipc import fec

OBJECT = pathlib.Path(__file__).with_name("mpls.o")

_ONLY = layout.U32.pack(0)
_LOOPBACK_IFINDEX = 1
_ALWAYS_POPPED, _ENTROPY_INDICATOR = (0, 1, 2), 7
_SLICE = 1 << 15  # entries packed at a time, which bounds the memory that a large batch takes
_FEW = 1024  # counters that are quicker to ask for one by one than to read all


def running_maps(hooks: Hooks) -> dict[str, libbpf.Map]:
    """The maps of the programs that are attached in this network namespace, if any are."""
    ends = hooks.segmenter()
    program = hooks.program_id(ends[1], INGRESS) if ends else 0
    return libbpf.maps_of_program(program) if program else {}


class BpfDataplane(Dataplane):
    name = "bpf"
    needs_neighbours = True
    max_paths = layout.MAX_PATHS
    max_labels = layout.MAX_LABELS

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._links: dict[int, Interface] = {}
        self._hooked: set[int] = set()
        self._neighbours: set[bytes] = set()
        with contextlib.ExitStack() as resources:
            resources.enter_context(claim_namespace())
            self._hooks = Hooks(resources.enter_context(Netlink()), journal)
            self._routes = resources.enter_context(contextlib.closing(RouteTable()))
            self._load()
            for descriptor in (*self._programs.values(), *(each.fd for each in self._maps.values())):
                resources.callback(os.close, descriptor)
            self._entries = {Kind.LABEL: self._maps["labels"], Kind.PREFIX: self._maps["prefixes"]}
            self._groups = Groups(self._maps["groups"], self._entries.values())
            try:
                self._start()
            except OSError as error:
                if not self.adopted:
                    with contextlib.suppress(OSError):
                        self._dismantle()
                raise DataplaneError(f"cannot make the veth pair {OWN_LINKS[0]}: {error.strerror}") from error
            self._resources = resources.pop_all()

    def _load(self) -> None:
        if not OBJECT.exists():
            raise DataplaneError(f"{OBJECT} is missing; install lsrd again to build it")
        found: dict[str, libbpf.Map] = {}
        try:
            found = running_maps(self._hooks)
            settings = found["settings"].get(_ONLY) if "settings" in found else None
            self.adopted = settings is not None and layout.U32.unpack_from(settings)[0] == layout.LAYOUT
            self._programs, self._maps = libbpf.load(OBJECT, found if self.adopted else {})
        except OSError as error:
            if error.errno == errno.EPERM:
                raise DataplaneError(
                    "BPF programs may not be loaded: that needs CAP_SYS_ADMIN and CAP_NET_ADMIN, "
                    "outside any user namespace"
                ) from error
            # The verifier refuses with EACCES, which would read like a lack of privileges.
            cause = "this kernel's verifier refuses them" if error.errno == errno.EACCES else error
            raise DataplaneError(f"cannot load the BPF programs: {cause}") from error
        finally:
            for each in found.values():
                each.close()

    def _start(self) -> None:
        if not self.adopted and self._hooks.segmenter():
            self._dismantle()
        self._journal.begin(self.name)
        self._slow_lane, self._fast_lane = self._hooks.make_segmenter()
        _, uniform, self._seed, *_ = layout.SETTINGS.unpack(self._maps["settings"].get(_ONLY) or b"")
        if not self.adopted:
            uniform, self._seed = True, int.from_bytes(os.urandom(4))
        self.set_ttl_propagate(bool(uniform))
        self._attach(self._slow_lane, INGRESS, "lsrd_fast_lane")  # each lane ends where the other begins
        self._attach(self._fast_lane, INGRESS, "lsrd_slow_lane")
        self._attach(self._slow_lane, EGRESS, "lsrd_egress")  # for the routes of _steer
        self._routes.discard_probes()
        self._steered = {key: table for key, table, _ in self._routes.read()}
        if self.adopted:
            for ifindex in self._with_our_filters():
                self._hook(ifindex)  # the programs of this release take over

    def _with_our_filters(self) -> list[int]:
        links = [ifindex for ifindex, name in socket.if_nameindex() if name not in OWN_LINKS]
        return [link for link in links if any(self._hooks.program_id(link, way) for way in (EGRESS, INGRESS))]

    def _attach(self, ifindex: int, direction: int, program: str) -> None:
        self._hooks.attach(ifindex, direction, program, self._programs[program])

    def _hook(self, ifindex: int) -> None:
        self._attach(ifindex, EGRESS, "lsrd_egress")
        self._attach(ifindex, INGRESS, "lsrd_ingress")
        self._hooked.add(ifindex)

    def _use(self, ifindex: int) -> None:
        """Make sure that the programs run on a link."""
        if ifindex in self._hooked:
            return
        link = self._links.get(ifindex)
        if link is None:
            raise DataplaneError(f"there is no interface with index {ifindex}")
        if len(link.mac) != 6 or ifindex == _LOOPBACK_IFINDEX:
            raise DataplaneError(f"the bpf data plane needs Ethernet framing, which {link.name} lacks")
        try:
            self._hook(ifindex)
        except (OSError, DataplaneError) as error:
            raise DataplaneError(f"cannot attach to {link.name}: {getattr(error, 'strerror', error)}") from error

    def set_ttl_propagate(self, propagate: bool) -> None:
        settings = layout.SETTINGS.pack(layout.LAYOUT, propagate, self._seed, self._slow_lane, self._fast_lane)
        self._maps["settings"].set(_ONLY, settings)

    def set_interface(self, interface: Interface) -> None:
        self._links[interface.ifindex] = interface
        try:
            self._maps["interfaces"].set(layout.U32.pack(interface.ifindex), layout.pack_interface(interface))
        except OSError as error:
            raise DataplaneError(f"cannot add {interface.name} to the BPF map: {error.strerror}") from error
        if interface.mpls_input and interface.ifindex != _LOOPBACK_IFINDEX:
            self._use(interface.ifindex)

    def remove_interface(self, ifindex: int) -> None:
        self._links.pop(ifindex, None)
        self._maps["interfaces"].discard(layout.U32.pack(ifindex))
        if ifindex in self._hooked:
            self._hooked.remove(ifindex)
            self._hooks.detach(ifindex)

    def set_neighbour(self, ifindex: int, address: bytes, mac: bytes | None) -> None:
        key = layout.next_hop_key(ifindex, address)
        if mac is None or len(mac) != 6:
            self._neighbours.discard(key)
            self._maps["neighbours"].discard(key)
            return
        try:
            self._maps["neighbours"].set(key, mac)
        except OSError as error:
            raise DataplaneError(f"cannot add a next hop to the BPF map: {error.strerror}") from error
        self._neighbours.add(key)

    def install(
        self, kind: Kind, keys: Sequence[int], action: Action, labels: Sequence[Sequence[int]] = ()
    ) -> dict[int, str]:
        try:
            if reason := self.refusal(action, extra_labels=bool(labels)):
                raise DataplaneError(reason)
            if action.incoming_ifindex and action.incoming_ifindex not in self._links:
                raise DataplaneError(f"there is no interface with index {action.incoming_ifindex}")
            for path in action.paths:
                self._use(path.ifindex)
                if not path.address:
                    raise DataplaneError("the bpf data plane needs the address of the next hop")
            shared, tops = _split_tops(action, hoist=not labels)
            group = self._groups.intern(shared)
        except DataplaneError as error:
            self.remove(kind, keys)
            return dict.fromkeys(keys, str(error))
        failed: dict[int, str] = {}
        for start in range(0, len(keys), _SLICE):
            some = keys[start : start + _SLICE]
            columns = [column[start : start + _SLICE] for column in labels] or [[top] * len(some) for top in tops]
            packed = layout.entry_keys(kind, some)
            errors = self._entries[kind].set_many(packed, layout.pack_entries(kind, packed, group, columns))
            failed |= {some[at]: f"cannot write the BPF map: {error.strerror}" for at, error in errors.items()}
        if kind == Kind.PREFIX and action.steer and action.paths:
            failed |= self._steer(keys, action)
        elif kind == Kind.PREFIX:
            self._unsteer(keys)
        if failed:
            self.remove(kind, list(failed))
        return failed

    def _steer(self, fecs: Sequence[int], action: Action) -> dict[int, str]:
        """Routes bring the packets to lsrd_egress, which then chooses among all the paths.

        They lead to a real next hop, so that source addresses and reverse path filters are as they would be without
        labels. Only IPv6 over an IPv4 next hop has no such route, and is routed to the segmenter.
        """
        path, table = action.paths[0], table_for(action.incoming_ifindex)
        real, direct = Path(path.ifindex, path.address), Path(self._slow_lane, b"")
        hops = (direct if fec.version(key) == 6 and len(path.address) == 4 else real for key in fecs)
        messages = (routes.encode(Kind.PREFIX, key, [hop], table=table) for key, hop in zip(fecs, hops, strict=True))
        incoming = self._links.get(action.incoming_ifindex)
        failed = self._routes.replace(fecs, messages, table, incoming.name if incoming else "")
        self._unsteer([key for key in fecs if self._steered.get(key) != table])
        self._steered |= dict.fromkeys(fecs, table)
        return failed

    def _unsteer(self, fecs: Sequence[int]) -> None:
        if self._steered:
            for key in filter(self._steered.__contains__, fecs):
                self._routes.remove([key], self._steered.pop(key))

    def remove(self, kind: Kind, keys: Sequence[int]) -> None:
        if kind == Kind.PREFIX:
            self._unsteer(keys)
        for start in range(0, len(keys), _SLICE):
            self._entries[kind].discard_many(layout.entry_keys(kind, keys[start : start + _SLICE]))
        self.clear_counters(kind, keys)

    def clear_counters(self, kind: Kind, keys: Sequence[int]) -> None:
        self._maps["counters"].discard_many(b"".join(cell for _, cell, _ in self._counter_cells(kind, keys)))

    def lookup(self, kind: Kind, key: int) -> Action | None:
        entry = self._entries[kind].get(layout.entry_key(kind, key))
        if entry is None or (kind == Kind.PREFIX and layout.entry_length(entry) != fec.length(key)):
            return None
        shared = self._groups.read(layout.entry_group(entry))
        return shared and layout.with_tops(shared, entry)

    def read(self, kind: Kind) -> Iterator[tuple[int, Action]]:
        groups = self._groups.read_all()
        for key, entry in self._entries[kind].items():
            if shared := groups.get(layout.entry_group(entry)):
                yield layout.unpack_key(key)[1], layout.with_tops(shared, entry)

    def keys(self, kind: Kind) -> Iterable[int]:
        return (key for keys, _ in self._entries[kind].batches() for key in layout.unpack_keys(keys))

    def sweep(self, kind: Kind, wanted: Callable[[int], bool]) -> int:
        swept = super().sweep(kind, wanted)
        used = {layout.next_hop_key(path.ifindex, path.address) for path in self._groups.paths()}
        for key, _ in list(self._maps["neighbours"].items()):
            if key not in used and key not in self._neighbours:
                self._maps["neighbours"].discard(key)
        present = {ifindex for ifindex, _ in socket.if_nameindex()}
        for key, _ in list(self._maps["interfaces"].items()):
            if (ifindex := layout.U32.unpack(key)[0]) not in present:
                self.remove_interface(ifindex)
        return swept

    def counters(self, kind: Kind, keys: Sequence[int] | None = None) -> dict[int, Counters]:
        totals: dict[int, Counters] = {}
        for key, _, value in self._counter_cells(kind, keys):
            (packets, octets), so_far = layout.COUNTER.unpack(value), totals.get(key, Counters())
            totals[key] = Counters(so_far.packets + packets, so_far.octets + octets)
        return totals

    def _counter_cells(self, kind: Kind, keys: Sequence[int] | None) -> list[tuple[int, bytes, bytes]]:
        """The entry's key, the cell's key and its value, for each CPU that has counted for one of these entries."""
        counters, cpus = self._maps["counters"], range(libbpf.possible_cpus())
        if keys is not None and len(keys) * len(cpus) <= _FEW:
            cells = ((key, layout.counter_key(kind, key, cpu)) for key in keys for cpu in cpus)
            return [(key, cell, value) for key, cell in cells if (value := counters.get(cell))]
        named = ((layout.unpack_key(cell, counter=True), cell, value) for cell, value in counters.items())
        found = [(key, cell, value) for (its_kind, key), cell, value in named if its_kind == kind]
        wanted = {key for key, _, _ in found}.intersection(keys) if keys is not None else None
        return [cell for cell in found if wanted is None or cell[0] in wanted]

    def drops(self) -> dict[str, int]:
        counts = (int.from_bytes(value, "little") for _, value in self._maps["drops"].items())
        return dict(zip(layout.DROP_REASONS, counts, strict=True))

    def problems(self) -> list[str]:
        if problem := self._segmenter_problem():
            return [problem]
        problems = (self._filter_problem(ifindex, way) for ifindex in sorted(self._hooked) for way in (INGRESS, EGRESS))
        return list(dict.fromkeys(filter(None, (*problems, self._routes.problem()))))

    def obstacle(self, kind: Kind, ifindex: int, steer: bool = False) -> str:
        if kind == Kind.LABEL:
            return self._filter_problem(ifindex, INGRESS)
        problem = self._segmenter_problem() or self._filter_problem(ifindex, EGRESS)
        return problem or (self._routes.problem() if steer else "")

    def _segmenter_problem(self) -> str:
        ends = self._hooks.segmenter()
        with contextlib.suppress(NetlinkError):  # it has gone just now
            if ends and self._hooks.is_up(ends[0]):
                return ""
        return f"{OWN_LINKS[0]} is down or gone, so no labels are imposed; restart lsrd"

    def _filter_problem(self, ifindex: int, direction: int) -> str:
        if ifindex not in self._links or self._hooks.program_id(ifindex, direction):
            return ""
        return f"the tc filters of lsrd on {self._links[ifindex].name} were removed; restart lsrd"

    def branches(self, flows: Sequence[Flow]) -> list[Path | None]:
        lookup = functools.cache(self.lookup)

        def branch(flow: Flow) -> Path | None:
            labels = iter(flow.labels)
            for label in labels:
                if label == _ENTROPY_INDICATOR:
                    next(labels, None)
                elif label not in _ALWAYS_POPPED:
                    action = lookup(Kind.LABEL, label)
                    if action is None or action.paths:
                        return layout.choose_path(action.paths, flow, self._seed) if action else None
            return None

        return [branch(flow) for flow in flows]

    def close(self, *, keep_forwarding: bool = False) -> None:
        with self._resources:
            if not keep_forwarding:
                self._dismantle()

    def _dismantle(self) -> None:
        self._routes.clear()
        made_qdisc = {ifindex for ifindex, _ in socket.if_nameindex() if f"clsact/{ifindex}" in self._journal}
        for ifindex in {*self._with_our_filters(), *made_qdisc}:
            self._hooks.detach(ifindex)
        self._hooks.remove_segmenter()
        self._journal.end()


def _split_tops(action: Action, hoist: bool) -> tuple[Action, list[int]]:
    """Drop implicit nulls, and move each path's top label into the entry, so that more entries share a group."""
    paths, tops = [], []
    for path in action.paths:
        stack = list(zip(path.labels, path.marks or repeat((None, None)), strict=False))
        stack = [(label, mark) for label, mark in stack if label != IMPLICIT_NULL]
        tops.append(stack.pop(0)[0] if hoist and stack and stack[0][1] == (None, None) else IMPLICIT_NULL)
        marks = tuple(mark for _, mark in stack) if any(mark != (None, None) for _, mark in stack) else ()
        paths.append(Path(path.ifindex, path.address, tuple(label for label, _ in stack), path.weight, marks))
    return Action(tuple(paths), action.incoming_ifindex, action.steer), tops
