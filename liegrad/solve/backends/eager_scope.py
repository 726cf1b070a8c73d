"""The user's functions on the eager back end: their gradients are summed here, and their replay is checked."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from liegrad import internals
from liegrad.solve.engine import UNSEEN, Evaluate, Functions, Point, Scope, choose
from liegrad.solve.evaluations import FIELD, moving, pulled
from liegrad.solve.invariance import check_invariant


class Gathered:
    """Sums of gradients. None is zero."""

    def __init__(self, count: int) -> None:
        self.totals: list[Any] = [None] * count
        self._dense = False

    def add(self, grads: Sequence[Any]) -> None:
        if self._dense and all(grad is not None for grad in grads):  # the usual case, in one call
            return internals.add_all(self.totals, grads)
        for i, (total, grad) in enumerate(zip(self.totals, grads, strict=True)):
            if grad is not None and total is None:
                self.totals[i] = grad.clone()
            elif grad is not None and total.is_sparse and not grad.is_sparse:
                self.totals[i] = grad + total
            elif grad is not None:
                total += grad
        self._dense = bool(grads) and all(x is not None and not x.is_sparse for x in self.totals)


def differ(a: Tensor, b: Tensor) -> Tensor:
    """Whether two evaluations differ by more than the order of a sum can explain, where both are finite."""
    if not a.numel():
        return a.any()
    gap, size = ((x.abs().nan_to_num(0, 0, 0)).max() for x in (a - b, b))
    return gap > 200 * torch.finfo(a.dtype).eps * size


class EagerScope(Scope):
    """Attributes:
    step: the current one, which is part of each evaluation's key.
    failures: whether some sample has failed, so that even its own tensors may be of no use.
    doubts: some steps, and whether their evaluations differ from those of the forward pass.
    """

    functions: Functions | None
    evaluate: Evaluate
    gathered: Gathered
    step: int
    failures, checks = False, True
    doubts: list[tuple[set[int], Tensor]]
    expected: list[tuple[int, int, Tensor, Tensor]]

    def beside(self, variables: dict[str, Any]) -> "EagerScope":
        """This scope with other variables."""
        other = type(self)(variables)
        vars(other).update(vars(self))
        return other

    def _key(self, stage: Any) -> Any:
        return stage if stage is None or stage is UNSEEN else (self.step, stage)

    def function(self, which: Any, stage: Any) -> Callable[..., Any]:
        return partial(self.evaluate, which, self._key(stage))

    def zero(self) -> Tensor:
        return (
            super().zero() if self.method.per_sample else self["g"][0].new_zeros((), dtype=self["g"][0].dtype.to_real())
        )

    def gather(self, grads: Sequence[Tensor | None], live: Tensor | None = None) -> None:
        self.gathered.add(grads)

    def once(self, helper: Callable[..., Any], which: int, stage: Any, at: Point, *more: Tensor) -> Sequence[Any]:
        m, function = self.method, partial(self.evaluate, which, self._key(stage))
        if helper is not pulled or not (m.per_sample or m.invariant):
            return helper(self, function, at, *more)
        found = [
            *(self._pulled_by_sample(which, stage, at, more) if m.per_sample else pulled(self, function, at, *more))
        ]
        if m.invariant and which == FIELD:
            found[3:] = check_invariant(m.atlas, m.invariant, at.g, found[3:], more[0])
        return found

    def _pulled_by_sample(self, which: int, stage: Any, at: Point, w: Sequence[Tensor]) -> Sequence[Any]:
        """A sample without a cotangent takes the arguments of one that has one. So its zero never meets a NaN."""
        function, live = self.function(which, stage), moving(self, w)
        if not live.any():
            return [None] * (len(w) + 2 + len(at.g))
        if live.all():
            return pulled(self, function, at, *w)
        donor = tuple(live.nonzero()[0].tolist())

        def lent(x: Any) -> Any:
            return x if x is None else choose(live, x, x[donor].detach())

        at = Point(lent(at.t), lent(at.u), [*map(lent, at.g)])
        if self.failures and self.functions is not None:
            with torch.enable_grad():  # the shape only suggests that a tensor has a part for each sample
                tensors = [lent(x) if x.shape[: live.dim()] == live.shape else x for x in self.tensors]
            other = partial(self.functions, tensors, which, self._key(stage))
            ours, theirs = (
                torch.cat([y[live].flatten() for y in _listed(f(at.t, at.u, *at.g))]) for f in (function, other)
            )
            function = other if torch.equal(ours, theirs) else function
        found = [*pulled(self, function, at, *w)]
        found[: len(w)] = [y if y is None else choose(live, y, torch.nan) for y in found[: len(w)]]
        return found

    def expect(self, replayed: Tensor | None, stage: int) -> None:
        if replayed is not None:
            self.expected.append((self.step, stage, replayed, self["xi"]))

    def compare(self) -> None:
        """Turn what was expected so far into one doubt, without waiting for a device."""
        if self.expected:
            steps, stages, replayed, xi = zip(*self.expected, strict=True)
            each = dict(zip(steps, xi, strict=True))
            rows, stored = {k: i for i, k in enumerate(each)}, torch.stack([*each.values()]).movedim(-2, 1)
            self.doubts.append(({*each}, differ(torch.stack(replayed), stored[[rows[k] for k in steps], [*stages]])))
            self.expected.clear()


def _listed(result: Any) -> list[Tensor]:
    parts = [result] if isinstance(result, Tensor) else result
    return [torch.view_as_real(x.resolve_conj()) if x.is_complex() else x for x in parts]
