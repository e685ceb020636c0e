"""Returns to the system the memory that bulk work has freed.

glibc keeps it, about 10 MB in each process after 100,000 FECs. Setting it to keep none would cost page faults while
the work is under way.
"""

import asyncio
import ctypes

_BULK_BYTES = 32 << 10
_QUIET_SECONDS = 0.2

_malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)  # only glibc has it
_timer: asyncio.TimerHandle | None = None


def note_frame(size: int) -> None:
    """Large frames on any link are the sign of bulk work. The heap is trimmed once they have stopped."""
    global _timer
    if size >= _BULK_BYTES and _malloc_trim:
        if _timer:
            _timer.cancel()
        _timer = asyncio.get_running_loop().call_later(_QUIET_SECONDS, _malloc_trim, ctypes.c_size_t(0))
