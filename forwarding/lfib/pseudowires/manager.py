"""Works out the state and the entry of each pseudowire whenever something that it depends on changes."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable, Collection, Iterable

from forwarding import api
from forwarding.api import label_ranges
from forwarding.api import pseudowires as pw
from forwarding.api.pseudowires import LocalEnd, Pseudowire, PseudowireState, PwKey, Reason
from forwarding.dataplane.circuits import Circuits, Entry
from forwarding.host.links import Host
from forwarding.host.neighbors import Neighbors
from forwarding.lfib.label_blocks import LabelBlocks
from forwarding.lfib.lsp_table import Lsp, LspTable
from forwarding.lfib.mpls_interfaces import InterfaceInstaller
from forwarding.lfib.pseudowires import status
from forwarding.lfib.pseudowires.mtu import Demand, mtu_problems
from forwarding.lfib.pseudowires.tunnels import Tunnels, describe
from forwarding.netlink import constants as c
from forwarding.netlink.socket import Netlink
from ipc.logs import printable
from ipc.updates import after_update

log = logging.getLogger(__name__)

_SLICE_SECONDS = 0.02  # attaching to a link takes the kernel milliseconds, and there may be thousands
_PAUSE_SECONDS = 0.001  # after each slice, for its changes to be sent to the mirrors


class PseudowireManager:
    """Keeps the pseudowires installed, and publishes their states and what LDP is to signal.

    Every change marks the pseudowires that it concerns as pending. `on_problems` says that `problems` may differ.
    """

    def __init__(
        self,
        tables: pw.Tables,
        signalling: pw.Signalling,
        host: Host,
        lsps: LspTable,
        interfaces: InterfaceInstaller,
        pool: LabelBlocks,
        plane: Circuits,
        netlink: Netlink,
    ) -> None:
        self._config, self._states, self._signalling = tables.config, tables.states, signalling
        self._host, self._interfaces, self._pool, self._plane = host, interfaces, pool, plane
        self.on_problems: Callable[[], None] = lambda: None
        self._neighbors = Neighbors(host, plane, netlink)
        self._tunnels = Tunnels(lsps, self._tunnels_changed)
        self._by_key: dict[PwKey, str] = {}
        self._by_interface: dict[str, str] = {}
        self._circuits: dict[str, int] = {}  # the link of each pseudowire that has an entry
        self._former_labels: dict[str, tuple[int, ...]] = {}  # that each had before the pool changed
        self._pending: dict[str, None] = {}
        self._wake = asyncio.Event()
        self._config.watch(self._config_changed)
        signalling.bindings.watch(lambda keys: self._mark(filter(None, map(self._by_key.get, keys))))
        self._host.interfaces.watch(self._interfaces_changed)
        for table in (interfaces.mtus, host.addresses):
            table.watch(lambda _: self._wake.set() if self._config else None)
        pool.barred.watch(lambda _: self._mark(self._config))
        pool.watch_claims(self._claims_changed)
        pool.watch_leaving(lambda: self._mark(self._former_labels) if self._former_labels else None)
        plane.on_changed = self._links_changed
        self._neighbors.watchers.append(lambda: self._mark(self._circuits))
        self._config_changed(dict.fromkeys(self._config))

    @property
    def busy(self) -> bool:
        """Whether some change has yet to reach the data plane."""
        return bool(self._pending)

    async def run(self) -> None:
        with contextlib.closing(self._neighbors):
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._plane.run())
                tasks.create_task(self._neighbors.run())
                while True:
                    await self._wake.wait()
                    await self.converge(time.time_ns)

    async def converge(self, clock: Callable[[], int]) -> None:
        """Bring the pending pseudowires up to date, then restore unused links. `clock` dates their changes."""
        self._wake.clear()
        if self._config and self._plane.load():
            self._mark(self._config)
        self._neighbors.retain({hop for tunnel in self._tunnels.by_peer.values() for hop in _hops(tunnel)})
        while self._pending:
            self._update_slice(clock())
            await asyncio.sleep(_PAUSE_SECONDS)
        links = self._host.interfaces
        self._plane.set_core({i: links[i] for i in self._interfaces.mtus if i in links and not links[i].loopback})
        unused = self._plane.detach_unused()
        while not self._wake.is_set() and next(unused, None):
            await asyncio.sleep(0)
        if not self._config and not self._wake.is_set():
            self._plane.unload()
        self.on_problems()

    def traffic(self) -> dict[str, pw.Traffic]:
        counted = self._plane.traffic()
        return {name: counted[ifindex][0] for name, ifindex in self._circuits.items() if ifindex in counted}

    def problems(self) -> list[str]:
        if not self._config:
            return []
        counted, demands, problems = self._plane.traffic(), [], self._plane.problems()
        for name, ifindex in self._circuits.items():
            state, link = self._states.get(name), self._host.interfaces.get(ifindex)
            if state and link and (tunnel := self._tunnels.by_peer.get(state.config.peer)):
                demands.append(Demand(name, state, tunnel, counted[ifindex][1] if ifindex in counted else 0))
                if link.mtu < state.local.mtu:
                    problems.append(
                        f"pseudowire {name} needs an MTU of {state.local.mtu} on {link.name}, which has {link.mtu}"
                    )
        for port, address in pw.addresses_behind(self._host, self._by_interface).items():
            problems.append(f"{port} is the circuit of pseudowire {self._by_interface[port]}, which cuts off {address}")
        return problems + mtu_problems(self._host, self._interfaces, demands)

    # What makes pseudowires pending.

    def _mark(self, names: Iterable[str]) -> None:
        self._pending.update(dict.fromkeys(names))
        self._wake.set()

    def _config_changed(self, before: dict[str, Pseudowire | None]) -> None:
        for name, old in before.items():
            new = self._config.get(name)
            if old and (new is None or (new.interface, new.key) != (old.interface, old.key)):
                self._remove_entry(name)
        self._by_key = {config.key: name for name, config in self._config.items() if not config.static}
        self._by_interface = {config.interface: name for name, config in self._config.items()}
        self._signalling.local_ends.update(dict.fromkeys(self._signalling.local_ends.keys() - self._by_key.keys()))
        after_update(lambda: self._tunnels.follow({config.peer for config in self._config.values()}))
        self._mark(before)
        self._mark_vlans()

    def _interfaces_changed(self, before: dict[int, api.Interface | None]) -> None:
        for ifindex, old in before.items():
            new = self._host.interfaces.get(ifindex)
            if old and (new is None or new.name != old.name) and (name := self._by_interface.get(old.name)):
                self._remove_entry(name)
                self._mark([name])
        if any(self._host.name(ifindex) in self._by_interface for ifindex in before):
            self._links_changed(before)

    def _links_changed(self, ifindexes: Iterable[int]) -> None:
        self._mark(filter(None, (self._by_interface.get(self._host.name(ifindex)) for ifindex in ifindexes)))

    def _mark_vlans(self) -> None:
        """Mark the pseudowires on VLAN interfaces whose port has become a circuit, or has ceased to be one."""
        for name, state in self._states.items():
            ifindex = self._host.by_name.get(state.config.interface)
            if ifindex and (state.reason is Reason.CIRCUIT_DOWN or self._taken_parent(self._host.interfaces[ifindex])):
                self._mark([name])

    def _claims_changed(self) -> None:
        """Mark the static pseudowires that must now wait for their label, or need no longer."""
        for name, state in self._states.items():
            label = state.config.receive_label
            if label and bool(self._pool.why_taken(label)) != (state.binding.label is None):
                self._mark([name])

    def _tunnels_changed(self, peers: Collection[str]) -> None:
        changed = set(peers)
        self._mark(name for name, config in self._config.items() if config.peer in changed)

    # The work.

    def _remove_entry(self, name: str) -> None:
        self._former_labels.pop(name, None)
        if (ifindex := self._circuits.pop(name, None)) is not None:
            self._plane.remove(ifindex)

    def _update_slice(self, now_ns: int) -> None:
        states: dict[str, PseudowireState | None] = {}
        ends: dict[PwKey, LocalEnd] = {}
        deadline = time.monotonic() + _SLICE_SECONDS
        for name in self._pending:
            config = self._config.get(name)
            state = states[name] = self._update(name, config, now_ns) if config else None
            if state and not state.config.static:
                ends[state.config.key] = state.local
            if time.monotonic() > deadline:
                break
        for name in states:
            del self._pending[name]
        self._signalling.local_ends.update(ends)
        self._states.update(states)

    def _update(self, name: str, config: Pseudowire, now_ns: int) -> PseudowireState:
        """Install a pseudowire, and return its state."""
        ifindex = self._host.by_name.get(config.interface)
        link = None if ifindex is None else self._host.interfaces[ifindex]
        circuit = ifindex if link and link.hardware == c.ARPHRD_ETHER else None
        tunnel = self._tunnels.by_peer[config.peer]
        obstacles = status.Obstacles(
            self._plane.attach(circuit),
            self._circuit_fault(config.interface, link),
            tunnel.reason or self._why_unreachable(tunnel),
        )
        if config.receive_label is not None:
            binding = status.static_binding(config, self._pool.why_taken(config.receive_label))
        else:
            binding = self._signalling.bindings.get(config.key) or pw.Binding(None, config.control_word)
        mtu = link.mtu if link else status.DEFAULT_MTU
        end = status.local_end(config, mtu, obstacles)
        reason, detail = status.why_down(config, end, binding, obstacles)
        if circuit is not None:
            self._circuits[name] = circuit
            labels = self._in_labels(name, config, binding), binding.remote.label if binding.remote else None
            entry = Entry(*labels, tunnel.fec, end.mtu, binding.control_word, not reason, not config.static)
            if failure := self._plane.install(circuit, entry):
                end = status.local_end(config, mtu, obstacles._replace(dataplane=failure))
                reason, detail = Reason.NOT_INSTALLED, failure
        old = self._states.get(name)
        changed_ns = old.changed_ns if old and (old.reason is None) == (reason is None) else now_ns
        if old and changed_ns != old.changed_ns:
            log.info("pseudowire %s is %s", printable(name), f"down: {detail}" if reason else "up")
        return PseudowireState(config, end, binding, describe(tunnel), reason, detail, changed_ns)

    def _in_labels(self, name: str, config: Pseudowire, binding: pw.Binding) -> tuple[int, ...]:
        """A pseudowire's label, and those that it had before the pool changed, which its peer may still send with."""
        labels, old = self._former_labels.pop(name, ()), self._states.get(name)
        if old and old.config == config and not config.static and old.binding.label not in (None, binding.label):
            labels += (old.binding.label or 0,)
        if labels := tuple(label for label in labels if label_ranges.contains(self._pool.leaving(), label)):
            self._former_labels[name] = labels
        return tuple(label for label in (binding.label, *labels) if label and label not in self._pool.barred.value)

    def _why_unreachable(self, tunnel: Lsp) -> str:
        """Why the circuits can use none of a tunnel's paths, although the data plane has them."""
        for hop in (hops := _hops(tunnel)):
            self._neighbors.follow(hop)
        reasons = list(map(self._neighbors.why_unreachable, hops))
        return reasons[0] if reasons and all(reasons) else ""

    def _circuit_fault(self, name: str, link: api.Interface | None) -> str:
        if link is None:
            return f"interface {name} does not exist"
        if link.hardware != c.ARPHRD_ETHER:
            return f"interface {name} is not Ethernet"
        if not link.up:
            return f"interface {name} {'has no carrier' if link.enabled else 'is disabled'}"
        if parent := self._taken_parent(link):
            return f"{name} gets no frames, since {parent} is the circuit of another pseudowire"
        return ""

    def _taken_parent(self, link: api.Interface) -> str:
        """The name of a VLAN interface's port, if that is a circuit itself."""
        parent = self._host.name(link.parent) if link.kind == "vlan" else ""
        return parent if parent in self._by_interface else ""


def _hops(tunnel: Lsp) -> list[api.NextHop]:
    return [api.NextHop(path.ifindex, path.address) for path in tunnel.paths]
