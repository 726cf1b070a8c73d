"""diffrax under `vmap` and `jit`, with a checkpoint for every step so that its backward takes none again.

A solver whose name ends in ":defaults" has diffrax's own `max_steps` and adjoint instead.
"""

from collections.abc import Callable
from typing import Any

import diffrax as dx
import jax
import jax.numpy as jnp
import optimistix

from experiments.adaptive import problems
from experiments.adaptive.problems import Problem

MOST_STEPS = {"outputs": 64, "events": 32, "stiff": 256}
FLIGHTS = 4  # its events end a solve, so each flight between two bounces is a solve of its own


def diffrax(name: str, problem: Problem, solver: str) -> Callable[[float], Any]:
    jax.config.update("jax_enable_x64", problem.dtype == "float64")
    y0, t, most = jnp.asarray(problem.start), jnp.asarray(problem.t), MOST_STEPS[name]
    parameters = {key: jnp.asarray(x) for key, x in problem.parameters.items()}
    term = dx.ODETerm(lambda t, y, p: problems.in_entries(jnp, p, name, y))

    def solved(y: Any, start: Any, p: Any, tolerance: Any, **more: Any) -> Any:
        control, adjoint = dx.PIDController(rtol=tolerance, atol=tolerance), dx.RecursiveCheckpointAdjoint(most)
        options = {"stepsize_controller": control, "adjoint": adjoint, "max_steps": most, "throw": False}
        method, _, defaults = solver.partition(":")
        options = {"stepsize_controller": control} if defaults else options
        return dx.diffeqsolve(term, getattr(dx, method)(), start, t[-1], None, y, p, **options, **more)

    def sample(y: Any, p: Any, tolerance: Any) -> Any:
        if name != "events":
            return solved(y, t[0], p, tolerance, saveat=dx.SaveAt(ts=t)).ys
        floor = dx.Event(lambda t, y, args, **_: y[2], optimistix.Newton(1e-12, 1e-12), direction=False)

        def flight(carry: Any, _: Any) -> Any:
            now, y = carry
            done = now >= t[-1]  # such a sample takes a very short flight, whose result is dropped
            found = solved(y, jnp.where(done, t[-1] - 1e-9, now), p, tolerance, event=floor)
            end = jnp.where(found.event_mask, problems.bounced(jnp, p, found.ys[-1]).at[2].set(1e-300), found.ys[-1])
            return (jnp.where(done, now, found.ts[-1]), jnp.where(done, y, end)), None

        return jnp.stack([y, jax.lax.scan(flight, (t[0], y), length=FLIGHTS)[0][1]])

    def loss(p: Any, tolerance: Any) -> Any:
        states = jax.vmap(sample, (0, None, None), 1)(y0, p, tolerance)
        return jnp.mean(states[..., -3:] ** 2), states

    gradient = jax.jit(jax.grad(loss, has_aux=True))

    def run(tolerance: float) -> Any:
        grads, states = jax.block_until_ready(gradient(parameters, tolerance))
        return [states], [grads[key] for key in problem.parameters]

    return run
