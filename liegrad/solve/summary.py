"""How far each sample has come, and at what cost, after a solve whose steps were not scheduled."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from liegrad.groups.transforms import numbers
from liegrad.solve.controllers.adaptive import SUMMARY
from liegrad.solve.errors import SolverError
from liegrad.solve.options import SolverStats
from liegrad.solve.sweeps import Carry

_NAMES = (*SUMMARY, "filled", "occurrences")


class Summary:
    """`table` is `(*batch, variables)`. `summary[name]` is the variable of that name."""

    def __init__(self, table: Tensor) -> None:
        self.table = table

    @staticmethod
    def of(carry: Carry, batch: torch.Size) -> "Summary":
        zero = torch.zeros_like(carry["s"])
        return Summary(torch.stack([carry.get(name, zero).detach().expand(batch) for name in _NAMES], -1))

    def __getitem__(self, name: str) -> Tensor:
        return self.table[..., _NAMES.index(name)]

    @cached_property
    def numbers(self) -> dict[str, np.ndarray]:
        """Each variable of all samples, flat. Under `vmap` the mapped ones are among them."""
        return {name: numbers(x).ravel() for name, x in zip(_NAMES, self.table.unbind(-1), strict=True)}

    def _most(self, *names: str) -> int:
        return int(np.max(sum(self.numbers[name] for name in names), initial=0))

    @property
    def failed(self) -> bool:
        return self._most("status") > 0

    @property
    def attempts(self) -> int:
        """At least as many as any sample has made. One that fails in its last does not count that."""
        return self._most("steps", "rejected") + 1

    @property
    def most_events(self) -> int:
        return self._most("occurrences")

    def count(self, stats: SolverStats) -> None:
        """Each count is that of the sample with the most."""
        stats.steps, stats.rejected, stats.evaluations = map(self._most, ("steps", "rejected", "evaluations"))

    def check_same(self, other: "Summary") -> None:
        """For a derivative that solves again: results that are indexed by steps or events must line up."""
        if any((self.numbers[name] != other.numbers[name]).any() for name in ("steps", "occurrences")):
            raise SolverError(
                "This derivative takes the steps of the solve again, on the eager back end, where rounding has led to "
                "other steps. Use float64, or backend='eager'."
            )
