"""The user's functions within a routine: their values and derivatives, and the field at the stages of one step."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from liegrad import internals
from liegrad.solve.engine import Point, Scope, Updates, choose
from liegrad.solve.method import Method
from liegrad.solve.step import Parts

FIELD = 0


class Pulled(NamedTuple):
    """A function's results, and the gradients of ⟨w, results⟩ in its arguments. None is zero."""

    results: Sequence[Tensor | None]
    t: Tensor | None
    u: Tensor | None
    g: Sequence[Tensor | None]


def _as_tuple(result: Any) -> tuple[Tensor, ...]:
    return (result,) if isinstance(result, Tensor) else tuple(result)


def values(x: Scope, function: Callable[..., Any], at: Point) -> Sequence[Tensor]:
    """A helper for `Scope.once`: the function's results."""
    return _as_tuple(function(at.t, at.u, *at.g))


def _leaf(x: Tensor) -> Tensor:
    return x.detach().requires_grad_()


def vjp(x: Scope, function: Callable[..., Any], at: Point, w: Parts) -> tuple[Parts, list[Any], Sequence[Any]]:
    """The results; the gradients of ⟨w, results⟩ in t, u and each part of g; and those in the leaves."""
    m, (t, u, g) = x.method, at
    inputs = [*(g := [_leaf(part) for part in g]), *x.leaves]
    count, for_t, for_u = len(inputs), m.for_t or bool(m.events), u is not None and (m.for_controls or _slides(m))
    if for_t:
        inputs.append(t := _leaf(t))
    if for_u and u is not None:
        inputs.append(u := _leaf(u))
    with torch.enable_grad():
        results = _as_tuple(function(t, u, *g))
    pairs = [(y, weight) for y, weight in zip(results, w, strict=True) if y.requires_grad]
    if not pairs:
        return results, [None] * (2 + len(g)), [None] * len(x.leaves)
    ys, ws = zip(*pairs, strict=True)
    grads = internals.run_backward(ys, tuple(inputs), ws, False, False)
    own = [grads[count] if for_t else None, grads[-1] if for_u else None, *grads[: len(g)]]
    return results, own, grads[len(g) : count]


def _slides(m: Method) -> bool:
    """Whether the place of a stage on the curve of the controls has a derivative."""
    return bool(m.events and m.terms)


def pulled(x: Scope, function: Callable[..., Any], at: Point, *w: Tensor) -> Sequence[Any]:
    """A helper for `Scope.once`: `vjp`, flattened. It gathers the gradients of the leaves."""
    results, (t_bar, *own), leaves = vjp(x, function, at, w)
    x.gather(leaves, moving(x, w) if x.method.per_sample else None)
    results = [y.detach() for y in results] if x.verifies else [None] * len(results)  # type: ignore[list-item]
    return (*results, t_bar if t_bar is None or at.t.dim() else x.terms(t_bar), *own)


def moving(x: Scope, w: Parts) -> Tensor:
    """The samples whose cotangent is not zero. The others may be anywhere, even where the function is not finite."""
    flags = [(part != 0).unsqueeze(-1).flatten(len(x.batch)).any(-1) for part in w]
    return flags[0] if len(flags) == 1 else torch.stack(flags, -1).any(-1)


def pull(x: Scope, which: int, stage: Any, at: Point, *w: Tensor, live: Tensor | None = None) -> Pulled:
    """Pull cotangents of the results back through a function. With steps for each sample, only for the `live` ones."""
    if x.method.per_sample:
        w = choose(x["accepted"] if live is None else live, w, 0)
    found = x.once(pulled, which, stage, at, *w)
    own = found[len(w) :]
    if x.method.per_sample:
        own = [y if y is None else choose(moving(x, w), y, 0) for y in own]
    return Pulled(found[: len(w)], own[0], own[1], own[2:])


def covectors(m: Method, g: Parts, grads: Sequence[Tensor | None]) -> Parts:
    """Ambient gradients at g as covectors, one for each chart. None is zero."""
    each = zip(m.atlas.charts, g, grads, strict=True)
    return [c.group.covector(x, torch.zeros_like(x) if grad is None else grad) for c, x, grad in each]


def transposed(x: Scope, function: Callable[..., Any], at: Point) -> tuple[Tensor, Callable[..., Any]]:
    """The function's one result, and the map from a cotangent of it to the covector at g and the gradient in t."""
    t, g = _leaf(at.t), [_leaf(part) for part in at.g]
    with torch.enable_grad():
        y = function(t, at.u if at.u is None else at.u.detach(), *g)

    def back(w: Tensor, for_t: bool = False) -> tuple[Tensor, Tensor | None]:
        inputs = (*g, t) if for_t else tuple(g)
        grads = internals.run_backward((y,), inputs, (w,), True, False) if y.requires_grad else [None] * len(inputs)
        covector = x.method.atlas.join(covectors(x.method, [part.detach() for part in g], grads[: len(g)]))
        return covector, grads[-1] if for_t else None

    return y.detach(), back


