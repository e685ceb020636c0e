"""The Internet checksum, RFC 1071."""


def internet_checksum(data: bytes) -> int:
    # The one's complement sum of 16-bit words is the whole number modulo 0xFFFF.
    return -int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF
