"""The structures of maps.h as bytes, and the choice of a path as mpls.c makes it."""

import struct
from array import array
from collections.abc import Sequence
from itertools import repeat

from forwarding.dataplane import IMPLICIT_NULL, Action, Flow, Interface, Kind, Path
from ipc import fec

LAYOUT = 1
"""Maps that a program of another layout left behind are not adopted."""
MAX_PATHS = MAX_LABELS = 16
ETH_ALEN = 6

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
)

U32 = struct.Struct("=I")
SETTINGS = struct.Struct("=IIIII")  # layout, uniform, seed, and the ifindexes that lead into the slow and the GSO path
SETTINGS_KEY = U32.pack(0)
COUNTER = struct.Struct("=QQ")  # packets, octets
_KEY = struct.Struct("=IBBH16s")
_KEY_BITS, _HEAD_BITS = 160, 32  # that a trie compares: in a whole key, and before its address
_ADDRESS_AT = 8
_LENGTH_TO_BITS = bytes((length + _HEAD_BITS) % 256 for length in range(256))
_BITS_TO_LENGTH = bytes((bits - _HEAD_BITS) % 256 for bits in range(256))
_ENTRY = struct.Struct(f"=I{MAX_PATHS}I")
_GROUP_KEY = struct.Struct("=II")
_GROUP = struct.Struct("=IIII")
_NEXT_HOP = struct.Struct("=II16s")
_PATH = struct.Struct(f"={_NEXT_HOP.size}sII{MAX_LABELS}I")
_INTERFACE = struct.Struct("=6sHII4s16s")
_FIXED_CLASS = 0x100
_HAS_PORTS = (6, 17, 132)  # TCP, UDP and SCTP


def entry_key(kind: Kind, key: int) -> bytes:
    """The `struct key` of a label or a FEC."""
    if kind == Kind.LABEL:
        return _KEY.pack(_KEY_BITS, 0, 0, 0, key.to_bytes(4))
    return _KEY.pack(_HEAD_BITS + fec.length(key), fec.version(key), 0, 0, fec.address(key))


def entry_keys(kind: Kind, keys: Sequence[int]) -> bytes:
    """Many of `entry_key`, joined. Labels and IPv4 prefixes are copied octet by octet, in strides, ten times faster."""
    if len(keys) < 8 or max(keys) >= fec.IPV6_BASE:
        return b"".join(map(entry_key, repeat(kind), keys))
    source, packed = array("Q", keys).tobytes(), bytearray(entry_key(kind, 0) * len(keys))
    for octet in range(4):
        packed[_ADDRESS_AT + octet :: _KEY.size] = source[3 - octet :: 8]
    if kind == Kind.PREFIX:
        packed[:: _KEY.size] = source[4::8].translate(_LENGTH_TO_BITS)
    return bytes(packed)


def counter_key(kind: Kind, key: int, cpu: int) -> bytes:
    """The `struct key` of one CPU's counter for a label or a FEC."""
    if kind == Kind.LABEL:
        return _KEY.pack(_KEY_BITS, 0, 0, cpu, key.to_bytes(4))
    return _KEY.pack(_KEY_BITS, fec.version(key), fec.length(key), cpu, fec.address(key))


def unpack_key(data: bytes, *, counter: bool = False) -> tuple[Kind, int]:
    """The inverse of `entry_key`, or of `counter_key`."""
    bits, version, length, _, address = _KEY.unpack(data)
    if not version:
        return Kind.LABEL, int.from_bytes(address[:4])
    return Kind.PREFIX, fec.make(address[:4] if version == 4 else address, length if counter else bits - _HEAD_BITS)


def unpack_keys(joined: bytes) -> list[int]:
    """The inverse of `entry_keys`."""
    return [
        (256 + bits - _HEAD_BITS) << 128 | int.from_bytes(address)
        if version == 6
        else (bits - _HEAD_BITS if version else 0) << 32 | int.from_bytes(address[:4])
        for bits, version, _, _, address in _KEY.iter_unpack(joined)
    ]


