"""Tunes glibc's allocator for a process whose threads take turns at large sums. Others are left alone."""

import ctypes
import sys

_KEPT_BYTES = 4 * 2**20
_M_ARENA_MAX = -8


def tune() -> None:
    """Call it before any thread starts. Each would keep a heap of its own, as large as its largest job.

    glibc reuses blocks up to the largest that it has seen freed, and gives the rest back to the kernel.
    Unless it has seen a large one, a fit spends a third of its time on faulting the same pages in again.
    """
    _call("mallopt", _M_ARENA_MAX, 1)
    bytes(_KEPT_BYTES)


def trim() -> None:
    """Gives the free pages back, which a long fit leaves scattered among those in use."""
    _call("malloc_trim", 0)


def _call(name: str, *numbers: int) -> None:
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*map(ctypes.c_long, numbers))
