"""Fixed tables, kept once for each dtype and device."""

from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from liegrad.internals import in_plain_mode


class Constant:
    """A table that is rounded on the host, so that a float32 device never holds a float64 tensor."""

    def __init__(self, values: ArrayLike) -> None:
        array = np.asarray(values)
        self._exact = array.astype(np.result_type(array, np.float64), order="C")
        self._copies: dict[tuple[torch.dtype, torch.device], Tensor] = {}

    def like(self, x: Tensor) -> Tensor:
        """The table with the dtype and device of `x`, marked as one that never changes. Never change it in place."""
        if torch.compiler.is_dynamo_compiling():
            return torch.from_numpy(self._exact).to(x.dtype).to(x.device)
        key = (x.dtype, x.device)
        if key not in self._copies:  # the copy outlives the inference mode, transform or trace that first asks for it
            self._copies[key] = in_plain_mode(lambda: self._copy(*key))
        return self._copies[key]

    def _copy(self, dtype: torch.dtype, device: torch.device) -> Tensor:
        table = torch.from_numpy(self._exact).to(dtype).to(device)
        table._liegrad_constant = True  # type: ignore[attr-defined]
        return table

    def __reduce__(self) -> tuple[Any, ...]:
        return Constant, (self._exact,)
