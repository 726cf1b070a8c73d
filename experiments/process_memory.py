"""How far a call raises the resident memory of this process. It needs Linux with glibc."""

import ctypes
import gc
import re
from pathlib import Path


def _status(name):
    return int(re.search(rf"{name}:\s+(\d+) kB", Path("/proc/self/status").read_text())[1]) / 1024


def peak_growth(function):
    """The peak during `function()` less the size before it, in MiB."""
    gc.collect()
    ctypes.CDLL("libc.so.6").malloc_trim(0)  # memory that was freed but kept would be used again unseen
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = _status("VmRSS")
    function()
    return _status("VmHWM") - before
