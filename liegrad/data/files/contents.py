"""A file's bytes, within the size limit, and the libraries that unpack them."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from liegrad.data.errors import DataError, MissingFileError, MissingLibraryError

SIZE_LIMIT = 2**30


def check_size(path: Path, size: int) -> None:
    """Refuse a file whose contents take more than `SIZE_LIMIT` bytes."""
    if size > SIZE_LIMIT:
        raise DataError(
            f"{path}: {size / 2**30:.2f} GiB of data is over the limit of {SIZE_LIMIT / 2**30:g} GiB a file. "
            "Split it into several files in one folder, or leave out columns."
        )


def read_bytes(path: Path) -> bytes:
    """A file's contents, within the size limit."""
    try:
        check_size(path, size := path.stat().st_size)
        with path.open("rb") as file:
            data = file.read(size or SIZE_LIMIT + 1)  # a pipe has no size
    except FileNotFoundError:
        raise MissingFileError(f"{path}: no such file.") from None
    except OSError as error:
        raise DataError(f"{path}: cannot be opened ({error.strerror}).") from None
    check_size(path, len(data))
    return data


def blocks(path: Path, stream: IO[bytes]) -> Iterator[bytes]:
    """What a decompressing stream of ``path`` gives, until it ends or passes the size limit."""
    size = 0
    while block := stream.read(2**20):
        check_size(path, size := size + len(block))
        yield block


def library(name: str, path: Path, what: str) -> Any:
    """A module of the extra "formats", which is needed because ``path`` is ``what``."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise MissingLibraryError(
            f"{path}: this is {what}, and reading it needs {name.partition('.')[0]}. "
            "Install it with: pip install 'liegrad[formats]'"
        ) from None


@contextmanager
def unpacking(path: Path, what: str, fix: str) -> Iterator[None]:
    """Libraries raise errors of every class for a damaged file. This makes them one that names the file."""
    try:
        yield
    except DataError:
        raise
    except Exception as error:
        cause = str(error).strip().rstrip(".")[:200] or type(error).__name__
        raise DataError(f"{path}: not a whole {what} ({cause}). {fix}") from error
