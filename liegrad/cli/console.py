"""What a command needs of the console, whichever system and shell it is started from."""

import importlib.util
import io
import logging
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager


@contextmanager
def plain_messages() -> Iterator[None]:
    """Show liegrad's log, and warnings without their source lines. Escape what the console's encoding lacks."""
    logger, handler = logging.getLogger("liegrad"), logging.StreamHandler(sys.stderr)
    with ExitStack() as undo, warnings.catch_warnings():
        undo.callback(logger.setLevel, logger.level)
        undo.callback(logger.removeHandler, handler)
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        for stream in (sys.stdout, sys.stderr):  # on Windows, a redirected one is strict cp1252 or the like
            if isinstance(stream, io.TextIOWrapper) and not _writes_anything(stream):
                undo.callback(stream.reconfigure, errors=stream.errors)
                stream.reconfigure(errors="backslashreplace")
        yield


def unquoted(argument: str) -> str:
    """A 'KEY=VALUE' without its single quotes, which cmd.exe passes on where other shells remove them."""
    return argument[1:-1] if re.fullmatch(r"'[+~]*[\w.]+(=.*)?'", argument) else argument


@contextmanager
def restartable() -> Iterator[None]:
    """Let Lightning start this command again for DDP, which it does as `python -m` and the name of the main module.

    On Windows `liegrad` is an .exe with a zip archive in it, whose module is named just `__main__`.
    """
    main = sys.modules["__main__"]
    spec = getattr(main, "__spec__", None)
    if spec is not None and spec.name == "__main__" and re.search(r"liegrad\.exe", spec.origin or "", re.IGNORECASE):
        main.__spec__ = importlib.util.find_spec("liegrad")
    try:
        yield
    finally:
        main.__spec__ = spec


def _writes_anything(stream: io.TextIOWrapper) -> bool:
    try:
        "ω\udcff".encode(stream.encoding, stream.errors or "strict")  # the second is an undecodable byte of a file name
    except UnicodeError:
        return False
    return True
