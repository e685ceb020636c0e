"""The structures of maps.h as bytes, and the choice of a path as mpls.c makes it."""

import struct
from array import array
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate, repeat

from msgspec import Struct

from forwarding import api
from forwarding.api.inspection import Flow
from forwarding.dataplane import Action, Interface, Kind, Path
from forwarding.label_stack import BOTTOM_OF_STACK, pack_entry, unpack_entry
from ipc import fec

LAYOUT = 3
"""Maps that a program of another layout left behind are not adopted."""
MAX_PATHS = MAX_LABELS = 16
ETH_ALEN = 6
PAGE_CELLS = 256
NO_COLUMN, ROW_OF_LABEL, GROUP_OF_ROW = range(3)
FIRST_PATH_COLUMN = 3  # the top labels of entries that name no peer, by the path's position
FIRST_PEER_COLUMN = FIRST_PATH_COLUMN + MAX_PATHS

DROP_REASONS = (
    "interface-disabled",
    "malformed",
    "unknown-label",
    "reserved-label",
    "wrong-interface",
    "ttl-expired",
    "too-big",
    "no-neighbor",
    "not-ip",
    "no-entry",
    "rewrite-failed",
    "lsp-ends-early",
)

U32, U64 = struct.Struct("=I"), struct.Struct("=Q")
SETTINGS = struct.Struct("=7I")  # layout, uniform, seed, the two paths' ifindexes, kernel_has_labels, kernel_pushes
ONLY_KEY = U32.pack(0)  # of an array that has one value
PREFIX = struct.Struct("=II")  # row, length
PAGE_KEY = struct.Struct("=II")  # column, page
COUNTER = struct.Struct("=QQ")  # packets, octets
_KEY = struct.Struct("=IBBH16s")
_KEY_BITS, _HEAD_BITS = 160, 32  # that a trie compares: in a whole key, and before its address
_ADDRESS_AT = 8
_LENGTH_TO_BITS = bytes((length + _HEAD_BITS) % 256 for length in range(256))
_BITS_TO_LENGTH = bytes((bits - _HEAD_BITS) % 256 for bits in range(256))
_GROUP_KEY = struct.Struct("=II")
_GROUP = struct.Struct("=IIHHI????")
_NEXT_HOP = struct.Struct("=II16s")
_PATH = struct.Struct(f"={_NEXT_HOP.size}s{_KEY.size}sIII{MAX_LABELS}I")
_INTERFACE = struct.Struct("=6s??II4s16s")
_NO_FEC = 0xFF  # in place of a length
_HAS_PORTS = (6, 17, 132)  # TCP, UDP and SCTP


class Group(Struct, frozen=True):
    """A `struct group`: the action that rows share, and the column of each path's top label."""

    action: Action
    columns: tuple[int, ...]
    follows_kernel: bool = False
    uncounted: bool = False


def prefix_key(prefix: int) -> bytes:
    """The `struct key` of a FEC."""
    return _KEY.pack(_HEAD_BITS + fec.length(prefix), fec.version(prefix), 0, 0, fec.address(prefix))


def prefix_keys(prefixes: Sequence[int]) -> bytes:
    """Many of `prefix_key`, joined. IPv4 prefixes are copied octet by octet, in strides, which is ten times faster."""
    if len(prefixes) < 8 or max(prefixes) >= fec.IPV6_BASE:
        return b"".join(map(prefix_key, prefixes))
    source, packed = array("Q", prefixes).tobytes(), bytearray(prefix_key(0) * len(prefixes))
    for octet in range(4):
        packed[_ADDRESS_AT + octet :: _KEY.size] = source[3 - octet :: 8]
    packed[:: _KEY.size] = source[4::8].translate(_LENGTH_TO_BITS)
    return bytes(packed)


def unpack_prefix_keys(joined: bytes) -> list[int]:
    """The inverse of `prefix_keys`."""
    return [
        (256 + bits - _HEAD_BITS) << 128 | int.from_bytes(address)
        if version == 6
        else (bits - _HEAD_BITS) << 32 | int.from_bytes(address[:4])
        for bits, version, _, _, address in _KEY.iter_unpack(joined)
    ]


def pack_prefixes(keys: bytes, rows: Sequence[int]) -> bytes:
    """The `struct prefix` for each key in the result of `prefix_keys`."""
    packed = bytearray(PREFIX.size * len(rows))
    memoryview(packed).cast("I")[::2] = array("I", rows)
    packed[U32.size :: PREFIX.size] = keys[:: _KEY.size].translate(_BITS_TO_LENGTH)
    return bytes(packed)


def prefix_rows(joined: bytes) -> list[int]:
    """The rows in a batch of `struct prefix`."""
    return array("I", joined)[::2].tolist()


def counter_key(kind: Kind, key: int, cpu: int) -> bytes:
    """The `struct key` of one CPU's counter for a label or a FEC."""
    if kind == Kind.LABEL:
        return _KEY.pack(_KEY_BITS, 0, 0, cpu, key.to_bytes(4))
    return _KEY.pack(_KEY_BITS, fec.version(key), fec.length(key), cpu, fec.address(key))


def unpack_counter_key(data: bytes) -> tuple[Kind, int]:
    _, version, length, _, address = _KEY.unpack(data)
    if not version:
        return Kind.LABEL, int.from_bytes(address[:4])
    return Kind.PREFIX, fec.make(address[:4] if version == 4 else address, length)


def group_cell(group: int) -> int:
    """The cell of GROUP_OF_ROW for a row that is no FEC's."""
    return group << 8 | _NO_FEC


