"""What SO(n), SE(n) and SU(n) share: a group for each n, some of them with a class of closed forms."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from liegrad.groups.exporting import required
from liegrad.groups.matrix import ADMITTED_DEFECT, MatrixGroup

_TABLES: dict[str, dict[str, Any]] = {}
_CLOSED_FORMS: list[tuple[type, int, type]] = []


class Family(MatrixGroup):
    """A built-in group of any size. After `class SO3(SO, size=3)`, `SO(3)` gives an `SO3`."""

    def __init_subclass__(cls, size: int | None = None) -> None:
        super().__init_subclass__()
        if size is not None:
            _CLOSED_FORMS.append((cls.__bases__[0], size, cls))

    def __new__(cls, n: int | None = None, *args: Any, **kwargs: Any) -> Self:
        return super().__new__(next((found for *key, found in _CLOSED_FORMS if key == [cls, n]), cls))

    def _set_built_in(self, name: str, n: int, basis: Callable[[int], np.ndarray], has_cayley: bool = True) -> None:
        """Share the tables of all groups with this name, so that writing SO3() inside a loop costs nothing."""
        if name not in _TABLES:
            self._size = n
            self._set_basis(basis(n), name, has_cayley)
            _TABLES[name] = dict(vars(self))
        for key, value in _TABLES[name].items():
            setattr(self, key, value)

    def __reduce__(self) -> tuple[Any, ...]:
        # Under the family's name, so that a pickle does not depend on which sizes have a class.
        return next((family for family, _, found in _CLOSED_FORMS if found is type(self)), type(self)), (self._size,)

    def _admit_in_graph(self, g: Tensor, name: str) -> Tensor:
        near = self.defect(g.detach().to(self._element_dtype(torch.float32))) <= ADMITTED_DEFECT
        message = f"{name} is far from the group {self}, or not finite. Check how it was built."
        return required(near[..., None, None], self._settle(g, ADMITTED_DEFECT), message)
