"""YANG types. Each parses what a client sent into a canonical Python value, and encodes that as RFC 7951 does.

Canonical values are int (64 bits too), bool, str (enums, bits, addresses, and identities as "module:name"), Decimal,
bytes for binary, and True for empty. Parsing goes by the schema and not by the JSON type, because clients and YAML
send the string 100 as a number and numbers as strings.
"""

import base64
import re
import socket
from collections.abc import Callable, Mapping
from datetime import datetime
from decimal import Decimal
from functools import cached_property
from typing import Any

from agent.errors import nearest
from agent.schema.spec import TypeSpec

MAX_CHARACTERS = 65_536  # one huge leaf would exceed the message size of every subscriber
_ANY_LENGTH = [(0, 2**64 - 1)]
_MOST_DIGITS = 20  # of a uint64
_MOST_NAMES_LISTED = 30  # in the message about an unknown enum or identity
# The names by which routers' terminals, ours included, print some enums and identities.
_ALIASES = {
    "ietf-routing-types:implicit-null-label": ("imp-null", "implicit-null"),
    "ietf-routing-types:ipv4-explicit-null-label": ("exp-null", "explicit-null", "ipv4-explicit-null"),
    "ietf-routing-types:ipv6-explicit-null-label": ("exp-null-v6", "explicit-null-v6", "ipv6-explicit-null"),
    "impose-and-forward": ("push",),
    "pop-and-forward": ("pop",),
    "pop-impose-and-forward": ("pop+push",),
    "swap-and-forward": ("swap",),
    "pop-and-lookup": ("pop+lookup",),
}

_NUMBER = re.compile(r"[+-]?[0-9]{1,40}(\.[0-9]{1,40})?([eE][+-]?[0-9]{1,2})?")
# RFC 7950 section 9.4
_FORBIDDEN_CHARACTER = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


class Unquoted(str):
    """A YAML scalar without quotes: text, unless the schema wants a boolean."""

    __slots__ = ()


class Type:
    """A YANG type with its restrictions."""

    def __init__(self, spec: TypeSpec) -> None:
        self.spec = spec
        self.verbatim = type(self).encode is Type.encode  # whether `encode` gives each value back as it is
        self.base = spec.base
        self.typedefs = spec.typedefs

    def parse(self, raw: object) -> Any:
        """The canonical value of what a client sent.

        Raises ValueError with what was expected. That text never repeats the value, which may be a secret.
        """
        raise NotImplementedError

    def encode(self, value: Any) -> Any:
        """The RFC 7951 form of a canonical value."""
        return value

    def text(self, value: Any) -> str:
        """The form that a key has in a path."""
        return str(self.encode(value))

    def of(self, value: Any) -> "Type":
        """The type itself, or the member of a union that a canonical value belongs to."""
        return self


def _text(raw: object) -> str:
    """A JSON scalar as text."""
    if isinstance(raw, bool):
        return str(raw).lower()
    if isinstance(raw, (str, int, float, Decimal)):
        return str(raw)
    raise ValueError("expected a single value")


def _within(value: int | Decimal, intervals: list[tuple[int, int]]) -> bool:
    for low, high in intervals:  # noqa: SIM110 (three times as fast)
        if low <= value <= high:
            return True
    return False


def _intervals_text(intervals: list[tuple[Any, Any]]) -> str:
    return " or ".join(str(low) if low == high else f"{low}..{high}" for low, high in intervals)


def _number(raw: object) -> Decimal | None:
    """A JSON number, or text that spells one, as a Decimal; otherwise None."""
    text = _text(raw).strip()
    return Decimal(text) if _NUMBER.fullmatch(text) else None


class Integer(Type):
    """int8 to uint64. RFC 7951 writes the 64-bit ones as strings."""

    def __init__(self, spec: TypeSpec) -> None:
        super().__init__(spec)
        self.verbatim = not spec.base.endswith("64")

    def parse(self, raw: object) -> int:
        if isinstance(raw, str) and len(raw) <= _MOST_DIGITS and raw.isascii() and raw.isdigit():  # as YAML gives it
            raw = int(raw)
        number = raw if type(raw) is int else _number(raw)
        if number is not None:
            for low, high in self.spec.ranges:
                if low <= number <= high and number == int(number):
                    return int(number)
        raise ValueError(f"expected an integer in the range {_intervals_text(self.spec.ranges)}")

    def encode(self, value: int) -> int | str:
        return value if self.verbatim else str(value)


