"""The configuration of LDP discovery and sessions: what is refused, and what ldp-wire is given."""

from collections.abc import Iterator

from agent.datastore.tree import below
from agent.errors import DataError
from agent.models.base import Tree
from agent.models.ldp.instance import EXTENDED, FAMILIES, instance, peers_by_path, root_text
from agent.models.ldp.key_chains import chain_keys, check_key
from agent.models.ldp.policy import neighbor_set
from ldp import api
from ldp.codec.codes import Capability
from ldp.codec.framing import LdpId

_GLOBAL_ADDRESS = "use-global-transport-address"
_CAPABILITIES = {
    f"{EXTENDED}end-of-lib": Capability.UNRECOGNIZED_NOTIFICATION,
    f"{EXTENDED}typed-wildcard-fec": Capability.TYPED_WILDCARD_FEC,
    f"{EXTENDED}upstream-label-assignment": Capability.UPSTREAM_LABEL_ASSIGNMENT,
}
# What the extended module adds to an IPv4 container needs its prefix; its own IPv6 containers need none.
_PREFIX = {4: EXTENDED, 6: ""}


def check(config: Tree) -> None:
    """Raise DataError for an address or a key that LDP cannot use."""
    if (found := instance(config)) is None:
        return
    root, ldp = root_text(found[0]), found[1]
    if below(ldp, "global").get("lsr-id") == "0.0.0.0":
        raise DataError("0.0.0.0 cannot be an LSR ID", f"{root}/global/lsr-id")
    for path, address in _addresses(ldp):
        if address and address not in (_GLOBAL_ADDRESS, api.INTERFACE_ADDRESS) and not api.may_end_session(address):
            reason = f"{address} cannot be used here: it must be a routable unicast address"
            raise DataError(reason, f"{root}/{path}")
    holders = {"peers": below(ldp, "peers")} | peers_by_path(ldp)
    for path, holder in holders.items():
        authentication = below(holder, "authentication")
        secret = authentication["key"].encode() if "key" in authentication else None
        check_key(secret, authentication.get("crypto-algorithm"), f"{root}/{path}/authentication")


def _addresses(ldp: Tree) -> Iterator[tuple[str, str | None]]:
    """The path and value of each leaf that names an end of a session or of a targeted adjacency."""
    for version, member in FAMILIES.items():
        family, leaf = f"address-families/{member}", f"{_PREFIX[version]}transport-address"
        yield f"global/{family}/{leaf}", below(ldp, "global", "address-families", member).get(leaf)
        for (name,), interface in below(ldp, "discovery", "interfaces", "interface").items():
            path = f"discovery/interfaces/interface[name={name}]/{family}/{leaf}"
            yield path, below(interface, "address-families", member).get(leaf)
        for (address,), target in below(ldp, "discovery", "targeted", "address-families", member, "target").items():
            path = f"discovery/targeted/{family}/target[adjacent-address={address}]"
            yield path, address
            yield f"{path}/local-address", target.get("local-address")


def resolve(config: Tree) -> api.Config:
    """ldp-wire's configuration, from a tree that has its defaults."""
    if (found := instance(config)) is None:
        return api.Config()
    ldp = found[1]
    settings, targeted, peers = ldp["global"], ldp["discovery"]["targeted"], ldp["peers"]
    preference, on_demand = (
        peers[f"{EXTENDED}{name}"] for name in ("dual-stack-transport-preference", "session-downstream-on-demand")
    )
    targets = [
        target
        for member in FAMILIES.values()
        for target in below(targeted, "address-families", member, "target").values()
    ]

    def peer_filter(enabled: bool, name: str | None) -> api.PeerFilter:
        return api.PeerFilter(enabled, neighbor_set(config, name) if enabled and name is not None else None)

    accept = targeted["hello-accept"]
    return api.Config(
        lsr_id=settings.get("lsr-id") or below(config, "ietf-routing:routing").get("router-id"),
        families={version: _family(version, family) for version, family in _enabled_families(settings)},
        interfaces={
            name: _interface(interface, ldp)
            for (name,), interface in below(ldp, "discovery", "interfaces", "interface").items()
        },
        targets={target["adjacent-address"]: target.get("local-address") for target in targets if target["enabled"]},
        disabled_targets=frozenset(target["adjacent-address"] for target in targets if not target["enabled"]),
        targeted_holdtime=targeted["hello-holdtime"],
        targeted_interval=targeted["hello-interval"],
        accept_targeted=peer_filter(accept["enabled"], accept.get(f"{EXTENDED}neighbor-list")),
        accept_targeted_version={"ipv4": 4, "ipv6": 6}.get(accept.get("lsrd-ldp:address-family")),
        capabilities=frozenset(kind for name, kind in _CAPABILITIES.items() if settings["capability"][name]["enabled"]),
        on_demand=peer_filter(on_demand["enabled"], on_demand.get("peer-list")),
        prefer_ipv4=peer_filter("prefer-ipv4" in preference, below(preference, "prefer-ipv4").get("peer-list")),
        max_wait=preference["max-wait"],
        cisco_dual_stack=preference["lsrd-ldp:encoding"] == "cisco",
        peer_defaults=_peer(config, ldp, {}),
        peers={LdpId(*key): _peer(config, ldp, peer) for key, peer in below(peers, "peer").items()},
    )


