"""Fields that are pure functions of a list of tensors. They stand wherever a `Captured` does, with nothing to find."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch
from torch import Tensor

from liegrad.solve.form import FusedForm
from liegrad.solve.replay.caller import tracked
from liegrad.solve.replay.capture import Call, Captured


class Pure:
    """`function(tensors, key, t, u, *state)`."""

    def __init__(self, function: Callable[..., Tensor]) -> None:
        self.function = function
        self._values: Sequence[Tensor] = ()

    @contextmanager
    def bind(self, tensors: Sequence[Tensor]) -> Iterator[Call]:
        yield lambda *inputs: self.function(tensors, *inputs)

    def record(self, tensors: Sequence[Tensor], differentiable: bool, others: Any = ()) -> AbstractContextManager[Call]:
        self._values = [x.detach().clone() for x in tensors]
        return self.bind(self._values)

    @contextmanager
    def replay(self) -> Iterator[tuple[Call, Sequence[Tensor]]]:
        leaves = [tracked(x) for x in self._values]
        with self.bind(leaves) as call:
            yield call, leaves


Field = Captured | Pure


def from_form(form: FusedForm) -> Pure:
    """A fused form in plain PyTorch, for the derivatives that the kernel does not take."""
    return Pure(lambda tensors, key, t, u, *state: form.with_tensors(tensors)(t, form.group.join(state), u))


def mapped_over(field: Field, dims: Sequence[int | None], shared_t: bool, randomness: str) -> Pure:
    """`field` under `vmap`: the mapped axis is the first batch axis, and `dims` say which tensors have it in front."""

    def function(tensors: Sequence[Tensor], key: Hashable, t: Tensor, u: Tensor | None, *state: Tensor) -> Tensor:
        def one(own: Sequence[Tensor], *inputs: Any) -> Tensor:
            with field.bind(own) as call:
                return call(key, *inputs)

        if shared_t:  # the solve has a grid per sample, but the field expects one time
            t = t.reshape(len(t), t.shape[1:].numel())[:, :1].sum(1)
        in_dims = (tuple(dims), 0, None if u is None else 0, *[0] * len(state))
        return torch.vmap(one, in_dims, randomness=randomness)(tuple(tensors), t, u, *state)

    return Pure(function)