def group_cells(group: int, fecs: Sequence[int]) -> list[int]:
    """The cell of GROUP_OF_ROW for the row of each FEC."""
    return [group << 8 | (each >> 32 if each < fec.IPV6_BASE else each >> 128 & 0xFF) for each in fecs]


def cell_group(cell: int) -> int:
    return cell >> 8


def group_key(group: int) -> bytes:
    return _GROUP_KEY.pack(32, group)


def unpack_group_key(data: bytes) -> int:
    return int(_GROUP_KEY.unpack(data)[1])


def next_hop_key(ifindex: int, address: bytes) -> bytes:
    return _NEXT_HOP.pack(ifindex, len(address), address)


def pack_group(group: Group) -> bytes:
    action = group.action
    paths, others = (*action.paths, *action.standby), action.other_hops[:MAX_PATHS]
    signalled = sum(path.signalled << at for at, path in enumerate(paths))
    flags = action.steer, action.ends_early, group.follows_kernel, group.uncounted
    return (
        _GROUP.pack(len(action.paths), len(paths), len(others), signalled, action.incoming_ifindex, *flags)
        + b"".join(map(_pack_path, paths, group.columns)).ljust(MAX_PATHS * _PATH.size, b"\0")
        + b"".join(next_hop_key(hop.ifindex, hop.address) for hop in others).ljust(MAX_PATHS * _NEXT_HOP.size, b"\0")
    )


def _pack_path(path: Path, column: int) -> bytes:
    stack = [
        pack_entry(label, traffic_class or 0, ttl or 0, bottom=traffic_class is not None)  # that bit is FIXED_CLASS
        for label, (traffic_class, ttl) in zip(path.labels, path.marks or repeat((None, None)), strict=False)
    ]
    padding = [0] * (MAX_LABELS - len(stack))
    enters = b"" if path.enters is None else counter_key(Kind.PREFIX, path.enters, 0)
    return _PATH.pack(
        next_hop_key(path.ifindex, path.address), enters, path.weight, column, len(stack), *stack, *padding
    )


def unpack_group(data: bytes) -> Group:
    active, total, other_count, _, incoming_ifindex, steer, ends_early, *flags = _GROUP.unpack_from(data)
    paths, columns = [], []
    for next_hop, _, weight, column, depth, *stack in _PATH.iter_unpack(data[_GROUP.size :][: total * _PATH.size]):
        ifindex, size, address = _NEXT_HOP.unpack(next_hop)
        entries = [(unpack_entry(word), word & BOTTOM_OF_STACK) for word in stack[:depth]]
        marks = tuple((each.traffic_class if is_fixed else None, each.ttl or None) for each, is_fixed in entries)
        labels = tuple(each.value for each, _ in entries)
        paths.append(Path(ifindex, address[:size], labels, weight, marks if set(marks) - {(None, None)} else ()))
        columns.append(column)
    hops = _NEXT_HOP.iter_unpack(data[_GROUP.size + MAX_PATHS * _PATH.size :][: other_count * _NEXT_HOP.size])
    others = tuple(Path(ifindex, address[:size]) for ifindex, size, address in hops)
    action = Action(tuple(paths[:active]), incoming_ifindex, steer, ends_early, tuple(paths[active:]), others)
    return Group(action, tuple(columns), *flags)


def pack_interface(interface: Interface) -> bytes:
    mtus = interface.mtu, min(interface.mtu, interface.maximum_labeled_packet or interface.mtu)
    ethernet = len(interface.mac) == ETH_ALEN
    return _INTERFACE.pack(interface.mac, interface.mpls_input, ethernet, *mtus, interface.ipv4, interface.ipv6)


def has_known_framing(link: api.Interface) -> bool:
    """Whether the programs can read and write a link's frames."""
    return len(link.mac) == ETH_ALEN or link.point_to_point


def is_ethernet(interface: bytes) -> bool:
    return bool(_INTERFACE.unpack(interface)[2])


def flow_hash(flow: Flow, seed: int) -> int:
    """The hash that `parse_labelled` computes for a packet of this flow."""
    addresses = flow.source + flow.destination
    words = [*flow.labels, *struct.unpack(f"<{len(addresses) // 4}I", addresses), flow.protocol]
    if flow.protocol in _HAS_PORTS:
        words.append(int.from_bytes(struct.pack("!HH", flow.source_port, flow.destination_port), "little"))
    return _mix(seed, *words)


def choose_path(action: Action, usable: Sequence[bool], hashed: int) -> int | None:
    """The index that `choose_path` in entries.h picks among an action's paths and then its standby paths."""
    weights, active = [path.weight for path in (*action.paths, *action.standby)], len(action.paths)
    if usable[index := pick_path(weights[:active], hashed)]:
        return index
    left = [weight * works for weight, works in zip(weights, usable, strict=True)]
    return pick_path(left[:active] if any(left[:active]) else left, _mix(hashed, 1)) if any(left) else None


def pick_path(weights: Sequence[int], hashed: int) -> int:
    # With fewer rounds of mixing, consecutive ports fall unevenly for some seeds.
    point = _mix(hashed, 0, 0) * sum(weights) >> 32
    return bisect_right(list(accumulate(weights[:-1])), point)


def _mix(value: int, *words: int) -> int:
    for word in words:
        value ^= word
        value = (value ^ value >> 16) * 0x9E3779B1 & 0xFFFF_FFFF
        value ^= value >> 15
    return value
