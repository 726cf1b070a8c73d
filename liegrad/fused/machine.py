"""What the assembler and the interpreter agree on: the sizes of a kernel, its instructions, and the layout of a job.

Code is a list of 32-bit integers: an instruction's number, then its operands. A *row* is one number for each sample of
a tile, and is named by its offset in bytes in the thread's workspace.

Where samples read their neighbours, a lane holds a whole grid and the code loops over its *sites*. Each site has rows
of its own below the workspace, which are named by the negative offsets of the first site's.
"""

import os
import platform
from collections.abc import Mapping
from enum import IntEnum
from functools import cache, lru_cache
from typing import NamedTuple

from llvmlite import binding

BLOCK_SIDES = (3, 2)
"""Of the squares of a matrix product that are summed at once."""

_INDISPENSABLE = ("64bit", "sse", "sse2", "neon", "fp-armv8")


@cache
def processor() -> tuple[str, str]:
    """The name and features of the processor to compile for. LIEGRAD_CPU_FEATURES replaces those of this one."""
    try:
        name, features = binding.get_host_cpu_name(), binding.get_host_cpu_features()
    except RuntimeError:  # LLVM cannot tell on every system
        name, features = "", binding.FeatureMap()
    chosen = os.environ.get("LIEGRAD_CPU_FEATURES")
    return (name, features.flatten()) if chosen is None else ("", _checked(chosen, features))


def _checked(chosen: str, features: Mapping[str, bool]) -> str:
    """The features, if this processor has them all. An instruction that it lacks would end the process."""
    entries = [x.strip().lower() for x in chosen.split(",") if x.strip()]
    for entry in entries:
        if entry[0] not in "+-":
            problem = "does not start with + or -"
        elif entry[1:] not in features and (features or entry[0] == "+"):
            problem = "is no feature that LLVM can find on this kind of processor"
        elif entry[0] == "+" and not features[entry[1:]]:
            problem = "is a feature that this processor lacks"
        elif entry[1:] in _INDISPENSABLE and entry[0] == "-":
            problem = "takes away a feature that the kernel needs"
        else:
            continue
        raise ValueError(
            f"LIEGRAD_CPU_FEATURES={chosen!r} cannot be used: {entry!r} {problem}. Unset it, or list features that "
            "every one of your machines has, as in '+avx,+avx2,+fma'."
        )
    return ",".join(entries)


@cache
def _register_bytes() -> int:
    """Of the longest registers. A feature brings the older ones with it, and goes with any of them."""
    length = 16
    for entry in filter(None, processor()[1].split(",")):
        if entry[0] == "+" and entry[1:].startswith(("avx", "fma", "f16c")):
            length = max(length, 64 if entry[1:].startswith("avx512") else 32)
        elif entry in ("-avx", "-avx512f"):
            length = min(length, 16 if entry == "-avx" else 32)
    return length


class Machine(NamedTuple):
    """A kernel for numbers of `size` bytes, whose rows hold `width` samples.

    At width 1 a register holds neighbouring rows instead, so that a lone sample leaves no lanes idle.
    """

    size: int
    width: int
    vector: int  # numbers in a register
    registers: int

    @staticmethod
    @lru_cache(maxsize=1024)
    def of(size: int, batch: int) -> "Machine":
        """The kernel for a batch. It does not depend on the number of threads, and so neither do results."""
        length = _register_bytes()
        registers = 32 if length == 64 or platform.machine().lower() in ("arm64", "aarch64") else 16
        vector = length // size
        return Machine(
            size, 1 if batch <= vector // 4 else vector if batch <= 3 * vector else 2 * vector, vector, registers
        )

    @property
    def row(self) -> int:
        return self.size * self.width

    @property
    def tallest_panel(self) -> int:
        """How many outputs of a dense layer can be summed at once: rows, or at width 1 registers of them."""
        return 8 if self.registers == 32 or self.width <= self.vector else 6

    def chains(self, height: int) -> int:
        """How many sums each output of such a panel is split into, so that no addition waits for the one before."""
        sums = height * max(1, self.width // self.vector)
        return 4 if sums <= 2 else 2 if sums <= 4 else 1

    @property
    def tallest_blocks(self) -> dict[int, int]:
        """The most rows of a block in which outer products are summed, by how many registers it is broad."""
        return {1: 8, 2: 8, 4: 4} if self.registers == 32 else {1: 8, 2: 6, 3: 4}


PLAIN = ("copy", "neg", "abs", "add", "sub", "mul", "div", "sqrt", "max", "min", "lt", "le", "eq", "ne", "where")
PLAIN += ("mul_add", "mul_sub", "sub_mul", "pull_tanh")  # type: ignore[assignment]
"""The elementwise operations that are short enough for the interpreter itself to have them."""

INSTRUCTIONS = (
    *("end", "next", "unless", "while", "nowhere", "seldom", "poll", "alarm", "refuse", "jump", "call", "return"),
    *("load", "store", "pick", "place", "save", "restore", "fill", "flush", "spill"),
    *("onward", "fetch", "put", "gather"),
    *("sum", "dot", "compiled"),
    *PLAIN,
)
"""Those of the interpreter, by their numbers. "compiled" calls any other, which is compiled when it is first needed."""


class Job(IntEnum):
    """The words of a job, of which the kernel writes the first four.

    After them each array has five: its address, the bytes per index, sample and entry, and how many indices it
    has. Then come the slots.
    """

    SLOTS_STARTED = 0
    SHARES_STARTED = 1
    PAUSED = 2
    ALARM = 3
    SLOTS = 4
    SHARES = 5
    BATCH = 6
    CODE = 7
    PACKED = 8
    WORKSPACE = 9
    WORKSPACE_BYTES = 10
    TOTALS = 11
    TOTALS_COUNT = 12
    SCHEDULE = 13
    SCHEDULE_END = 14
    SCHEDULE_BYTES = 15
    SITES = 16
    SITE_BYTES = 17
    NEIGHBOURS = 18
    NEIGHBOURS_BYTES = 19
    CLOCK = 20
    PAUSE_AFTER = 21
    POLLS_SKIPPED = 22
    ARRAY_WORDS = 23
    REFUSAL = 24  # the number of a failed check's reason, which the kernel writes too
    ORDER = 25  # the samples of a run that takes only some, or 0
    ARRAYS = 26


class Slot(IntEnum):
    """The words that say how far one thread has come. With its workspace they are all that a pause has to keep."""

    SHARE = 0
    TILE = 1
    TILES_END = 2  # of the share; 0 before the first
    COUNTER = 3  # the next instruction, or 0 between two tiles
    CALLER = 4
    LINE = 5
    SITE = 6
    TURNS = 7
    POLLS = 8  # that are still to be skipped
    SINCE = 9  # the time at which a thread took the slot up
