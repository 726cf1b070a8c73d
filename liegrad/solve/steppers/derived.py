"""A user's own stepper: it writes the step, and autograd over that one step gives the pull-back."""

from collections.abc import Callable, Hashable, Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from liegrad import internals
from liegrad.groups import Element, Group
from liegrad.solve.engine import Engine, Scope, Updates, heavy
from liegrad.solve.evaluations import Stages, covectors, timed
from liegrad.solve.step import Parts
from liegrad.solve.steppers.base import Scheme


class Stepper:
    """The base class of a method of your own, for `odeint(..., method=MyStepper())` and `solve_ivp`.

    Set the attributes and write `step`. The gradient, the interpolant, events and the fused back end come with it.

    Attributes:
        order: the order of the method.
        nodes: the fractions of the step, from 0 to 1, at which it evaluates the field.
        error_order: for an adaptive method, the order of the companion that its error estimate compares with.

    Examples:
        >>> from liegrad import SO3, Stepper, odeint
        >>> class Midpoint(Stepper):
        ...     order, nodes = 2, (0.0, 0.5)
        ...     def step(self, field, group, g, h):
        ...         halfway = group.compose(g, group.exp(h / 2 * field(0.0, g)))
        ...         return group.compose(g, group.exp(h * field(0.5, halfway)))
        >>> odeint(lambda t, R: R[..., 2, :], SO3().random(8), [0.0, 0.1], SO3(), method=Midpoint()).shape
        torch.Size([2, 8, 3, 3])
    """

    order: int
    nodes: Sequence[float]
    error_order: int | None = None

    def step(self, field: Callable[[float, Element], Tensor], group: Group, g: Element, h: Tensor) -> Any:
        """The state after one step from g. An adaptive method returns that and its error `(*batch, group.dim)`.

        It must not branch on the values of tensors, and gets no gradient for tensors of its own.

        Args:
            field: `field(c, g)` is the velocity `(*batch, group.dim)` at the fraction c of the step, one of `nodes`.
            h: the size of the step, which broadcasts against a velocity.
        """
        raise NotImplementedError(f"{type(self).__name__} must define step(field, group, g, h).")


@dataclass(frozen=True)
class Derived(Scheme):
    """With `curved` it also gives the cubic through both ends that has the field's velocity at each."""

    stepper: Stepper = field(compare=False)
    settings: tuple[Any, ...]  # its class and its attributes
    curved: bool = False

    saved = ("xi",)

    def __post_init__(self) -> None:
        stepper, name = self.stepper, type(self.stepper).__name__
        if not isinstance(getattr(stepper, "order", None), int) or not getattr(stepper, "nodes", None):
            raise TypeError(f"{name} needs the attributes `order`, a whole number, and `nodes`, such as (0.0, 0.5).")
        if not all(0 <= c <= 1 for c in stepper.nodes):
            raise ValueError(f"The nodes of {name} must lie in [0, 1], got {stepper.nodes}.")
        nodes = tuple(dict.fromkeys(map(float, (*stepper.nodes, *(0, 1) * self.curved))))
        vars(self).update(order=stepper.order, error_order=stepper.error_order, nodes=nodes, _counts={})

    @staticmethod
    def of(stepper: Stepper) -> "Derived":
        for name, value in vars(stepper).items():
            if isinstance(value, Tensor) or not isinstance(value, Hashable):
                raise TypeError(
                    f"The attribute {name!r} of {type(stepper).__name__} is a {type(value).__name__}. A stepper's "
                    "attributes are constants of the method: use numbers, strings and tuples."
                )
        return Derived(copy(stepper), (type(stepper), *vars(stepper).items()))

    def interpolating(self) -> "Derived":
        return Derived(self.stepper, self.settings, True)

    @property
    def stages(self) -> int:
        return self._counts.get("evaluations", len(self.nodes))  # type: ignore[attr-defined]

    def step(self, e: Engine) -> None:
        e.call(_step)

    def pullback(self, e: Engine) -> None:
        e.call(_pullback)


