"""ietf-mpls-static: the configuration of static LSPs. A Set costs the LSPs that it changes, however many there are."""

from itertools import repeat
from typing import NamedTuple

from agent.datastore.tree import below, changed_keys
from agent.errors import DataError, Kind
from agent.models.base import Agent, Model, Tree
from agent.models.routing.forwarding import MPLS, MPLS_PATH, ROUTING, Forwarding
from agent.models.routing.static_routes import parse_next_hop
from forwarding import api
from forwarding.addresses import NOT_IN_LSP, may_enter_lsp
from forwarding.api import Feature, Operation, StackEntry, StaticLsp, StaticNhlfe
from ipc import fec as fecs

_STATIC_LSPS = "ietf-mpls-static:static-lsps"
_LIST = (ROUTING, MPLS, _STATIC_LSPS, "static-lsp")
_IPV4_OCTETS = 4
NULL_LABELS = {
    "ietf-routing-types:ipv4-explicit-null-label": api.IPV4_EXPLICIT_NULL,
    "ietf-routing-types:ipv6-explicit-null-label": api.IPV6_EXPLICIT_NULL,
    "ietf-routing-types:implicit-null-label": api.IMPLICIT_NULL,
}

InSegment = tuple[int | None, int | None]  # a FEC or a label


class _Edits(NamedTuple):
    """What a commit changes."""

    previous: Tree  # the whole configuration
    config: Tree
    lsps: dict[str, StaticLsp | None]  # None for one that is deleted
    freed: list[InSegment]  # those of the changed LSPs before it
    claimed: dict[InSegment, str]  # and after it


class StaticLsps(Model):
    """Checks the static LSPs, hands them to the forwarding manager, and finds them by in-segment."""

    def __init__(self, agent: Agent) -> None:
        super().__init__(agent)
        self._forwarding = agent.model(Forwarding)
        self._lsps = self._forwarding.config.static_lsps
        self._names: dict[InSegment, str] = {}  # of the running LSPs
        self._checked: _Edits | None = None  # spares `apply`, which blocks the event loop, a second parse

    def for_fec(self, fec: int) -> str | None:
        """The name of the LSP that a prefix enters, which may stand for a static route."""
        name, of_routes = self._names.get((fec, None)), self._forwarding.lfib.route_lsps
        return api.route_lsp_name(fec) if name is None and of_routes and api.route_lsp_name(fec) in of_routes else name

    def for_fecs(self, prefixes: list[int]) -> list[str | None]:
        """`for_fec` of each."""
        if self._forwarding.lfib.route_lsps:
            return list(map(self.for_fec, prefixes))
        return list(map(self._names.get, zip(prefixes, repeat(None))))

    def for_label(self, label: int) -> str | None:
        """The name of the LSP with an incoming label."""
        return self._names.get((None, label))

    def check_in_thread(self, candidate: Tree, running: Tree) -> None:
        self._checked = edits = self._parse_edits(candidate, running)
        claimed: dict[InSegment, str] = {}
        for name, lsp in edits.lsps.items():
            if lsp is None:
                continue
            if lsp.fec is not None and not may_enter_lsp(lsp.fec):
                raise DataError(NOT_IN_LSP, f"{_lsp_path(name)}/in-segment/fec/ip-prefix")
            holder = claimed.setdefault((lsp.fec, lsp.in_label), name)
            if holder == name and (owner := self._names.get((lsp.fec, lsp.in_label), name)) not in edits.lsps:
                holder = owner
            if holder != name:
                what = f"label {lsp.in_label}" if lsp.fec is None else f"prefix {fecs.to_text(lsp.fec)}"
                raise DataError(f"{what} is in use by the static LSP '{holder}'", f"{_lsp_path(name)}/in-segment/fec")
            self._check_dataplane(name, lsp)

    def apply(self, config: Tree, previous: Tree) -> None:
        edits, self._checked = self._checked, None
        if not edits or edits.previous is not previous or edits.config is not config:
            edits = self._parse_edits(config, previous)
        for segment in edits.freed:
            self._names.pop(segment, None)
        self._names.update(edits.claimed)
        self._lsps.update(edits.lsps)

    def _parse_edits(self, config: Tree, previous: Tree) -> _Edits:
        old, new = below(previous, *_LIST), below(config, *_LIST)
        lsps = {key[0]: _parse_lsp(new[key]) if key in new else None for key in changed_keys(old, new)}
        freed = [(lsp.fec, lsp.in_label) for lsp in map(self._lsps.get, lsps) if lsp]
        claimed = {(lsp.fec, lsp.in_label): name for name, lsp in lsps.items() if lsp}
        return _Edits(previous, config, lsps, freed, claimed)

    def _check_dataplane(self, name: str, lsp: StaticLsp) -> None:
        """Refuse an LSP that the data plane could not install."""
        forwarding, capabilities = self._forwarding, self._forwarding.capabilities
        if capabilities is None:
            return
        out_segment = f"{_lsp_path(name)}/out-segment"
        if lsp.in_label is not None and lsp.in_label > capabilities.last_in_label:
            what = f"does not support an incoming-label above {capabilities.last_in_label}"
            raise forwarding.unsupported_error(what, f"{_lsp_path(name)}/in-segment/fec/incoming-label")
        if lsp.in_interface:
            forwarding.require(Feature.INCOMING_INTERFACE, f"{_lsp_path(name)}/in-segment/fec/incoming-interface")
        if len(lsp.nhlfes) > capabilities.max_paths:
            raise forwarding.unsupported_error(f"supports at most {capabilities.max_paths} NHLFEs", out_segment)
        for nhlfe in lsp.nhlfes:
            if len(nhlfe.stack) > capabilities.max_labels:
                what = f"supports at most {capabilities.max_labels} labels in a stack"
                raise forwarding.unsupported_error(what, out_segment)
            if len(nhlfe.address) == _IPV4_OCTETS and lsp.fec is not None and fecs.version(lsp.fec) == 6:
                forwarding.require(Feature.IPV6_OVER_IPV4, out_segment)
            for entry in nhlfe.stack:
                if entry.traffic_class is not None:
                    forwarding.require(Feature.LABEL_TRAFFIC_CLASS, out_segment)
                if entry.ttl is not None:
                    forwarding.require(Feature.LABEL_TTL, out_segment)


