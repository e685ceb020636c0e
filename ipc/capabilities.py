"""The Linux capabilities of the calling thread."""

import contextlib
import ctypes
import os
from collections.abc import Iterator
from enum import IntFlag
from typing import NamedTuple

from ipc.process import FatalError

_VERSION_3 = 0x20080522
_libc = ctypes.CDLL(None, use_errno=True)


class Capability(IntFlag):
    NONE = 0
    DAC_OVERRIDE = 1 << 1
    DAC_READ_SEARCH = 1 << 2
    NET_BIND_SERVICE = 1 << 10
    NET_ADMIN = 1 << 12
    NET_RAW = 1 << 13
    SYS_ADMIN = 1 << 21


class Sets(NamedTuple):
    effective: int
    permitted: int
    inheritable: int


def held() -> Sets:
    words = (ctypes.c_uint32 * 6)()
    _libc.capget((ctypes.c_uint32 * 2)(_VERSION_3, 0), words)
    return Sets(*(words[at] | words[at + 3] << 32 for at in range(3)))


def change(effective: int, permitted: int, inheritable: int = 0) -> None:
    words = [int(mask) >> shift & 0xFFFF_FFFF for shift in (0, 32) for mask in (effective, permitted, inheritable)]
    if _libc.capset((ctypes.c_uint32 * 2)(_VERSION_3, 0), (ctypes.c_uint32 * 6)(*words)):
        raise FatalError(f"cannot drop capabilities: {os.strerror(ctypes.get_errno())}")


@contextlib.contextmanager
def overriding_file_modes() -> Iterator[None]:
    """Put CAP_DAC_OVERRIDE in effect for the block, if it is permitted."""
    before = held()
    change(before.effective | before.permitted & Capability.DAC_OVERRIDE, before.permitted, before.inheritable)
    try:
        yield
    finally:
        change(*before)
