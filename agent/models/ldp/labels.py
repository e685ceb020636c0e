"""The configuration of label distribution: what is refused, and what ldp-labels is given."""

from collections.abc import Iterator

from agent.datastore.tree import below, changed_keys
from agent.errors import DataError, Kind, quote
from agent.models.base import Agent, Model, Tree
from agent.models.ldp import policy as ldp_policy
from agent.models.ldp.instance import EXTENDED, FAMILIES, instance, peers_by_path, root_text
from agent.models.ldp.sessions import Ldp
from agent.models.routing.forwarding import MPLS, ROUTING, Forwarding
from ipc import fec as fecs
from ipc.settings import Role
from ldp import api as wire
from ldp.codec.codes import Capability
from ldp.codec.framing import LdpId
from ldp.labels_api import Config, FamilyConfig, PeerConfig, PrefixRange, PrefixSet, Tables

_POLICY = {4: f"{EXTENDED}label-policy", 6: "label-policy"}
_ADVERTISE, _ACCEPT = "advertise/prefix-list", "accept/prefix-list"
_ASSIGN, _EGRESS = "assign/independent-mode/prefix-list", "assign/ordered-mode/egress-prefix-list"
_FORWARDING_NEXTHOP = ("global", f"{EXTENDED}forwarding-nexthop", "interfaces", "interface")
_VERSIONS = {
    "ietf-routing:ipv4": 4,
    "ietf-routing:ipv6": 6,
    "ietf-ipv4-unicast-routing:ipv4-unicast": 4,
    "ietf-ipv6-unicast-routing:ipv6-unicast": 6,
}
_MAX_BINDINGS = "lsrd-ldp:max-bindings"
_HOST_ROUTES_ONLY = "lsrd-ldp:host-routes-only"
_HOST_ROUTES = {4: "host routes ipv4", 6: "host routes ipv6"}  # the names of the prefix sets that stand for it


class LdpLabels(Model):
    """Configures ldp-labels. It comes after Ldp in MODELS, and takes from it the settings that both need."""

    def __init__(self, agent: Agent) -> None:
        super().__init__(agent)
        self.tables = Tables(agent.model(Forwarding).index)
        self._wire = agent.model(Ldp).tables
        agent.link(Role.LDP_LABELS).attach(publishes=self.tables.configuration)

    def check(self, candidate: Tree, running: Tree) -> None:
        ldp_policy.check(candidate, running)
        if (found := instance(candidate)) is None or _inputs(candidate) == _inputs(running):
            return
        root, ldp = root_text(found[0]), found[1]
        for path, version, name in _references(ldp):
            if (name, f"ipv{version}") not in ldp_policy.prefix_sets(candidate):
                raise DataError(f"there is no prefix set {quote(name)} of mode ipv{version}", f"{root}/{path}")
        for name, afi, _ in _forwarding_nexthops(ldp):
            if afi not in _VERSIONS:
                path = f"{root}/{'/'.join(_FORWARDING_NEXTHOP)}[name={name}]/address-family[afi={afi}]"
                raise DataError("LDP forwards only ipv4 and ipv6", path, Kind.UNIMPLEMENTED)

    def apply(self, config: Tree, previous: Tree) -> None:
        if self.tables.config and _inputs(config) == _inputs(previous):
            return
        sets = ldp_policy.prefix_sets(config)
        self.tables.prefix_sets.update(
            {
                _set_name(*key): ldp_policy.prefix_set(sets[key]) if key in sets else None
                for key in changed_keys(ldp_policy.prefix_sets(previous), sets)
            }
        )
        found = instance(config)
        for version in FAMILIES:
            hosts = self._host_routes(found[1]["global"], version) if found else None
            self.tables.prefix_sets.update({_HOST_ROUTES[version]: hosts})
        self.tables.config.value = _resolve(config, found[1], self._wire.config.value) if found else Config()

    def _host_routes(self, settings: Tree, version: int) -> PrefixSet | None:
        """With host-routes-only, the host routes that the assign policy lets pass."""
        if not settings[_HOST_ROUTES_ONLY]:
            return None
        everything, bits = (fecs.parse("0.0.0.0/0"), 32) if version == 4 else (fecs.parse("::/0"), 128)
        name = _filters(settings, _ASSIGN).get(version)
        ranges = self.tables.prefix_sets[name].ranges if name else [PrefixRange(everything, 0, bits)]
        return PrefixSet(frozenset(PrefixRange(each.fec, bits, bits) for each in ranges if each.upper >= bits))


