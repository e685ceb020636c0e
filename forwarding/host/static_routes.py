"""Static routes, in the kernel's main table. Their protocol number marks them as ours, across a crash too."""

import errno
import logging
from collections.abc import Iterable, Sequence
from typing import Protocol

from forwarding import api
from forwarding.addresses import family_of
from forwarding.api import RouteKind
from forwarding.host.links import Host, UnresolvedError
from forwarding.netlink import constants as c
from forwarding.netlink.attributes import attr, attr_u32
from forwarding.netlink.routes import KernelRoute, pack_hop, route_header
from forwarding.netlink.socket import Netlink, Request
from ipc import fec as fecs
from ipc.table import Table

log = logging.getLogger(__name__)

METRIC = 5  # ahead of FRR's routes (20) and BIRD's (32), and unlikely to be anybody else's

_Encoded = tuple[int, int, int, bytes]  # scope, type, flags, and the attributes of the next hops
_TYPES = {
    RouteKind.BLACKHOLE: c.RTN_BLACKHOLE,
    RouteKind.UNREACHABLE: c.RTN_UNREACHABLE,
    RouteKind.PROHIBIT: c.RTN_PROHIBIT,
}


class MainTable(Protocol):
    """The routes that the kernel's main table holds, selected or not."""

    def prefixes_of(self, protocol: int) -> list[int]: ...

    def all_routes(self, fec: int) -> list[KernelRoute]: ...


class StaticRoutes:
    """Installs the configured static routes whose next hops resolve, and removes all other routes of ours."""

    def __init__(self, host: Host, rib: MainTable, wanted: Table[int, api.StaticRoute], netlink: Netlink) -> None:
        self._host, self._rib, self._wanted, self._netlink = host, rib, wanted, netlink
        self._sent = dict.fromkeys(rib.prefixes_of(c.RTPROT_LSRD_STATIC), b"")  # what the kernel may have of ours
        self._failures: dict[int, str] = {}

    def problems(self) -> list[str]:
        """A route with a next hop on no connected subnet is left out: it follows an LSP, and the LFIB reports on it."""
        routes = ((fec, self._wanted[fec].hops, why) for fec, why in self._failures.items() if fec in self._wanted)
        ours = ((fec, why) for fec, hops, why in routes if not any(self._host.is_remote(*hop) for hop in hops))
        return [f"static route {fecs.to_text(fec)} is not installed: {why}" for fec, why in ours]

    def affected(self, changed: Sequence[int]) -> set[int]:
        """Those among some changed prefixes for which we have a route, or failed to install one."""
        return (self._sent.keys() & changed) | (self._failures.keys() & changed) if self._wanted else set()

    def reconcile(self, prefixes: Iterable[int] | None = None) -> None:
        """Make the kernel agree with the configuration, for some prefixes or all. The RIB should be up to date."""
        changes: dict[int, Request] = {}
        encoded: dict[api.StaticRoute, _Encoded] = {}  # once for all the prefixes that share a route
        for fec in {*self._sent, *self._wanted} if prefixes is None else prefixes:
            self._failures.pop(fec, None)
            if request := self._request(fec, encoded):
                changes[fec] = request
        errors = self._netlink.batch(changes.values())
        for position, (fec, (kind, _, payload)) in enumerate(changes.items()):
            error = errors.get(position)
            if kind == c.RTM_DELROUTE:
                del self._sent[fec]
                if error and error.errno != errno.ESRCH:
                    log.warning("cannot remove static route %s: %s", fecs.to_text(fec), error.strerror)
            elif error:
                self._failures[fec] = str(error.strerror)
                if fec in self._sent:  # its former next hops are no longer wanted
                    self._netlink.batch([_deletion(fec)])
                    del self._sent[fec]
            else:
                self._sent[fec] = payload

    def remove_all(self) -> None:
        self._netlink.batch(map(_deletion, self._sent))
        self._sent.clear()

    def _request(self, fec: int, encoded: dict[api.StaticRoute, _Encoded]) -> Request | None:
        """The request that brings one prefix up to date; None if it is. Records why a route cannot be installed."""
        protocols = {route.protocol for route in self._rib.all_routes(fec) if route.metric == METRIC}
        try:
            if route := self._wanted.get(fec):
                if protocols - {c.RTPROT_LSRD_STATIC}:
                    raise UnresolvedError(f"another route to it has metric {METRIC}")
                scope, kind, flags, hops = encoded.get(route) or encoded.setdefault(route, self._encode(route))
                payload = _header(fec, scope, kind, flags) + hops
                if protocols and self._sent.get(fec) == payload:
                    return None
                mode = c.NLM_F_REPLACE if fec in self._sent else c.NLM_F_EXCL
                return c.RTM_NEWROUTE, c.NLM_F_CREATE | mode, payload
        except UnresolvedError as error:
            self._failures[fec] = str(error)
        return _deletion(fec) if fec in self._sent else None

    def _encode(self, route: api.StaticRoute) -> _Encoded:
        """All of a route but its prefix. Raises UnresolvedError."""
        if route.kind in _TYPES:
            return c.RT_SCOPE_UNIVERSE, _TYPES[route.kind], 0, b""
        if route.kind == RouteKind.CONNECTED:
            return c.RT_SCOPE_HOST, c.RTN_LOCAL, 0, attr_u32(c.RTA_OIF, self._host.resolve("lo", b""))
        if len(route.hops) > 1:
            return c.RT_SCOPE_UNIVERSE, c.RTN_UNICAST, 0, self._encode_multipath(route)
        # IPv6 takes a hop without a gateway only in this form.
        ifindex, flags, gateway = self._encode_hop(*route.hops[0])
        scope = c.RT_SCOPE_UNIVERSE if gateway else c.RT_SCOPE_LINK
        return scope, c.RTN_UNICAST, flags, attr_u32(c.RTA_OIF, ifindex) + gateway

    def _encode_multipath(self, route: api.StaticRoute) -> bytes:
        """RTA_MULTIPATH with the next hops that resolve. Raises UnresolvedError if none does."""
        encoded: dict[bytes, None] = {}
        reasons = []
        for interface, address in route.hops:
            try:
                ifindex, flags, gateway = self._encode_hop(interface, address)
                encoded[pack_hop(ifindex, flags, gateway)] = None
            except UnresolvedError as error:
                reasons.append(str(error))
        if not encoded:
            raise UnresolvedError("; ".join(reasons))
        return attr(c.RTA_MULTIPATH, b"".join(encoded))

    def _encode_hop(self, interface: str, address: bytes) -> tuple[int, int, bytes]:
        """The ifindex, RTNH_F_* flags and gateway attribute of a next hop. Raises UnresolvedError."""
        ifindex = self._host.resolve(interface, address)
        if not address:
            return ifindex, 0, b""
        return ifindex, 0 if self._host.is_on_link(ifindex, address) else c.RTNH_F_ONLINK, attr(c.RTA_GATEWAY, address)


def _header(fec: int, scope: int, kind: int, flags: int = 0) -> bytes:
    prefix = fecs.address(fec)
    family, length, ours = family_of(prefix), fecs.length(fec), c.RTPROT_LSRD_STATIC
    header = route_header(family, length, table=c.RT_TABLE_MAIN, protocol=ours, scope=scope, kind=kind, flags=flags)
    return header + attr(c.RTA_DST, prefix) + attr_u32(c.RTA_PRIORITY, METRIC)


def _deletion(fec: int) -> Request:
    """The request to delete our route. It names our protocol, so the kernel matches nobody else's."""
    return c.RTM_DELROUTE, 0, _header(fec, c.RT_SCOPE_NOWHERE, 0)
