"""Give freed memory back to the system."""

import ctypes
import sys


def release_freed_memory() -> None:
    """Differentiating a large model leaves hundreds of MB free in small pieces, which glibc would keep."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