class Decimal64(Type):
    """A number with a fixed count of decimals. Its ranges are in units of the last digit."""

    def parse(self, raw: object) -> Decimal:
        digits = self.spec.fraction_digits
        number = _number(raw)
        if number is None or not _within(scaled := number.scaleb(digits), self.spec.ranges) or scaled != int(scaled):
            ranges = [(Decimal(low).scaleb(-digits), Decimal(high).scaleb(-digits)) for low, high in self.spec.ranges]
            raise ValueError(f"expected a number with at most {digits} decimals in the range {_intervals_text(ranges)}")
        return number

    def encode(self, value: Decimal | float) -> str:
        text = f"{value:.{self.spec.fraction_digits}f}".rstrip("0")
        return text + "0" if text.endswith(".") else text


class Boolean(Type):
    """true or false. Unquoted YAML may also say yes, no, on and off."""

    def parse(self, raw: object) -> bool:
        text = _text(raw).strip().lower()
        if isinstance(raw, Unquoted):
            text = {"yes": "true", "on": "true", "no": "false", "off": "false"}.get(text, text)
        if text not in ("true", "false"):
            raise ValueError("expected true or false")
        return text == "true"

    def text(self, value: bool) -> str:
        return _text(value)


class Empty(Type):
    """A leaf without a value. It is True in a tree and [null] in JSON."""

    def parse(self, raw: object) -> bool:
        # gnmic drops the brackets of [null], and a typed value can only be true.
        inner = raw[0] if isinstance(raw, list) and len(raw) == 1 else raw
        if inner is None or inner is True or inner == {} or (isinstance(inner, Unquoted) and inner == "true"):
            return True
        raise ValueError("expected [null], as this leaf has no value")

    def encode(self, value: object) -> list[None]:
        return [None]


def _pack_address(family: socket.AddressFamily, text: str) -> bytes:
    if "%" in text:
        raise ValueError("expected an address without a zone")
    try:
        return socket.inet_pton(family, text)
    except (OSError, ValueError):
        raise ValueError(f"expected an IPv{4 if family == socket.AF_INET else 6} address") from None


def _canonical_address(family: socket.AddressFamily) -> Callable[[str], str]:
    return lambda text: socket.inet_ntop(family, _pack_address(family, text.strip()))


def _canonical_prefix(family: socket.AddressFamily, bits: int) -> Callable[[str], str]:
    """A function that gives an IP prefix its canonical form, without host bits."""

    def canonical(text: str) -> str:
        address, _, length = text.strip().partition("/")
        try:
            if not (length.isascii() and length.isdigit()):
                raise ValueError
            host_bits = bits - int(length)
            network = int.from_bytes(_pack_address(family, address)) >> host_bits << host_bits
        except ValueError:
            raise ValueError(f"expected an IPv{4 if bits == 32 else 6} prefix with its length") from None
        return f"{socket.inet_ntop(family, network.to_bytes(bits // 8))}/{int(length)}"

    return canonical


def _date_and_time(text: str) -> str:
    try:
        if datetime.fromisoformat(text).tzinfo is None:
            raise ValueError
    except ValueError:
        raise ValueError("expected a date, time and zone, such as 2030-01-31T12:00:00Z") from None
    return text.replace(" ", "T")


# The canonical forms that RFC 6991 gives in words.
_CANONICAL_FORMS: dict[str, Callable[[str], str]] = {
    "ietf-inet-types:ipv4-address": _canonical_address(socket.AF_INET),
    "ietf-inet-types:ipv6-address": _canonical_address(socket.AF_INET6),
    "ietf-inet-types:ipv4-prefix": _canonical_prefix(socket.AF_INET, 32),
    "ietf-inet-types:ipv6-prefix": _canonical_prefix(socket.AF_INET6, 128),
    "ietf-yang-types:dotted-quad": _canonical_address(socket.AF_INET),
    "ietf-yang-types:date-and-time": _date_and_time,
    "ietf-yang-types:hex-string": str.lower,
    "ietf-yang-types:mac-address": str.lower,
    "ietf-yang-types:phys-address": str.lower,
}


class String(Type):
    """Text with lengths and patterns. Addresses, prefixes and dates get their canonical form."""

    def __init__(self, spec: TypeSpec) -> None:
        super().__init__(spec)
        self._canonical = next((_CANONICAL_FORMS[name] for name in spec.typedefs if name in _CANONICAL_FORMS), None)
        self._lengths = [] if spec.lengths == _ANY_LENGTH else spec.lengths

    @cached_property
    def _patterns(self) -> list[tuple[str, re.Pattern[str], bool]]:
        return [(written, re.compile(python), inverted) for written, python, inverted in self.spec.patterns]

    def parse(self, raw: object) -> str:
        text = raw if type(raw) is str else _text(raw)
        if len(text) > MAX_CHARACTERS:
            raise ValueError(f"expected at most {MAX_CHARACTERS} characters")
        if _FORBIDDEN_CHARACTER.search(text):
            raise ValueError("expected text without control characters")
        if self._canonical:
            text = self._canonical(text)
        if self._lengths and not _within(len(text), self._lengths):
            raise ValueError(f"expected {_intervals_text(self._lengths)} characters")
        for written, pattern, inverted in self._patterns:
            if (pattern.fullmatch(text) is None) != inverted:
                raise ValueError(f"expected text that {'does not match' if inverted else 'matches'} {written}")
        return text


