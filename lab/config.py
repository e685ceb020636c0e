"""Configuration trees (RFC 7951) for the lab's routers."""

from collections.abc import Iterable
from typing import Any

from lab.node import Node

LDP_INSTANCE = "ldp"
LDP = (
    "/ietf-routing:routing/control-plane-protocols"
    f"/control-plane-protocol[type=ietf-mpls-ldp:mpls-ldp][name={LDP_INSTANCE}]/ietf-mpls-ldp:mpls-ldp"
)
IPV6 = "ietf-mpls-ldp-extended:ipv6"


def ldp_config(
    node: Node, interfaces: Iterable[str] | None = None, *, families: Iterable[int] = (4,), targets: Iterable[str] = ()
) -> dict[str, Any]:
    """The value for the path `LDP`: link discovery on the interfaces (all by default), and targeted discovery."""
    members = [{4: "ipv4", 6: IPV6}[family] for family in families]
    global_families = {member: {"transport-address": node.loopback6} if member == IPV6 else {} for member in members}
    discovery: dict[str, Any] = {}
    for name in node.interfaces if interfaces is None else interfaces:
        entry = {"name": name, "address-families": {member: {"enabled": True} for member in members}}
        discovery.setdefault("interfaces", {"interface": []})["interface"].append(entry)
    for address in targets:
        member, local = (IPV6, node.loopback6) if ":" in address else ("ipv4", node.loopback)
        by_family = discovery.setdefault("targeted", {"address-families": {}})["address-families"]
        entry = {"adjacent-address": address, "local-address": local}
        by_family.setdefault(member, {"target": []})["target"].append(entry)
    return {"global": {"lsr-id": node.loopback, "address-families": global_families}, "discovery": discovery}


def root_config(ldp: dict[str, Any]) -> dict[str, Any]:
    """A whole configuration around the result of `ldp_config`, as `lsrd run --config` takes it."""
    protocol = {"type": "ietf-mpls-ldp:mpls-ldp", "name": LDP_INSTANCE, "ietf-mpls-ldp:mpls-ldp": ldp}
    return {"ietf-routing:routing": {"control-plane-protocols": {"control-plane-protocol": [protocol]}}}