def _lsp_path(name: str) -> str:
    return f"{MPLS_PATH}/{_STATIC_LSPS}/static-lsp[name={name}]"


def _parse_lsp(entry: Tree) -> StaticLsp:
    """An entry of the list as the forwarding manager takes it. Raises DataError."""
    path = _lsp_path(entry["name"])
    match = below(entry, "in-segment", "fec")
    prefix, label = match.get("ip-prefix"), match.get("incoming-label")
    fec = None if prefix is None else fecs.parse(prefix)
    if prefix is None and label is None:
        raise DataError("a static LSP needs an ip-prefix or an incoming-label", f"{path}/in-segment/fec")
    if isinstance(label, str):
        raise DataError(f"{label} is reserved; use 16 to {api.LAST_LABEL}", f"{path}/in-segment/fec/incoming-label")
    nhlfes = _parse_out_segment(entry.get("out-segment", {}), f"{path}/out-segment")
    depths = {sum(pushed.label != api.IMPLICIT_NULL for pushed in nhlfe.stack) for nhlfe in nhlfes}
    operation = Operation(entry["operation"]) if "operation" in entry else _implied_operation(fec, depths)
    lsp = StaticLsp(operation, fec, label, match.get("incoming-interface", ""), nhlfes)
    if mismatch := _operation_mismatch(lsp, depths):
        raise DataError(f"{operation} {mismatch}", f"{path}/operation")
    return lsp


def _implied_operation(fec: int | None, depths: set[int]) -> Operation:
    """The operation of an LSP that names none. `depths` are the numbers of labels that its NHLFEs really push."""
    if fec is not None:
        return Operation.IMPOSE
    if not depths:
        return Operation.POP_LOOKUP
    return {0: Operation.POP, 1: Operation.SWAP}.get(max(depths), Operation.POP_IMPOSE)


