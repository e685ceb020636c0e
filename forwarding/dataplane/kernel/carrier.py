"""Has Linux move the flows of our multipath IP routes off a link that loses its carrier, as it does for label routes.

It would otherwise use that link until each route has been written again. The setting, `ignore_routes_with_linkdown`,
applies to the host's own routes too, so it is turned on only for the links and families that gain by it.
"""

import contextlib
import socket
import struct
from collections.abc import Callable, Iterable
from pathlib import Path

from forwarding.dataplane import DataplaneError
from forwarding.dataplane.kernel import sysctls
from forwarding.netlink import constants as c
from forwarding.netlink.attributes import integer, unpack
from forwarding.netlink.events import Events
from forwarding.netlink.socket import split

_NAME = "ignore_routes_with_linkdown"
_DIRECTORIES = {c.AF_INET: Path("/proc/sys/net/ipv4"), c.AF_INET6: Path("/proc/sys/net/ipv6")}
_NETCONFMSG = struct.Struct("=B3x")
_NETCONFA_IFINDEX, _NETCONFA_IGNORE_ROUTES_WITH_LINKDOWN = 1, 6


class CarrierSettings(Events):
    """Keeps the setting on where it is wanted. A route works without it, so a refusal is only a problem."""

    def __init__(self) -> None:
        super().__init__((c.RTNLGRP_IPV4_NETCONF, c.RTNLGRP_IPV6_NETCONF), 1 << 16, self._read_events)
        self._wanted: set[tuple[int, int]] = set()  # a family and an ifindex
        self._on_change: Callable[[], None] = lambda: None

    def add_route(self, family: int, ifindexes: set[int]) -> None:
        """Prepare for a route over these links."""
        if len(ifindexes) > 1:
            new = {(family, ifindex) for ifindex in ifindexes} - self._wanted
            self._wanted |= new
            _switch(new, True)

    def remove_interface(self, ifindex: int) -> None:
        self._wanted -= {(family, ifindex) for family in _DIRECTORIES}

    def problems(self) -> list[str]:
        paths = (sysctls.link_path(_DIRECTORIES[family], ifindex, _NAME) for family, ifindex in sorted(self._wanted))
        return [
            f"{'.'.join(path.parts[3:])} is 0, so traffic is slow to leave that link when it fails"
            for path in paths
            if path and sysctls.is_off(path)
        ]

    def repair(self) -> None:
        _switch(self._wanted, True)

    async def watch(self, on_change: Callable[[], None]) -> None:
        """Report that a setting may have been turned off, until cancelled."""
        self._on_change = on_change
        await self.run()

    def _read_events(self) -> None:
        if (datagrams := self.read()) is None:
            self.discard()
        if self._wanted and (
            datagrams is None or any(self._is_undoing(body) for data in datagrams for *_, body in split(data))
        ):
            self._on_change()

    def _is_undoing(self, event: bytes) -> bool:
        (family,), attributes = unpack(_NETCONFMSG, event)
        is_off = attributes.get(_NETCONFA_IGNORE_ROUTES_WITH_LINKDOWN) == bytes(4)
        return is_off and (family, integer(attributes, _NETCONFA_IFINDEX)) in self._wanted


def restore() -> None:
    """Turn the setting off wherever only we, or an earlier process, wanted it."""
    _switch(((family, ifindex) for ifindex, _ in socket.if_nameindex() for family in _DIRECTORIES), False)


def _switch(links: Iterable[tuple[int, int]], wanted: bool) -> None:
    for family, ifindex in links:
        with contextlib.suppress(DataplaneError):
            sysctls.switch(sysctls.link_path(_DIRECTORIES[family], ifindex, _NAME), wanted)
