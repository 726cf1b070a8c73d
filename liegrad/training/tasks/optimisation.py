"""Two tasks that fit no data: torques that reach an attitude, and the start that ends at one. Both run in float64."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from liegrad.control import Descent, minimize
from liegrad.groups import SO3, Group, Rn
from liegrad.hamiltonian import MechanicalHamiltonian, hamiltonian_flow
from liegrad.solve import odeint
from liegrad.training.run import Run

_ROTATIONS = SO3()


def attitude_control(
    run: Run,
    target: Sequence[float],
    inertia: Sequence[float],
    duration: float,
    intervals: int,
    running_cost: float,
    solver: Mapping[str, Any],
    descent: Mapping[str, Any],
) -> dict[str, Any]:
    """Turn a body from rest at the identity to rest at ``target``, a rotation vector, with torques held over intervals.

    The cost is ½ angle² + ½ ‖ω‖² at the end, plus ½ ``running_cost`` ∫ ‖torque‖² dt.
    """
    if not running_cost >= 0:
        raise ValueError(f"running_cost must not be negative, got {running_cost}.")
    goal, moments, t = (
        _ROTATIONS.exp(_vector("target", target)),
        _vector("inertia", inertia),
        _times(duration, intervals),
    )
    body, start = MechanicalHamiltonian(moments), _ROTATIONS.identity(dtype=t.dtype)

    def motion(torques: Tensor) -> tuple[Tensor, Tensor]:
        rest = torch.zeros_like(moments)
        g, mu = hamiltonian_flow(body, start, rest, t, _ROTATIONS, force=_applied, controls=torques, **solver)
        return g, mu / moments

    def effort(torques: Tensor) -> Tensor:
        return torques.square().sum() * duration / intervals

    def cost(torques: Tensor) -> Tensor:
        g, omega = motion(torques)
        return (
            _ROTATIONS.squared_distance(g[-1], goal) + omega[-1].square().sum() + running_cost * effort(torques)
        ) / 2

    torques, metrics = _descend(run, cost, t.new_zeros(intervals, 3), Rn(3), lambda u: motion(u)[0], goal, descent)
    g, omega = motion(torques)
    figure, (left, middle, right) = _panels("torque (N m)", "angular velocity (rad/s)", "angle to the target (rad)")
    for name, torque, rate in zip("xyz", torques.T, omega.T, strict=True):
        left.stairs(torque, t, baseline=None, label=name, linewidth=1.5)
        middle.plot(t, rate)
    left.legend(frameon=False)
    right.plot(t, _ROTATIONS.distance(g, goal), color="black")
    run.log_figure("manoeuvre", figure, metrics["iterations"])
    final_rate = float(omega[-1].norm())
    return metrics | {"final_rate": final_rate, "effort": float(effort(torques)), "torques": torques.tolist()}


def _applied(t: Tensor, g: Tensor, mu: Tensor, torque: Tensor) -> Tensor:
    return torque


def initial_condition(
    run: Run,
    target: Sequence[float],
    drift: Sequence[float],
    lever: Sequence[float],
    duration: float,
    intervals: int,
    solver: Mapping[str, Any],
    descent: Mapping[str, Any],
) -> dict[str, Any]:
    """Find the attitude from which a body in a thick fluid, ω = drift + Rᵀe₃ × lever, ends at ``target``.

    The cost is ½ angle² at the end, and the search starts from the identity.
    """
    goal, t = _ROTATIONS.exp(_vector("target", target)), _times(duration, intervals)
    spin, arm, first = _vector("drift", drift), _vector("lever", lever), _ROTATIONS.identity(dtype=t.dtype)

    def path(start: Tensor) -> Tensor:
        return odeint(lambda t, g: spin + torch.linalg.cross(g[2], arm), start, t, _ROTATIONS, **solver)

    def cost(start: Tensor) -> Tensor:
        return _ROTATIONS.squared_distance(path(start)[-1], goal) / 2

    start, metrics = _descend(run, cost, first, _ROTATIONS, path, goal, descent)
    figure, (left, right) = _panels("rotation vector from the target (rad)", "angle to the target (rad)")
    for label, g, style in (("first guess", path(first), "--"), ("found", path(start), "-")):
        left.set_prop_cycle(None)
        left.plot(t, _ROTATIONS.log(goal.mT @ g), style)
        right.plot(t, _ROTATIONS.distance(g, goal), style, color="black", label=label)
    right.legend(frameon=False)
    run.log_figure("paths", figure, metrics["iterations"])
    defect = max(metrics["group_defect"], float(_ROTATIONS.defect(start)))
    return metrics | {"group_defect": defect, "start": start.tolist()}


def _descend(
    run: Run,
    cost: Callable[[Tensor], Tensor],
    first: Tensor,
    group: Group,
    attitudes: Callable[[Tensor], Tensor],
    goal: Tensor,
    options: Mapping[str, Any],
) -> tuple[Tensor, dict[str, Any]]:
    """`minimize`, with every iterate's scores in TensorBoard. Returns the last iterate and the metrics."""
    history: dict[str, list[float]] = {"cost": [], "gradient_norm": [], "angle": [], "group_defect": []}

    def log(state: Descent) -> None:
        g = attitudes(state.point)
        defect = torch.maximum(_ROTATIONS.defect(g).max(), group.defect(state.point).max())
        scores = state.costs[-1], state.gradient_norm, _ROTATIONS.distance(g[-1], goal), defect
        for (name, values), score in zip(history.items(), scores, strict=True):
            values.append(float(score))
            run.writer.add_scalar(name, values[-1], len(values) - 1)

    result = minimize(cost, first, group, callback=log, **options)
    iterations = len(result.costs) - 1
    figure, panels = _panels("cost", "gradient norm", "final angle to the target (rad)", x="iteration")
    for axes, values in zip(panels, history.values(), strict=False):
        axes.plot(values, color="black")
        axes.set_yscale("log" if max(values) > 0 else "linear")
    run.log_figure("descent", figure, iterations)
    run.log_hyperparameters(list(history))
    metrics = {name: values[-1] for name, values in history.items()} | {"group_defect": max(history["group_defect"])}
    print(
        f"{'Converged' if result.converged else 'Stopped, not converged,'} after {iterations} iterations. The cost "
        f"fell from {history['cost'][0]:.4g} to {metrics['cost']:.4g}, and the body ends {metrics['angle']:.2g} rad "
        "from the target."
    )
    return result.point, {
        "iterations": iterations,
        "converged": bool(result.converged),
        "costs": history["cost"],
        **metrics,
    }


def _panels(*labels: str, x: str = "time (s)") -> tuple[Figure, Any]:
    figure = Figure(figsize=(3.4 * len(labels), 3.0), layout="constrained")
    panels = figure.subplots(1, len(labels))
    for axes, label in zip(panels, labels, strict=True):
        axes.set(xlabel=x, ylabel=label)
    return figure, panels


def _vector(name: str, values: Any) -> Tensor:
    if not isinstance(values, Sequence) or len(values) != 3 or not all(isinstance(x, int | float) for x in values):
        raise ValueError(f"task.{name} must be three numbers, as in task.{name}=[1,2,3], got {values!r}.")
    return torch.tensor(list(values), dtype=torch.float64)


def _times(duration: float, intervals: int) -> Tensor:
    if not isinstance(intervals, int) or intervals < 1 or not duration > 0:
        raise ValueError(f"Need task.duration > 0 and a whole task.intervals >= 1, got {duration} and {intervals}.")
    return torch.linspace(0, duration, intervals + 1, dtype=torch.float64)