def _enabled_families(holder: Tree) -> Iterator[tuple[int, Tree]]:
    for version, member in FAMILIES.items():
        if (family := below(holder, "address-families", member)).get("enabled"):
            yield version, family


def _family(version: int, family: Tree) -> api.FamilyConfig:
    explicit_null = family[f"{_PREFIX[version]}label-policy"]["advertise"]["egress-explicit-null"]["enabled"]
    return api.FamilyConfig(family.get(f"{_PREFIX[version]}transport-address"), explicit_null)


def _interface(interface: Tree, ldp: Tree) -> api.InterfaceConfig:
    timers, delay = ldp["discovery"]["interfaces"], f"{EXTENDED}igp-synchronization-delay"
    transports = {
        version: family[f"{_PREFIX[version]}transport-address"] for version, family in _enabled_families(interface)
    }
    return api.InterfaceConfig(
        families={version: None if choice == _GLOBAL_ADDRESS else choice for version, choice in transports.items()},
        hello_holdtime=interface.get(f"{EXTENDED}hello-holdtime", timers["hello-holdtime"]),
        hello_interval=interface.get(f"{EXTENDED}hello-interval", timers["hello-interval"]),
        sync_delay=interface.get(delay, ldp["global"][delay]),
    )


def _peer(config: Tree, ldp: Tree, peer: Tree) -> api.PeerConfig:
    """A peer's own settings over the common ones. An empty `peer` gives the defaults."""
    peers, own_restart = ldp["peers"], below(peer, f"{EXTENDED}graceful-restart")
    restart = ldp["global"]["graceful-restart"] | own_restart
    gtsm = below(peers, "lsrd-ldp:gtsm") | below(peer, "lsrd-ldp:gtsm")
    keys = _keys(config, peer)
    return api.PeerConfig(
        admin_down=peer.get(f"{EXTENDED}admin-down", False),
        keepalive_holdtime=peer.get(f"{EXTENDED}session-ka-holdtime", peers["session-ka-holdtime"]),
        keepalive_interval=peer.get(f"{EXTENDED}session-ka-interval", peers["session-ka-interval"]),
        keys=_keys(config, peers) if keys is None else keys,
        gtsm={"enforced": True, "disabled": False}.get(gtsm.get("mode", "")),
        gtsm_hops=gtsm.get("hops", 1),
        restart=restart["enabled"],
        # Turning graceful restart off for one peer turns off helping it too.
        helper=restart[f"{EXTENDED}helper-enabled"] and own_restart.get("enabled", True),
        reconnect_seconds=restart["reconnect-time"],
        recovery_seconds=restart["recovery-time"],
    )


def _keys(config: Tree, holder: Tree) -> tuple[api.Key, ...] | None:
    """The keys under `holder`'s authentication container, or None if it sets none."""
    authentication = below(holder, "authentication")
    if "key" in authentication:
        return (api.Key(authentication["key"].encode()),)
    chain = authentication.get(f"{EXTENDED}key-chain")
    return None if chain is None else chain_keys(config, chain)
