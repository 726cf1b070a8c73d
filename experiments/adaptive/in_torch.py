"""liegrad and torchode. Each function returns `run(tolerance)`, which gives the outputs and the gradients."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from experiments.adaptive import problems
from experiments.adaptive.problems import Problem
from liegrad import SO3, Event, Product, Rn, solve_ivp

BODY = Product(SO3(), Rn(3))


def _tensors(problem: Problem) -> tuple[Tensor, dict[str, Tensor], Tensor]:
    dtype = getattr(torch, problem.dtype)
    p = {name: torch.tensor(x, dtype=dtype, requires_grad=True) for name, x in problem.parameters.items()}
    return torch.tensor(problem.start, dtype=dtype), p, torch.tensor(problem.t, dtype=dtype)


def liegrad(name: str, problem: Problem, solver: str) -> Callable[[float], Any]:
    y0, p, t = _tensors(problem)
    floor = Event(lambda t, y: y[..., 2], lambda t, y: problems.bounced(torch, p, y), -1)
    g0 = y0 if name == "events" else (SO3().project(y0[:, :9].reshape(-1, 3, 3)), y0[:, 9:].contiguous())

    def flight(t: Tensor, y: Tensor) -> Tensor:
        return problems.in_entries(torch, p, name, y)

    def body(t: Tensor, g: Any) -> Any:
        return g[1], problems.ACCELERATIONS[name](torch, p, g[0].flatten(-2), g[1])

    def run(tolerance: float) -> Any:
        options: Any = {"method": solver, "per_sample": True, "rtol": tolerance, "atol": tolerance, "backend": "fused"}
        if name == "events":
            states = [solve_ivp(flight, g0, t, Rn(6), events=[floor], **options).states]
        else:
            states = [x.flatten(2) for x in solve_ivp(body, g0, t, BODY, **options).states]
        return [x.detach() for x in states], torch.autograd.grad(states[-1][..., -3:].square().mean(), [*p.values()])

    return run


def torchode(name: str, problem: Problem, solver: str) -> Callable[[float], Any]:
    import torchode as to

    y0, p, t = _tensors(problem)
    term = to.ODETerm(lambda t, y: problems.in_entries(torch, p, name, y))

    def run(tolerance: float) -> Any:
        controller = to.IntegralController(atol=tolerance, rtol=tolerance, term=term)
        adjoint = to.AutoDiffAdjoint(
            getattr(to, solver)(term=term), controller, backprop_through_step_size_control=False
        )
        states = adjoint.solve(to.InitialValueProblem(y0=y0, t_eval=t.expand(len(y0), -1))).ys.transpose(0, 1)
        return [states.detach()], torch.autograd.grad(states[..., -3:].square().mean(), [*p.values()])

    return run
