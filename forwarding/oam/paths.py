"""Finding the LSP that a target names, and the first hops through which it can be probed."""

from ipaddress import ip_address

from msgspec import Struct
from msgspec.structs import replace

from forwarding.addresses import MAPPED, address_text
from forwarding.api import IMPLICIT_NULL, NextHop, Operation
from forwarding.api.inspection import Downstream, Lsp
from forwarding.api.pseudowires import PseudowireState, PwKey
from forwarding.oam.api import Probing
from forwarding.oam.router import Router
from ipc import fec as fecs

_DEFAULT_DESTINATION = bytes([127, 0, 0, 1])


class ProbeError(Exception):
    """The probes that were asked for cannot be sent. The text is for the operator."""


class ProbePath(Struct, frozen=True):
    """One first hop of an LSP, and the addresses of probes that take it."""

    owner: str
    downstream: Downstream
    source: bytes
    destination: bytes
    pseudowire: PseudowireState | None = None  # whose label is the last of the downstream's


async def find_paths(router: Router, probing: Probing) -> list[ProbePath]:
    """The first hops that the data plane has for the target now. Raises ProbeError or LinkDownError."""
    key = probing.target.pseudowire
    pseudowire = None if key is None else _find_pseudowire(router, key)
    lsp = await (_lsp_of_pseudowire(router, pseudowire) if pseudowire else _find_lsp(router, probing))
    if not lsp.downstream:
        ends = "it ends at this router" if lsp.operation == Operation.POP_LOOKUP else "it has no next hop"
        raise ProbeError(f"the LSP {lsp.name} is down: {lsp.reason or ends}")
    chosen = [
        each
        for each in lsp.downstream
        if each.interface in (probing.interfaces or [each.interface]) and probing.next_hop in (b"", each.hop.address)
    ]
    if not chosen:
        names = (f"{address_text(each.hop.address) or 'the far end'} on {each.interface}" for each in lsp.downstream)
        raise ProbeError(f"output-info matches no next hop of {lsp.name}, which has {', '.join(names)}")
    if probing.source and not router.owns(probing.source):
        raise ProbeError(f"source-address {address_text(probing.source)} is not an address of this router")
    paths = [replace(_add_addresses(router, probing, lsp, each), pseudowire=pseudowire) for each in chosen]
    if pseudowire and len(paths[0].source) != len(ip_address(pseudowire.config.peer).packed):
        raise ProbeError(f"the probes' addresses must be of the family of the peer, {pseudowire.config.peer}")
    return paths


def _find_pseudowire(router: Router, key: str | PwKey) -> PseudowireState:
    """A pseudowire that can be probed. Raises ProbeError."""
    state = router.find_pseudowire(key)
    if state is None:
        which = f"named {key!r}" if isinstance(key, str) else f"with {key[0]} and PW ID {key[1]}"
        raise ProbeError(f"there is no pseudowire {which}")
    if state.reason or state.binding.remote is None:
        raise ProbeError(f"the pseudowire is down: {state.detail}")
    if not state.binding.control_word:
        raise ProbeError("the pseudowire has no control word, which VCCV needs")
    if not state.binding.remote.vccv:  # RFC 5085 section 5.3
        raise ProbeError("the peer has not said that it takes VCCV of type 1 with LSP ping")
    return state


async def _lsp_of_pseudowire(router: Router, state: PseudowireState) -> Lsp:
    """The LSP that carries a pseudowire, with the pseudowire's label under its own."""
    assert state.lsp and state.binding.remote
    found, label = await router.find_fec(state.lsp.fec), state.binding.remote.label
    lsp = found.ldp if state.lsp.owner == "ldp" else found.static
    if lsp is None:
        raise ProbeError(f"the LSP {state.lsp.name} has gone")
    stacks = ((each, tuple(filter(IMPLICIT_NULL.__ne__, each.labels))) for each in lsp.downstream)
    return replace(lsp, downstream=tuple(replace(each, labels=(*labels, label)) for each, labels in stacks))


async def _find_lsp(router: Router, probing: Probing) -> Lsp:
    target = probing.target
    if target.labels:
        return _lsp_of_given_labels(router, probing)
    if target.fec is None:
        if lsp := await router.find_static(target.static_lsp):
            return lsp
        raise ProbeError(f"there is no static LSP named {target.static_lsp!r}")
    state = await router.find_fec(target.fec)
    lsps = [lsp for lsp in ([state.ldp] if target.ldp else [state.static, state.ldp]) if lsp]
    if lsps:
        return next((lsp for lsp in lsps if lsp.downstream), lsps[0])
    if state.route is None:
        why = "there is no route with exactly that prefix"
    elif not any(hop.address for hop in state.route.hops):
        why = "it is not behind another router"
    else:
        why = "no next hop has given a label for it"
    raise ProbeError(f"no {'LDP ' if target.ldp else ''}LSP leads to {fecs.to_text(target.fec)}: {why}")


def _lsp_of_given_labels(router: Router, probing: Probing) -> Lsp:
    """An LSP that pushes the target's labels, through the interfaces and the next hop that were given."""
    labels, downstream = probing.target.labels, []
    for name in probing.interfaces:
        ifindex = router.ifindex(name)
        if ifindex is None or ifindex not in router.mpls_mtus:
            raise ProbeError(f"{name} is not an MPLS interface")
        if router.host.interfaces[ifindex].arp and not probing.next_hop:
            raise ProbeError(f"a probe through {name} needs a nexthop")
        hop = NextHop(ifindex, probing.next_hop)
        downstream.append(Downstream(hop=hop, interface=name, mtu=router.mpls_mtus[ifindex], labels=labels))
    return Lsp("", "/".join(map(str, labels)), Operation.IMPOSE, None, None, "", tuple(downstream), "")


def _add_addresses(router: Router, probing: Probing, lsp: Lsp, downstream: Downstream) -> ProbePath:
    hop = downstream.hop
    prefix = b"" if lsp.fec is None else fecs.address(lsp.fec)
    size = len(probing.source or probing.destination or prefix or hop.address) or 4
    source = probing.source or router.source(hop.ifindex, size)
    if not source:
        raise ProbeError(f"neither a loopback nor {downstream.interface} has an address that replies could go to")
    destination = probing.destination or MAPPED[: size - 4] + _DEFAULT_DESTINATION
    return ProbePath(lsp.owner, downstream, source, destination)
