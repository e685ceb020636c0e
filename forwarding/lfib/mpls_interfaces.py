"""Tells the data plane about the interfaces, and which of them accept labelled packets."""

from collections.abc import Collection, Iterable

from forwarding import api, dataplane
from forwarding.addresses import may_be_peer
from forwarding.host.links import Host
from forwarding.netlink.constants import LOOPBACK_IFINDEX
from ipc.table import Table

_UNCONFIGURED = api.MplsInterfaceConfig()


class InterfaceInstaller:
    """Describes each interface to the data plane, and publishes which accept labelled packets and which cannot."""

    def __init__(
        self,
        mtus: Table[int, int],
        host: Host,
        config: api.Configuration,
        ldp: api.LdpBindings,
        plane: dataplane.Dataplane,
        unusable: api.Unusable,
    ) -> None:
        self._unusable = unusable.reasons
        self._undone: dict[int, str] = {}  # links on which another program has undone what the data plane set up
        self.mtus = mtus  # of the interfaces that accept labelled packets
        self._host, self._config, self._ldp, self._plane = host, config, ldp, plane
        self._described: dict[int, dataplane.Interface] = {}
        self._failures: dict[int, str] = {}
        self._ldp_names = ldp.settings.value.interfaces
        self._absent: set[str] = set()  # the names of MPLS interfaces that do not exist
        self._sources = _IcmpSources()
        host.interfaces.watch(self._links_changed)
        host.addresses.watch(lambda keys: self._update({key[0] for key in keys}))
        config.mpls_interfaces.watch(self._names_changed)
        ldp.settings.watch(self._ldp_changed)
        self._note_absence((*config.mpls_interfaces, *self._ldp_names))
        self._update(host.interfaces)
        if plane.is_last_resort:
            self._unusable.set(api.EVERY_LINK, f"there is no data plane: {plane.reason}")

    def problems(self) -> list[str]:
        return [*self._failures.values(), *(f"MPLS interface {name} does not exist" for name in sorted(self._absent))]

    def why_unusable(self, ifindex: int) -> str:
        """Why labelled packets cannot leave by an interface; empty if they can."""
        interface = self._host.interfaces[ifindex]
        return self._unusable.get(ifindex) or _cannot_carry(interface, self._plane.why_unusable(interface))

    def check(self) -> bool:
        """Look for links that other programs have made unusable, and return whether there are any."""
        working = (i for i, link in self._described.items() if link.mpls_input and i not in self._failures)
        found = {
            i: self._plane.obstacle(dataplane.Kind.LABEL, i) for i in working if not self._host.interfaces[i].loopback
        }
        before, self._undone = self._undone, {ifindex: reason for ifindex, reason in found.items() if reason}
        self._publish({*before, *self._undone})
        return bool(self._undone)

    def mtu(self, ifindex: int) -> int:
        """The largest labelled packet that may leave by an interface; 0 if there is no such interface."""
        described = self._described.get(ifindex)
        return min(described.mtu, described.maximum_labeled_packet or described.mtu) if described else 0

    def retry_failures(self) -> bool:
        """Describe the interfaces that the data plane refused again, and return whether it still refuses any."""
        self._update(list(self._failures))
        return bool(self._failures)

    def _links_changed(self, before: dict[int, api.Interface | None]) -> None:
        self._note_absence(link.name for link in (*before.values(), *map(self._host.interfaces.get, before)) if link)
        self._update(before)

    def _ldp_changed(self, _: object) -> None:
        before, self._ldp_names = self._ldp_names, self._ldp.settings.value.interfaces
        self._names_changed(before ^ self._ldp_names)

    def _names_changed(self, names: Collection[str]) -> None:
        self._note_absence(names)
        self._update(sorted(filter(None, map(self._host.by_name.get, names))))

    def _note_absence(self, names: Iterable[str]) -> None:
        for name in names:
            if self._is_wanted(name) and name not in self._host.by_name:
                self._absent.add(name)
            else:
                self._absent.discard(name)

    def _is_wanted(self, name: str) -> bool:
        return (
            self._config.mpls_interfaces.get(name, _UNCONFIGURED).enabled or name in self._ldp.settings.value.interfaces
        )

    def _update(self, ifindexes: Collection[int]) -> None:
        """Describe these interfaces anew; and all, if the address that they may borrow has changed."""
        interfaces = self._host.interfaces
        for ifindex in ifindexes:
            self._sources.set(
                ifindex, self._host.addresses_on.get(ifindex, {}).values() if ifindex in interfaces else ()
            )
            if ifindex not in interfaces and ifindex in self._described:
                del self._described[ifindex]
                self._failures.pop(ifindex, None)
                self._plane.remove_interface(ifindex)
        if self._sources.choose_lenders():
            ifindexes = dict.fromkeys((*interfaces, *ifindexes))
        for ifindex in filter(interfaces.__contains__, ifindexes):
            interface = interfaces[ifindex]
            config, wanted = (
                self._config.mpls_interfaces.get(interface.name, _UNCONFIGURED),
                self._is_wanted(interface.name),
            )
            obstacle = _cannot_carry(interface, self._plane.why_unusable(interface)) if wanted else ""
            self._describe(
                dataplane.Interface(
                    ifindex,
                    interface.name,
                    interface.mac,
                    interface.mtu,
                    mpls_input=wanted and not obstacle,
                    maximum_labeled_packet=config.maximum_labeled_packet or 0,
                    ipv4=self._sources.get(ifindex, 4),
                    ipv6=self._sources.get(ifindex, 16),
                )
            )
            if obstacle:
                self._failures[ifindex] = obstacle
        self._publish(ifindexes)

    def _publish(self, ifindexes: Collection[int]) -> None:
        accepting = {i for i in ifindexes if i in self._described and self._described[i].mpls_input}
        self.mtus.update({i: self.mtu(i) if i in accepting and i not in self._failures else None for i in ifindexes})
        self._unusable.update(
            {i: self._failures.get(i, self._undone.get(i) if i in accepting else None) for i in ifindexes}
        )

    def _describe(self, interface: dataplane.Interface) -> None:
        """Give an interface to the data plane if it has changed, or was refused before."""
        if self._described.get(interface.ifindex) == interface and interface.ifindex not in self._failures:
            return
        self._described[interface.ifindex] = interface
        self._failures.pop(interface.ifindex, None)
        try:
            self._plane.set_interface(interface)
        except dataplane.DataplaneError as error:
            self._failures[interface.ifindex] = _cannot_carry(interface, str(error))


