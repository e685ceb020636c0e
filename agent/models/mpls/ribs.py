"""The IPv4, IPv6 and MPLS RIBs of RFC 8349 and RFC 8960, and their active-route action.

A route has no key, so the lists are served whole and no change to them is announced; lfib.py has the view that streams.
"""

import ipaddress
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from agent.datastore.tree import below
from agent.errors import DataError, Kind
from agent.models.base import Agent, Call, Model, Tree
from agent.models.mpls.static_lsps import NULL_LABELS, StaticLsps
from agent.models.routing.forwarding import ROUTING, Forwarding
from forwarding import api
from forwarding.addresses import address_text
from forwarding.api import RouteKind
from forwarding.api import bgp as bgp_api
from ipc import fec as fecs
from ipc.fec_table import ABSENT

_V4, _V6 = "ietf-ipv4-unicast-routing", "ietf-ipv6-unicast-routing"
_FAMILIES = {"ipv4": f"{_V4}:ipv4-unicast", "ipv6": f"{_V6}:ipv6-unicast", "mpls": "ietf-mpls:mpls"}
_IP_MODULES = {4: _V4, 16: _V6}  # by the size of an address
_STATIC = "ietf-routing:static"
_RTPROT_KERNEL = 2
_SOURCE_PROTOCOLS = {  # by the kernel's protocol number
    _RTPROT_KERNEL: "ietf-routing:direct",
    4: _STATIC,  # RTPROT_STATIC
    12: "lsrd-mpls:bird",
    186: "lsrd-mpls:bgp",
    187: "lsrd-mpls:isis",
    188: "lsrd-mpls:ospf",
    196: _STATIC,  # FRR's staticd
    202: _STATIC,  # lsrd's own
}
_MAX_LOADSHARE = 0xFFFF
_SPECIAL_LABELS = {label: name for name, label in NULL_LABELS.items()}


class _Hop(NamedTuple):
    """A next hop with the labels that it pushes and, in a static LSP, its NHLFE."""

    hop: api.NextHop
    stack: tuple[api.StackEntry, ...] = ()
    nhlfe: api.StaticNhlfe | None = None


class _LazyRoutes:
    """A list of routes that is generated only while somebody reads it."""

    def __init__(self, generate: Callable[[], Iterator[Tree | None]]) -> None:
        self._generate = generate

    def __iter__(self) -> Iterator[Tree]:
        return filter(None, self._generate())


