"""What LSP ping knows of this router: its interfaces, and what the forwarding manager reads from the data plane."""

from collections.abc import Sequence
from typing import Any, cast

from forwarding import api
from forwarding.addresses import may_be_peer
from forwarding.api import inspection
from forwarding.api import pseudowires as pseudowire_api
from forwarding.api.inspection import Downstream, FecState, Flow, Lsp
from forwarding.api.pseudowires import PseudowireState, PwKey
from forwarding.oam.codec import UNKNOWN_NEIGHBOR, Attachment, DownstreamLabel, Mapping, Protocol
from ipc.calls import LinkDownError, RefusedError
from ipc.link import Link
from ipc.settings import Role

_PROTOCOLS = {"ldp": Protocol.LDP, "static": Protocol.STATIC}


class Router:
    """Mirrors the host's interfaces, and asks the forwarding manager about labels and FECs.

    The coroutines raise LinkDownError while the link to the forwarding manager is down.
    """

    def __init__(self) -> None:
        self.host, self.mpls_mtus = api.Host(), api.mpls_mtus_table()
        self.pseudowires = pseudowire_api.Tables().states
        self.link = Link(Role.OAM, Role.FORWARDING, mirrors=[*self.host.tables, self.mpls_mtus, self.pseudowires])
        self._pseudowire_index: dict[PwKey | int, PseudowireState] = {}
        self._addresses: dict[int, list[bytes]] = {}
        self.pseudowires.watch(lambda _: self._pseudowire_index.clear())  # both are filled when they are needed
        self.host.addresses.watch(lambda _: self._addresses.clear())

    async def find_label(self, label: int, ifindex: int) -> Lsp | None:
        return cast(Lsp | None, await self._call(inspection.FindLabel(label, ifindex), Lsp | None))

    async def find_static(self, name: str) -> Lsp | None:
        return cast(Lsp | None, await self._call(inspection.FindStatic(name), Lsp | None))

    async def find_fec(self, fec: int, ifindex: int = 0) -> FecState:
        return cast(FecState, await self._call(inspection.FindFec(fec, ifindex), FecState))

    async def find_branches(self, flows: list[Flow]) -> list[api.NextHop | None]:
        """The next hop that the data plane would choose for each flow."""
        return cast(
            list[api.NextHop | None], await self._call(inspection.FindBranches(flows), list[api.NextHop | None])
        )

    async def _call(self, request: inspection.OamRequest, answer_type: Any) -> Any:
        try:
            return await self.link.call(request, answer_type)
        except RefusedError as error:  # it has restarted, and does not know the answer yet
            raise LinkDownError(str(error)) from None

    def find_pseudowire(self, key: str | PwKey | int) -> PseudowireState | None:
        """A pseudowire by its name, by its peer and PW ID, or by its incoming label."""
        if isinstance(key, str):
            return self.pseudowires.get(key)
        if not self._pseudowire_index:
            states = self.pseudowires.values()
            self._pseudowire_index = {state.config.key: state for state in states}
            self._pseudowire_index.update((state.binding.label, state) for state in states if state.binding.label)
        return self._pseudowire_index.get(key)

    def ifindex(self, name: str) -> int | None:
        return next((ifindex for ifindex, row in self.host.interfaces.items() if row.name == name), None)

    def addresses(self, ifindex: int, size: int) -> list[bytes]:
        """An interface's addresses of one family, the routable ones first and otherwise in the kernel's order."""
        return [address for address in self._by_interface().get(ifindex, ()) if len(address) == size]

    def owns(self, address: bytes) -> bool:
        return any(address in addresses for addresses in self._by_interface().values())

    def source(self, ifindex: int, size: int) -> bytes:
        """The source address for probes and replies: a loopback interface's, or else this interface's, or empty."""
        loopbacks = [index for index, row in self.host.interfaces.items() if row.loopback]
        addresses = (address for index in (*loopbacks, ifindex) for address in self.addresses(index, size))
        return next(filter(may_be_peer, addresses), b"")

    def _by_interface(self) -> dict[int, list[bytes]]:
        if not self._addresses:
            for row in sorted(self.host.addresses.values(), key=lambda row: not may_be_peer(row.address)):
                if row.usable:
                    self._addresses.setdefault(row.ifindex, []).append(row.address)
        return self._addresses


def mapping_of(owner: str, downstream: Downstream, below: Sequence[int], size: int, traffic_class: int) -> Mapping:
    """The Downstream Mapping of a next hop, for a packet with the labels `below` and addresses of `size` octets."""
    address = downstream.hop.address
    protocol = _PROTOCOLS.get(owner, Protocol.UNKNOWN)
    labels = [DownstreamLabel(label, protocol, traffic_class) for label in downstream.labels or [api.IMPLICIT_NULL]]
    labels += [DownstreamLabel(label, Protocol.UNKNOWN, traffic_class) for label in below]
    attachment = Attachment(address, address) if address else Attachment(UNKNOWN_NEIGHBOR[size])
    return Mapping(attachment, downstream.mtu, tuple(labels))
