"""What routes mean to LDP: whether an LSP ends here, and else which peers are its next hops."""

from collections.abc import Iterable
from typing import NamedTuple

from forwarding.addresses import is_link_local
from forwarding.api import NextHop, RouteKind
from ipc import fec as fecs
from ipc.fec_table import ABSENT
from ldp.labels.lib import Lib


class Role(NamedTuple):
    """What one route means to LDP."""

    is_fec: bool = False
    egress: bool = False
    next_hops: frozenset[str] = frozenset()  # Peers.
    known: bool = True  # False for the moment between the end of a group and the change of the routes that used it.


_NO_ROUTE, _UNKNOWN = Role(), Role(known=False)
_MAX_GONE = 4096


class Routes:
    """Works out and caches the Role of each next-hop group, of which there are few."""

    def __init__(self, lib: Lib) -> None:
        self._lib = lib
        self._roles: dict[tuple[int, int], Role] = {}
        self._gone: set[int] = set()
        self._owners: dict[bytes, list[str]] = {}

    def role(self, group: int, version: int) -> Role:
        if group == ABSENT:
            return _NO_ROUTE
        if (group, version) not in self._roles:
            self._roles[group, version] = self._compute_role(group, version)
        return self._roles[group, version]

    def role_of(self, fec: int) -> Role:
        return self.role(self._lib.rib.routes.get(fec), fecs.version(fec))

    def refresh(self, next_hops_matter: bool) -> list[int]:
        """Follow a change of interfaces, configuration or peers' addresses (A.1.7); return the FECs that it touches."""
        self._owners = {}
        for name, peer in self._lib.bindings.peers.items():
            for address in peer.addresses:
                self._owners.setdefault(address, []).append(name)
        changed = set()
        for key, old in self._roles.items():
            new = self._roles[key] = self._compute_role(*key)
            if new.known and (new if next_hops_matter else new._replace(next_hops=old.next_hops)) != old:
                changed.add(key[0])
        self._roles = {key: role for key, role in self._roles.items() if role.known}
        return self._lib.rib.routes.where(changed.__contains__) if changed else []

    def groups_changed(self, groups: Iterable[int]) -> list[int]:
        """Drop the cached roles of these groups.

        Returns the FECs whose group has come back: they may have missed a change meanwhile.
        """
        rib, changed = self._lib.rib, set(groups)
        returned = self._gone & changed
        self._gone = (self._gone | changed).difference(filter(rib.groups.__contains__, changed))
        if len(self._gone) > _MAX_GONE:
            self._gone.intersection_update(rib.routes.values())
        for group in changed:
            for version in (4, 6):
                self._roles.pop((group, version), None)
        return rib.routes.where(returned.__contains__) if returned else []

    def _compute_role(self, group_id: int, version: int) -> Role:
        group = self._lib.rib.groups.get(group_id)
        if group is None:
            self._gone.add(group_id)
            return _UNKNOWN
        if not group.is_fec or version not in self._lib.config.families:
            return _NO_ROUTE
        hops = (
            []
            if group.kind == RouteKind.CONNECTED
            else [hop for hop in group.hops if self._is_label_switched(hop, version)]
        )
        return Role(
            is_fec=True, egress=not hops, next_hops=frozenset(name for hop in hops for name in self._peers_at(hop))
        )

    def _is_label_switched(self, hop: NextHop, version: int) -> bool:
        """Whether the hop stays inside the label switching network (RFC 5036 section 2.6.1.2)."""
        interface, config = self._lib.host.interfaces.get(hop.ifindex), self._lib.config
        if interface is None or (interface.name, version) in config.disabled:
            return False
        enabled = (interface.name, version) in config.interfaces or interface.name in config.mpls_interfaces
        return enabled and (bool(hop.address) or interface.point_to_point)

    def _peers_at(self, hop: NextHop) -> list[str]:
        """The peers that a next hop leads to."""
        peers = self._lib.bindings.peers
        names = self._owners.get(hop.address, []) if hop.address else list(peers)
        if hop.address and not is_link_local(hop.address):
            return names
        return [name for name in names if name in peers and hop.ifindex in peers[name].interfaces]
