"""`sdeint`: checks the arguments that `odeint` does not have, and gives the steps their noise."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from liegrad.groups import Element, Group
from liegrad.groups.exporting import exporting
from liegrad.groups.transforms import numbers, values
from liegrad.solve.arguments import checked_diffusion
from liegrad.solve.brownian import LEVELS, MOST_LEVELS, BrownianPath, fixed_times
from liegrad.solve.controls import segments
from liegrad.solve.dispatch import UserFunction, solved
from liegrad.solve.engine import Inputs
from liegrad.solve.errors import warn
from liegrad.solve.evaluations import FIELD
from liegrad.solve.frontend import at_rows, checked_start, opaque
from liegrad.solve.options import SolverStats, check_choice, options_for
from liegrad.solve.plan import Plan
from liegrad.solve.steppers.stochastic import DIFFUSION, Stochastic
from liegrad.solve.tableau import tableau_of

METHODS = ("euler", "midpoint", "heun", "rk4")
_NOISE_A_RUN = 2**18  # the most increments that exist at once, unless one step has more


@opaque
def sdeint(
    drift: Callable[..., Tensor],
    diffusion: Callable[..., Tensor],
    g0: Element,
    t: Tensor | Sequence[float],
    group: Group,
    *,
    step_size: float | None = None,
    calculus: str = "stratonovich",
    method: str | None = None,
    brownian: BrownianPath | None = None,
    generator: torch.Generator | None = None,
    retraction: str = "exp",
    controls: Tensor | None = None,
    control_times: Tensor | Sequence[float] | None = None,
    control_interpolation: str = "hold",
    args: Sequence[Any] = (),
    adjoint: str = "symplectic",
    checkpoints: int | None = None,
    backend: str = "auto",
    stats: SolverStats | None = None,
) -> Element:
    """Solve dg = g·hat(drift dt + diffusion dW) on a Lie group, with exact gradients for the path that is drawn.

    The arguments that are not listed here, and the result, are those of `odeint`. The times get no gradient.

    Args:
        drift: like the field of `odeint`.
        diffusion: takes the arguments of `drift`. It returns `(*batch, group.dim)` for a source of noise in each
            coordinate, or `(*batch, group.dim, m)` for m sources.
        step_size: the largest step. With None there is one step for each interval of t.
        calculus: "stratonovich", or "ito" for the limit of steps g·exp(drift h + diffusion ΔW).
        method: "euler", "midpoint", "heun" or "rk4". By default "heun" for Stratonovich, and "euler" for Itô.
        brownian: W, of shape `(*batch, m)`. Without it, a path over the span of t is seeded from `generator`.
        generator: by default PyTorch's own, which `torch.manual_seed` seeds.

    Raises:
        SolverError: if the state blows up.

    Examples:
        >>> from liegrad import SO3, sdeint
        >>> def drift(t, R):
        ...     return R[..., 2, :]
        >>> def diffusion(t, R):
        ...     return 0.1 + R[..., 0, :] ** 2
        >>> sdeint(drift, diffusion, SO3().random(8), [0.0, 0.5, 1.0], SO3(), step_size=0.05).shape
        torch.Size([3, 8, 3, 3])
    """
    if exporting():
        raise ValueError("sdeint cannot be exported or traced. Export the drift with odeint.")
    name, scheme = _scheme_of(method, calculus)
    limits = (step_size, None, None, None, adjoint, checkpoints, backend, False, control_interpolation)
    options, field, state, t, batch, like = checked_start(
        drift, g0, t, args, options_for(group, name, retraction, *limits)
    )
    noise = checked_diffusion(diffusion, field.args, group, batch, like.dtype)
    found = segments(t, t, controls, control_times, control_interpolation, batch, like)
    if brownian is None:
        source: BrownianPath | int = _seed(generator)
    else:
        _check_path(source := brownian, generator, numbers(t).astype(np.float64), options.step_size)
    options = replace(options, method=options.method.but(scheme=scheme), planner=partial(_NoisyPlan, source, batch))
    functions = [field._replace(role="the drift"), UserFunction(noise, diffusion, field.args, "the diffusion")]
    problem, outputs = solved(functions, Inputs(fixed_times(found.ends), found.controls, state), options)
    if stats is not None:
        vars(stats).update(vars(problem.stats))
    return group.join(at_rows(outputs, found.rows))


def _scheme_of(method: str | None, calculus: str) -> tuple[str, Stochastic]:
    check_choice("calculus", calculus, ("stratonovich", "ito"))
    name = ("euler" if calculus == "ito" else "heun") if method is None else method
    check_choice("method for sdeint", name, METHODS)
    if calculus == "ito":
        return name, Stochastic(tableau_of(name), DIFFUSION)
    return name, Stochastic(tableau_of("heun"), FIELD) if name == "euler" else Stochastic(tableau_of(name), None)


def _seed(generator: torch.Generator | None) -> int:
    if not isinstance(generator, torch.Generator | None):
        raise TypeError(f"generator must be a torch.Generator, got {type(generator).__name__}.")
    try:
        drawn = values(torch.randint(2**62, (), generator=generator, device=generator.device if generator else "cpu"))
    except RuntimeError as error:
        error.add_note("Under vmap, jacfwd and hessian, sdeint cannot draw a seed. Pass brownian=BrownianPath(...).")
        raise
    if drawn.dim():
        raise ValueError("Under vmap, sdeint has one path for all. For different noise, make the mapped axis a batch.")
    return int(drawn)


def _shortest_step(times: np.ndarray, step_size: float | None) -> float:
    """Cut by `step_size`, an interval has steps of at least half of that."""
    lengths = np.abs(np.diff(times, axis=0))
    return min(lengths.min(initial=math.inf, where=lengths > 0), (step_size or math.inf) / 2)


def _levels_for(span: float, step: float) -> int:
    return min(MOST_LEVELS, math.ceil(math.log2(max(span / step, 2**LEVELS))))


def _check_path(path: Any, generator: Any, times: np.ndarray, step_size: float | None) -> None:
    if not isinstance(path, BrownianPath):
        raise TypeError(f"brownian must be a liegrad.BrownianPath(t0, t1, shape, seed), got {type(path).__name__}.")
    if generator is not None:
        raise ValueError("brownian fixes the noise, so generator would have no effect. Drop one of the two.")
    path.check_covers(times)
    if (step := _shortest_step(times, step_size)) < path.resolution and path.levels < MOST_LEVELS:
        warn(
            f"Some steps may be as short as {step:.3g}, and the BrownianPath resolves {path.resolution:.3g}, so their "
            f"noise is not Brownian. Give the path levels={_levels_for(path.t1 - path.t0, step)}.",
            UserWarning,
        )


class _NoisyPlan(Plan):
    """Draws the noise of each run when it is asked for, and keeps none.

    Args:
        source: the path, or the seed of one on which each sample's time counts from its own earliest.
        batch: of the user's solve. Under vmap this plan's has more axes in front, which share the noise.
    """

    def __init__(self, source: BrownianPath | int, batch: torch.Size, *plan: Any) -> None:
        super().__init__(*plan)
        self._source, self._shape = source, (*batch, getattr(self.method.scheme, "sources", 0))

    @cached_property
    def _path(self) -> tuple[BrownianPath, Tensor]:
        """And the ends of the segments on its clock."""
        path, times, shape = self._source, numbers(self.t).astype(np.float64), self._shape
        if not isinstance(path, BrownianPath):
            span = float((times := times - times.min(0)).max(initial=0)) or 1.0
            levels = _levels_for(span, _shortest_step(times, self.options.step_size))
            return BrownianPath(0.0, span, shape, path, levels=levels), torch.from_numpy(times)
        fits = len(path.shape) == len(shape) and all(n in (1, own) for n, own in zip(path.shape, shape, strict=True))
        if not fits or path.shape[-1] != shape[-1]:
            raise ValueError(
                f"For this batch and a diffusion with {shape[-1]} sources of noise, the BrownianPath must have the "
                f"shape {shape}, got {path.shape}. An axis of the batch may be 1, for noise that samples share."
            )
        return path, torch.from_numpy(times)

    @property
    def longest_run(self) -> int:
        return max(1, min(super().longest_run, _NOISE_A_RUN // max(1, self.batch.numel() * self._shape[-1])))

    def array(self, name: str, start: int, stop: int) -> Any:
        if name != "noise":
            return super().array(name, start, stop)
        path, t = self._path
        ends = numbers(self.grid.times(t, start, stop, (0, 1)))
        times = np.concatenate([ends[:1, 0], ends[:, 1]])
        w = path.at(times.reshape(len(times), *(t.shape[1:] or [1] * len(self.batch)), 1))
        return self._numbers(w[1:] - w[:-1]).expand(stop - start, *self.batch, self._shape[-1])
