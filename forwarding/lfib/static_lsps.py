"""Static LSPs: resolves their next hops, picks primaries or backups, and installs the result."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from forwarding import api
from forwarding.api import NextHop, NhlfeState, StaticLsp, StaticNhlfe, StaticState
from forwarding.dataplane import Action, Feature, Kind, Path
from forwarding.host.links import Host, UnresolvedError
from forwarding.host.neighbors import Neighbors
from forwarding.lfib.installer import Installer
from forwarding.lfib.mpls_interfaces import InterfaceInstaller
from ipc import fec as fecs


class _Endpoint(NamedTuple):
    """A next hop as configured or, if `address` is None, an incoming interface."""

    interface: str
    address: bytes | None = None
    size: int = 4  # of the address to prefer if it is empty


def key_of(lsp: StaticLsp) -> tuple[Kind, int]:
    """What an LSP matches in the data plane."""
    if lsp.fec is not None:
        return Kind.PREFIX, lsp.fec
    assert lsp.in_label is not None
    return Kind.LABEL, lsp.in_label


def select_active(nhlfes: Sequence[StaticNhlfe], usable: Sequence[bool]) -> list[bool]:
    """Which NHLFEs carry traffic: the primaries, the backup that each failed one names, or else any backup."""
    failed = (nhlfe for nhlfe, works in zip(nhlfes, usable, strict=True) if nhlfe.primary and not works)
    named = {nhlfe.backup_index for nhlfe in failed}
    active = [works and (nhlfe.primary or nhlfe.index in named) for nhlfe, works in zip(nhlfes, usable, strict=True)]
    return active if any(active) else [works and nhlfe.backup for nhlfe, works in zip(nhlfes, usable, strict=True)]


class StaticLsps:
    """Installs the configured static LSPs, and publishes the state of each.

    Next hops are resolved once for all the LSPs that share them, so a change costs only the LSPs that it affects.
    """

    def __init__(
        self,
        host: Host,
        config: api.Configuration,
        lfib: api.Lfib,
        neighbors: Neighbors,
        interfaces: InterfaceInstaller,
        installer: Installer,
    ) -> None:
        self._host, self._lsps, self._states = host, config.static_lsps, lfib.static
        self._neighbors, self._interfaces, self._installer = neighbors, interfaces, installer
        self._resolved: dict[_Endpoint, NhlfeState] = {}
        self._users: dict[_Endpoint, set[str]] = defaultdict(set)
        self._failed: set[str] = set()
        self.by_fec: dict[int, str] = {}
        self._lsps.watch(self._config_changed)
        self._config_changed(dict.fromkeys(self._lsps))

    def hops(self) -> set[NextHop]:
        """The next hops that the LSPs resolve to, active or not."""
        return {state.hop for state in self._resolved.values() if state.hop}

    def resolve_again(self) -> None:
        """Resolve all endpoints after a change of the host, and install the LSPs of those that changed."""
        old, self._resolved = self._resolved, {endpoint: self._resolve(endpoint) for endpoint in self._resolved}
        self._install_users(endpoint for endpoint, state in self._resolved.items() if state != old[endpoint])

    def reinstall(self, ifindexes: set[int]) -> None:
        """Install the LSPs that use these interfaces again, since the kernel may have dropped their entries."""
        self._install_users(p for p, state in self._resolved.items() if state.hop and state.hop.ifindex in ifindexes)

    def retry_failures(self) -> bool:
        """Install the LSPs that the data plane refused again, and return whether it still refuses any."""
        self._states.update({name: self._install(name) for name in list(self._failed)})
        return bool(self._failed)

    def _install_users(self, endpoints: Iterable[_Endpoint]) -> None:
        names = {name for endpoint in endpoints for name in self._users[endpoint]}
        self._states.update({name: self._install(name) for name in names})

    def _config_changed(self, before: dict[str, StaticLsp | None]) -> None:
        replaced = {name: old for name, old in before.items() if old}
        for name, old in replaced.items():
            self._failed.discard(name)
            if old.fec is not None:
                self.by_fec.pop(old.fec, None)
            for endpoint in _endpoints(old):
                self._users[endpoint].discard(name)
        for name in before:
            if lsp := self._lsps.get(name):
                if lsp.fec is not None:
                    self.by_fec[lsp.fec] = name
                for endpoint in _endpoints(lsp):
                    self._users[endpoint].add(name)
                    if endpoint not in self._resolved:
                        self._resolved[endpoint] = self._resolve(endpoint)
        # New entries first: one that takes over the label or prefix of another replaces it without a gap.
        states = {name: self._install(name) if name in self._lsps else None for name in before}
        for name, old in replaced.items():
            if name not in self._lsps or key_of(self._lsps[name]) != key_of(old):
                self._installer.remove_static(name, *key_of(old))
            for endpoint in _endpoints(old):
                if endpoint in self._users and not self._users[endpoint]:
                    del self._users[endpoint], self._resolved[endpoint]
        self._states.update(states)

    def _resolve(self, endpoint: _Endpoint) -> NhlfeState:
        """The next hop or interface that an endpoint stands for now, or why it cannot be used."""
        interface, address, size = endpoint
        if address is None:
            ifindex = self._host.by_name.get(interface)
            return (
                NhlfeState(NextHop(ifindex)) if ifindex else NhlfeState(reason=f"interface {interface} does not exist")
            )
        try:
            ifindex = self._host.resolve(interface, address)
            hop = NextHop(ifindex, address or self._host.other_end(ifindex, size))
        except UnresolvedError as error:
            return NhlfeState(reason=str(error))
        return NhlfeState(hop, reason=self._interfaces.why_unusable(ifindex) or self._neighbors.why_unreachable(hop))

    def _install(self, name: str) -> StaticState:
        """Install an LSP with its active NHLFEs, or remove it if it has none, and return its state."""
        lsp, plane = self._lsps[name], self._installer.plane
        self._failed.discard(name)
        states = [self._resolved[_endpoint(lsp, nhlfe)] for nhlfe in lsp.nhlfes]
        reasons = [
            s.reason or ("" if n.loadshare else "loadshare is 0") for n, s in zip(lsp.nhlfes, states, strict=True)
        ]
        active = select_active(lsp.nhlfes, [not reason for reason in reasons])
        weighted = Feature.WEIGHTS not in plane.unsupported
        chosen = zip(lsp.nhlfes, states, active, strict=True)
        paths = tuple(_path(nhlfe, state.hop, weighted) for nhlfe, state, used in chosen if used and state.hop)
        incoming = self._resolved[_Endpoint(lsp.in_interface)] if lsp.in_interface else NhlfeState()
        action = Action(paths, incoming.hop.ifindex if incoming.hop else 0, steer=lsp.fec is not None)
        unreachable = "" if paths else "; ".join(dict.fromkeys(filter(None, reasons)))
        if reason := incoming.reason or unreachable or plane.refusal(action):
            self._installer.remove_static(name, *key_of(lsp))
        elif reason := self._installer.install_static(name, *key_of(lsp), action):
            self._failed.add(name)
        described = zip(states, active, reasons, strict=True)
        nhlfes = tuple(NhlfeState(state.hop, used and not reason, why) for state, used, why in described)
        return StaticState(nhlfes, reason or ("" if plane.forwards else api.NO_DATAPLANE))


def _endpoint(lsp: StaticLsp, nhlfe: StaticNhlfe) -> _Endpoint:
    return _Endpoint(nhlfe.interface, nhlfe.address, 16 if lsp.fec is not None and lsp.fec >= fecs.IPV6_BASE else 4)


def _endpoints(lsp: StaticLsp) -> set[_Endpoint]:
    endpoints = {_endpoint(lsp, nhlfe) for nhlfe in lsp.nhlfes}
    return endpoints | {_Endpoint(lsp.in_interface)} if lsp.in_interface else endpoints


def _path(nhlfe: StaticNhlfe, hop: NextHop, weighted: bool) -> Path:
    marks = tuple((entry.traffic_class, entry.ttl) for entry in nhlfe.stack)
    return Path(
        hop.ifindex,
        hop.address,
        tuple(entry.label for entry in nhlfe.stack),
        nhlfe.loadshare if weighted else 1,
        marks if any(mark != (None, None) for mark in marks) else (),
    )
