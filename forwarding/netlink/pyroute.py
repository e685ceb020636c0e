"""pyroute2's message classes, made to encode and decode the payloads that `socket.Netlink` carries.

Values are named as in pyroute2: the fields of the fixed header in lower case, attributes by the kernel's upper-case
names. A nested attribute is a dict of the same kind. Addresses stay packed.
"""

# mypy: allow-subclassing-any

import struct
import sys
from typing import Any

from pyroute2.netlink import nla, nlmsg
from pyroute2.netlink.exceptions import NetlinkDecodeError
from pyroute2.netlink.rtnl.fibmsg import fibmsg
from pyroute2.netlink.rtnl.ifaddrmsg import ifaddrmsg
from pyroute2.netlink.rtnl.ifinfmsg import ifinfmsg
from pyroute2.netlink.rtnl.ndmsg import ndmsg
from pyroute2.netlink.rtnl.tcmsg import tcmsg

from forwarding.netlink.attributes import MalformedError


class _Payload(nlmsg):
    """A message without the netlink header, which our socket adds and removes.

    A subclass changes how a type of attribute is decoded by giving pyroute2's name for that type another class.
    """

    header = None
    # pyroute2 would make text of addresses, and log a warning for a link address of unusual size, as on InfiniBand.
    ipaddr = l2addr = lladdr = nlmsg.cdata

    def __init_subclass__(cls) -> None:
        cls().compile_nla_table()  # or it would inherit the table of a base class that was used first


class LinkMessage(_Payload, ifinfmsg):
    state = nlmsg.uint8  # IF_OPER_*, rather than its name
    protinfo = nlmsg.cdata  # pyroute2 rejects a message that has it, unless the family is AF_BRIDGE


class AddressMessage(_Payload, ifaddrmsg):
    pass


class NeighborMessage(_Payload, ndmsg):
    pass


class RuleMessage(_Payload, fibmsg):
    pass


class _BpfOptions(nla):
    """The options of a cls_bpf filter., whatever the kind of the message."""

    nla_map = (
        (4, "TCA_BPF_OPS_LEN", "uint16"),
        (5, "TCA_BPF_OPS", "cdata"),
        (6, "TCA_BPF_FD", "uint32"),
        (7, "TCA_BPF_NAME", "asciiz"),
        (8, "TCA_BPF_FLAGS", "uint32"),
    )


class TcMessage(_Payload, tcmsg):
    """A qdisc or a filter. TCA_OPTIONS means something only for a bpf filter."""

    get_options = _BpfOptions
    get_stats2 = get_xstats = nlmsg.cdata


def encode(message_class: type[_Payload], **values: object) -> bytes:
    """A payload with these header fields and attributes. The other fields are 0."""
    message = message_class()
    message.update(_with_attrs(values))
    message.encode()
    return bytes(message.data)


def for_link(payload: bytes, ifindex: int) -> bytes:
    """An encoded LinkMessage or TcMessage with another ifindex. Thousands of links can so share one `encode`."""
    return payload[:4] + ifindex.to_bytes(4, sys.byteorder) + payload[8:]


def decode(message_class: type[_Payload], payload: bytes, *attributes: str) -> dict[str, Any]:
    """The header fields of a payload, and those of the named attributes that it has, at any depth.

    Raises MalformedError. Other attributes are skipped unchecked, whether pyroute2 knows them or not.
    """
    message = message_class(payload, length=len(payload))
    try:
        message.decode()
        return _values(message, frozenset(attributes))
    except (struct.error, NetlinkDecodeError) as error:
        raise MalformedError(f"a {message_class.__name__} of {len(payload)} bytes: {error}") from error


def as_text(value: str | bytes) -> str:
    """A string attribute. pyroute2 leaves one that is not UTF-8 as bytes, and an interface's name need not be."""
    return value if isinstance(value, str) else value.decode(errors="backslashreplace")


def _with_attrs(values: dict[str, Any]) -> dict[str, Any]:
    """The values as pyroute2 takes them: fields by name, and a list of the attributes."""
    fields = {name: value for name, value in values.items() if name.islower()}
    attrs = [(name, _with_attrs(v) if isinstance(v, dict) else v) for name, v in values.items() if name not in fields]
    return {**fields, "attrs": attrs}


def _values(node: Any, wanted: frozenset[str]) -> dict[str, Any]:
    values = dict(node)
    for slot in values.pop("attrs", ()):
        name, attribute = slot.cell
        if name in wanted:
            attribute.decode()  # `get_attr` would log a failure, and return the raw bytes as the value
            value = attribute.getvalue()
            values[name] = _values(attribute, wanted) if value is attribute else value
    return values
