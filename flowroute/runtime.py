"""Settings of the interpreter and the allocator that suit a daemon which moves many bytes."""

import ctypes
import gc
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def tune() -> None:
    """To be called once start-up is over."""
    # What the imports made lives for good, and a file's objects rarely form a cycle.
    gc.freeze()
    gc.set_threshold(20_000)
    # Or glibc gives each large frame's memory back to the kernel, and faults it in again.
    with suppress(AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 2 << 20)
        mallopt(_M_TRIM_THRESHOLD, 8 << 20)
        mallopt(_M_ARENA_MAX, 2)  # each arena keeps that much for itself
