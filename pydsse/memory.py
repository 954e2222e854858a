"""Hands memory that is no longer used back to the system."""

import ctypes
import sys

#: Work on fewer numbers than this leaves too little behind to matter.
_MANY = 100_000


def release_after(count: int) -> None:
    """After passing work on so many numbers, such as a night's readings of a large feeder.

    On Linux the C library would keep that memory, and the solvers' large buffers come on top of it.
    """
    if count >= _MANY and sys.platform == "linux":
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)
