"""The IPv4, IPv6 and MPLS RIBs of RFC 8349 and RFC 8960, and their active-route action.

A route has no key, so the lists are served whole and no change to them is announced; lfib.py has the view that streams.
"""

import ipaddress
from collections.abc import Callable, Iterator
from functools import partial

from agent.datastore.tree import below
from agent.errors import DataError, Kind
from agent.models.base import Agent, Call, Model, Path, Tree
from agent.models.mpls.ip_routes import IpRoutes
from agent.models.mpls.route_hops import IP_MODULES, STATIC_LSP_LEAVES, Hop, render_next_hop, static_hops
from agent.models.mpls.static_lsps import StaticLsps
from agent.models.routing.forwarding import ROUTING, Forwarding
from forwarding import api
from ipc import fec as fecs

_FAMILIES = {
    "ipv4": f"{IP_MODULES[4]}:ipv4-unicast",
    "ipv6": f"{IP_MODULES[16]}:ipv6-unicast",
    "mpls": "ietf-mpls:mpls",
}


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
        self._lfib, self._lsps = self._forwarding.lfib, self._forwarding.static_lsps
        self._ip = {version: IpRoutes(self._forwarding, version) for version in (4, 6)}
        agent.view((ROUTING, "ribs"), lambda: {"rib": {(name,): _rib_entry(name) for name in _FAMILIES}})
        for version, routes in self._ip.items():
            agent.view(_routes_path(f"ipv{version}"), partial(dict, route=routes), refresh=routes.refresh)
        agent.view(_routes_path("mpls"), partial(dict, route=_LazyRoutes(self._mpls_routes)))
        agent.operation(f"/{ROUTING}/ribs/rib/active-route", self._active_route)

    def check(self, candidate: Tree, running: Tree) -> None:
        for (name,), rib in below(candidate, ROUTING, "ribs", "rib").items():
            if _FAMILIES.get(name) != rib["address-family"]:
                known = ", ".join(f"'{name}' for {family}" for name, family in _FAMILIES.items())
                raise DataError(f"the only RIBs are {known}", f"/{ROUTING}/ribs/rib[name={name}]", Kind.UNIMPLEMENTED)

    def _mpls_routes(self) -> Iterator[Tree | None]:
        yield from map(self._ldp_label_route, self._lfib.in_labels.fecs())
        yield from map(self._static_route, [name for name, lsp in self._lsps.items() if lsp.fec is None])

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
        return await self._ip[address.version].longest_match(fecs.host(address.packed))

    def _label_route(self, label: int | str) -> Tree | None:
        """The route of an incoming label. The special labels, which are identities, have none."""
        if isinstance(label, str):
            return None
        if (name := self._static.for_label(label)) is not None:
            return self._static_route(name)
        return next(filter(None, map(self._ldp_label_route, self._lfib.in_labels.where(label.__eq__))), None)

    def _ldp_label_route(self, fec: int) -> Tree | None:
        """The route in the MPLS RIB for the label that LDP has bound to a FEC."""
        hops = [Hop(hop, (api.StackEntry(label),)) for hop, label in self._lfib.ldp_paths(fec)[0]]
        if not hops or fec not in self._lfib.in_labels:
            return None
        route = {"source-protocol": "lsrd-mpls:ldp", "active": True}
        route |= {"next-hop": render_next_hop(self._forwarding, hops, 0)}
        return route | _mpls_route_leaves(self._lfib.in_labels.get(fec), fecs.to_text(fec))

    def _static_route(self, name: str) -> Tree | None:
        """The route in the MPLS RIB for a static LSP, while it can carry traffic."""
        if (hops := static_hops(self._forwarding, name)) is None:
            return None
        next_hop = render_next_hop(self._forwarding, hops, 0) if hops else {"special-next-hop": "receive"}
        route = STATIC_LSP_LEAVES | {"active": True, "next-hop": next_hop}
        return route | _mpls_route_leaves(self._lsps[name].in_label, name)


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


def _routes_path(name: str) -> Path:
    return ROUTING, "ribs", "rib", (name,), "routes"


def _rib_entry(name: str) -> Tree:
    return {"name": name, "address-family": _FAMILIES[name], "default-rib": True}


def _mpls_route_leaves(label: int | None, context: str) -> Tree:
    leaves = {"mpls-enabled": True, "mpls-local-label": label, "destination-prefix": label, "route-context": context}
    return {f"ietf-mpls:{name}": value for name, value in leaves.items()}
