"""What the assembler and the interpreter agree on: the sizes of a kernel, its instructions, and the layout of a job.

Code is a list of 32-bit integers: an instruction's number, then its operands. A *row* is one number for each sample of
a tile, and is named by its offset in bytes in the thread's workspace.

Where samples read their neighbours, a lane holds a whole grid and the code loops over its *sites*. Each site has rows
of its own below the workspace, which are named by the negative offsets of the first site's.
"""

import os
import platform
from enum import IntEnum
from functools import cache
from typing import NamedTuple

from llvmlite import binding

from liegrad.lowering.graph import ARITIES

BLOCK_SIDES = (3, 2)
"""Of the squares of a matrix product that are summed at once."""


@cache
def processor() -> tuple[str, str]:
    """The name and features of the processor to compile for. LIEGRAD_CPU_FEATURES replaces those of this one."""
    chosen = os.environ.get("LIEGRAD_CPU_FEATURES")
    if chosen is not None:
        return "", chosen
    try:
        return binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on every system
        return "", ""


class Machine(NamedTuple):
    """A kernel for numbers of `size` bytes, whose rows hold `width` samples.

    At width 1 a register holds neighbouring rows instead, so that a lone sample leaves no lanes idle.
    """

    size: int
    width: int
    vector: int  # numbers in a register
    registers: int

    @staticmethod
    @cache
    def of(size: int, batch: int) -> "Machine":
        """The kernel for a batch. It does not depend on the number of threads, and so neither do results."""
        features = processor()[1].split(",")
        length = 64 if "+avx512f" in features else 32 if "+avx" in features else 16
        registers = 32 if length == 64 or platform.machine().lower() in ("arm64", "aarch64") else 16
        vector = length // size
        return Machine(
            size, 1 if batch <= vector // 4 else vector if batch <= 3 * vector else 2 * vector, vector, registers
        )

    @property
    def row(self) -> int:
        return self.size * self.width

    @property
    def panels(self) -> tuple[int, ...]:
        """How many outputs of a dense layer can be summed at once: rows, or at width 1 registers of them."""
        return (8, 6, 4, 3, 2, 1)[0 if self.registers == 32 or self.width <= self.vector else 1 :]

    def chains(self, height: int) -> int:
        """How many sums each output of such a panel is split into, so that no addition waits for the one before."""
        return 1 if self.width > self.vector else 4 if height <= 2 else 2 if height <= 4 else 1

    @property
    def blocks(self) -> tuple[tuple[int, int], ...]:
        """The rows and registers of the blocks in which outer products are summed."""
        return ((4, 4), (8, 2), (8, 1)) if self.registers == 32 else ((4, 2), (8, 1))


@cache
def numbers(machine: Machine) -> dict[str, int]:
    """The number of each instruction."""
    names = [
        *("end", "next", "unless", "while", "seldom", "alarm", "jump", "call", "return"),
        *("load", "store", "save", "restore", "fill", "flush", "spill"),
        *("onward", "fetch", "put", "gather"),
        *("sum", "dot", "square", "stash" if machine.width == 1 else "transpose"),
        *ARITIES,
        *(f"block {side}" for side in BLOCK_SIDES),
        *(f"dense {height}" for height in machine.panels),
        *(f"{'drain' if machine.width == 1 else 'outer'} {rows} {registers}" for rows, registers in machine.blocks),
        *(["splat", *(f"run {name}" for name in ARITIES)] if machine.width == 1 else ()),
    ]
    return {name: number for number, name in enumerate(names)}


class Job(IntEnum):
    """The words of a job. After them each array has four: its address, and the bytes per index, sample and entry."""

    THREADS_STARTED = 0
    SHARES_STARTED = 1
    THREADS = 2
    SHARES = 3
    BATCH = 4
    CODE = 5
    PACKED = 6
    WORKSPACE = 7
    WORKSPACE_BYTES = 8
    TOTALS = 9
    TOTALS_COUNT = 10
    SCHEDULE = 11
    SCHEDULE_END = 12
    SCHEDULE_BYTES = 13
    ALARM = 14
    SITES = 15
    SITE_BYTES = 16
    NEIGHBOURS = 17
    NEIGHBOURS_BYTES = 18
    ARRAYS = 19
