"""Stores one commit, tries another while this process's every sync fails, and ends as in a crash."""

import ctypes
import errno
import os
import platform
import struct
import sys
from pathlib import Path

from agent.datastore.store import Commit, Store, StoreError

SYNC_CALLS = {"x86_64": (74, 75), "aarch64": (82, 83)}  # fsync and fdatasync


def fail_every_sync():
    load_number, if_equal, finish, allow, fail = 0x20, 0x15, 0x06, 0x7FFF_0000, 0x5_0000 | errno.EIO
    no_new_privileges, set_seccomp, by_filter = 38, 22, 2
    fsync, fdatasync = SYNC_CALLS[platform.machine()]
    steps = [(load_number, 0, 0, 0), (if_equal, 2, 0, fsync), (if_equal, 1, 0, fdatasync)]
    steps += [(finish, 0, 0, allow), (finish, 0, 0, fail)]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    prctl = ctypes.CDLL(None).prctl
    assert prctl(no_new_privileges, *map(ctypes.c_ulong, (1, 0, 0, 0))) == 0
    assert prctl(set_seccomp, ctypes.c_ulong(by_filter), struct.pack("HP", len(steps), ctypes.addressof(code))) == 0


if __name__ == "__main__":
    store = Store(Path(sys.argv[1]))
    store.load()
    store.allow_writing()
    store.append(Commit(1, 0, "", "set", 0, ()), "kept", None)
    fail_every_sync()
    try:
        store.append(Commit(2, 0, "", "set", 0, ()), "refused", None)
    except StoreError as error:
        print(error, flush=True)
    os._exit(0)
