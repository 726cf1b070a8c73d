"""Steepest descent that stays on the group, with a backtracking line search."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from liegrad import groups
from liegrad.capture.modes import ordinary, outside_inference_mode
from liegrad.groups import Element, Group, Retraction
from liegrad.hamiltonian.flow import checked_limits
from liegrad.hamiltonian.system import covector, partials
from liegrad.solve import SolverError

_ARMIJO, _BACKTRACKS = 1e-4, 40


@dataclass(frozen=True)
class Descent:
    """The result of `minimize`, which its callback also gets after each step.

    `gradient_norm` and `converged` have the shape of the cost: `()` for one problem, or `(*batch,)` for many.

    Attributes:
        point: the element reached.
        costs: `(iterations + 1, …)`, from the start on. Each is below the one before, until that problem stops.
        gradient_norm: the norm of the body-frame gradient at `point`.
        converged: whether that norm is within the tolerance. If not, the iterations ran out, or no step lowers the cost
            any more, as happens once its changes are below its rounding.

    Examples:
        >>> from liegrad import Rn
        >>> from liegrad.control import minimize
        >>> result = minimize(lambda x: (x - 1).square().sum(-1), torch.zeros(4, 2), Rn(2))
        >>> result.point.shape, result.converged
        (torch.Size([4, 2]), tensor([True, True, True, True]))
    """

    point: Element
    costs: Tensor
    gradient_norm: Tensor
    converged: Tensor


def minimize(
    cost: Callable[[Element], Tensor],
    g0: Element,
    group: Group,
    *,
    retraction: str = "exp",
    memory: int = 0,
    tolerance: float | None = None,
    max_iterations: int = 200,
    callback: Callable[[Descent], object] | None = None,
) -> Descent:
    """Minimise `cost` over the group by gradient descent, and return a `Descent`.

    Each step is g ← g·τ(−γ∇), where ∇ `(*batch, group.dim)` is the gradient of the cost in the body frame.
    γ starts at the Barzilai–Borwein estimate, and is cut back until Armijo's condition holds. So every iteration lowers
    the cost. A trial point at which the cost is not finite, or raises `SolverError`, counts as a step too long.

    Args:
        cost: `cost(g)`, differentiable. A scalar makes the whole batch one problem. Shape `(*batch,)`, or any leading
            part of it, makes independent problems, each with its own line search.
        g0: the start. For vectors, such as controls, use `Rn`; for both at once, a `Product`.
        group: the group of g.
        retraction: τ, "exp" or "cayley".
        memory: how many past steps correct the direction, as in L-BFGS. Ten or so make an ill-conditioned problem
            converge in far fewer iterations.
        tolerance: the gradient norm to stop at. By default the square root of the dtype's rounding.
        max_iterations: the most steps.
        callback: called with the state of the descent at the start and after every step.

    Examples:
        >>> from liegrad import SO3
        >>> from liegrad.control import minimize
        >>> target = SO3().exp(torch.tensor([0.3, -0.2, 1.0]))
        >>> result = minimize(lambda R: SO3().squared_distance(R, target), torch.eye(3), SO3())
        >>> torch.allclose(result.point, target, atol=1e-3)
        True
    """
    tau = groups.retraction(group, retraction)
    if not isinstance(memory, int) or memory < 0:
        raise ValueError(f"memory must be a whole number of steps, 0 or more, got {memory!r}.")
    pairs: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=memory)
    with outside_inference_mode(), torch.no_grad():
        here = _Point(cost, group, group.admit(g0, "g0"))
        gradient, value = here.gradient(), here.value
        tolerance = torch.finfo(gradient.dtype).eps ** 0.5 if tolerance is None else tolerance
        tolerance, max_iterations = checked_limits(tolerance, max_iterations)
        if not value.isfinite().all():
            raise ValueError("The cost is not finite at g0. Start from a point where it is.")
        costs, stuck = [value], torch.zeros_like(value, dtype=torch.bool)
        length = _dot(gradient, gradient, value).rsqrt().clamp_max(1 / torch.finfo(gradient.dtype).eps)
        while True:
            norm = _dot(gradient, gradient, value).sqrt()
            if not norm.isfinite().all():
                raise ValueError(
                    f"The gradient of the cost is not finite after {len(costs) - 1} steps. Use a smooth cost."
                )
            state = Descent(here.point, torch.stack(costs), norm, norm <= tolerance)
            if callback is not None:
                callback(state)
            active = ~(state.converged | stuck)
            if len(costs) > max_iterations or not active.any():
                return state
            direction = _direction(gradient, length, pairs)
            found = _line_search(cost, tau, here, gradient, direction, active.to(gradient.dtype))
            if found is None:
                return state
            here, fraction = found
            stuck = stuck | (fraction == 0)
            previous, gradient = gradient, here.gradient()
            step, change = _times(-fraction, direction), gradient - previous
            curvature = _dot(step, change, value)
            length = torch.where(curvature > 0, curvature / _dot(change, change, value), 4 * fraction * length)
            pairs.append((step, change, torch.where(curvature > 0, 1 / curvature, 0).nan_to_num(0, 0)))
            costs.append(here.value)


class _Point:
    """The cost at one element. Its graph is kept until the gradient is asked for."""

    def __init__(self, cost: Callable[[Element], Tensor], group: Group, point: Element) -> None:
        self.group, self.point = group, group.join([ordinary(x).detach() for x in group.split(point)])
        self._parts = [x.detach().requires_grad_() for x in group.split(self.point)]
        with torch.enable_grad():
            self._value = cost(group.join(self._parts))
        batch = group.batch_shape(point)
        if not isinstance(self._value, Tensor) or self._value.shape != batch[: self._value.dim()]:
            got = tuple(self._value.shape) if isinstance(self._value, Tensor) else type(self._value).__name__
            raise ValueError(f"cost must return a scalar tensor, or one of the batch shape {tuple(batch)}, got {got}.")
        self.value = self._value.detach()

    def gradient(self) -> Tensor:
        # The graph is retained for the sake of any part of it that was built before the descent.
        grads = partials([self._value], self._parts, [torch.ones_like(self.value)], retain_graph=True)
        self._value = self.value
        gradient = covector(self.group, self.group.split(self.point), grads)
        if gradient is None:
            raise ValueError("The cost has no graph back to g. Compute it from its argument with PyTorch operations.")
        return gradient


def _dot(a: Tensor, b: Tensor, value: Tensor) -> Tensor:
    """The inner product within each problem."""
    return (a * b).flatten(value.dim()).sum(-1)


def _spread(scalars: Tensor, x: Tensor) -> Tensor:
    return scalars.reshape(*scalars.shape, *[1] * (x.dim() - scalars.dim()))


def _times(scalars: Tensor, x: Tensor) -> Tensor:
    """x times one number for each problem."""
    return _spread(scalars, x) * x


def _direction(gradient: Tensor, length: Tensor, pairs: Sequence[tuple[Tensor, Tensor, Tensor]]) -> Tensor:
    """γ∇, corrected by L-BFGS for each remembered (step, change of gradient, inverse of their product)."""
    shares = []
    for step, change, weight in reversed(pairs):
        shares.append(weight * _dot(step, gradient, length))
        gradient = gradient - _times(shares[-1], change)
    direction = _times(length, gradient)
    for (step, change, weight), share in zip(pairs, reversed(shares), strict=True):
        direction = direction + _times(share - weight * _dot(change, direction, length), step)
    return direction


def _line_search(
    cost: Callable[[Element], Tensor],
    tau: Retraction,
    here: _Point,
    gradient: Tensor,
    direction: Tensor,
    length: Tensor,
) -> tuple[_Point, Tensor] | None:
    """The next point, and the part of `direction` that led there: zero where no step helps. None if none does."""
    group, slope = tau.group, _dot(gradient, direction, here.value)
    rounding = torch.finfo(here.value.dtype).eps * here.value.abs()
    length = torch.where(slope > 0, length, 0)
    for attempt in range(_BACKTRACKS + 1):
        if not length.any():
            break
        moved = group.split(group.renormalize(group.compose(here.point, tau(_times(-length, direction)))))
        parts = [
            torch.where(_spread(length, x) > 0, x, old) for x, old in zip(moved, group.split(here.point), strict=True)
        ]
        try:
            trial = _Point(cost, group, group.join(parts)) if all(x.isfinite().all() for x in parts) else None
        except SolverError:
            trial = None
        rise = torch.full_like(slope, torch.inf) if trial is None else trial.value - here.value
        refused = (length > 0) & ~((rise < -_ARMIJO * length * slope) & rise.isfinite())
        if trial is not None and not refused.any():
            return trial, length
        # The minimum of the parabola through what is known, kept between a tenth and a half of the step.
        shorter = length * (length * slope / (2 * (rise + length * slope))).nan_to_num(0).clamp(0.1, 0.5)
        hopeless = (shorter * slope <= rounding) | (attempt >= _BACKTRACKS - 1)
        length = torch.where(refused, torch.where(hopeless, 0, shorter), length).to(length.dtype)
    return None
