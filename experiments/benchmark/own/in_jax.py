"""The JAX solvers for a user's own field, each one jitted function from the parameters and data to the gradients."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from experiments.benchmark.in_jax import by_diffrax, by_jaxlie
from experiments.benchmark.own.twins import TWINS


def training_step(work, loss, *data):
    gradient, arguments = jax.jit(jax.value_and_grad(loss)), jax.device_put((work.parameters, *data))

    def run():
        value, gradients = jax.block_until_ready(gradient(*arguments))
        return [gradients[name] for name in work.parameters], value

    return run


def jaxlie_solver(work, checkpoint=False):
    def loss(parameters, code, wxyz, vector, t, controls, targets):
        field = TWINS[work.field](parameters, code)
        rotation, x = by_jaxlie(work, field, wxyz, vector, t, controls, checkpoint)
        return jnp.mean((rotation - targets[0]) ** 2) + jnp.mean((x - targets[1]) ** 2)

    start = np.roll(work.xyzw, 1, -1), work.vector
    return training_step(work, loss, work.code, *start, work.t, work.controls, work.targets)


def diffrax_solver(work):
    def loss(parameters, code, x0, t, controls, target, weights):
        x = by_diffrax(work, TWINS[work.field](parameters, code), x0, t, controls)
        return jnp.sum((x - target) ** 2 * weights)

    return training_step(work, loss, work.code, work.entries, work.t, work.controls, *work.entry_targets)


SOLVERS = {
    "diffrax": diffrax_solver,
    "jaxlie": jaxlie_solver,
    "jaxlie-checkpoint": partial(jaxlie_solver, checkpoint=True),
}