class Binary(Type):
    """Octets, written in base64."""

    def parse(self, raw: object) -> bytes:
        try:
            value = raw if isinstance(raw, bytes) else base64.b64decode(_text(raw), validate=True)
        except ValueError:
            raise ValueError("expected base64") from None
        if not _within(len(value), self.spec.lengths):
            raise ValueError(f"expected {_intervals_text(self.spec.lengths)} octets")
        return value

    def encode(self, value: bytes) -> str:
        return base64.b64encode(value).decode()


class Enumeration(Type):
    """One of a list of names."""

    def __init__(self, spec: TypeSpec) -> None:
        super().__init__(spec)
        self._spellings = {spelling: name for name in spec.names for spelling in (name, *_ALIASES.get(name, ()))}

    def parse(self, raw: object) -> str:
        text = _text(raw).strip()
        if value := self._spellings.get(text):
            return value
        names = self.spec.names
        shortest = [short if self._spellings.get(short := name.rpartition(":")[2]) else name for name in names]
        listed = ", ".join(shortest[:_MOST_NAMES_LISTED]) or "the names that the model lists, but it has none"
        if len(names) > _MOST_NAMES_LISTED:
            listed += f" and {len(names) - _MOST_NAMES_LISTED} more, which `lsrd explain` lists"
        guess = nearest(text, names)
        raise ValueError(f"expected one of {listed}" + (f" (did you mean '{guess}'?)" if guess else ""))


class Identityref(Enumeration):
    """An identity, written with its module, with that module's prefix or, if it is unambiguous, with neither."""

    def __init__(self, spec: TypeSpec, prefixes: Mapping[str, str]) -> None:
        super().__init__(spec)
        for identity in spec.names:
            module, _, name = identity.partition(":")
            self._spellings.setdefault(f"{prefixes[module]}:{name}", identity)
            self._spellings[name] = "" if name in self._spellings else identity  # ambiguous names need their module


class Bits(Type):
    """A set of names, with spaces between them and in the order of the schema."""

    def parse(self, raw: object) -> str:
        names = set(_text(raw).split())
        if not names.issubset(self.spec.names):
            raise ValueError(f"expected any of {', '.join(self.spec.names)}, with spaces between them")
        return " ".join(name for name in self.spec.names if name in names)


class Union(Type):
    """The first member type that accepts a value. For a JSON integer, the integer types are tried first."""

    def __init__(self, spec: TypeSpec, prefixes: Mapping[str, str]) -> None:
        super().__init__(spec)
        self.members: list[Type] = []
        for member in (make_type(member, prefixes) for member in spec.members):
            self.members += member.members if isinstance(member, Union) else [member]
        self._numbers_first = sorted(self.members, key=lambda member: not isinstance(member, Integer))
        self.verbatim = all(member.verbatim for member in self.members)
        self._only_text = all(isinstance(member, String | Enumeration) for member in self.members)

    def parse(self, raw: object) -> Any:
        expected = []
        for member in self._numbers_first if type(raw) is int else self.members:
            try:
                return member.parse(raw)
            except ValueError as error:
                expected.append(str(error).removeprefix("expected "))
        raise ValueError(f"expected {', or '.join(dict.fromkeys(expected))}")

    def of(self, value: Any) -> Type:
        if self._only_text:
            return self.members[0]
        kinds = _TYPES_OF_VALUES.get(type(value), (Integer,) if isinstance(value, int) else (String, Enumeration, Bits))
        for member in self.members:
            if isinstance(member, kinds) and (not isinstance(member, Integer) or _within(value, member.spec.ranges)):
                return member
        return self.members[0]

    def encode(self, value: Any) -> Any:
        return value if type(value) is str else self.of(value).encode(value)

    def text(self, value: Any) -> str:
        return value if type(value) is str else self.of(value).text(value)


_TYPES_OF_VALUES: dict[type, tuple[type[Type], ...]] = {
    bool: (Boolean, Empty),
    bytes: (Binary,),
    float: (Decimal64,),
    Decimal: (Decimal64,),
}
_SIMPLE_TYPES: dict[str, type[Type]] = {
    "binary": Binary,
    "bits": Bits,
    "boolean": Boolean,
    "decimal64": Decimal64,
    "empty": Empty,
    "enumeration": Enumeration,
    "instance-identifier": String,
    "string": String,
}


def make_type(spec: TypeSpec, prefixes: Mapping[str, str]) -> Type:
    if spec.base == "union":
        return Union(spec, prefixes)
    if spec.base == "identityref":
        return Identityref(spec, prefixes)
    return _SIMPLE_TYPES.get(spec.base, Integer)(spec)
