"""Static LSPs: resolves their next hops, picks primaries or backups, and installs the result."""

import functools
from collections import defaultdict
from collections.abc import Collection, Container, Iterable, Sequence
from itertools import compress
from typing import NamedTuple

from msgspec.structs import replace

from forwarding import api
from forwarding.addresses import NOT_IN_LSP, address_text, may_enter_lsp
from forwarding.api import NextHop, NhlfeState, StaticLsp, StaticNhlfe, StaticState
from forwarding.dataplane import Action, Dataplane, Group, Kind, Path
from forwarding.host.links import Host, UnresolvedError
from forwarding.host.neighbors import Neighbors
from forwarding.lfib.installer import Installer
from forwarding.lfib.label_blocks import LabelBlocks
from forwarding.lfib.lsp_table import UNKNOWN_END, Lsp, LspTable, merge
from forwarding.lfib.mpls_interfaces import InterfaceInstaller
from forwarding.lfib.static.order import followed_first
from ipc import fec as fecs
from ipc.process import with_heartbeats
from ipc.table import Table
from ipc.updates import after_update, one_update

_UNMARKED = (None, None)


class _Endpoint(NamedTuple):
    """A next hop as configured or, if `address` is None, an incoming interface."""

    interface: str
    address: bytes | None = None
    size: int = 4  # of the address to prefer if it is empty
    under_labels: bool = False  # whether packets may have labels under those of an LSP to it


