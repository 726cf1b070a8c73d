"""The one gate through which addresses reach the kernel, which itself checks nothing.

An address is either of a `Buffer`, which nothing outside this package can see, or of a tensor that is checked here just
before the kernel runs. A PyTorch tensor need not hold the numbers that it stands for: it may be a zero tensor or a
wrapper without storage, a view that is negated only by a flag, or a tensor whose storage has been freed.
"""

from collections.abc import Sequence
from ctypes import addressof, c_char
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from liegrad.fused.errors import StorageError
from liegrad.fused.machine import Machine
from liegrad.fused.schedule import Schedule, Use

_LINE = 64  # bytes of a cache line


class Buffer:
    """Memory of the kernel's own, which starts on a cache line.

    NumPy allocates it, because no PyTorch mode can replace that, and because NumPy asks for huge pages under a large
    array. Faulting a tape in 4 KiB at a time adds a third to the forward.
    """

    __slots__ = ("_bytes", "address", "nbytes")

    def __init__(self, nbytes: int, zero: bool = False) -> None:
        self._bytes: Any
        self._bytes = (np.zeros if zero else np.empty)(nbytes + _LINE, np.uint8)
        self.address, self.nbytes = (addressof(c_char.from_buffer(self._bytes)) + _LINE - 1) & -_LINE, nbytes

    def numbers(self, size: int) -> np.ndarray:
        """A view of it as floats of so many bytes."""
        first = -addressof(c_char.from_buffer(self._bytes)) % _LINE
        return self._bytes[first : first + self.nbytes].view(np.float64 if size == 8 else np.float32)


class Tape(Buffer):
    """Room for so many rows at each index, site after site and tile after tile."""

    __slots__ = ("form", "indices", "rows")

    def __init__(self, machine: Machine, samples: int, indices: int, rows: int, sites: int = 1) -> None:
        super().__init__((samples + -samples % (machine.width * sites)) * indices * rows * machine.size)
        self.form, self.indices, self.rows = (machine, samples, sites), indices, rows


Array: TypeAlias = tuple[Tensor, int, int] | Tape | None
"""What a program reads or writes under one name: the result of `array_of`, a tape, or `ZEROS`."""

ZEROS: Array = None
"""Reads as zero at every index. It cannot be written."""

_ZERO = Buffer(8, zero=True)
_NOTHING = _ZERO.address, 0, 0, 0, 0


def array_of(x: Tensor, samples: int, indices: int = 1) -> Array:
    """A tensor `(indices, samples, …)` in any shape. With one sample, all samples of the batch read that one."""
    return x, samples, indices


class Access(NamedTuple):
    """What the code of a program does with one array.

    Attributes:
        entries: how many numbers it takes for a sample at one index.
        taped: whether it moves whole rows, as a tape holds them.
        reads, writes: where in a schedule it finds the indices.
    """

    name: Any
    entries: int
    taped: bool
    reads: frozenset[Use]
    writes: frozenset[Use]


class Gate:
    """Checks the arrays of each run against what one program does with them."""

    def __init__(self, machine: Machine, dtype: torch.dtype, accesses: Sequence[Access], columns: int) -> None:
        self.machine, self.dtype, self.accesses, self.columns = machine, dtype, accesses, columns

    def _demands(self, lines: Schedule) -> list[tuple[Any, int, bool, int, bool]]:
        """For each array: its name, entries and kind, how many indices the schedule reaches, and whether it writes."""
        if lines.columns < self.columns:
            raise StorageError(f"The program takes a schedule of {self.columns} columns, and got {lines.columns}.")
        found = lines.demands[self] = [
            (x.name, x.entries, x.taped, lines.reach(x.reads | x.writes), lines.reach(x.writes) > 0)
            for x in self.accesses
        ]
        return found

    def admit(self, lines: Schedule, arrays: Any, samples: int, sites: int, owners: list[Any]) -> list[int]:
        """For each array its address, the bytes to the next index, sample and entry, and how many indices it has.

        Whatever must outlive the run is appended to `owners`.
        """
        words: list[int] = []
        dtype, size = self.dtype, self.machine.size
        for name, entries, taped, reach, written in lines.demands.get(self) or self._demands(lines):
            array = arrays[name] if reach else None
            if array is None:
                if written or (taped and reach):
                    raise StorageError(f"The program needs memory for {name!r}, and got none.")
                words += _NOTHING
            elif taped:
                if type(array) is not Tape or array.form != (self.machine, samples, sites):
                    raise StorageError(f"The program takes a tape for {name!r}, made for this batch and tile width.")
                if array.indices < reach or array.rows < entries:
                    raise _too_small(name, (reach, samples, entries), (array.indices, samples, array.rows))
                owners.append(array)
                row = self.machine.row
                words += array.address, array.rows * row, array.indices * array.rows * size, row, array.indices
            else:
                x, own, indices = array
                if indices < reach or (own != samples and (written or own != 1)):
                    raise _too_small(name, (reach, samples, entries), (indices, own, entries))
                sample = entries * size
                if address := plain_address(x, dtype, indices * own * sample):
                    words += address, own * sample, sample if own > 1 else 0, size, indices
                else:
                    x = (_writable if written else _readable)(x, dtype, (indices, own, entries), name)
                    line, sample, entry = x.stride()
                    words += x.data_ptr(), line * size, sample * size if own > 1 else 0, entry * size, indices
                owners.append(x)
        return words