def _checked(scheme: Derived, group: Group, result: Any, g: Parts) -> tuple[Element, Tensor | None]:
    """The end state and the error, from what the user's step has returned."""
    adaptive, batch = scheme.error_order is not None, group.batch_shape(group.join(g))
    try:
        end, error = result if adaptive and isinstance(result, tuple) else (result, None)
        fits = [x.shape for x in group.split(end)] == [x.shape for x in g]
        fits &= not adaptive or getattr(error, "shape", None) == (*batch, group.dim)
    except (TypeError, ValueError, AttributeError):
        fits = False
    if not fits:
        wanted = "the end state and its error (*batch, group.dim)" if adaptive else "the end state alone"
        raise TypeError(
            f"With error_order={scheme.error_order}, {type(scheme.stepper).__name__}.step must return {wanted}."
        )
    return end, error


def _taken(x: Scope, g: Parts, h: Tensor, value: Callable[[int, int, Parts], Tensor]) -> tuple[Updates, list[Tensor]]:
    """The results of the user's step, and its evaluations. `value(node, stage, g)` gives each of those."""
    m, scheme, found = x.method, x.method.scheme, list[Tensor]()
    assert isinstance(scheme, Derived)

    def field(c: float, state: Element) -> Tensor:
        if c not in scheme.nodes:
            raise ValueError(f"The stepper evaluates the field at {c!r}, which is not among its nodes. Add it to them.")
        found.append(value(scheme.nodes.index(c), len(found), m.group.split(state)))
        return found[-1]

    start = m.group.join(g)
    end = scheme.stepper.step(field, m.group, start, h)
    end, error = _checked(scheme, m.group, end, g)
    updates: Updates = {"end": m.group.split(end), "error": None if error is None else m.atlas.split(error)}
    if scheme.curved:
        u = m.group.log(m.group.compose(m.group.inverse(start), end))
        first, parts = h * field(0.0, start), m.atlas.split(h * field(1.0, end))
        last = m.atlas.join([c.rate(v, k) for c, v, k in zip(m.atlas.charts, m.atlas.split(u), parts, strict=True)])
        updates["curve"] = torch.stack([first, 3 * u - 2 * first - last, first + last - 2 * u], -2)
    scheme._counts["evaluations"] = len(found)  # type: ignore[attr-defined]
    return updates, found


@heavy
def _step(x: Scope) -> Updates:
    stages = Stages(x)
    updates, xi = _taken(x, x["g"], x["h"], lambda node, stage, g: stages.value(node, g, stage))
    return updates | {"xi": torch.stack(xi, -2)}


class _Evaluated(torch.autograd.Function):
    """`apply(pull, xi, *g)`: the stored value of the field at g, whose backward is `pull`."""

    @staticmethod
    def forward(ctx: Any, pull: Callable[..., Any], xi: Tensor, *g: Tensor) -> Tensor:
        ctx.pull = pull
        return xi.clone()

    @staticmethod
    def backward(ctx: Any, w: Tensor) -> Any:
        return None, None, *ctx.pull(w)


@heavy
def _pullback(x: Scope) -> Updates:
    m, stages = x.method, Stages(x)

    def value(node: int, stage: int, g: Parts) -> Tensor:
        def pull(w: Tensor) -> Sequence[Tensor | None]:
            found = stages.pull(node, [part.detach() for part in g], w, stage)
            x.expect(found.results[0], stage)
            return found.g

        return _Evaluated.apply(pull, x["xi"][..., stage, :], *g)

    g, h = [part.detach().requires_grad_() for part in x["g"]], x["h"].expand(*x.batch, 1).detach().requires_grad_()
    with torch.enable_grad():
        results, _ = _taken(x, g, h, value)
    ends = zip(m.atlas.charts, results["end"], x["mu"], strict=True)
    pairs = [(end, c.group.ambient(end.detach(), mu)) for c, end, mu in ends]
    ys, ws = zip(*pairs, *([(results["curve"], x["curve bar"])] if m.interpolates else ()), strict=True)
    *grads, h_bar = internals.run_backward(ys, (*g, h), ws, False, False)
    if timed(m) and h_bar is not None:
        stages.add_to_size(h_bar)
    return {"mu": covectors(m, x["g"], grads)} | stages.bars()
