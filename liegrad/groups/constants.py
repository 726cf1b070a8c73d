"""Fixed tables, kept once for each dtype and device."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes


@contextmanager
def _ordinary_tensors() -> Iterator[None]:
    """A cached tensor outlives the inference mode, transform or trace in which it was first asked for."""
    with torch.inference_mode(False), torch._C._DisableFuncTorch(), _disable_current_modes():
        yield


class Constant:
    """A table that is rounded on the host, so that a float32 device never holds a float64 tensor."""

    def __init__(self, values: ArrayLike) -> None:
        array = np.asarray(values)
        with _ordinary_tensors():
            self._exact = torch.from_numpy(array.astype(np.result_type(array, np.float64), order="C"))
        self._copies: dict[tuple[torch.dtype, torch.device], Tensor] = {}

    def like(self, x: Tensor) -> Tensor:
        """The table with the dtype and device of `x`. Never change it in place."""
        if torch.compiler.is_dynamo_compiling():
            return self._exact.to(x.dtype).to(x.device)
        key = (x.dtype, x.device)
        if key not in self._copies:
            with _ordinary_tensors():
                self._copies[key] = self._exact.to(x.dtype).to(x.device)
        return self._copies[key]

    def __reduce__(self) -> tuple[Any, ...]:
        return Constant, (self._exact.numpy(),)
