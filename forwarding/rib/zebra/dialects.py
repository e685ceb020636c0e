"""How FRR's releases differ on the wire. All of them call their protocol version 6, yet they number it differently."""

import re
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace


class UnknownVersionError(Exception):
    """zebra is of a release whose protocol we do not know."""


class Fingerprint(NamedTuple):
    """What zebra's first answers show of its release."""

    error: int  # the command of an error
    capabilities: int  # the command of its capabilities
    capabilities_size: int


class Dialect(Struct, frozen=True, kw_only=True):
    """The commands, route types and field sizes of the releases from `first` to `last`."""

    first: tuple[int, int]
    last: tuple[int, int]

    redistribute: int
    hello: int
    capabilities: int
    route_add: int
    route_delete: int
    labels_add: int
    labels_delete: int
    get_label_chunk: int
    release_label_chunk: int
    error: int
    opaque: int
    opaque_register: int

    bgp: int
    ldp: int
    all_routes: int

    capabilities_size: int
    mpls_at: int = 4  # where the capabilities say whether the kernel has MPLS
    weight_size: int = 4
    has_label_type: bool = False  # in a next hop, before its labels
    has_opaque_sender: bool = False

    @property
    def fingerprint(self) -> Fingerprint:
        return Fingerprint(self.error, self.capabilities, self.capabilities_size)


_8_2 = Dialect(
    first=(8, 2), last=(8, 5),
    redistribute=11, hello=18, capabilities=19, route_add=30, route_delete=31, labels_add=43, labels_delete=44,
    get_label_chunk=52, release_label_chunk=53, error=118, opaque=120, opaque_register=121,
    bgp=9, ldp=16, all_routes=30, capabilities_size=10,
)  # fmt: skip
_9_0 = replace(_8_2, first=(9, 0), last=(9, 0), has_label_type=True)
_9_1 = replace(
    _9_0, first=(9, 1), last=(9, 1),
    labels_add=42, labels_delete=43, get_label_chunk=51, release_label_chunk=52, error=117, opaque=119,
    opaque_register=120, capabilities_size=11, has_opaque_sender=True,
)  # fmt: skip
_10_0 = replace(
    _9_0, first=(10, 0), last=(10, 0),
    redistribute=12, hello=19, capabilities=20, route_add=31, route_delete=32,
    bgp=10, ldp=17, all_routes=32, capabilities_size=11, has_opaque_sender=True,
)  # fmt: skip
_10_1 = replace(_10_0, first=(10, 1), last=(10, 1), weight_size=8)
_10_2 = replace(
    _10_1, first=(10, 2), last=(10, 5),
    labels_add=42, labels_delete=43, get_label_chunk=51, release_label_chunk=52, error=120, opaque=122,
    opaque_register=123, capabilities_size=12,
)  # fmt: skip
_10_6 = replace(_10_2, first=(10, 6), last=(10, 7), capabilities_size=9, mpls_at=1)

DIALECTS = (_8_2, _9_0, _9_1, _10_0, _10_1, _10_2, _10_6)


def describe(dialects: tuple[Dialect, ...]) -> str:
    """The releases of some consecutive dialects, as in "8.2 to 9.0"."""
    first, last = (".".join(map(str, release)) for release in (dialects[0].first, dialects[-1].last))
    return first if first == last else f"{first} to {last}"


def of_version(version: str) -> tuple[Dialect, ...]:
    """The dialect of a version such as "8.4.4", or every one if that is empty. Raises UnknownVersionError."""
    if not version:
        return DIALECTS
    release = tuple(map(int, re.findall(r"\d+", version)[:2]))
    if found := tuple(dialect for dialect in DIALECTS if dialect.first <= release <= dialect.last):
        return found
    raise UnknownVersionError(f"FRR {version} is an unknown version: lsrd knows {describe(DIALECTS)}")


def identify(version: str, fingerprint: Fingerprint) -> tuple[Dialect, ...]:
    """The dialects that fit zebra's answers and, if that is known, its version. Raises UnknownVersionError."""
    if found := tuple(dialect for dialect in of_version(version) if dialect.fingerprint == fingerprint):
        return found
    if version:
        raise UnknownVersionError(f"zebra says that it is of FRR {version}, but speaks an unknown version of ZAPI")
    raise UnknownVersionError(f"zebra is of an unknown version of FRR: lsrd knows {describe(DIALECTS)}")