def _inputs(config: Tree) -> tuple[object, ...]:
    """All that ldp-labels' configuration is made from."""
    return instance(config), ldp_policy.prefix_sets(config), _mpls_interfaces(config)


def _mpls_interfaces(config: Tree) -> Tree:
    return below(config, ROUTING, MPLS, "interfaces", "interface")


def _set_name(name: str, mode: str) -> str:
    return f"{mode} {name}"


def _reference(holder: Tree, version: int, leaf: str) -> str | None:
    """The name that a leaf of `label-policy` holds, globally or for one peer."""
    *containers, last = leaf.split("/")
    return below(holder, "address-families", FAMILIES[version], _POLICY[version], *containers).get(last)


def _references(ldp: Tree) -> Iterator[tuple[str, int, str]]:
    """The path, IP version and name of each reference to a prefix set."""
    holders = {"global": below(ldp, "global")} | peers_by_path(ldp)
    for path, holder in holders.items():
        for version, member in FAMILIES.items():
            for leaf in (_ADVERTISE, _ACCEPT, _ASSIGN, _EGRESS):
                if (name := _reference(holder, version, leaf)) is not None:
                    yield f"{path}/address-families/{member}/{_POLICY[version]}/{leaf}", version, name


def _filters(holder: Tree, leaf: str) -> dict[int, str]:
    """By IP version, the prefix set that one policy leaf names."""
    names = {version: _reference(holder, version, leaf) for version in FAMILIES}
    return {version: _set_name(name, f"ipv{version}") for version, name in names.items() if name is not None}


def _forwarding_nexthops(ldp: Tree) -> Iterator[tuple[str, str, bool]]:
    """The interface, address family and ldp-disable of each forwarding-nexthop entry."""
    for (name,), interface in below(ldp, *_FORWARDING_NEXTHOP).items():
        for (afi,), family in below(interface, "address-family").items():
            yield name, afi, family["ldp-disable"]


def _resolve(config: Tree, ldp: Tree, common: wire.Config) -> Config:
    settings = ldp["global"]
    assign = _HOST_ROUTES if settings[_HOST_ROUTES_ONLY] else _filters(settings, _ASSIGN)
    egress = _filters(settings, _EGRESS)

    def peer(own: Tree, session: wire.PeerConfig) -> PeerConfig:
        return PeerConfig(
            advertise=_filters(settings, _ADVERTISE) | _filters(own, _ADVERTISE),
            accept=_filters(settings, _ACCEPT) | _filters(own, _ACCEPT),
            max_bindings=own.get(_MAX_BINDINGS, ldp["peers"][_MAX_BINDINGS]),
            restart=session.restart and not session.admin_down,
            helper=session.helps,
        )

    return Config(
        families={
            version: FamilyConfig(
                assign=assign.get(version), ordered_egress=egress.get(version), explicit_null=family.explicit_null
            )
            for version, family in common.families.items()
        },
        interfaces=frozenset((name, version) for name, row in common.interfaces.items() for version in row.families),
        mpls_interfaces=frozenset(name for (name,), row in _mpls_interfaces(config).items() if row.get("mpls-enabled")),
        disabled=frozenset((name, _VERSIONS[afi]) for name, afi, disabled in _forwarding_nexthops(ldp) if disabled),
        typed_wildcard=Capability.TYPED_WILDCARD_FEC in common.capabilities,
        forwarding_holdtime=settings["graceful-restart"]["forwarding-holdtime"],
        peer_defaults=peer({}, common.peer_defaults),
        peers={
            str(LdpId(*key)): peer(own, common.peer(LdpId(*key))) for key, own in below(ldp, "peers", "peer").items()
        },
    )
