"""Multipath information: sets of destination addresses or of labels (RFC 8029 section 3.4.1.1)."""

from collections.abc import Iterable, Iterator
from enum import IntEnum
from itertools import islice

from msgspec import Struct

from forwarding.addresses import MAPPED

MAX_FLOWS = 256  # of a larger set only the first are looked at, as section 4.5 allows
LOOPBACK_ADDRESSES = range(127 << 24, 128 << 24)
_LABELS = range(1 << 20)


class MultipathType(IntEnum):
    EMPTY = 0
    ADDRESSES = 2
    RANGES = 4
    ADDRESS_MASK = 8
    LABEL_MASK = 9


class Multipath(Struct, frozen=True):
    """A set of flows: labels, or the last 32 bits of addresses, in ascending order. No flows are sent as EMPTY."""

    type: MultipathType = MultipathType.EMPTY
    flows: tuple[int, ...] = ()

    def encode(self, ipv6: bool) -> bytes:
        if not self.flows or self.type == MultipathType.EMPTY:
            return bytes(4)
        prefix = MAPPED if ipv6 and self.type != MultipathType.LABEL_MASK else b""
        mask = b""
        match self.type:
            case MultipathType.ADDRESSES:
                numbers = list(self.flows)
            case MultipathType.RANGES:
                numbers = [end for pair in ranges(self.flows) for end in pair]
            case _:
                bits = max(32, 1 << (self.flows[0] ^ self.flows[-1]).bit_length())
                numbers = [self.flows[0] & -bits]
                mask = sum(1 << bits - 1 - flow % bits for flow in self.flows).to_bytes(bits // 8)
        information = b"".join(prefix + number.to_bytes(4) for number in numbers) + mask
        return bytes([self.type]) + len(information).to_bytes(2) + b"\0" + information

    @classmethod
    def decode(cls, data: bytes, ipv6: bool) -> "Multipath":
        """Read a Multipath Data sub-TLV. Raises ValueError if it is cut short.

        A router may answer for any subset of the flows (section 4.5), so those that make no sense are left out.
        """
        length = int.from_bytes(data[1:3])
        information = data[4 : 4 + length]
        if len(data) < 4 + length:
            raise ValueError("the multipath information is cut short")
        if data[0] not in list(MultipathType)[1:]:
            return cls()
        kind = MultipathType(data[0])
        labels = kind == MultipathType.LABEL_MASK
        width = 16 if ipv6 and not labels else 4
        flows: Iterable[int]
        if kind == MultipathType.ADDRESSES:
            flows = _decode_flows(information, width)
        elif kind == MultipathType.RANGES:
            ends = _decode_flows(information, width)
            flows = (flow for low, high in zip(ends[::2], ends[1::2], strict=False) for flow in range(low, high + 1))
        else:
            bases = _decode_flows(information[:width], width)
            flows = _flows_in_mask(bases[0], information[width:]) if bases else ()
        valid = _LABELS if labels else LOOPBACK_ADDRESSES
        chosen = sorted({flow for flow in islice(flows, MAX_FLOWS) if flow in valid})
        return cls(kind, tuple(chosen)) if chosen else cls()


def ranges(flows: Iterable[int]) -> list[tuple[int, int]]:
    """The first and last of each run of consecutive numbers."""
    runs: list[tuple[int, int]] = []
    for flow in flows:
        runs.append((runs.pop()[0] if runs and runs[-1][1] == flow - 1 else flow, flow))
    return runs


def _decode_flows(data: bytes, width: int) -> list[int]:
    """The labels, or the last 32 bits of the addresses. There are none if one is cut short or not IPv4-mapped."""
    fields = [data[at : at + width] for at in range(0, len(data), width)]
    if any(len(field) != width or field[:-4] not in (b"", MAPPED) for field in fields):
        return []
    return [int.from_bytes(field[-4:]) for field in fields]


def _flows_in_mask(base: int, mask: bytes) -> Iterator[int]:
    """The flows whose bits are set. If the base is not aligned, only those that one aligned mask can name again."""
    block = max(MAX_FLOWS, 1 << (8 * len(mask)).bit_length() >> 1)
    for at, octet in enumerate(mask):
        if octet:
            flows = (base + 8 * at + bit for bit in range(8) if octet & 0x80 >> bit)
            yield from (flow for flow in flows if flow ^ base < block)
