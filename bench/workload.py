"""The prefixes, messages and configuration that the benchmarks feed to a router."""

import ipaddress
import random
import socket
from collections.abc import Sequence
from typing import Any

from pyroute2.netlink import NLM_F_CREATE, NLM_F_REQUEST, rtnl
from pyroute2.netlink.rtnl.rtmsg import rtmsg

from lab import peer

STATIC_LSPS = "/routing/mpls/static-lsps"
_FIRST_LABEL = 100
_MAIN_TABLE = 254


def prefixes(shape: str, count: int) -> list[str]:
    """ "ipv4", "ipv6" or "mixed" prefixes, in the order in which FRR sends them."""
    if shape == "ipv6":
        return [f"2001:db8:1::{n >> 16:x}:{n & 0xFFFF:x}/128" for n in range(1, count + 1)]
    if shape == "ipv4":
        return [f"10.{128 + (n >> 16)}.{n >> 8 & 255}.{n & 255}/32" for n in range(count)]
    lengths = random.Random(1).choices([20, 22, 24, 26, 28, 30, 31, 32], [1, 1, 6, 1, 1, 2, 2, 6], k=count)
    return [f"{ipaddress.IPv4Address((32 << 24) + (n << 12))}/{length}" for n, length in enumerate(lengths)]


def label_pdus(lsr_id: str, kind: int, fecs: Sequence[str]) -> bytes:
    """PDUs with one label message of this kind for each FEC."""
    return peer.pdus(lsr_id, (peer.label_message(kind, fec, _FIRST_LABEL + n) for n, fec in enumerate(fecs)))


def route_request(prefix: str, gateway: str, delete: bool = False) -> bytes:
    """A netlink message that adds or deletes an IPv4 route, as `ip route` would."""
    address, _, length = prefix.partition("/")
    message = rtmsg()
    message.update(family=socket.AF_INET, dst_len=int(length), table=_MAIN_TABLE)
    message.update(proto=rtnl.rt_proto["boot"], type=rtnl.rt_type["unicast"])
    message["attrs"] = [("RTA_DST", address), ("RTA_GATEWAY", gateway)]
    message["header"]["type"] = rtnl.RTM_DELROUTE if delete else rtnl.RTM_NEWROUTE
    message["header"]["flags"] = NLM_F_REQUEST if delete else NLM_F_REQUEST | NLM_F_CREATE
    message.encode()
    return bytes(message.data)


def static_lsp(number: int, interface: str, gateway: str) -> dict[str, Any]:
    nhlfe = {
        "outgoing-interface": interface,
        "lsrd-mpls:next-hop-address": gateway,
        "mpls-label-stack": {"entry": [{"id": 1, "label": 50_000 + number}]},
    }
    return {
        "name": f"lsp-{number}",
        "operation": "swap-and-forward",
        "in-segment": {"fec": {"incoming-label": 1000 + number}},
        "out-segment": {"nhlfe-single": nhlfe},
    }


def static_lsps(count: int, interface: str, gateway: str) -> dict[str, Any]:
    return {"static-lsp": [static_lsp(number, interface, gateway) for number in range(count)]}
