"""Lines of a log, written out as Python."""

from collections.abc import Sequence
from typing import Any

import torch

from liegrad.capture.code import Code
from liegrad.capture.log import Line, Number


class Source:
    """Writes lines as Python. Functions and literals go into a table `k`, so that the text holds nothing else."""

    def __init__(self, inputs: int, taken: Sequence[int]) -> None:
        self.names = {value: f"x[{value}]" for value in range(inputs)}
        self.names |= {value: f"p[{i}]" for i, value in enumerate(taken)}
        self.text: list[str] = []
        self.table: list[tuple[Any, Any]] = []
        self.numbers: list[int] = []
        self.draws: list[int] = []
        self.untraceable: str | None = None
        self._mode: Any = (True, None)
        self._count, self._differentiates = 0, False

    def _entry(self, entry: tuple[Any, Any]) -> str:
        self.table.append(entry)
        return f"k[{len(self.table) - 1}]"

    def _argument(self, x: Any) -> str:
        if isinstance(x, int):
            return self.names[x]
        if x[0] in (list, tuple, slice):
            items = "".join(f"{self._argument(item)}, " for item in x[1])
            return f"[{items}]" if x[0] is list else f"({items})" if x[0] is tuple else f"slice({items})"
        if x[0] is Number:
            self.numbers.append(x[1])
            return f"n[{len(self.numbers) - 1}]"
        if x[0] is object:
            self.untraceable = f"it passes a {x[1]} to a function of PyTorch"
        return self._entry(x)

    def _name(self, value: int | None) -> str:
        self._count += 1
        if value is not None:
            self.names[value] = f"v{self._count}"
        return f"v{self._count}"

    def copy(self, value: int) -> None:
        """Work on a copy of this input or tensor."""
        original = self.names[value]
        self.text.append(f"{self._name(value)} = {original}.clone()")

    def add(self, line: Line, done: Sequence[int]) -> None:
        """Append a call, after which the values that are `done` with can be freed."""
        if line.mode != self._mode and line.mode != (True, None):
            self.text.append(f"with mode({self._entry((bool, line.mode[0]))}, {self._entry((type, line.mode[1]))}):")
        self._mode = line.mode
        self._differentiates |= line.function is torch.autograd.grad
        given = [self._argument(x) for x in line.arguments]
        split = len(given) - len(line.keywords)
        given[split:] = [f"{name}={x}" for name, x in zip(line.keywords, given[split:], strict=True)]
        function = self._entry((type, line.function))
        if line.draw is not None:
            given[:0], function = [f"d[{len(self.draws)}]", function], "redrawn"
            self.draws.append(line.draw)
        results = line.results
        left = self._name(results) if isinstance(results, int) else "".join(f"{self._name(x)}, " for x in results or ())
        indent = "" if line.mode == (True, None) else "    "
        freed = f"; del {', '.join(self.names[x] for x in done)}" if done else ""
        self.text.append(f"{indent}{left or '_'} = {function}({', '.join(given)}){freed}")

    def code(self, results: int | tuple[int, ...]) -> Code:
        """The finished function."""
        returned = self._argument(results if isinstance(results, int) else (tuple, results))
        return Code("\n".join([*self.text, f"return {returned}"]), tuple(self.table), self._differentiates)
