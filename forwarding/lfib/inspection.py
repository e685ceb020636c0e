"""Answers LSP ping's questions about the LFIB."""

from msgspec.structs import replace

from forwarding import api
from forwarding.addresses import is_link_local
from forwarding.api import LdpPaths, NextHop, Operation, RouteKind, inspection
from forwarding.api.inspection import Downstream, FecState, Lsp
from forwarding.dataplane import Action, Kind, Path
from forwarding.lfib.manager import LfibManager
from forwarding.lfib.static.lsps import key_of
from ipc import fec as fecs
from ipc.fec_table import ABSENT

_MISSING = "the data plane has no entry for it"


class Inspector:
    """Answers the requests of api/inspection.py.

    Next hops are read back from the data plane, since finding its faults is the point of LSP ping.
    """

    def __init__(self, lfib: LfibManager) -> None:
        self._lfib, self._plane, self._host = lfib, lfib.installer.plane, lfib.host

    def answer(self, request: inspection.OamRequest) -> object:
        match request:
            case inspection.FindLabel(label, ifindex):
                return None if self._plane.obstacle(Kind.LABEL, ifindex) else self._find_label(label)
            case inspection.FindFec(fec, ifindex):
                return self._find_fec(fec, ifindex)
            case inspection.FindStatic(name):
                return self._check_imposition(self._static_lsp(name))
            case inspection.FindBranches(flows):
                return [path and _hop(path) for path in self._plane.branches(flows)]

    def _find_label(self, label: int) -> Lsp | None:
        action, installer = self._plane.lookup(Kind.LABEL, label), self._lfib.installer
        if action is None:
            return None
        if label in installer.static[Kind.LABEL]:
            return self._static_lsp(installer.static[Kind.LABEL][label])
        if label in installer.ldp_labels:
            return self._ldp_lsp(installer.ldp_labels[label], action)
        downstream = tuple(self._downstream(path, path.labels) for path in action.paths)
        return Lsp("", "", Operation.SWAP if downstream else Operation.POP_LOOKUP, None, label, "", downstream, "")

    def _find_fec(self, fec: int, ifindex: int) -> FecState:
        lfib = self._lfib
        local, static = lfib.ldp.local.get(fec), lfib.static_lsps.by_fec.get(fec)
        # Where a static LSP has taken the prefix, LDP's paths are left only under its label.
        overridden = fec in lfib.installer.static[Kind.PREFIX]
        action = self._plane.lookup(*((Kind.LABEL, local & api.LAST_LABEL) if overridden else (Kind.PREFIX, fec)))
        return FecState(
            lfib.rib.route(fec),
            None if local == ABSENT else local,
            self._check_imposition(self._ldp_lsp(fec, action)),
            None if static is None else self._check_imposition(self._static_lsp(static)),
            self._has_ldp(ifindex),
            self._is_egress(fec),
        )

    def _is_egress(self, fec: int) -> bool:
        """Whether the FEC is one of our addresses, or its packets go on from here without labels.

        Of shorter routes only a connected one counts, or a default route would make any router the egress.
        """
        rib, address = self._lfib.rib, fecs.address(fec)
        if fecs.is_host(fec) and any(own == address for _, own, _ in self._host.addresses):
            return True
        for covering in fecs.covering(fec):
            if route := rib.route(covering):
                exact, connected = covering == fec, route.kind == RouteKind.CONNECTED
                unlabelled = bool(route.hops) and not any(h.ifindex in self._lfib.interfaces.mtus for h in route.hops)
                return (exact and connected) or (unlabelled and (exact or connected))
        return False

    def _check_imposition(self, lsp: Lsp | None) -> Lsp | None:
        """The LSP, but without downstreams if the data plane cannot impose its labels on IP packets.

        Probes get their labels from LSP ping itself, and would get through where IP packets get none.
        """
        if lsp is None or lsp.fec is None:
            return lsp
        steer = lsp.owner == "static"
        reasons = (self._plane.obstacle(Kind.PREFIX, way.hop.ifindex, steer) for way in lsp.downstream)
        blocked = next(filter(None, reasons), "")
        return replace(lsp, downstream=(), reason=blocked) if blocked else lsp

    def _ldp_lsp(self, fec: int, action: Action | None) -> Lsp | None:
        """LDP's entry for a FEC, with the paths of the action that was read from the data plane."""
        state = self._lfib.state
        if fec not in state.paths:
            return None
        wanted: LdpPaths = state.path_sets[state.paths.get(fec)]
        peers = {(path.hop.ifindex, path.hop.address): path.peer for path in wanted.paths}
        downstream = tuple(
            self._downstream(path, path.labels or (api.IMPLICIT_NULL,), peers.get((path.ifindex, path.address), ""))
            for path in (action.paths if action else ())
        )
        plain_labels = (state.used[peer].get(fec) == api.IMPLICIT_NULL for peer in peers.values())
        if not downstream and not wanted.reason and all(plain_labels):
            plain = (Path(path.hop.ifindex, path.hop.address, weight=path.hop.weight) for path in wanted.paths)
            downstream = tuple(self._downstream(p, (api.IMPLICIT_NULL,), peers[p.ifindex, p.address]) for p in plain)
        label = state.in_labels.get(fec)
        operation, in_label = (Operation.IMPOSE, None) if label == ABSENT else (Operation.SWAP, label)
        reason = "" if downstream else wanted.reason or _MISSING
        return Lsp("ldp", fecs.to_text(fec), operation, fec, in_label, "", downstream, reason)

    def _static_lsp(self, name: str) -> Lsp | None:
        lsp, state = self._lfib.all_static.get(name), self._lfib.state.static.get(name)
        if lsp is None or state is None:
            return None
        action = None if state.reason else self._plane.lookup(*key_of(lsp))
        downstream = tuple(self._downstream(path, path.labels) for path in (action.paths if action else ()))
        reason = state.reason or ("" if action else _MISSING)
        return Lsp("static", name, lsp.operation, lsp.fec, lsp.in_label, lsp.in_interface, downstream, reason)

    def _downstream(self, path: Path, labels: tuple[int, ...], peer: str = "") -> Downstream:
        return Downstream(
            _hop(path), self._host.name(path.ifindex), self._lfib.interfaces.mtu(path.ifindex), labels, peer
        )

    def _has_ldp(self, ifindex: int) -> bool:
        """Whether LDP is enabled on an interface, or a peer has an address on its subnet."""
        ldp = self._lfib.ldp
        if self._host.name(ifindex) in ldp.settings.value.interfaces:
            return True
        addresses = (address for peer in ldp.peers.values() for address in peer.addresses)
        return any(not is_link_local(address) and self._host.is_on_link(ifindex, address) for address in addresses)


def _hop(path: Path) -> NextHop:
    return NextHop(path.ifindex, path.address, path.weight)