def _operation_mismatch(lsp: StaticLsp, depths: set[int]) -> str | None:
    """Why the operation does not fit the LSP's segments, if it does not. `depths` is as above."""
    if lsp.operation == Operation.IMPOSE and lsp.fec is None:
        return "needs an ip-prefix as its in-segment, not an incoming-label"
    if lsp.operation != Operation.IMPOSE and lsp.fec is not None:
        return "needs an incoming-label as its in-segment, not an ip-prefix"
    if lsp.operation == Operation.POP_LOOKUP:
        return "takes no out-segment" if lsp.nhlfes else None
    if not lsp.nhlfes:
        return "needs an out-segment"
    if lsp.operation == Operation.POP:
        return "pushes no label; use swap-and-forward or pop-impose-and-forward" if max(depths) else None
    if not all(nhlfe.stack for nhlfe in lsp.nhlfes):
        return "needs an outgoing label in each NHLFE; implicit-null-label stands for none"
    if lsp.operation == Operation.SWAP and max(depths) > 1:
        return "takes one outgoing label; use pop-impose-and-forward for a stack"
    return None


def _parse_out_segment(segment: Tree, path: str) -> tuple[StaticNhlfe, ...]:
    if "nhlfe-single" in segment:
        return (_parse_nhlfe(segment["nhlfe-single"], "primary", f"{path}/nhlfe-single"),)
    entries = below(segment, "nhlfe-multiple", "nhlfe")
    named = {entry.get("backup-index") for entry in entries.values()}
    nhlfes = []
    for (index,), entry in entries.items():
        at = f"{path}/nhlfe-multiple/nhlfe[index={index}]"
        role = entry.get("role", "backup" if index in named and "backup-index" not in entry else "primary")
        if (backup := entry.get("backup-index")) is not None:
            if backup == index or (backup,) not in entries:
                raise DataError(f"there is no other NHLFE with the index '{backup}'", f"{at}/backup-index")
            if entries[backup,].get("role") == "primary":
                raise DataError(f"the NHLFE '{backup}' has the role primary, so it is no backup", f"{at}/backup-index")
        nhlfes.append(_parse_nhlfe(entry, role, at))
    if nhlfes and not any(nhlfe.primary and nhlfe.loadshare for nhlfe in nhlfes):
        raise DataError("at least one NHLFE must be a primary with a loadshare above 0", f"{path}/nhlfe-multiple")
    return tuple(sorted(nhlfes, key=lambda nhlfe: nhlfe.index))


def _parse_nhlfe(entry: Tree, role: str, path: str) -> StaticNhlfe:
    hop = parse_next_hop(entry.get("outgoing-interface", ""), entry.get("lsrd-mpls:next-hop-address", ""), path)
    entries = below(entry, "mpls-label-stack", "entry")
    stack = tuple(_parse_label(entries[key], f"{path}/mpls-label-stack/entry[id={key[0]}]") for key in sorted(entries))
    if len(stack) > 1 and any(pushed.label == api.IMPLICIT_NULL for pushed in stack):
        raise DataError("implicit-null-label cannot be part of a stack", f"{path}/mpls-label-stack")
    return StaticNhlfe(
        entry.get("index", "1"),
        *hop,
        stack,
        loadshare=entry.get("loadshare", 1),
        primary=role != "backup",
        backup=role != "primary",
        backup_index=entry.get("backup-index"),
    )


def _parse_label(entry: Tree, path: str) -> StackEntry:
    label = NULL_LABELS.get(entry.get("label", ""), entry.get("label"))
    if label is None:
        raise DataError("a stack entry needs a label", path)
    if isinstance(label, str):
        raise DataError("of the special labels, only the null ones can be pushed", f"{path}/label", Kind.UNIMPLEMENTED)
    pushed = StackEntry(label, entry.get("traffic-class"), entry.get("ttl"))
    if pushed.ttl == 0:
        raise DataError("a packet cannot be sent with a TTL of 0", f"{path}/ttl")
    if label == api.IMPLICIT_NULL and pushed != StackEntry(label):
        raise DataError("implicit-null-label is never sent, so it has no ttl or traffic-class", path)
    return pushed
