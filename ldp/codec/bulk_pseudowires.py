"""Fast paths for plain mappings of pseudowires: Ethernet, an MTU, perhaps VCCV, a label, a status and nothing else.

They are tested against `ldp.codec.pseudowires`, which handles whatever they leave, every error included.
"""

import re
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import repeat

from forwarding.api.pseudowires import LocalEnd, RemoteEnd
from ldp.codec import columns
from ldp.codec.codes import MessageType
from ldp.codec.pseudowires import PwFec, PwMessage

# Offsets in such a message, and two from its end.
_ID, _C_BIT, _GROUP, _PW_ID, _MTU = 4, 13, 16, 20, 26
_LABEL, _STATUS = -12, -4
_USABLE_LABEL = rb"\0(?!\0\0[\0-\x0f])[\0-\x0f].."


@cache
def _template(control_word: bool, vccv: bool) -> bytes:
    return PwMessage(MessageType.LABEL_MAPPING, PwFec(0, control_word, mtu=0, vccv=vccv), 0, 0).encode(0)


@cache
def _run_pattern(vccv: bool) -> re.Pattern[bytes]:
    """Matches any number of plain mappings that have the VCCV parameter, or that lack it."""
    octets = [re.escape(bytes([octet])) for octet in _template(False, vccv)]
    for offset, size in ((_ID, 4), (_GROUP, 4), (_PW_ID, 4), (_MTU, 2), (len(octets) + _STATUS, 4)):
        octets[offset : offset + size] = [b"."] * size
    octets[_C_BIT] = rb"[\0\x80]"
    octets[_LABEL : _LABEL + 4] = [_USABLE_LABEL]
    return re.compile(b"(?:%s)*+" % b"".join(octets), re.DOTALL)


_VCCV_BY_START = {_template(False, vccv)[:_ID]: vccv for vccv in (False, True)}


def decode_mappings(data: bytes, at: int, most: int) -> tuple[list[int], list[RemoteEnd], int]:
    """The PW ID and the content of up to `most` plain mappings of one size from `at` on, and where they end."""
    if (vccv := _VCCV_BY_START.get(data[at : at + _ID])) is None:
        return [], [], at
    size = len(_template(False, vccv))
    found = _run_pattern(vccv).match(data, at, at + most * size)
    if not (found and (run := found[0])):
        return [], [], at
    ids, labels, statuses, groups = (
        columns.read_numbers(run, size, offset) for offset in (_PW_ID, size + _LABEL, size + _STATUS, _GROUP)
    )
    control_words, mtus = map(bool, run[_C_BIT::size]), columns.read_numbers(run, size, _MTU, 2)
    return ids, list(map(RemoteEnd, labels, control_words, mtus, statuses, repeat(vccv), groups)), found.end()


def encode_mappings(
    control_word: bool, ids: Sequence[int], labels: Sequence[int], ends: Sequence[LocalEnd], first_id: int, room: int
) -> Iterator[bytes]:
    """One mapping per PW ID, with consecutive message IDs, in pieces of at most `room` octets.

    They offer VCCV if they have the control word.
    """
    template = _template(control_word, control_word)
    messages, size = bytearray(template) * len(ids), len(template)
    columns.write_numbers(messages, size, _ID, range(first_id, first_id + len(ids)))
    columns.write_numbers(messages, size, _PW_ID, ids)
    columns.write_numbers(messages, size, _MTU, [end.mtu for end in ends], 2)
    columns.write_numbers(messages, size, size + _LABEL, labels)
    columns.write_numbers(messages, size, size + _STATUS, [end.status for end in ends])
    return columns.pieces(messages, size, room)
