"""Make the process reuse its memory. A library must not do this to its host, so only we do."""

import os
import sys

# The names of glibc's mallopt parameters, from malloc.h.
_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8


def keep_freed_memory() -> None:
    """Stop the allocators from handing each leaf's memory back, only to fault it in again."""
    os.environ.setdefault("MIMALLOC_PURGE_DELAY", "2000")
    if sys.platform == "linux":
        import ctypes

        if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
            for parameter, value in ((_ARENA_MAX, 1), (_MMAP_MAX, 0), (_TRIM_THRESHOLD, 1 << 30)):
                mallopt(parameter, value)