class Ribs(Model):
    """Serves the three RIBs, rendered from the mirrored routes and LFIB, and looks up the active route."""

    def __init__(self, agent: Agent) -> None:
        super().__init__(agent)
        self._forwarding, self._static = agent.model(Forwarding), agent.model(StaticLsps)
        self._rib, self._lfib = self._forwarding.rib, self._forwarding.lfib
        self._lsps = self._forwarding.static_lsps
        self._bgp: dict[int, list[bgp_api.BgpRoutes]] = {4: [], 6: []}  # as last fetched, by IP version
        agent.view((ROUTING, "ribs"), lambda: {"rib": {(name,): _rib_entry(name) for name in _FAMILIES}})
        for name in _FAMILIES:
            routes = _LazyRoutes(
                self._mpls_routes if name == "mpls" else partial(self._routes_of_version, int(name[-1]))
            )
            refresh = None if name == "mpls" else partial(self._fetch_bgp_routes, int(name[-1]))
            agent.view((ROUTING, "ribs", "rib", (name,), "routes"), partial(dict, route=routes), refresh=refresh)
        agent.operation(f"/{ROUTING}/ribs/rib/active-route", self._active_route)

    def check(self, candidate: Tree, running: Tree) -> None:
        for (name,), rib in below(candidate, ROUTING, "ribs", "rib").items():
            if _FAMILIES.get(name) != rib["address-family"]:
                known = ", ".join(f"'{name}' for {family}" for name, family in _FAMILIES.items())
                raise DataError(f"the only RIBs are {known}", f"/{ROUTING}/ribs/rib[name={name}]", Kind.UNIMPLEMENTED)

    def _mpls_routes(self) -> Iterator[Tree | None]:
        yield from map(self._ldp_label_route, self._lfib.in_labels.fecs())
        yield from map(self._static_route, [name for name, lsp in self._lsps.items() if lsp.fec is None])

    def _routes_of_version(self, version: int) -> Iterator[Tree | None]:
        static = [fec for fec in self._lfib.static_prefixes if fec not in self._rib.routes]
        unlabelled: dict[int, Tree] = {}
        for fec in self._rib.routes.fecs() + static:
            if fecs.version(fec) == version:
                yield from self._ip_routes(fec, unlabelled)
        yield from self._bgp_routes(self._bgp[version])

    async def _fetch_bgp_routes(self, version: int) -> None:
        request = bgp_api.ReadBgpRoutes(version)
        self._bgp[version] = await self._forwarding.link.call(request, list[bgp_api.BgpRoutes])

    def _bgp_routes(self, found: list[bgp_api.BgpRoutes]) -> Iterator[Tree]:
        for shared in found:
            prefixes = fecs.unpack(shared.fecs)
            size = len(fecs.address(prefixes[0]))
            leaves = self._unlabelled_leaves(shared.group, size)
            if hops := [_Hop(hop, tuple(map(api.StackEntry, labels))) for hop, labels in shared.paths]:
                leaves |= {"next-hop": self._render_next_hop(hops, size), "ietf-mpls:mpls-enabled": True}
            for fec in prefixes:
                active = {} if fec in self._lfib.static_prefixes else {"active": True}
                yield {f"{_IP_MODULES[size]}:destination-prefix": fecs.to_text(fec), **leaves, **active}

    async def _active_route(self, call: Call) -> Tree | None:
        (name,) = next(step for step in call.path if isinstance(step, tuple))
        path = f"/{ROUTING}/ribs/rib[name={name}]/active-route"
        if name not in _FAMILIES:
            raise DataError(f"the RIBs are {', '.join(_FAMILIES)}", path, Kind.NOT_FOUND)
        module = _FAMILIES[name].partition(":")[0]
        wanted = call.input.get(f"{module}:destination-address", call.input.get(f"{module}:mpls-local-label"))
        if wanted is None:
            raise DataError(f"{module}:destination-address is needed", path)
        route = self._label_route(wanted) if name == "mpls" else await self._longest_match(wanted)
        return None if route is None else {"route": _active_route_output(route)}

    async def _longest_match(self, text: str) -> Tree | None:
        address = ipaddress.ip_address(text)
        covering = list(fecs.covering(fecs.host(address.packed)))
        request = bgp_api.ReadBgpRoutes(address.version, fecs.pack(covering))
        found = await self._forwarding.link.call(request, list[bgp_api.BgpRoutes])
        of_bgp = dict(
            zip((fec for each in found for fec in fecs.unpack(each.fecs)), self._bgp_routes(found), strict=True)
        )
        routes = (route for fec in covering for route in (*self._ip_routes(fec, {}), of_bgp.get(fec)))
        return next((route for route in routes if route and "active" in route), None)

    def _label_route(self, label: int | str) -> Tree | None:
        """The route of an incoming label. The special labels, which are identities, have none."""
        if isinstance(label, str):
            return None
        if (name := self._static.for_label(label)) is not None:
            return self._static_route(name)
        return next(filter(None, map(self._ldp_label_route, self._lfib.in_labels.where(label.__eq__))), None)

    def _ip_routes(self, fec: int, unlabelled: dict[int, Tree]) -> list[Tree | None]:
        """The routes to a prefix: that of a static LSP, if there is one, then the kernel's.

        `unlabelled` caches, by next-hop group, the leaves that routes without labels share.
        """
        name = self._lfib.static_prefixes.get(fec)
        static = None if name is None else self._static_route(name)
        group_id = self._rib.routes.get(fec)
        if (group := self._rib.groups.get(group_id)) is None:
            return [static]
        size = 4 if fecs.version(fec) == 4 else 16
        if group_id not in unlabelled:
            unlabelled[group_id] = self._unlabelled_leaves(group, size)
        route = {f"{_IP_MODULES[size]}:destination-prefix": fecs.to_text(fec), **unlabelled[group_id]}
        if hops := self._ldp_hops(fec):
            route |= {"next-hop": self._render_next_hop(hops, size), "ietf-mpls:mpls-enabled": True}
        if (label := self._lfib.in_labels.get(fec)) != ABSENT:
            route |= {"ietf-mpls:mpls-enabled": True, "ietf-mpls:mpls-local-label": label}
        if static is None:
            route["active"] = True
        return [static, route]

    def _unlabelled_leaves(self, group: api.NextHopGroup, size: int) -> Tree:
        special = group.kind.value if not group.hops else None
        if group.kind == RouteKind.CONNECTED and group.protocol != _RTPROT_KERNEL:
            special = "receive"
        return {
            "route-preference": group.metric,
            "source-protocol": _SOURCE_PROTOCOLS.get(group.protocol, "lsrd-mpls:kernel"),
            "next-hop": self._render_next_hop([_Hop(hop) for hop in group.hops], size, special),
            "ietf-mpls:mpls-enabled": False,
        }

    def _ldp_hops(self, fec: int) -> list[_Hop]:
        hops, _ = self._lfib.ldp_paths(fec)
        return [_Hop(hop, (api.StackEntry(label),)) for hop, label in hops]

    def _ldp_label_route(self, fec: int) -> Tree | None:
        """The route in the MPLS RIB for the label that LDP has bound to a FEC."""
        if not (hops := self._ldp_hops(fec)) or fec not in self._lfib.in_labels:
            return None
        route = {"source-protocol": "lsrd-mpls:ldp", "active": True, "next-hop": self._render_next_hop(hops, 0)}
        return route | _mpls_route_leaves(self._lfib.in_labels.get(fec), fecs.to_text(fec))

    def _static_route(self, name: str) -> Tree | None:
        """The route of a static LSP, while it can carry traffic."""
        lsp, state = self._lsps.get(name), self._lfib.static.get(name)
        if lsp is None or state is None or len(state.nhlfes) != len(lsp.nhlfes):
            return None
        if state.reason not in ("", api.NO_DATAPLANE):
            return None
        pairs = zip(lsp.nhlfes, state.nhlfes, strict=True)
        hops = [_Hop(found.hop, nhlfe.stack, nhlfe) for nhlfe, found in pairs if found.hop and not found.reason]
        route = {"route-preference": 0, "source-protocol": _STATIC, "active": True}
        if lsp.fec is None:
            next_hop = self._render_next_hop(hops, 0, None if hops else "receive")
            return route | {"next-hop": next_hop} | _mpls_route_leaves(lsp.in_label, name)
        size = len(fecs.address(lsp.fec))
        prefix = {f"{_IP_MODULES[size]}:destination-prefix": fecs.to_text(lsp.fec)}
        return route | prefix | {"next-hop": self._render_next_hop(hops, size), "ietf-mpls:mpls-enabled": True}

    def _render_next_hop(self, hops: list[_Hop], size: int, special: str | None = None) -> Tree:
        """A route's next-hop container. `size` is that of the RIB's own addresses, or 0 in the MPLS RIB."""
        if special:
            return {"special-next-hop": special}
        if len(hops) == 1:
            return self._render_hop(hops[0], size, "next-hop-address")
        entries = []
        for position, (hop, stack, nhlfe) in enumerate(hops):
            entry = self._render_hop(hops[position], size, "address")
            if nhlfe:
                entry |= {
                    "ietf-mpls:index": nhlfe.index,
                    "ietf-mpls:loadshare": nhlfe.loadshare,
                    "ietf-mpls:role": _role(nhlfe),
                }
                entry |= {} if nhlfe.backup_index is None else {"ietf-mpls:backup-index": nhlfe.backup_index}
            elif stack:
                entry |= {"ietf-mpls:index": str(position + 1), "ietf-mpls:loadshare": min(hop.weight, _MAX_LOADSHARE)}
            entries.append(entry)
        return {"next-hop-list": {"next-hop": entries}}

    def _render_hop(self, found: _Hop, size: int, address_leaf: str) -> Tree:
        hop, stack, _ = found
        entry: Tree = {}
        if name := self._forwarding.interface_name(hop.ifindex):
            entry["outgoing-interface"] = name
        if hop.address:
            leaf = f"{_IP_MODULES[size]}:{address_leaf}" if len(hop.address) == size else "lsrd-mpls:next-hop-address"
            entry[leaf] = address_text(hop.address)
        if stack:
            entry["ietf-mpls:mpls-label-stack"] = {"entry": {(n,): _stack_entry(n, e) for n, e in enumerate(stack, 1)}}
        return entry


