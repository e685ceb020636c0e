"""Works out the state and the entry of each pseudowire whenever something that it depends on changes."""

import asyncio
import logging
import time
from collections.abc import Callable, Collection, Iterable
from pathlib import Path

from forwarding import api
from forwarding.api import pseudowires as pw
from forwarding.api.pseudowires import LocalEnd, Pseudowire, PseudowireState, PwKey, Reason
from forwarding.dataplane.pseudowires import Entry
from forwarding.lfib.manager import LfibManager
from forwarding.lfib.pseudowires import status
from forwarding.lfib.pseudowires.installer import PseudowireInstaller
from forwarding.lfib.pseudowires.mtu import Demand, mtu_problems
from forwarding.lfib.pseudowires.tunnels import Tunnels
from forwarding.netlink import constants as c
from ipc.logs import printable

log = logging.getLogger(__name__)

_SLICE_SECONDS = 0.02  # attaching to a link takes the kernel milliseconds, and there may be thousands
_PAUSE_SECONDS = 0.001  # after each slice, for its changes to be sent to the mirrors


class PseudowireManager:
    """Keeps the pseudowires installed, and publishes their states and what LDP is to signal.

    Every change marks the pseudowires that it concerns as pending. `on_problems` says that `problems` may differ.
    """

    def __init__(
        self, tables: pw.Tables, signalling: pw.Signalling, lfib: LfibManager, mpls: api.MplsInterfaces, state_dir: Path
    ) -> None:
        self._config, self._states, self._signalling, self._lfib = tables.config, tables.states, signalling, lfib
        self._host = lfib.host
        self.on_problems: Callable[[], None] = lambda: None
        self._installer = PseudowireInstaller(lfib, mpls, state_dir, self._links_changed)
        self._tunnels = Tunnels(lfib, self._tunnels_changed)
        self._by_key: dict[PwKey, str] = {}
        self._by_interface: dict[str, str] = {}
        self._circuits: dict[str, int] = {}  # the link of each pseudowire that has an entry
        self._pending: dict[str, None] = {}
        self._wake = asyncio.Event()
        self._config.watch(self._config_changed)
        signalling.bindings.watch(lambda keys: self._mark(filter(None, map(self._by_key.get, keys))))
        self._host.interfaces.watch(self._interfaces_changed)
        mpls.mtus.watch(lambda _: self._wake.set())
        self._config_changed(dict.fromkeys(self._config))

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._installer.run())
            while True:
                await self._wake.wait()
                await self.converge(time.time_ns)

    async def converge(self, clock: Callable[[], int]) -> None:
        """Bring the pending pseudowires up to date, then restore unused links. `clock` dates their changes."""
        self._wake.clear()
        if self._config:
            if self._installer.load():
                self._mark(self._config)
            self._installer.follow_neighbors(self._tunnels.by_peer.values())
        while self._pending:
            self._update_slice(clock())
            await asyncio.sleep(_PAUSE_SECONDS)
        self._installer.attach_core()
        while not self._wake.is_set() and self._installer.detach_unused():
            await asyncio.sleep(0)
        if not self._config and not self._wake.is_set():
            self._installer.unload()
        self.on_problems()

    def close(self, keep_forwarding: bool) -> None:
        self._installer.unload(keep_forwarding)

    def traffic(self) -> dict[str, pw.Traffic]:
        counted = self._installer.traffic()
        return {name: counted[ifindex][0] for name, ifindex in self._circuits.items() if ifindex in counted}

    def problems(self) -> list[str]:
        if not self._config:
            return []
        counted, demands, problems = self._installer.traffic(), [], self._installer.problems()
        for name, ifindex in self._circuits.items():
            state, link = self._states.get(name), self._host.interfaces.get(ifindex)
            if state and link and (tunnel := self._tunnels.by_peer.get(state.config.peer)):
                demands.append(Demand(name, state, tunnel, counted[ifindex][1] if ifindex in counted else 0))
                if link.mtu < state.local.mtu:
                    problems.append(
                        f"pseudowire {name} needs an MTU of {state.local.mtu} on {link.name}, which has {link.mtu}"
                    )
        return problems + mtu_problems(self._lfib, demands)

    # What makes pseudowires pending.

    def _mark(self, names: Iterable[str]) -> None:
        self._pending.update(dict.fromkeys(names))
        self._wake.set()

    def _config_changed(self, before: dict[str, Pseudowire | None]) -> None:
        for name, old in before.items():
            new = self._config.get(name)
            if old and (new is None or new.interface != old.interface):
                self._remove_entry(name)
        self._by_key = {config.key: name for name, config in self._config.items() if not config.static}
        self._by_interface = {config.interface: name for name, config in self._config.items()}
        self._signalling.local_ends.update(dict.fromkeys(self._signalling.local_ends.keys() - self._by_key.keys()))
        self._tunnels.follow({config.peer for config in self._config.values()})
        self._mark(before)
        self._mark_vlans()

    def _interfaces_changed(self, before: dict[int, api.Interface | None]) -> None:
        for ifindex, old in before.items():
            new = self._host.interfaces.get(ifindex)
            if old and (new is None or new.name != old.name) and (name := self._by_interface.get(old.name)):
                self._remove_entry(name)
                self._mark([name])
        self._links_changed(before)

    def _links_changed(self, ifindexes: Iterable[int]) -> None:
        self._mark(filter(None, (self._by_interface.get(self._host.name(ifindex)) for ifindex in ifindexes)))

    def _mark_vlans(self) -> None:
        """Mark the pseudowires on VLAN interfaces whose port has become a circuit, or has ceased to be one."""
        for name, state in self._states.items():
            ifindex = self._host.by_name.get(state.config.interface)
            if ifindex and (state.reason is Reason.CIRCUIT_DOWN or self._taken_parent(self._host.interfaces[ifindex])):
                self._mark([name])

    def _tunnels_changed(self, peers: Collection[str]) -> None:
        changed = set(peers)
        self._mark(name for name, config in self._config.items() if config.peer in changed)

    # The work.

    def _remove_entry(self, name: str) -> None:
        if (ifindex := self._circuits.pop(name, None)) is not None:
            self._installer.remove_entry(ifindex)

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
            self._installer.attach_circuit(circuit),
            self._circuit_fault(config.interface, link),
            tunnel.reason or self._installer.why_unreachable(tunnel),
        )
        unsignalled = pw.Binding(None, config.control_word)
        binding = (
            status.static_binding(config) if config.static else self._signalling.bindings.get(config.key, unsignalled)
        )
        mtu = link.mtu if link else status.DEFAULT_MTU
        end = status.local_end(config, mtu, obstacles)
        reason, detail = status.why_down(config, end, binding, obstacles)
        if circuit is not None:
            self._circuits[name] = circuit
            labels = binding.label, binding.remote.label if binding.remote else None
            entry = Entry(*labels, tunnel.lsp.fec if tunnel.lsp else None, end.mtu, binding.control_word, not reason)
            if failure := self._installer.set_entry(circuit, entry):
                end = status.local_end(config, mtu, obstacles._replace(dataplane=failure))
                reason, detail = Reason.NOT_INSTALLED, failure
        old = self._states.get(name)
        changed_ns = old.changed_ns if old and (old.reason is None) == (reason is None) else now_ns
        if old and changed_ns != old.changed_ns:
            log.info("pseudowire %s is %s", printable(name), f"down: {detail}" if reason else "up")
        return PseudowireState(config, end, binding, tunnel.lsp, reason, detail, changed_ns)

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
