"""Filters for sockets and tc, in classic BPF."""

import socket
import struct
from array import array
from collections.abc import Sequence
from typing import NamedTuple

LOAD, LOAD_HALF, LOAD_BYTE, LOAD_INDEXED, LOAD_INDEXED_BYTE, LOAD_LENGTH = 0x20, 0x28, 0x30, 0x40, 0x50, 0x80
SET_INDEX, TO_INDEX, FROM_INDEX = 0x01, 0x07, 0x87
ADD, SUBTRACT_INDEX, AND, SHIFT_RIGHT = 0x04, 0x1C, 0x54, 0x74
IF_EQUAL, IF_GREATER, IF_SET, RETURN = 0x15, 0x25, 0x45, 0x06
# What LOAD reads at these offsets are the kernel's facts about a frame (SKF_AD_*), and its network header.
PROTOCOL, PACKET_TYPE, IFINDEX, MARK, LINK_TYPE, VLAN_TAG, HAS_VLAN_TAG = (
    -0x1000 + at for at in (0, 4, 8, 20, 28, 44, 48)
)
NETWORK_HEADER = -0x100000

_INSTRUCTION = struct.Struct("=HBBi")  # struct sock_filter
_SO_ATTACH_FILTER = 26


class Step(NamedTuple):
    """An instruction. A test goes on at the target `then` or `otherwise`, or without one at the next instruction."""

    code: int
    constant: int = 0
    then: str = ""
    otherwise: str = ""


def assemble(program: Sequence[Step | str]) -> "array[int]":
    """The code of a program, in which a string is the target of jumps."""
    targets: dict[str, int] = {}
    steps: list[Step] = []
    for each in program:
        if isinstance(each, str):
            targets[each] = len(steps)
        else:
            steps.append(each)
    code = array("B")
    for after, step in enumerate(steps, 1):
        skips = (targets[target] - after if target else 0 for target in (step.then, step.otherwise))
        code.frombytes(_INSTRUCTION.pack(step.code, *skips, step.constant))
    return code


def attach_filter(receiver: socket.socket, program: Sequence[Step | str]) -> None:
    """Have a program filter what a socket receives."""
    code = assemble(program)
    where = struct.pack("HP", len(code) // _INSTRUCTION.size, code.buffer_info()[0])
    receiver.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, where)