def jacobian(x: Scope, function: Callable[..., Any], at: Point) -> Sequence[Tensor]:
    """A helper for `Scope.once`: the field, and its derivative `(*batch, dim, dim)` along g·exp(η)."""
    xi, back = transposed(x, function, at)
    units = torch.eye(xi.shape[-1], dtype=xi.dtype, device=xi.device)
    return xi, torch.stack([back(unit.expand_as(xi))[0] for unit in units], -2)


def gradient(x: Scope, function: Callable[..., Any], at: Point) -> Sequence[Tensor | None]:
    """A helper for `Scope.once`: the covector and the derivative in t of a function with one number for each sample."""
    y, back = transposed(x, function, at)
    return back(torch.ones_like(y), True)


def polynomial(coefficients: Tensor, s: Tensor) -> Tensor:
    """Σ cₖ sᵏ, for coefficients `(*batch, terms, n)` and s `(*batch,)`."""
    *lower, total = coefficients.unbind(-2)
    for c in reversed(lower):
        total = torch.addcmul(c, total, s.unsqueeze(-1))
    return total


def slope(coefficients: Tensor, s: Tensor) -> Tensor:
    """The derivative of `polynomial` in s."""
    parts = coefficients.unbind(-2)
    return polynomial(torch.stack([k * c for k, c in enumerate(parts) if k], -2), s)


def powers(s: Tensor, first: Tensor, count: int) -> Tensor:
    """`first` `(*batch, n)` times 1, s, s², …, as `(*batch, count, n)`. It is the transpose of `polynomial`."""
    terms = [first]
    for _ in range(count - 1):
        terms.append(terms[-1] * s.unsqueeze(-1))
    return torch.stack(terms, -2)


def control_at(x: Scope, fraction: Tensor | None) -> Tensor | None:
    """The controls at a fraction of the current segment."""
    return polynomial(x["u"], fraction) if x.method.terms and fraction is not None else x["u"]


class Stages:
    """The field at the scheme's nodes within the current step. It sums what its pull-backs give for h, t and u."""

    def __init__(self, x: Scope) -> None:
        self.x, self.m = x, x.method
        self._times = x["times"].unbind(-1)
        self._fractions = x["fractions"].unbind(-1) if self.m.terms else [None] * len(self._times)
        self._bars: dict[str, Any] = {}

    def at(self, node: int, g: Parts) -> Point:
        return Point(self._times[node], control_at(self.x, self._fractions[node]), g)

    def value(self, node: int, g: Parts, stage: int | None = None, which: int = FIELD) -> Tensor:
        """The field. `stage` tells the step's evaluations apart, and is the node by default."""
        return self.x.once(values, which, node if stage is None else stage, self.at(node, g))[0]

    def pull(self, node: int, g: Parts, w: Tensor, stage: int | None = None, which: int = FIELD) -> Pulled:
        """Pull a cotangent of the field's value back."""
        x, m, fraction = self.x, self.m, self._fractions[node]
        found = pull(x, which, node if stage is None else stage, self.at(node, g), w)
        if found.t is not None:
            self._add("times bar", self._at_node(node, found.t))
        if found.u is not None and m.for_controls:
            self._add("u bar", found.u if fraction is None else powers(fraction, found.u, m.terms))
        if found.u is not None and fraction is not None and m.events:
            self._add("fractions bar", self._at_node(node, (found.u * slope(x["u"], fraction)).sum(-1)))
        return found

    def pull_scaled(self, node: int, g: Parts, w: Tensor, xi: Tensor | None = None) -> Pulled:
        """Pull back a cotangent of h times the field, whose value there is ξ."""
        found = self.pull(node, g, self.x["h"] * w)
        if timed(self.m):
            self.add_to_size((w * (self.value(node, g) if xi is None else xi)).sum(-1, keepdim=True))
        return found

    def add_to_size(self, h_bar: Tensor) -> None:
        self._add("h bar", h_bar)

    def _at_node(self, node: int, bar: Tensor) -> Tensor:
        return torch.nn.functional.pad(bar.unsqueeze(-1), (node, len(self._times) - 1 - node))

    def _add(self, name: str, bar: Tensor) -> None:
        self._bars[name] = self._bars.get(name, self.x[name]) + bar

    def bars(self) -> Updates:
        """The variables that the pull-backs have added to."""
        return self._bars


def timed(m: Method) -> bool:
    """Whether the size and the times of a step need their cotangents."""
    return m.for_t or bool(m.events)
