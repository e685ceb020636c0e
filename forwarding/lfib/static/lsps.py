"""Static LSPs: resolves their next hops, picks primaries or backups, and installs the result."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import compress
from typing import NamedTuple

from msgspec.structs import replace

from forwarding import api
from forwarding.addresses import address_text
from forwarding.api import Feature, NextHop, NhlfeState, StaticLsp, StaticNhlfe, StaticState
from forwarding.dataplane import Action, Dataplane, Kind, Path
from forwarding.host.links import Host, UnresolvedError
from forwarding.host.neighbors import Neighbors
from forwarding.lfib.installer import Installer
from forwarding.lfib.lsp_table import LspResolver, Resolution, merge, under
from forwarding.lfib.mpls_interfaces import InterfaceInstaller
from ipc import fec as fecs
from ipc.process import with_heartbeats
from ipc.table import Table


class _Endpoint(NamedTuple):
    """A next hop as configured or, if `address` is None, an incoming interface."""

    interface: str
    address: bytes | None = None
    size: int = 4  # of the address to prefer if it is empty


class _Resolved(NamedTuple):
    """What an endpoint stands for. A remote one has the paths of an LSP, which is made of the `static` ones."""

    state: NhlfeState
    paths: tuple[Path, ...] = ()
    static: frozenset[int] = frozenset()
    is_remote: bool = False


class _Plan(NamedTuple):
    """What is installed for an LSP. `active` and `reasons` have an item for each NHLFE."""

    active: list[bool]
    reasons: list[str]
    paths: tuple[Path, ...]
    standby: tuple[Path, ...]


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
        lsps: Table[str, StaticLsp],
        lfib: api.Lfib,
        neighbors: Neighbors,
        interfaces: InterfaceInstaller,
        resolver: LspResolver,
        installer: Installer,
    ) -> None:
        self._host, self._lsps, self._states, self._resolver = host, lsps, lfib.static, resolver
        self._neighbors, self._interfaces, self._installer = neighbors, interfaces, installer
        self._resolved: dict[_Endpoint, _Resolved] = {}
        self._users: dict[_Endpoint, set[str]] = defaultdict(set)
        self._failed: set[str] = set()
        self._recursive: dict[str, Resolution] = {}  # what is installed for each prefix LSP that follows another LSP
        self._avoiding: set[str] = set()  # the LSPs whose next hop's best LSP is made of themselves
        self._changed_prefixes: list[int] = []
        self.by_fec: dict[int, str] = {}
        resolver.static_lsp = self._as_resolution
        resolver.watchers.append(lambda: self.resolve_again(only_remote=True))
        self._lsps.watch(self._config_changed)
        self._config_changed(dict.fromkeys(self._lsps))

    def hops(self) -> set[NextHop]:
        """The next hops that the LSPs resolve to, active or not."""
        return {found.state.hop for found in self._resolved.values() if found.state.hop}

    def resolve_again(self, only_remote: bool = False) -> None:
        """Resolve the endpoints after a change of the host or of an LSP, and install the LSPs of those that changed."""
        old = {endpoint: found for endpoint, found in self._resolved.items() if found.is_remote or not only_remote}
        self._resolved.update({endpoint: self._resolve(endpoint) for endpoint in old})
        changed = (endpoint for endpoint, found in old.items() if found != self._resolved[endpoint])
        self._install_all(self._avoiding.union(*map(self._users.__getitem__, changed)))

    def reinstall(self, ifindexes: set[int]) -> None:
        """Install the LSPs that use these interfaces again, since the kernel may have dropped their entries."""
        using = (e for e, found in self._resolved.items() if any(path.ifindex in ifindexes for path in found.paths))
        self._install_all(self._avoiding.union(*map(self._users.__getitem__, using)))

    def retry_failures(self) -> bool:
        """Install the LSPs that the data plane refused again, and return whether it still refuses any."""
        self._install_all(list(self._failed))
        return bool(self._failed)

    def _install_all(self, names: Iterable[str]) -> None:
        self._publish({name: self._install(name) for name in with_heartbeats(names)})

    def _publish(self, states: dict[str, StaticState | None]) -> None:
        """Publish the states, and have whatever follows these LSPs resolved again."""
        self._states.update(states)
        changed, self._changed_prefixes = self._changed_prefixes, []
        self._resolver.prefixes_changed(changed)

    def _config_changed(self, before: dict[str, StaticLsp | None]) -> None:
        replaced = {name: old for name, old in before.items() if old}
        for name, old in replaced.items():
            self._failed.discard(name)
            self._avoiding.discard(name)
            self._recursive.pop(name, None)
            if old.fec is not None:
                self._changed_prefixes.append(old.fec)
                if self.by_fec.get(old.fec) == name:
                    del self.by_fec[old.fec]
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
        states: dict[str, StaticState | None] = {
            name: self._install(name) if name in self._lsps else None for name in with_heartbeats(before)
        }
        for name, old in with_heartbeats(replaced.items()):
            if name not in self._lsps or key_of(self._lsps[name]) != key_of(old):
                self._installer.remove_static(name, *key_of(old))
            for endpoint in _endpoints(old):
                if endpoint in self._users and not self._users[endpoint]:
                    del self._users[endpoint], self._resolved[endpoint]
        self._publish(states)

    def _resolve(self, endpoint: _Endpoint, avoiding: int | None = None) -> _Resolved:
        """The next hop, LSP or interface that an endpoint stands for now, or why it cannot be used."""
        interface, address, size = endpoint
        if address is None:
            ifindex = self._host.by_name.get(interface)
            missing = f"interface {interface} does not exist"
            return _Resolved(NhlfeState(NextHop(ifindex)) if ifindex else NhlfeState(reason=missing))
        if self._host.is_remote(interface, address):
            lsp = self._resolver.resolve(address, avoiding)
            reason = lsp.reason and f"{address_text(address)} is on no connected subnet, and {lsp.reason}"
            return _Resolved(NhlfeState(NextHop(0, address), reason=reason, via=lsp.fec), lsp.paths, lsp.static, True)
        try:
            ifindex = self._host.resolve(interface, address)
            hop = NextHop(ifindex, address or self._host.other_end(ifindex, size))
        except UnresolvedError as error:
            return _Resolved(NhlfeState(reason=str(error)))
        reason = self._interfaces.why_unusable(ifindex) or self._neighbors.why_unreachable(hop)
        return _Resolved(NhlfeState(hop, reason=reason), (Path(hop.ifindex, hop.address),))

    def _install(self, name: str) -> StaticState:
        """Install an LSP with its active NHLFEs, or remove it if it has none, and return its state."""
        lsp, plane = self._lsps[name], self._installer.plane
        self._failed.discard(name)
        found = self._next_hops(name, lsp)
        plan = _plan(lsp, found, plane)
        incoming = self._resolved[_Endpoint(lsp.in_interface)].state if lsp.in_interface else NhlfeState()
        action = Action(
            plan.paths, incoming.hop.ifindex if incoming.hop else 0, lsp.fec is not None, standby=plan.standby
        )
        unreachable = "" if plan.paths else "; ".join(dict.fromkeys(filter(None, plan.reasons)))
        if reason := incoming.reason or unreachable or plane.refusal(action):
            self._installer.remove_static(name, *key_of(lsp))
        elif reason := self._installer.install_static(name, *key_of(lsp), action):
            self._failed.add(name)
        if lsp.fec is not None:
            self._note_prefix(name, lsp.fec, found, () if reason else plan.paths)
        described = zip(found, plan.active, plan.reasons, strict=True)
        nhlfes = tuple(NhlfeState(f.state.hop, used and not reason, why, f.state.via) for f, used, why in described)
        return StaticState(nhlfes, reason or ("" if plane.forwards else api.NO_DATAPLANE))

    def _next_hops(self, name: str, lsp: StaticLsp) -> list[_Resolved]:
        """What each NHLFE resolves to. An LSP never follows itself, nor another that follows it."""
        endpoints = [_endpoint(lsp, nhlfe) for nhlfe in lsp.nhlfes]
        found = [self._resolved[endpoint] for endpoint in endpoints]
        self._avoiding.discard(name)
        for at, endpoint in enumerate(endpoints):
            if lsp.fec in found[at].static:
                self._avoiding.add(name)
                found[at] = self._resolve(endpoint, avoiding=lsp.fec)
        return found

    def _note_prefix(self, name: str, fec: int, found: list[_Resolved], paths: tuple[Path, ...]) -> None:
        """Note what has been installed for a prefix, for the LSPs that may follow it."""
        before = self._recursive.pop(name, None)
        if any(each.is_remote for each in found):
            self._recursive[name] = _resolution(fec, paths, *(each.static for each in found))
        if before is None or before != self._recursive.get(name):
            self._changed_prefixes.append(fec)

    def _as_resolution(self, fec: int) -> Resolution | None:
        """The installed LSP for a prefix, if it takes packets from anywhere."""
        name = self._installer.static[Kind.PREFIX].get(fec)
        lsp = self._lsps.get(name) if name else None
        if name is None or lsp is None or lsp.fec != fec or lsp.in_interface:
            return None
        if name in self._recursive:
            return self._recursive[name] if self._recursive[name].paths else None
        found = [self._resolved.get(_endpoint(lsp, nhlfe)) for nhlfe in lsp.nhlfes]
        connected = [each for each in found if each and not each.is_remote]
        paths = _plan(lsp, connected, self._installer.plane).paths if len(connected) == len(found) else ()
        return _resolution(fec, paths) if paths else None


def _resolution(fec: int, paths: tuple[Path, ...], *made_of: frozenset[int]) -> Resolution:
    return Resolution(tuple(replace(path, enters=fec) for path in paths), fec, static=frozenset([fec]).union(*made_of))


def _plan(lsp: StaticLsp, found: list[_Resolved], plane: Dataplane) -> _Plan:
    pairs = list(zip(lsp.nhlfes, found, strict=True))
    reasons = [each.state.reason or ("" if nhlfe.loadshare else "loadshare is 0") for nhlfe, each in pairs]
    active = select_active(lsp.nhlfes, [not reason for reason in reasons])
    paths = _paths(list(compress(pairs, active)), plane)
    waiting = [
        pair for pair, used, why in zip(pairs, active, reasons, strict=True) if pair[0].backup and not used and not why
    ]
    standby = _paths(waiting, plane)[: plane.max_paths - len(paths)] if waiting and plane.groups else ()
    return _Plan(active, reasons, paths, tuple(path for path in standby if len(path.labels) <= plane.max_labels))


def _paths(pairs: list[tuple[StaticNhlfe, _Resolved]], plane: Dataplane) -> tuple[Path, ...]:
    """The paths of some NHLFEs: one for a connected next hop, and all of its LSP's for a remote one."""
    if any(each.is_remote for _, each in pairs):
        shares = [(n.loadshare, [under(path, _path(n, path, False)) for path in each.paths]) for n, each in pairs]
        return merge(shares, plane)
    return tuple(_path(nhlfe, each.paths[0], Feature.WEIGHTS not in plane.unsupported) for nhlfe, each in pairs)


def _endpoint(lsp: StaticLsp, nhlfe: StaticNhlfe) -> _Endpoint:
    return _Endpoint(nhlfe.interface, nhlfe.address, 16 if lsp.fec is not None and lsp.fec >= fecs.IPV6_BASE else 4)


def _endpoints(lsp: StaticLsp) -> set[_Endpoint]:
    endpoints = {_endpoint(lsp, nhlfe) for nhlfe in lsp.nhlfes}
    return endpoints | {_Endpoint(lsp.in_interface)} if lsp.in_interface else endpoints


def _path(nhlfe: StaticNhlfe, hop: Path, weighted: bool) -> Path:
    marks = tuple((entry.traffic_class, entry.ttl) for entry in nhlfe.stack)
    return Path(
        hop.ifindex,
        hop.address,
        tuple(entry.label for entry in nhlfe.stack),
        nhlfe.loadshare if weighted else 1,
        marks if any(mark != (None, None) for mark in marks) else (),
    )