class _Resolved(NamedTuple):
    """What an endpoint stands for. A remote one has an LSP, and its paths."""

    state: NhlfeState
    paths: tuple[Path, ...] = ()
    lsp: Lsp | None = None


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
    `resolve_again` and `reinstall` read the LSP table, so they belong after an update.
    """

    def __init__(
        self,
        host: Host,
        lsps: Table[str, StaticLsp],
        lfib: api.Lfib,
        neighbors: Neighbors,
        interfaces: InterfaceInstaller,
        table: LspTable,
        installer: Installer,
        pool: LabelBlocks,
    ) -> None:
        self._host, self._lsps, self._lfib, self._table = host, lsps, lfib, table
        self._neighbors, self._interfaces, self._installer, self._pool = neighbors, interfaces, installer, pool
        self._resolved: dict[_Endpoint, _Resolved] = {}
        self._users: dict[_Endpoint, set[str]] = defaultdict(set)
        self._failed: set[str] = set()
        self._awaiting_label: set[str] = set()
        self._chained: dict[str, list[_Resolved]] = {}  # the next hops of the LSPs that both follow and may be followed
        self._edited: dict[str, StaticLsp | None] = {}  # as they were before the present update
        self.by_fec: dict[int, str] = {}
        table.watchers.append(lambda: self._update(set()))
        pool.watch_claims(self._claims_changed)
        self._lsps.watch(self._config_changed)
        self._config_changed(dict.fromkeys(self._lsps))

    def hops(self) -> set[NextHop]:
        """The next hops that the LSPs resolve to, active or not."""
        return {found.state.hop for found in self._resolved.values() if found.state.hop}

    def resolve_again(self) -> None:
        """Resolve the endpoints after a change of the host, and install the LSPs of those that changed."""
        self._update(self._refresh([each for each, found in self._resolved.items() if not found.lsp]))

    def reinstall(self, ifindexes: set[int]) -> None:
        """Install the LSPs that use these interfaces again, since the kernel may have dropped their entries."""
        using = (e for e, found in self._resolved.items() if any(path.ifindex in ifindexes for path in found.paths))
        self._update(set(self._chained).union(*map(self._users.__getitem__, using)))

    def install_again(self, names: set[str]) -> None:
        self._update(names)

    def retry_failures(self) -> bool:
        """Install the LSPs that the data plane refused again, and return whether it still refuses any."""
        if self._failed:
            with one_update():
                self._update(set(self._failed))
        return bool(self._failed)

    def _refresh(self, endpoints: Iterable[_Endpoint]) -> set[str]:
        """Resolve endpoints again, and return the LSPs of those that changed."""
        changed = {each: found for each in endpoints if (found := self._resolve(each)) != self._resolved[each]}
        self._resolved.update(changed)
        return set().union(*map(self._users.__getitem__, changed))

    def _install_in_order(self, due: set[str]) -> dict[str, StaticState]:
        """Install these LSPs and those whose LSP to a next hop has changed, each after all that it may follow.

        No answer of an earlier call goes into this one, so LSPs that name each other cannot keep changing.
        """
        remote = {e: self._table.prefixes_for(e.address or b"") for e, found in self._resolved.items() if found.lsp}
        following = set().union(*map(self._users.__getitem__, remote))
        states = self._install_each(due - following)
        names = {fec: name for fec in set().union(*remote.values()) if (name := self.by_fec.get(fec, "")) in following}
        endpoints = {fec: _of_nhlfes(self._lsps[name]) for fec, name in names.items()}
        left = {
            fec: [other for each in endpoints[fec] for other in remote.get(each, ()) if other != fec] for fec in names
        }

        def next_hops(fec: int) -> list[_Resolved]:
            return [self._resolve(each, avoiding=left) for each in endpoints[fec]]

        @functools.cache
        def works(fec: int) -> bool:
            return bool(_plan(self._lsps[names[fec]], next_hops(fec), self._installer.plane).paths)

        before, self._chained = self._chained, {}
        for fec in with_heartbeats(followed_first(left, works)):
            found = self._chained[names[fec]] = next_hops(fec)
            if found != before.get(names[fec]) or names[fec] in due:
                states[names[fec]] = self._install(names[fec], found)
        due = (due | self._refresh(remote) | before.keys()) & following
        return states | self._install_each(due - self._chained.keys())

    def _install_each(self, names: Collection[str]) -> dict[str, StaticState]:
        return {
            name: self._install(name, [self._resolved[each] for each in _of_nhlfes(self._lsps[name])])
            for name in with_heartbeats(names)
        }

    def _claims_changed(self) -> None:
        installed = self._installer.static[Kind.LABEL]
        if due := self._awaiting_label.union(name for label, name in installed.items() if self._pool.why_taken(label)):
            self._awaiting_label = set()
            self._update(due)

    def _config_changed(self, before: dict[str, StaticLsp | None]) -> None:
        self._edited = before | self._edited
        after_update(self._update)

    def _update(self, due: set[str] | None = None) -> None:
        """Apply the edits. With `due`, also install those LSPs, and any whose LSP to a next hop has changed."""
        before, self._edited = self._edited, {}
        replaced = {name: old for name, old in before.items() if old}
        for name, old in replaced.items():
            self._failed.discard(name)
            if old.fec is not None:
                self._table.remove_static(old.fec, name)
                if self.by_fec.get(old.fec) == name:
                    del self.by_fec[old.fec]
            for endpoint in _endpoints(old):
                self._users[endpoint].discard(name)
        new = {name: lsp for name in before if (lsp := self._lsps.get(name))}
        for name, lsp in new.items():
            if lsp.fec is not None:
                self.by_fec[lsp.fec] = name
            for endpoint in _endpoints(lsp):
                self._users[endpoint].add(name)
                if endpoint not in self._resolved:
                    self._resolved[endpoint] = self._resolve(endpoint)
        # New entries first: one that takes over the label or prefix of another replaces it without a gap.
        may_be_followed = any(lsp.fec in self._table.consulted for lsp in (*replaced.values(), *new.values()))
        if due is None and not may_be_followed:
            states = self._install_each(new)
        else:
            states = self._install_in_order({*new, *filter(self._lsps.__contains__, due or ())})
        for name, old in with_heartbeats(replaced.items()):
            if name not in self._lsps or key_of(self._lsps[name]) != key_of(old):
                self._installer.remove_static(name, *key_of(old))
            for endpoint in _endpoints(old):
                if endpoint in self._users and not self._users[endpoint]:
                    del self._users[endpoint], self._resolved[endpoint]
        self._lfib.static.update(dict.fromkeys(before) | states)

    def _resolve(self, endpoint: _Endpoint, avoiding: Container[int] = ()) -> _Resolved:
        """The next hop, LSP or interface that an endpoint stands for now, or why it cannot be used."""
        interface, address, size, under_labels = endpoint
        if address is None:
            ifindex = self._host.by_name.get(interface)
            missing = f"interface {interface} does not exist"
            return _Resolved(NhlfeState(NextHop(ifindex)) if ifindex else NhlfeState(reason=missing))
        if self._host.is_remote(interface, address):
            lsp = self._table.to(address, under_labels=under_labels, avoiding=avoiding)
            reason = lsp.reason and f"{address_text(address)} is on no connected subnet, and {lsp.reason}"
            return _Resolved(NhlfeState(NextHop(0, address), reason=reason, via=lsp.fec), lsp.paths, lsp)
        try:
            ifindex = self._host.resolve(interface, address)
            hop = NextHop(ifindex, address or self._host.other_end(ifindex, size))
        except UnresolvedError as error:
            return _Resolved(NhlfeState(reason=str(error)))
        if not (reason := self._interfaces.why_unusable(ifindex)):
            self._neighbors.follow(hop)
            reason = self._neighbors.why_unreachable(hop)
        return _Resolved(NhlfeState(hop, reason=reason), (Path(hop.ifindex, hop.address),))

    def _install(self, name: str, found: list[_Resolved]) -> StaticState:
        """Install an LSP with its active NHLFEs, or remove it if it has none, and return its state."""
        lsp, plane = self._lsps[name], self._installer.plane
        self._failed.discard(name)
        plan = _plan(lsp, found, plane)
        incoming = self._resolved[_Endpoint(lsp.in_interface)].state if lsp.in_interface else NhlfeState()
        only_from = incoming.hop.ifindex if incoming.hop else 0
        group = Group(Action(plan.paths, only_from, lsp.fec is not None, standby=plan.standby))
        forbidden = "" if lsp.fec is None or may_enter_lsp(lsp.fec) else NOT_IN_LSP  # a route's, or a stored one's
        unreachable = "" if plan.paths else "; ".join(dict.fromkeys(filter(None, plan.reasons)))
        if taken := "" if lsp.in_label is None else self._pool.why_taken(lsp.in_label):
            self._awaiting_label.add(name)
        if reason := forbidden or taken or incoming.reason or unreachable or plane.refusal(group):
            self._installer.remove_static(name, *key_of(lsp))
        elif reason := self._installer.install_static(name, *key_of(lsp), group):
            self._failed.add(name)
        if lsp.fec is not None and reason:
            self._table.remove_static(lsp.fec, name)
        elif lsp.fec is not None:
            active = compress(zip(lsp.nhlfes, found, strict=True), plan.active)
            on_link = UNKNOWN_END if name in self._lfib.route_lsps else lsp.fec  # an LSP's may want implicit null
            ends = frozenset(end for nhlfe, each in active for end in _ends(nhlfe, each, on_link))
            self._table.set_static(lsp.fec, Lsp(() if lsp.in_interface else plan.paths, lsp.fec, "", name, ends))
        described = zip(found, plan.active, plan.reasons, strict=True)
        nhlfes = tuple(NhlfeState(f.state.hop, used and not reason, why, f.state.via) for f, used, why in described)
        return StaticState(nhlfes, reason or plane.idle_reason)


def _ends(nhlfe: StaticNhlfe, found: _Resolved, on_link: int) -> Iterable[int]:
    """Where labels under an NHLFE's own come to the top. `on_link` is the FEC that a neighbour is taken to end."""
    if _has_own_labels(nhlfe):
        return ()
    return found.lsp.ends | {fecs.host(nhlfe.address)} if found.lsp else [on_link]


