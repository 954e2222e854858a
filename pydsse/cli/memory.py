"""Tells the C library to keep freed memory, for a command that owns its process."""

import ctypes
import platform

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3  # as in glibc's malloc.h
_MB = 2**20


def keep_freed_memory() -> None:
    """A study frees and takes the same arrays for each chunk, whose new pages cost it a tenth."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        for key, size in ((_TRIM_THRESHOLD, 128), (_TOP_PAD, 32), (_MMAP_THRESHOLD, 32)):
            mallopt(key, size * _MB)
