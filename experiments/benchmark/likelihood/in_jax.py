"""The likelihood's gradient as one jitted function. Time is reversed, so that the solvers run forward."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from experiments.benchmark.in_jax import by_diffrax, by_jaxlie


def _backwards(parameters, mode):
    """The field (−ξ, div ξ) of the rotation and the negative log-likelihood, at the time 1 − s."""
    axes = jnp.eye(3)

    def field(s, rotation, vector, u):
        def velocity(rotation):
            x = jnp.concatenate([rotation.reshape(-1, 9), jnp.full((len(rotation), 1), 1 - s)], -1)
            for weight, bias in zip(parameters[:-2:2], parameters[1:-2:2], strict=True):
                x = jnp.tanh(x @ weight.T + bias)
            return x @ parameters[-2].T + parameters[-1]

        tangents = jnp.cross(rotation, axes[:, None, None])
        if mode == "forward":
            xi, push = jax.linearize(velocity, rotation)
            divergence = (jax.vmap(push)(tangents) * axes[:, None]).sum((0, 2))
        else:
            xi, pull = jax.vjp(velocity, rotation)
            divergence = (jax.vmap(pull)(jnp.broadcast_to(axes[:, None], (3, *xi.shape)))[0] * tangents).sum((0, 2, 3))
        return jnp.concatenate([-xi, divergence[:, None]], -1)

    return field


def _gradient(work, loss, start):
    gradient, arguments = jax.jit(jax.value_and_grad(loss)), jax.device_put((work.parameters, start, work.t))
    return lambda: jax.block_until_ready(gradient(*arguments))[::-1]


def jaxlie_solver(work, checkpoint=False):
    def loss(parameters, wxyz, t):
        start = jnp.full((work.batch, 1), np.log(8 * np.pi**2), jnp.float32)
        return by_jaxlie(work, _backwards(parameters, work.mode), wxyz, start, t, None, checkpoint)[1][-1].mean()

    return _gradient(work, loss, np.roll(work.xyzw, 1, -1))


def diffrax_solver(work):
    def loss(parameters, entries, t):
        start = jnp.pad(entries, ((0, 0), (0, 1)), constant_values=np.log(8 * np.pi**2))
        return by_diffrax(work, _backwards(parameters, work.mode), start, t, None)[-1, :, 9].mean()

    return _gradient(work, loss, work.rotation.reshape(-1, 9))


SOLVERS = {
    "diffrax": diffrax_solver,
    "jaxlie": jaxlie_solver,
    "jaxlie-checkpoint": partial(jaxlie_solver, checkpoint=True),
}