def pack_entries(kind: Kind, keys: bytes, group: int, top_labels: Sequence[Sequence[int]]) -> bytes:
    """The entries for the result of `entry_keys`, with a column of top labels for each path."""
    packed = bytearray(_ENTRY.pack(group, *[0] * MAX_PATHS) * (len(keys) // _KEY.size))
    if kind == Kind.PREFIX:
        packed[3 :: _ENTRY.size] = keys[:: _KEY.size].translate(_BITS_TO_LENGTH)
    words = memoryview(packed).cast("I")
    for at, column in enumerate(top_labels, 1):
        words[at :: 1 + MAX_PATHS] = array("I", column)
    return bytes(packed)


def entry_group(entry: bytes) -> int:
    """The ID of an entry's group."""
    return int.from_bytes(entry[:3], "little")


def entry_groups(joined: bytes) -> set[int]:
    """The IDs of the groups that a batch of entries uses."""
    return {head & 0xFF_FFFF for head in set(memoryview(joined).cast("I")[:: 1 + MAX_PATHS])}


def entry_length(entry: bytes) -> int:
    """The length of an entry's prefix."""
    return entry[3]


def entry_action(shared: Action, entry: bytes) -> Action:
    """An entry's whole action, given that of its group."""
    paths = tuple(
        path
        if top == IMPLICIT_NULL
        else Path(
            path.ifindex, path.address, (top, *path.labels), path.weight, path.marks and ((None, None), *path.marks)
        )
        for path, top in zip(shared.paths, _ENTRY.unpack(entry)[1:], strict=False)
    )
    return Action(paths, shared.incoming_ifindex, shared.steer)


def group_key(group: int) -> bytes:
    return _GROUP_KEY.pack(32, group)


def unpack_group_key(data: bytes) -> int:
    return int(_GROUP_KEY.unpack(data)[1])


def next_hop_key(ifindex: int, address: bytes) -> bytes:
    return _NEXT_HOP.pack(ifindex, len(address), address)


def pack_group(action: Action) -> bytes:
    total_weight = sum(path.weight for path in action.paths)
    head = _GROUP.pack(len(action.paths), total_weight, action.incoming_ifindex, action.steer)
    return head + b"".join(map(_pack_path, action.paths)).ljust(MAX_PATHS * _PATH.size, b"\0")


def _pack_path(path: Path) -> bytes:
    stack = [
        label << 12 | (0 if traffic_class is None else traffic_class << 9 | _FIXED_CLASS) | (ttl or 0)
        for label, (traffic_class, ttl) in zip(path.labels, path.marks or repeat((None, None)), strict=False)
    ]
    padding = [0] * (MAX_LABELS - len(stack))
    return _PATH.pack(next_hop_key(path.ifindex, path.address), path.weight, len(stack), *stack, *padding)


def unpack_group(data: bytes) -> Action:
    count, _, incoming_ifindex, steer = _GROUP.unpack_from(data)
    paths = []
    for next_hop, weight, depth, *stack in _PATH.iter_unpack(data[_GROUP.size :][: count * _PATH.size]):
        ifindex, size, address = _NEXT_HOP.unpack(next_hop)
        words = stack[:depth]
        marks = tuple((word >> 9 & 7 if word & _FIXED_CLASS else None, word & 0xFF or None) for word in words)
        labels = tuple(word >> 12 for word in words)
        paths.append(Path(ifindex, address[:size], labels, weight, marks if any(w & 0xFFF for w in words) else ()))
    return Action(tuple(paths), incoming_ifindex, bool(steer))


def pack_interface(interface: Interface) -> bytes:
    labelled_mtu = min(interface.mtu, interface.maximum_labeled_packet or interface.mtu)
    return _INTERFACE.pack(
        interface.mac, interface.mpls_input, interface.mtu, labelled_mtu, interface.ipv4, interface.ipv6
    )


def flow_hash(flow: Flow, seed: int) -> int:
    """The hash that `parse_labelled` and `path_index` compute for a packet of this flow."""
    addresses = flow.source + flow.destination
    words = [*flow.labels, *struct.unpack(f"<{len(addresses) // 4}I", addresses), flow.protocol]
    if flow.protocol in _HAS_PORTS:
        words.append(int.from_bytes(struct.pack("!HH", flow.source_port, flow.destination_port), "little"))
    value = seed
    for word in (*words, 0, 0):  # with fewer rounds at the end, consecutive ports fall unevenly for some seeds
        value ^= word
        value = (value ^ value >> 16) * 0x9E3779B1 & 0xFFFF_FFFF
        value ^= value >> 15
    return value


def choose_path(paths: Sequence[Path], flow: Flow, seed: int) -> Path:
    """The path that `path_index` picks for a flow, by weight."""
    point = flow_hash(flow, seed) * sum(path.weight for path in paths) >> 32
    for path in paths[:-1]:
        if point < path.weight:
            return path
        point -= path.weight
    return paths[-1]
