"""Compile the kernel for a dtype, or load it from Numba's cache."""

import hashlib
import logging
import platform
from functools import cache
from importlib import resources
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.core.errors import NumbaError

from liegrad.fused.lanes import CPU_FEATURES
from liegrad.fused.sweep import run

logger = logging.getLogger("liegrad")


def _fingerprint() -> str:
    """A digest of all that the machine code depends on. Numba itself only watches the file of the entry point."""
    digest = hashlib.sha256(f"{numba.__version__} {platform.machine()} {CPU_FEATURES}".encode())
    for source in sorted(resources.files("liegrad.fused").iterdir(), key=lambda file: file.name):
        if source.name.endswith((".py", ".pyc")):
            digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


_FINGERPRINT = _fingerprint()


class _Announcement(event.Listener):
    """Logs a message when the compiler starts, which it does not for cached code."""

    def __init__(self, message: str) -> None:
        self.message = message

    def on_start(self, event: Any) -> None:
        if self.message:
            logger.warning(self.message)  # the lowest level that is shown when logging has not been configured
        self.message = ""

    def on_end(self, event: Any) -> None:
        pass


@cache
def kernel(dtype: str) -> Any:
    """The compiled ``void run(Job *)`` for "float32" or "float64", as a Numba C callback."""
    zero = np.dtype(dtype).type(0)

    def entry(address: int) -> None:
        run(address, zero)

    # Numba names cache files after the function. With one function to a name, processes that compile at the same time
    # can only replace a file by its equal.
    entry.__qualname__ = f"kernel_{dtype}_{_FINGERPRINT}"

    def build(cached: bool, note: str) -> Any:
        message = f"Compiling liegrad's fused {dtype} kernel, which takes several seconds. {note}"
        with event.install_listener("numba:run_pass", _Announcement(message)):
            return numba.cfunc("void(int64)", cache=cached, _nrt=False)(entry)  # type: ignore[call-arg]

    try:
        return build(True, "Later runs load it from the cache.")
    except NumbaError:
        raise
    except Exception as error:  # no writable folder, a full disk or a damaged file
        return build(False, f"Its cache cannot be used ({error}); set NUMBA_CACHE_DIR to a writable, empty folder.")
