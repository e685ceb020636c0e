"""Which FECs a prefix set, or RFC 7552, lets pass."""

from collections.abc import Mapping, Sequence
from itertools import compress

from forwarding.addresses import BROADCAST, ORDINARY_OCTETS, may_enter_lsp
from ipc import fec as fecs
from ipc.fec import IPV6_BASE
from ldp.labels_api import PrefixSet

_GLOBAL_UNICAST = 0b001  # The leading 3 bits.


class PrefixFilter:
    """Tests FECs against a prefix set, in one look-up per distinct length among the set's prefixes."""

    def __init__(self, prefix_set: PrefixSet) -> None:
        self._ranges = prefix_set.ranges
        self._by_length: dict[tuple[int, int], list[tuple[int, set[int]]]] = {}

    def __contains__(self, fec: int) -> bool:
        bits = 32 if fec < IPV6_BASE else 128
        tests = self._by_length.get((bits, fec >> bits))
        if tests is None:
            tests = self._by_length[bits, fec >> bits] = self._compile(fec, bits)
        for shift, networks in tests:  # noqa: SIM110 (twice as fast as any())
            if fec >> shift in networks:
                return True
        return False

    def _compile(self, sample: int, bits: int) -> list[tuple[int, set[int]]]:
        """What FECs of this one's family and length may be, once shifted right by some number of bits."""
        tests: dict[int, set[int]] = {}
        version, length, head = fecs.version(sample), fecs.length(sample), sample >> bits << bits
        for entry in self._ranges:
            if fecs.version(entry.fec) == version and max(entry.lower, fecs.length(entry.fec)) <= length <= entry.upper:
                shift = bits - fecs.length(entry.fec)
                tests.setdefault(shift, set()).add((head | entry.fec % (1 << bits)) >> shift)
        return list(tests.items())


class FecFilter:
    """Passes the FECs of some IP versions, each subject to its PrefixFilter if it has one."""

    def __init__(self, filters: Mapping[int, PrefixFilter | None]) -> None:
        self._filters = filters

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FecFilter) and self._filters == other._filters

    def __contains__(self, fec: int) -> bool:
        version = fecs.version(fec)
        return version in self._filters and ((prefixes := self._filters[version]) is None or fec in prefixes)

    def mask(self, run: Sequence[int]) -> list[bool] | None:
        """Whether each FEC passes, or None if plainly all do."""
        all_ipv4, all_ipv6 = (self._filters.get(version, True) is None for version in (4, 6))
        if not run or ((all_ipv4 or min(run) >= IPV6_BASE) and (all_ipv6 or max(run) < IPV6_BASE)):
            return None
        return list(map(self.__contains__, run))


def bindable(run: Sequence[int]) -> list[bool] | None:
    """Whether each FEC may have a label, or None if all may. What enters no LSP may not (RFC 7552 section 7.2).

    Of the IPv4 prefixes that can have a route, that is only the broadcast address.
    """
    if (highest := max(run)) < BROADCAST:
        return None
    if min(run) >> 125 == highest >> 125 and highest >> 125 & 0b111 == _GLOBAL_UNICAST:
        return None  # All have one length and lie in 2000::/3.
    mask = [fec < BROADCAST or fec >> 120 & 0xFF in ORDINARY_OCTETS or may_enter_lsp(fec) for fec in run]
    return None if all(mask) else mask


def select(
    mask: Sequence[bool] | None, run: Sequence[int], labels: Sequence[int]
) -> tuple[Sequence[int], Sequence[int]]:
    """The FECs for which the mask is true, with their labels. A mask of None selects all."""
    return (run, labels) if mask is None else (list(compress(run, mask)), list(compress(labels, mask)))
