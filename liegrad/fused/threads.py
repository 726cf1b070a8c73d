"""Run one C function on several threads at once.

Where it can, this borrows PyTorch's OpenMP team. Those threads spin for milliseconds after each PyTorch operation, so
they start at once, and threads of our own would have to fight them for the cores.
"""

import ctypes
import multiprocessing
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from liegrad import internals


def _forked_before_import() -> bool:
    """Whether Linux marks this process as forked without exec."""
    try:
        fields = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
        return bool(int(fields[6]) & 0x40)
    except (OSError, ValueError, IndexError):
        return multiprocessing.parent_process() is not None


def _find_team() -> Any:
    """The entry to a parallel region in the OpenMP runtime that PyTorch links to, if it has one."""
    try:
        start = ctypes.CDLL(internals.extension_file()).GOMP_parallel
    except (OSError, AttributeError):
        return None
    start.argtypes, start.restype = (ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint), None
    return start


_team = None if _forked_before_import() else _find_team()


def _forget_team() -> None:
    """A team's threads do not survive a fork, and the child would wait for them for ever."""
    global _team
    _team = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_team)


def available() -> int:
    """How many threads a run may use."""
    return torch.get_num_threads()


def threads_with_room(threads: int, each: int, sites: int) -> int:
    """How many of the threads can have so many bytes each, within half of the machine's memory."""
    if not hasattr(os, "sysconf"):
        return threads
    total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if each > total:
        raise MemoryError(
            f"The kernel needs {each / 2**30:.0f} GiB for a tile of grids with {sites:,} sites, and this machine has "
            f"{total / 2**30:.0f}. Take a smaller grid, or one or two grids at a time."
        )
    return max(1, min(threads, total // (2 * each)))


def run_together(function: Any, address: int, owners: Any, threads: int) -> None:
    """Call the `Kernel` as ``function(address)`` on up to ``threads`` threads, without the GIL, and wait.

    Each thread keeps the ``owners`` of the job's memory alive, since Ctrl-C can cut short the wait for it.
    """
    if threads == 1:
        function.call(address)
    elif _team is not None:
        # A team of another size than PyTorch's would make the runtime end and restart threads at every call.
        _team(function.address, address, torch.get_num_threads(), 0)
    else:
        _run_on_new_threads(lambda owners=owners: function.call(address), min(threads, torch.get_num_threads()))


def _run_on_new_threads(call: Callable[..., None], threads: int) -> None:
    helpers = []
    try:
        for _ in range(threads - 1):
            helper = threading.Thread(target=call)
            helper.start()
            helpers.append(helper)
        call()
    finally:
        for helper in helpers:
            helper.join()
