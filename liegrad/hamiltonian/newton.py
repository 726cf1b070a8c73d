"""The implicit solves of the back ends that see values: they fall back on Newton's method, and explain failures."""

from typing import Any

import torch
from torch import Tensor

from liegrad.hamiltonian.half import finish, image, prepare
from liegrad.hamiltonian.implicit import Map, Unsolved
from liegrad.solve.errors import ReplayError, SolverError


def solve(e: Any, kind: str) -> None:
    """Take the half step "a" or "b" on an eager engine."""
    x, scheme = e.scope(), e.method.scheme
    if kind == "a" and scheme.mechanical and scheme.forced and not x.get("force reads mu"):
        _solve(e, kind, "b", True)  # with nothing of the user's inside, until the force is seen to depend on μ
        assumed = x["force"]
        e.call(finish, kind)
        if torch.equal(x["force"], assumed):
            return
        x["force reads mu"] = True
    _solve(e, kind, "b" if scheme.mechanical and not scheme.forced else kind, False)
    e.call(finish, kind)


def _solve(e: Any, kind: str, iteration: str, pushed: bool) -> None:
    """Set the variable "guess" to the fixed point."""
    x, solver = e.scope(), e.method.scheme.solver
    e.call(prepare, kind, pushed)

    def phi(guess: Tensor) -> Tensor:
        x["guess"] = guess
        e.call(image, iteration)
        return x["image"]

    def motion(guess: Tensor) -> Tensor:
        return finish(x.beside(x | {"guess": guess}), kind, None)["shift"]

    start = x["guess"]
    try:
        x["guess"] = solver(phi, start, motion)
        return
    except Unsolved as unsolved:
        residual, failed = unsolved.residual, unsolved.failed
    raise _explained(e, phi, start, residual, failed)


def _explained(e: Any, phi: Map, start: Tensor, residual: Tensor, failed: Tensor) -> SolverError:
    x, plan, solver = e.scope(), e.arrays["plan"], e.method.scheme.solver
    step = int(plan.grid.step[x.step])
    if (blown_up := plan.blown_up(x["g"])).any():  # the explicit end of a half step is first looked at here
        return plan.not_finite(int(plan.grid.step[x.step - 1]), blown_up)
    when, once, twice = plan.when(step, failed), phi(start), phi(start)
    if not once.isfinite().all():
        return plan.not_finite(step, ~once.isfinite().all(-1))
    if not torch.equal(once, twice):
        return SolverError(
            f"The implicit step did not converge {when}: h or the force gives different values for the same "
            "arguments. Turn dropout off with .eval(), and draw any noise before the flow and pass it as controls."
        )
    return SolverError(
        f"The implicit step did not converge {when}: its relative residual is {float(residual[failed].max()):.2g}, "
        f"against tolerance={solver.tolerance:.2g} and max_iterations={solver.max_iterations}. Lower "
        "step_size. If the gradient of h or the force jumps, smooth it; if it is computed in a lower precision "
        "than the state, raise tolerance."
    )


def confirm(e: Any) -> None:
    """Refuse a gradient that rests on something that turned out to be untrue, for many half steps at a time."""
    x = e.scope()
    waiting = x.setdefault("unconfirmed", [])
    waiting.append((x["mismatch"], x["replayed force"], x.get("force")))
    if x.step % 128:
        return
    mismatches, replayed, forces = zip(*x.pop("unconfirmed"), strict=True)
    residual, size = torch.stack(mismatches).unbind(-1)
    tolerance, floor = torch.finfo(size.dtype).eps ** 0.4, torch.finfo(size.dtype).tiny ** 0.4
    if (residual > tolerance * size.max() + floor).any():
        raise RuntimeError(
            "The adjoint of an implicit step misses its own equation, so the gradient would be wrong. Either h "
            "or the force mixes the samples of a batch, as batch normalisation does in training mode, or the step is "
            "close to singular. Make the samples independent (for bodies that interact, use Power), or lower step_size."
        )
    if forces[0] is not None and forces[0].numel():
        stored = torch.stack(forces)
        if (torch.stack(replayed) - stored).abs().max() > tolerance * stored.abs().max():
            raise ReplayError
