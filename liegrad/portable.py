"""The operations on paths that Windows and macOS need done otherwise than Linux."""

import os
import re
import shlex
import sys
import time
from pathlib import Path

_WAITS = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2)  # seconds


def on_windows() -> bool:
    """Whether this is Windows."""
    return sys.platform == "win32"


def shell_quoted(path: Path) -> str:
    """The path as it can be pasted into this system's shell. Windows' cmd.exe knows no single quotes."""
    if not on_windows():
        return shlex.quote(str(path))
    return str(path) if re.fullmatch(r"[\w.:\\/+-]+", str(path)) else f'"{path}"'


def same_file(one: Path, other: Path) -> bool:
    """Whether both name one existing file or folder, through links or, as on macOS, in another letter case."""
    try:
        return one.samefile(other)
    except (OSError, ValueError):
        return False


def replace_file(source: Path, target: Path) -> None:
    """`os.replace`. Windows refuses it while a reader, such as a virus scanner, has either file open, so wait there."""
    for seconds in _WAITS if on_windows() else ():
        try:
            return os.replace(source, target)
        except PermissionError:
            time.sleep(seconds)
    try:
        return os.replace(source, target)
    except PermissionError as error:
        raise PermissionError(f"{target} cannot be replaced. Close any program that has it open. {error}") from error
