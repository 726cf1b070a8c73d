"""`least_squares`: checks its arguments, and fits on one horizon after another."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from liegrad.identify.constants import Constant, named_constants
from liegrad.identify.descent import Minimum, minimize
from liegrad.identify.estimate import Estimate, IdentificationWarning
from liegrad.identify.objective import Objective, Point, SharedStarts
from liegrad.identify.report import names_along, report
from liegrad.solve.backends.cache import lowering_at_once


def least_squares(
    module: nn.Module,
    residuals: Callable[..., Sequence[Tensor]],
    *,
    horizons: Sequence[Any] | None = None,
    fit_starts: bool = True,
    max_iterations: int = 100,
) -> Estimate:
    """Fit the `Constant`s in a module to recordings, and give their standard errors.

    It minimises the sum of squared residuals by the Levenberg–Marquardt method, with the exact Jacobian of the solver's
    steps. The errors allow for noise that is correlated along a recording. The constants are left at the solution, or
    as they were if an exception is raised. Other parameters of the module, such as a network's, are held fixed.

    Args:
        module: holds the constants, at any depth. Those with `requires_grad_(False)` are held fixed.
        residuals: returns a list with a tensor `(T, ...)` of prediction minus measurement for each recording, with
            time first. It may call `odeint` in any way. Divide quantities of different units by the size of their
            noise. Windows of one recording that are solved as a batch can be returned as `(T, windows, ...)`.
        horizons: if given, `residuals(horizon)` is fitted for each in turn. Short horizons bring a poor first guess
            close enough for long ones. The result is that of the last.
        fit_starts: whether the first state of each solve inside `residuals` is estimated too, as it must be if it is
            a noisy measurement. A first state that is computed from constants or by another solve never is.
        max_iterations: the most steps for each horizon.

    Returns:
        The values, errors and correlations. Each doubt about them is also given as an `IdentificationWarning`.

    Example:
        >>> from liegrad import Rn, odeint
        >>> from liegrad.identify import Constant, least_squares
        >>> rate = Constant(1.0, unit="1/s", lower=0)
        >>> t = torch.linspace(0, 2, 200)
        >>> x = (-3 * t).exp().unsqueeze(1) + 0.01 * torch.randn(200, 1)
        >>> result = least_squares(rate, lambda: [odeint(lambda t, x: -rate() * x, x[0], t, Rn(1)) - x])
    """
    constants = _fitted_constants(module)
    if not callable(residuals):
        raise TypeError("residuals must be a function that computes the residuals anew at each call, not its result.")
    if horizons is not None and (not hasattr(horizons, "__len__") or not len(horizons)):
        raise ValueError(f"horizons must be a sequence such as (20, 200), or None, got {horizons!r}.")
    if isinstance(max_iterations, bool) or not isinstance(max_iterations, int) or max_iterations < 0:
        raise ValueError(f"max_iterations must be a whole number of 0 or more, got {max_iterations!r}.")
    functions = [partial(residuals)] if horizons is None else [partial(residuals, horizon) for horizon in horizons]
    with torch.inference_mode(False), _only_constants_vary(module, constants), lowering_at_once():
        minimum, notes = None, list[str]()
        for i, function in enumerate(functions):
            objective, notes = Objective(list(constants.values()), function), []
            stage = partial(_fit, objective, constants, minimum, max_iterations, i < len(functions) - 1, notes)
            try:
                minimum = stage(fit_starts)
            except SharedStarts:
                notes.append(
                    "Some residuals depend on the first states of several samples, so first states are taken as "
                    "exact, and the errors leave out their noise. Pass fit_starts=False if they are exact."
                )
                minimum = stage(False)
        assert minimum is not None
        estimate = report(constants, minimum, objective.largest_step, notes)
    for note in estimate.warnings:
        warnings.warn(note, IdentificationWarning, stacklevel=2)
    return estimate


def _fitted_constants(module: nn.Module) -> dict[str, Constant]:
    if not isinstance(module, nn.Module):
        raise TypeError(f"least_squares takes the nn.Module that holds the constants, got {type(module).__name__}.")
    constants = {name: x for name, x in named_constants(module).items() if x.raw.requires_grad}
    if not constants:
        raise ValueError(
            f"{type(module).__name__} holds no Constant that requires a gradient. Declare each unknown as an "
            "attribute, such as self.mass = Constant(1.0, unit='kg', lower=0), and use it as self.mass()."
        )
    return constants


@contextmanager
def _only_constants_vary(module: nn.Module, constants: Mapping[str, Constant]) -> Iterator[None]:
    """Spare the sweeps the module's other parameters, and put the constants back if the fit fails."""
    before = {constant.raw: constant.raw.detach().clone() for constant in constants.values()}
    others = [x.requires_grad_(False) for x in module.parameters() if x.requires_grad and x not in before]
    try:
        yield
    except BaseException:
        for parameter, value in before.items():
            parameter.detach().copy_(value)
        raise
    finally:
        for other in others:
            other.requires_grad_()


def _begin(objective: Objective, point: Point, iterations: int) -> Minimum:
    at = objective.evaluate(point)
    for i, x in enumerate(at.recordings):
        if not x.isfinite().all():
            raise ValueError(
                f"The residuals of recording {i} are not finite, first at step {int((~x.isfinite()).nonzero()[0, 0])}. "
                "For missing measurements, use (predicted - measured.nan_to_num()) * measured.isfinite()."
            )
    if not any(x.requires_grad for x in at.recordings):
        raise ValueError(
            "The residuals do not depend on any constant. Call each Constant anew inside residuals() or the field, and "
            "do not use .item(), .detach(), NumPy or torch.no_grad() on the way."
        )
    return Minimum(at, objective.linearize(at), iterations)


def _fit(
    objective: Objective,
    constants: Mapping[str, Constant],
    previous: Minimum | None,
    most: int,
    roughly: bool,
    notes: list[str],
    fit_starts: bool,
) -> Minimum:
    """The minimum on one horizon, from that on the previous one."""
    done = 0 if previous is None else previous.iterations
    if previous is None or not fit_starts:
        # Far from the solution, free first states would only absorb the errors of the constants.
        found = minimize(objective, _begin(objective, objective.current(), done), most, roughly or fit_starts)
        if not fit_starts:
            return found
        most, done = most - (found.iterations - done), found.iterations
    start = _begin(objective, objective.current()._replace(shifts=torch.empty(0, 0)), done)
    start = _with_known_shifts(objective, start, previous)
    while True:
        lost, coordinates = start.linear.confounded()
        if not set(coordinates) - objective.held:
            return minimize(objective, start, most, roughly)
        objective.held.update(coordinates)
        notes.append(
            f"A change of {', '.join(names_along(constants, lost))} has the same effect as a change of coordinates "
            f"{coordinates} of the first states. These are therefore taken as exact, and the errors leave out their "
            "noise. Pass fit_starts=False if the first states are exact."
        )
        start = _begin(objective, start.evaluation.point._replace(shifts=torch.empty(0, 0)), done)


def _with_known_shifts(objective: Objective, start: Minimum, previous: Minimum | None) -> Minimum:
    """Begin from the first states that the previous horizon found, if they fit this one better."""
    point, known = start.evaluation.point, previous and previous.evaluation.point.shifts
    if known is None or point.shifts is None or known.shape != point.shifts.shape:
        return start
    at = objective.evaluate(point._replace(shifts=known))
    return start._replace(evaluation=at, linear=objective.linearize(at)) if at.cost < start.evaluation.cost else start
