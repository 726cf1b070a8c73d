"""Exported files, built and called as their users would."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest

STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")


def build(source, *flags):
    library = source.with_name(f"{source.stem}{len([*source.parent.iterdir()])}.so")
    subprocess.run(["cc", *STRICT, "-shared", "-fPIC", *flags, source, "-o", library, "-lm"], check=True)
    return library


def call(library, function, arguments, sizes, real=ctypes.c_double):
    """The status, and then the results."""
    arrays = [x if x is None or isinstance(x, float) else np.array(np.asarray(x), real, order="C") for x in arguments]
    results = [np.zeros(size, real) for size in sizes]
    given = [real(x) if isinstance(x, float) else x if x is None else x.ctypes for x in arrays + results]
    return getattr(ctypes.CDLL(str(library)), function)(*given), *results