def _cannot_carry(interface: api.Interface | dataplane.Interface, cause: str) -> str:
    return cause and f"{interface.name} cannot carry MPLS: {cause}"


class _IcmpSources:
    """The address of each size from which a link's ICMP errors come: its own last one, or else one that it borrows."""

    def __init__(self) -> None:
        self._own: dict[int, dict[int, bytes]] = {4: {}, 16: {}}  # by size and ifindex
        self._lenders: dict[int, int] = {}
        self._borrowed = dict.fromkeys(self._own, b"")

    def get(self, ifindex: int, size: int) -> bytes:
        return self._own[size].get(ifindex, self._borrowed[size])

    def set(self, ifindex: int, addresses: Iterable[api.Address]) -> None:
        found = {len(own.address): own.address for own in addresses if own.usable and may_be_peer(own.address)}
        for size, by_link in self._own.items():
            if size in found:
                by_link[ifindex] = found[size]
            else:
                by_link.pop(ifindex, None)

    def choose_lenders(self) -> bool:
        """Borrow from the loopback, or else from the same link as before. Returns whether an address has changed."""
        before = self._borrowed.copy()
        for size, by_link in self._own.items():
            preferred = filter(by_link.__contains__, (LOOPBACK_IFINDEX, self._lenders.get(size, 0)))
            lender = self._lenders[size] = next(preferred, 0) or next(reversed(by_link), 0)
            self._borrowed[size] = by_link.get(lender, b"")
        return self._borrowed != before
