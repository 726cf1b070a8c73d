"""Ask for huge pages under large arrays, as NumPy does and PyTorch does not.

The allocator maps such an array afresh for each solve, and faulting it in 4 KiB at a time adds a third to the forward.
"""

import ctypes
import mmap
import sys

from torch import Tensor

_HUGE_PAGE = 2**21
LARGE = 2**20  # entries of a tape, below which the call is not worth making


def prefer_huge_pages(tensor: Tensor) -> None:
    """Advise Linux to back the inside of a contiguous tensor with huge pages. It is free to decline."""
    first = -(-tensor.data_ptr() // _HUGE_PAGE) * _HUGE_PAGE
    last = (tensor.data_ptr() + tensor.nbytes) // _HUGE_PAGE * _HUGE_PAGE
    if sys.platform == "linux" and first < last:
        ctypes.CDLL(None).madvise(ctypes.c_void_p(first), ctypes.c_size_t(last - first), mmap.MADV_HUGEPAGE)
