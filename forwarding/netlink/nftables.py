"""Our nftables tables, which keep the host's IP and ARP off links by their names, whether those exist yet or not.

pyroute2 has classes for these messages, but no way to send them as one transaction over our socket.
"""

import errno
import struct
from collections.abc import Collection, Iterable

from forwarding.netlink import constants as c
from forwarding.netlink.attributes import attr
from forwarding.netlink.socket import Netlink, Request

_NETLINK_NETFILTER, _NFTABLES = 12, 10
_BATCH_BEGIN, _BATCH_END = 16, 17
_NEW_TABLE, _DEL_TABLE, _NEW_CHAIN, _NEW_RULE, _DEL_RULE = 0, 2, 3, 6, 8
_NEW_SET, _NEW_ELEMENTS, _DEL_ELEMENTS = 9, 12, 14
_IIFNAME, _OIFNAME = 6, 7
_INET, _ARP = 1, 3
_CHAINS = {  # for each family: the name, the hook and what is matched
    _INET: (("in", 0, _IIFNAME), ("out", 4, _OIFNAME)),  # prerouting and postrouting
    _ARP: (("in", 0, _IIFNAME), ("out", 1, _OIFNAME)),
}
_PRIORITY = -500  # before conntrack joins fragments
_NAME_SIZE, _NAME_TYPE = 16, 41
_HOST_BYTE_ORDER = struct.pack("=BBI", 0, 4, 1)  # a note for the nft command, which otherwise cannot list the names
_VERDICT_REGISTER, _REGISTER, _DROP = 0, 1, 0
_NAMES_PER_MESSAGE = 2000  # an attribute holds 64 KiB
_TABLE, _SET = b"lsrd\0", b"circuits\0"


def close_links(names: Collection[str]) -> None:
    """Close exactly these links; without any, remove the tables. Raises OSError."""
    keys = [name.encode().ljust(_NAME_SIZE, b"\0") for name in names]
    keys = [key for key in keys if not key[_NAME_SIZE - 1 :].strip(b"\0")]  # no link has a longer name
    first, *rest = [keys[at : at + _NAMES_PER_MESSAGE] for at in range(0, len(keys) or 1, _NAMES_PER_MESSAGE)]
    with Netlink(family=_NETLINK_NETFILTER) as netlink:
        for family in _CHAINS:
            if first:
                _commit(
                    netlink, family, [*_table(family), _elements(_DEL_ELEMENTS, ()), _elements(_NEW_ELEMENTS, first)]
                )
            else:
                _commit(netlink, family, [(_DEL_TABLE, attr(1, _TABLE))], allowed_errno=errno.ENOENT)
            for more in rest:
                _commit(netlink, family, [_elements(_NEW_ELEMENTS, more)])


def _table(family: int) -> Iterable[tuple[int, bytes]]:
    """The messages that make a table with its set and rules, whatever exists of them."""
    table = attr(1, _TABLE)
    yield _NEW_TABLE, table
    key = _number(4, _NAME_TYPE) + _number(5, _NAME_SIZE)
    yield _NEW_SET, table + attr(2, _SET) + key + _number(10, 1) + attr(13, _HOST_BYTE_ORDER)
    yield _DEL_RULE, table
    for name, hook, matched in _CHAINS[family]:
        chain = name.encode() + b"\0"
        yield _NEW_CHAIN, table + attr(3, chain) + _nested(4, _number(1, hook), _number(2, _PRIORITY))
        expressions = (
            _expression(b"meta\0", _number(1, _REGISTER), _number(2, matched)),
            _expression(b"lookup\0", attr(1, _SET), _number(2, _REGISTER)),
            _expression(b"immediate\0", _number(1, _VERDICT_REGISTER), _nested(2, _nested(2, _number(1, _DROP)))),
        )
        yield _NEW_RULE, table + attr(2, chain) + _nested(4, *expressions)


def _elements(kind: int, keys: Collection[bytes]) -> tuple[int, bytes]:
    """A message about elements of the set. Deleting none deletes all."""
    listed = _nested(3, *(_nested(1, _nested(1, attr(1, key))) for key in keys)) if keys else b""
    return kind, attr(1, _TABLE) + attr(2, _SET) + listed


def _commit(netlink: Netlink, family: int, messages: Iterable[tuple[int, bytes]], allowed_errno: int = 0) -> None:
    """Send one transaction."""
    header, bracket = struct.pack("!BxH", family, 0), struct.pack("!BxH", 0, _NFTABLES)
    requests: list[Request] = [
        (_NFTABLES << 8 | kind, 0 if kind in (_DEL_TABLE, _DEL_RULE, _DEL_ELEMENTS) else c.NLM_F_CREATE, header + body)
        for kind, body in messages
    ]
    for error in netlink.batch([(_BATCH_BEGIN, 0, bracket), *requests, (_BATCH_END, 0, bracket)]).values():
        if error.errno != allowed_errno:
            raise error


def _expression(name: bytes, *data: bytes) -> bytes:
    return _nested(1, attr(1, name), _nested(2, *data))


def _nested(kind: int, *attributes: bytes) -> bytes:
    return attr(kind | c.NLA_F_NESTED, b"".join(attributes))


def _number(kind: int, value: int) -> bytes:
    return attr(kind, value.to_bytes(4, signed=True))
