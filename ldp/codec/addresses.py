"""The Address and Address Withdraw messages (RFC 5036 sections 3.5.5 and 3.5.6)."""

from collections.abc import Iterable, Iterator

from ldp.codec.codes import Status, TlvType
from ldp.codec.framing import MESSAGE_HEADER, TLV_HEADER, Message, encode_tlv

FAMILY_NUMBERS = {4: 1, 6: 2}  # IANA's address family number of each IP version
VERSIONS = {number: version for version, number in FAMILY_NUMBERS.items()}
ADDRESS_OCTETS = {4: 4, 6: 16}
_OVERHEAD = MESSAGE_HEADER.size + TLV_HEADER.size + 2


def address_version(address: bytes) -> int:
    return 4 if len(address) == 4 else 6


def decode_family(message: Message, field: bytes) -> int:
    """The IP version that a two-octet Address Family field names."""
    if len(field) != 2:
        raise message.error(Status.MALFORMED_TLV_VALUE, "an address family is cut short")
    number = int.from_bytes(field)
    if number not in VERSIONS:
        raise message.error(Status.UNSUPPORTED_ADDRESS_FAMILY, f"address family {number}")
    return VERSIONS[number]


def decode_addresses(message: Message) -> list[bytes]:
    """The packed addresses in an Address or Address Withdraw message."""
    value = message.require(message.parameters({TlvType.ADDRESS_LIST}), TlvType.ADDRESS_LIST)
    octets = ADDRESS_OCTETS[decode_family(message, value[:2])]
    if (len(value) - 2) % octets:
        raise message.error(Status.MALFORMED_TLV_VALUE, "an address list ends inside an address")
    return [value[at : at + octets] for at in range(2, len(value), octets)]


def encode_address_lists(addresses: Iterable[bytes], room: int) -> Iterator[bytes]:
    """The bodies of as many messages as it takes, each of one family and at most `room` octets with its header."""
    ordered = sorted(addresses)
    for version, octets in ADDRESS_OCTETS.items():
        family = [address for address in ordered if len(address) == octets]
        most = (room - _OVERHEAD) // octets
        for at in range(0, len(family), most):
            value = FAMILY_NUMBERS[version].to_bytes(2) + b"".join(family[at : at + most])
            yield encode_tlv(TlvType.ADDRESS_LIST, value)
