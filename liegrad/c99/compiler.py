"""Compiles a C file and loads it, so that it can be checked."""

import ctypes
import os
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path


def find_compiler() -> list[str] | None:
    """The command in the variable CC, or else the first of cc, gcc and clang that there is."""
    commands = [shlex.split(os.environ.get("CC", ""), posix=os.name != "nt"), ["cc"], ["gcc"], ["clang"]]
    return next((command for command in commands if command and shutil.which(command[0])), None)


def load(compiler: Sequence[str], source: Path, library: Path, flags: Sequence[str] = ()) -> ctypes.CDLL:
    """The source as a shared library. A process loads each path only once, so `library` must be a new one."""
    command = [*compiler, "-std=c99", "-shared", "-fPIC", *flags, str(source), "-o", str(library), "-lm"]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    try:
        if done.returncode:
            raise OSError(done.stderr.strip()[:1000])
        return ctypes.CDLL(str(library))
    except OSError as error:
        raise ValueError(
            f"Nothing was written, since {compiler[0]} could not build the file for its check. Set CC to a compiler "
            f"for this machine that takes gcc's options. It said: {error}"
        ) from None
