"""The kernel's hash for choosing among the paths of a label. It has no call that gives the path for a whole packet."""

import struct

from forwarding.api import FIRST_LABEL
from forwarding.api.inspection import Flow
from forwarding.label_stack import ENTROPY_LABEL_INDICATOR

_MASK = 0xFFFF_FFFF
_LABELS_HASHED = 4
_HOP_BY_HOP = 0


def _rotate(word: int, bits: int) -> int:
    return (word << bits | word >> (32 - bits)) & _MASK


def _jenkins(words: tuple[int, ...], seed: int) -> int:
    """Bob Jenkins's lookup3 of up to six words."""
    state = [seed + 0xDEADBEEF + 4 * len(words)] * 3
    if len(words) > 3:
        state = [(old + word) & _MASK for old, word in zip(state, words, strict=False)]
        for step, bits in enumerate((4, 6, 8, 16, 19, 4)):
            target, following, source = step % 3, (step + 1) % 3, (step + 2) % 3
            state[target] = (state[target] - state[source]) & _MASK ^ _rotate(state[source], bits)
            state[source] = (state[source] + state[following]) & _MASK
        words = words[3:]
    state = [(old + word) & _MASK for old, word in zip(state, (*words, 0, 0), strict=False)]
    for step, bits in enumerate((14, 11, 25, 16, 4, 14, 24)):
        target, source = (step + 2) % 3, (step + 1) % 3
        state[target] = ((state[target] ^ state[source]) - _rotate(state[source], bits)) & _MASK
    return state[2]


def flow_hash(flow: Flow) -> int:
    """Hash the labels and, unless there are many or one is an entropy label, the addresses and the protocol."""
    value, entropy_follows = 0, False
    for label in flow.labels[:_LABELS_HASHED]:
        if label >= FIRST_LABEL:
            value = _jenkins((label,), value)
            if entropy_follows:
                return value
        elif label == ENTROPY_LABEL_INDICATOR:
            entropy_follows = True
    if len(flow.labels) > _LABELS_HASHED:
        return value
    if len(flow.source) == 4:
        return _jenkins((*struct.unpack("!II", flow.source + flow.destination), flow.protocol), value)
    for address in (flow.source, flow.destination):  # kernels from before August 2023 hash these another way
        value = _jenkins(struct.unpack("=4I", address), value)
    return _jenkins((_HOP_BY_HOP if flow.router_alert else flow.protocol,), value)