def _active_route_output(route: Tree) -> Tree:
    """A route as active-route returns it: without its preference and RFC 8960's leaves, and with another name for an
    address in a list of hops."""
    output = {k: v for k, v in route.items() if k != "route-preference" and not k.startswith("ietf-mpls:")}
    if hops := below(route, "next-hop", "next-hop-list").get("next-hop"):
        renamed = [
            {name.replace(":address", ":next-hop-address"): value for name, value in hop.items()} for hop in hops
        ]
        output["next-hop"] = {"next-hop-list": {"next-hop": renamed}}
    return output


def _role(nhlfe: api.StaticNhlfe) -> str:
    if not nhlfe.primary:
        return "backup"
    return "primary-and-backup" if nhlfe.backup else "primary"


def _rib_entry(name: str) -> Tree:
    return {"name": name, "address-family": _FAMILIES[name], "default-rib": True}


def _mpls_route_leaves(label: int | None, context: str) -> Tree:
    leaves = {"mpls-enabled": True, "mpls-local-label": label, "destination-prefix": label, "route-context": context}
    return {f"ietf-mpls:{name}": value for name, value in leaves.items()}


def _stack_entry(position: int, entry: api.StackEntry) -> Tree:
    leaves = {"label": _SPECIAL_LABELS.get(entry.label, entry.label), "traffic-class": entry.traffic_class}
    return {name: value for name, value in {"id": position, **leaves, "ttl": entry.ttl}.items() if value is not None}