def _has_own_labels(nhlfe: StaticNhlfe) -> bool:
    """Whether it pushes a label that means something only to its next hop, as the null ones do not."""
    return any(entry.label >= api.FIRST_LABEL for entry in nhlfe.stack)


def _plan(lsp: StaticLsp, found: list[_Resolved], plane: Dataplane) -> _Plan:
    pairs = list(zip(lsp.nhlfes, found, strict=True))
    reasons = [each.state.reason or ("" if nhlfe.loadshare else "loadshare is 0") for nhlfe, each in pairs]
    active = select_active(lsp.nhlfes, [not reason for reason in reasons])
    paths = _paths(list(compress(pairs, active)), plane.max_paths)
    waiting = [
        pair for pair, used, why in zip(pairs, active, reasons, strict=True) if pair[0].backup and not used and not why
    ]
    standby = _paths(waiting, plane.max_paths)[: max(0, plane.max_paths - len(paths))] if waiting else ()
    return _Plan(active, reasons, paths, tuple(path for path in standby if len(path.labels) <= plane.max_labels))


def _paths(pairs: list[tuple[StaticNhlfe, _Resolved]], max_paths: int) -> tuple[Path, ...]:
    """The paths of some NHLFEs: one for a connected next hop, and all of its LSP's for a remote one."""
    shares = [(nhlfe.loadshare, [_with_stack(path, nhlfe) for path in each.paths]) for nhlfe, each in pairs]
    if any(each.lsp for _, each in pairs):
        return merge(shares, max_paths)
    return tuple(replace(path, weight=weight) for weight, (path,) in shares)


def _of_nhlfes(lsp: StaticLsp) -> list[_Endpoint]:
    size = 16 if lsp.fec and lsp.fec >= fecs.IPV6_BASE else 4
    # What arrives may have more labels than the one that it matches.
    return [_Endpoint(n.interface, n.address, size, lsp.fec is None or _has_own_labels(n)) for n in lsp.nhlfes]


def _endpoints(lsp: StaticLsp) -> set[_Endpoint]:
    return {*_of_nhlfes(lsp), _Endpoint(lsp.in_interface)} if lsp.in_interface else set(_of_nhlfes(lsp))


def _with_stack(path: Path, nhlfe: StaticNhlfe) -> Path:
    """A path with the labels of an NHLFE under its own."""
    marks = (path.marks or (_UNMARKED,) * len(path.labels)) + tuple((e.traffic_class, e.ttl) for e in nhlfe.stack)
    labels = path.labels + tuple(entry.label for entry in nhlfe.stack)
    return replace(path, labels=labels, marks=marks if marks.count(_UNMARKED) < len(marks) else ())
