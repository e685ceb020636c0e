"""Splitting a run of LDP messages, which the router only ever does as it goes."""

from ldp.codec.framing import decode_message


def decode_messages(data):
    offset = 0
    while offset < len(data):
        message, offset = decode_message(data, offset)
        yield message
