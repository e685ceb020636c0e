"""Tells the data plane about the interfaces, and which of them accept labelled packets."""

from collections.abc import Iterable

from forwarding import api, dataplane
from forwarding.addresses import may_be_peer
from forwarding.host.links import Host
from ipc.table import Table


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
        for table in (host.interfaces, host.addresses, config.mpls_interfaces, ldp.settings):
            table.watch(lambda _: self._update())
        self._update()

    def problems(self) -> list[str]:
        wanted = (name for name, interface in self._config.mpls_interfaces.items() if interface.enabled)
        absent = sorted({*wanted, *self._ldp.settings.value.interfaces} - self._host.by_name.keys())
        return [*self._failures.values(), *(f"MPLS interface {name} does not exist" for name in absent)]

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
        self._undone = {ifindex: reason for ifindex, reason in found.items() if reason}
        self._publish()
        return bool(self._undone)

    def mtu(self, ifindex: int) -> int:
        """The largest labelled packet that may leave by an interface; 0 if there is no such interface."""
        described = self._described.get(ifindex)
        return min(described.mtu, described.maximum_labeled_packet or described.mtu) if described else 0

    def retry_failures(self) -> bool:
        """Describe the interfaces that the data plane refused again, and return whether it still refuses any."""
        if self._failures:
            self._update()
        return bool(self._failures)

    def _update(self) -> None:
        interfaces, ldp_interfaces = self._host.interfaces, self._ldp.settings.value.interfaces
        for ifindex in self._described.keys() - interfaces.keys():
            del self._described[ifindex]
            self._failures.pop(ifindex, None)
            self._plane.remove_interface(ifindex)
        all_addresses = [address for address in self._host.addresses.values() if address.ifindex in interfaces]
        of_router = _icmp_sources(sorted(all_addresses, key=lambda address: interfaces[address.ifindex].loopback))
        for ifindex, interface in interfaces.items():
            config = self._config.mpls_interfaces.get(interface.name, api.MplsInterfaceConfig())
            wanted = config.enabled or interface.name in ldp_interfaces
            obstacle = _cannot_carry(interface, self._plane.why_unusable(interface)) if wanted else ""
            sources = of_router | _icmp_sources(self._host.addresses_on.get(ifindex, {}).values())
            self._describe(
                dataplane.Interface(
                    ifindex,
                    interface.name,
                    interface.mac,
                    interface.mtu,
                    mpls_input=wanted and not obstacle,
                    maximum_labeled_packet=config.maximum_labeled_packet or 0,
                    ipv4=sources.get(4, b""),
                    ipv6=sources.get(16, b""),
                )
            )
            if obstacle:
                self._failures[ifindex] = obstacle
        self._publish()

    def _publish(self) -> None:
        accepting = [ifindex for ifindex, described in self._described.items() if described.mpls_input]
        self.mtus.replace({ifindex: self.mtu(ifindex) for ifindex in accepting if ifindex not in self._failures})
        undone = {ifindex: self._undone[ifindex] for ifindex in accepting if ifindex in self._undone}
        nowhere = (
            {api.EVERY_LINK: f"there is no data plane: {self._plane.reason}"} if self._plane.is_last_resort else {}
        )
        self._unusable.replace(undone | self._failures | nowhere)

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


def _icmp_sources(addresses: Iterable[api.Address]) -> dict[int, bytes]:
    """The last address of each size that can be the source of an ICMP error."""
    return {len(own.address): own.address for own in addresses if own.usable and may_be_peer(own.address)}
