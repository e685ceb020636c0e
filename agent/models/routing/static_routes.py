"""The control plane protocols of ietf-routing, and the one that it defines itself: static routes."""

import ipaddress
from typing import NamedTuple

from agent.datastore.tree import below, changed_keys
from agent.errors import DataError, Kind
from agent.models.base import Agent, Model, Tree
from agent.models.routing.forwarding import ROUTING, Forwarding
from forwarding import api
from forwarding.addresses import is_link_local, may_have_route
from ipc import fec as fecs

_STATIC = "ietf-routing:static"
_IMPLEMENTED_PROTOCOLS = (_STATIC, "ietf-mpls-ldp:mpls-ldp")
_MAX_NEXT_HOPS = 256  # some thousands would not fit a netlink message
_FAMILIES = ("ietf-ipv4-unicast-routing:ipv4", "ietf-ipv6-unicast-routing:ipv6")


class _RouteChange(NamedTuple):
    instance: str
    family: str  # the member under static-routes
    prefix: str
    route: Tree | None  # None if it was removed


def parse_next_hop(interface: str, address: str, path: str) -> tuple[str, bytes]:
    """A next hop as its interface and packed address, of which one may be empty.

    Raises DataError for one that could never be resolved.
    """
    if not interface and not address:
        raise DataError("a next hop needs an outgoing-interface, a next-hop-address or both", path)
    if not address:
        return interface, b""
    packed = ipaddress.ip_address(address).packed
    if is_link_local(packed):
        if not interface:
            raise DataError(f"{address} is link-local, so it needs an outgoing-interface", path)
    elif not (any(packed) and may_have_route(fecs.host(packed))):
        raise DataError(f"{address} cannot be a next hop", path)
    return interface, packed


class StaticRoutes(Model):
    """Checks the static routes and hands them to the forwarding manager. Refuses protocols that lsrd does not run."""

    def __init__(self, agent: Agent) -> None:
        super().__init__(agent)
        self._routes = agent.model(Forwarding).config.static_routes

    def check(self, candidate: Tree, running: Tree) -> None:
        protocols = _protocols(candidate)
        for kind, name in protocols:
            if kind not in _IMPLEMENTED_PROTOCOLS:
                reason = "lsrd runs only LDP and static routes; it takes all other routes from the kernel"
                raise DataError(reason, _protocol_path(kind, name), Kind.UNIMPLEMENTED)
        for instance, family, prefix, route in _changed_routes(candidate, running):
            if route is not None:
                _parse_route(route, path := _route_path(instance, family, prefix))
                for (_, other), protocol in protocols.items():
                    if other != instance and (prefix,) in below(protocol, "static-routes", family, "route"):
                        raise DataError(f"the instance '{other}' has a route to this prefix too", path)

    def apply(self, config: Tree, previous: Tree) -> None:
        changes = _changed_routes(config, previous)
        removed = {fecs.parse(prefix): None for _, _, prefix, route in changes if route is None}
        added = {fecs.parse(prefix): _parse_route(route, "") for _, _, prefix, route in changes if route is not None}
        self._routes.update({**removed, **added})


def _protocols(config: Tree) -> Tree:
    return below(config, ROUTING, "control-plane-protocols", "control-plane-protocol")


def _protocol_path(kind: str, name: str) -> str:
    return f"/{ROUTING}/control-plane-protocols/control-plane-protocol[type={kind}][name={name}]"


def _route_path(instance: str, family: str, prefix: str) -> str:
    return f"{_protocol_path(_STATIC, instance)}/static-routes/{family}/route[destination-prefix={prefix}]"


def _changed_routes(new: Tree, old: Tree) -> list[_RouteChange]:
    changes: list[_RouteChange] = []
    for key in {**_protocols(old), **_protocols(new)}:
        for family in _FAMILIES:
            before, after = (below(_protocols(tree), key, "static-routes", family, "route") for tree in (old, new))
            for prefix in changed_keys(before, after):
                changes.append(_RouteChange(key[1], family, prefix[0], after.get(prefix)))
    return changes


def _parse_route(route: Tree, path: str) -> api.StaticRoute:
    if not may_have_route(fecs.parse(route["destination-prefix"])):
        raise DataError("loopback, multicast and IPv6 link-local prefixes cannot have a static route", path)
    next_hop = route.get("next-hop", {})
    if special := next_hop.get("special-next-hop"):
        return api.StaticRoute(api.RouteKind.CONNECTED if special == "receive" else api.RouteKind(special))
    hops = tuple(
        parse_next_hop(hop.get("outgoing-interface", ""), hop.get("next-hop-address", ""), f"{path}/next-hop")
        for hop in list(below(next_hop, "next-hop-list", "next-hop").values()) or [next_hop]
    )
    if len(hops) > _MAX_NEXT_HOPS:
        raise DataError(f"a route has at most {_MAX_NEXT_HOPS} next hops", f"{path}/next-hop", Kind.RESOURCE_EXHAUSTED)
    if len(hops) > 1 and ":" in route["destination-prefix"] and not all(address for _, address in hops):
        reason = "Linux needs a next-hop-address for each hop of an IPv6 route that has several"
        raise DataError(reason, f"{path}/next-hop", Kind.UNIMPLEMENTED)
    return api.StaticRoute(api.RouteKind.REMOTE, hops)
