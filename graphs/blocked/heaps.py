"""Making the heaps of threads shrink. ``malloc_trim`` leaves up to 64 MB at the end of each."""

import ctypes
from contextlib import suppress

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3
# Free memory that a heap may keep at its end: enough for the small arrays of a batch of queries.
KEPT_BYTES = 2**22
# Setting either threshold stops glibc from raising this one by itself. This is where it would end.
MAPPED_FROM = 2**25


def shrink_thread_heaps() -> None:
    """From now on, have every thread in this process hand freed memory back."""
    with suppress(AttributeError, OSError, TypeError):  # Only glibc has it.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(M_MMAP_THRESHOLD, MAPPED_FROM)
        mallopt(M_TRIM_THRESHOLD, KEPT_BYTES)