def checked_order(order: Any, samples: int, allowed: bool) -> np.ndarray:
    """A copy of the numbers of some samples, each of which is there at most once."""
    own = np.array(order, np.int64).ravel()
    if not allowed or not len(own) or own.min() < 0 or own.max() >= samples or np.bincount(own).max() > 1:
        raise StorageError(f"The program cannot take these samples, in this order, from a batch of {samples}.")
    return own


def _too_small(name: Any, needed: Sequence[int], given: Sequence[int]) -> StorageError:
    return StorageError(f"The program takes {name!r} as {needed} indices, samples and entries, and got {given}.")


def plain_address(x: Tensor, dtype: torch.dtype, nbytes: int) -> int:
    """The address of x if its storage holds just so many bytes of this dtype in order, as is usual. Otherwise 0."""
    if (type(x) is not Tensor and type(x) is not nn.Parameter) or x.dtype is not dtype or not x.is_cpu:
        return 0
    try:
        storage, address = x.untyped_storage(), x.data_ptr()
        first = storage.data_ptr()
        whole = first and x.nbytes == nbytes and address + nbytes <= first + storage.nbytes()
        return address if whole and x.is_contiguous() and not x.is_neg() else 0
    except RuntimeError:  # it has no storage
        return 0


def in_order(x: Tensor, dtype: torch.dtype, count: int, name: Any) -> Tensor:
    """The `count` real numbers of any tensor, one after another in the storage of the result."""
    x = _readable(x, dtype, (count,), name).contiguous()
    return _writable(x, dtype, (count,), name)


def empty(shape: Sequence[int], dtype: torch.dtype) -> tuple[Tensor, int]:
    """A new tensor for the kernel to fill, and its address."""
    x = torch.empty(shape, dtype=dtype, device="cpu")
    return x, plain_address(x, dtype, x.nbytes) or _writable(x, dtype, (x.numel(),), "a result").data_ptr()


def is_stored(x: Tensor, name: Any) -> bool:
    """Whether x is an ordinary tensor on memory of its own. It is an error if that memory has been taken away."""
    if type(x).__torch_dispatch__ is not Tensor.__torch_dispatch__ or not x.is_cpu or x.is_nested:
        raise StorageError(
            f"The kernel needs the numbers of {name!r} in the CPU's memory, and got a "
            f"{'nested ' * x.is_nested}{type(x).__name__} on {x.device}. Pass an ordinary tensor, or use "
            "backend='eager'."
        )
    try:
        storage = x.untyped_storage()
        first, held = storage.data_ptr(), storage.nbytes()
    except RuntimeError:  # sparse, or a wrapper of torch.func
        return False
    last = x.storage_offset() + sum((n - 1) * stride for n, stride in zip(x.shape, x.stride(), strict=True))
    if x.numel() and held < (last + 1) * x.itemsize and (first or not _is_zero(x)):
        raise StorageError(
            f"The storage of {name!r} has been freed or resized: it holds {held} bytes, and a tensor of shape "
            f"{tuple(x.shape)} needs {(last + 1) * x.itemsize}. Restore it before the solve and before the backward."
        )
    return bool(first) or not x.numel()


def _is_zero(x: Tensor) -> bool:
    """Whether x is one of autograd's zero tensors, which have no memory. PyTorch tells that only privately."""
    return getattr(x, "_is_zerotensor", bool)()


def _real(x: Tensor, shape: Sequence[int], name: Any) -> Tensor:
    x = torch.view_as_real(x) if x.is_complex() else x
    if x.numel() != np.prod(shape):
        raise StorageError(f"The program takes {np.prod(shape)} numbers from {name!r}, which has {x.numel()}.")
    return x.reshape(shape)


def _readable(x: Tensor, dtype: torch.dtype, shape: Sequence[int], name: Any) -> Tensor:
    """The real numbers of x in this shape, with any strides. They are copied only where that is needed."""
    wanted = dtype.to_complex() if x.is_complex() else dtype
    stored = is_stored(x, name)
    try:
        with torch.no_grad():
            x = (x if type(x) is Tensor else x.as_subclass(Tensor)).detach()
            if not stored or x.dtype is not wanted or x.is_conj() or x.is_neg():
                dense = x.dequantize() if x.is_quantized else x.to_dense()
                x = torch.empty(x.shape, dtype=wanted, device="cpu").copy_(dense)
    except RuntimeError as error:
        raise StorageError(f"The numbers of {name!r} cannot be read: {error}") from error
    x = _real(x, shape, name)
    if not is_stored(x, name):  # within a transform, the copy is a wrapper too
        raise StorageError(f"The kernel cannot read {name!r} inside a torch.func transform. Use backend='eager'.")
    return x


def _writable(x: Tensor, dtype: torch.dtype, shape: Sequence[int], name: Any) -> Tensor:
    """A real view of x in this shape, in which each number has a place of its own."""
    plain = is_stored(x, name) and x.is_contiguous() and not x.is_conj() and not x.is_neg()
    if not plain or x.dtype is not (dtype.to_complex() if x.is_complex() else dtype):
        raise StorageError(
            f"The kernel writes {name!r} only to a contiguous tensor of {dtype} with storage of its own."
        )
    view = _real(x.detach(), shape, name)
    if not is_stored(view, name):
        raise StorageError(f"The kernel cannot write {name!r} inside a torch.func transform. Use backend='eager'.")
    return view
