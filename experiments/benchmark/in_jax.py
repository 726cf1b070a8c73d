"""The JAX solvers, each one jitted function from the parameters and data to the gradients."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from experiments.benchmark.workload import rkmk


def by_jaxlie(work, field, wxyz, vector, t, controls, checkpoint):
    """The rotations and vectors at the times t, for `field(t, rotation, vector, u)`, by liegrad's scheme."""
    from jaxlie import SO3

    def move(g, a, b):
        rotation = g[0] @ SO3.exp(a)
        return rotation, rotation.as_matrix(), g[2] + b

    def step(g, held):
        def velocity(c, g):
            return jnp.split(field(held[0] + c * work.h, *g[1:], held[1]), [3], -1)

        g = rkmk(work.method, work.h, velocity, move, jnp.cross, g)
        return g, g[1:]

    first = SO3(wxyz), SO3(wxyz).as_matrix(), vector
    body = jax.checkpoint(step, prevent_cse=False) if checkpoint else step  # inside a scan there is none to prevent
    unroll = 4 if work.batch == 1 and work.method == "euler" and not checkpoint else 1  # it pays only at batch 1
    later = jax.lax.scan(body, first, (t[:-1], controls), unroll=unroll)[1]
    return [jnp.concatenate([x[None], xs]) for x, xs in zip(first[1:], later, strict=True)]


def by_diffrax(work, field, x0, t, controls):
    """The same on the entries of the state, `(len(t), batch, 9 + n)`. The end of a step sees the next control."""
    import diffrax

    class RK4(diffrax.AbstractERK):
        tableau = diffrax.ButcherTableau(
            a_lower=(np.array([0.5]), np.array([0.0, 0.5]), np.array([0.0, 0.0, 1.0])),
            b_sol=np.array([1, 2, 2, 1]) / 6,
            b_error=np.zeros(4),
            c=np.array([0.5, 0.5, 1.0]),
        )
        interpolation_cls = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

        def order(self, terms):
            return 4

    def rate(t, x, args):
        u = None if controls is None else controls[jnp.minimum((t / work.h + 0.25).astype(int), work.steps - 1)]
        rotation = x[:, :9].reshape(-1, 3, 3)
        a, b = jnp.split(field(t, rotation, x[:, 9:], u), [3], -1)
        return jnp.concatenate([jnp.cross(rotation, a[:, None]).reshape(-1, 9), b], -1)

    return diffrax.diffeqsolve(
        diffrax.ODETerm(rate),
        diffrax.Euler() if work.method == "euler" else RK4(),
        t[0],
        t[-1],
        None,
        x0,
        saveat=diffrax.SaveAt(t0=True, steps=True),
        stepsize_controller=diffrax.StepTo(t),
        adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=work.steps),  # the fastest here
        max_steps=work.steps,
        throw=False,
    ).ys


def network(parameters, t, rotation, omega, u):
    w1, b1, w2, b2, w3, b3 = parameters
    x = jnp.concatenate([rotation.reshape(-1, 9), omega], -1)
    return jnp.tanh(jnp.tanh(x @ w1.T + b1) @ w2.T + b2) @ w3.T + b3


def training_step(work, solve, *start):
    """Forward and backward, where `solve(field, *start)` gives the rotations and the R³ parts."""

    def loss(parameters, start, targets):
        rotation, omega = solve(partial(network, parameters), *start)
        return jnp.mean((rotation - targets[0]) ** 2) + jnp.mean((omega - targets[1]) ** 2), rotation[-1]

    gradient, arguments = jax.jit(jax.grad(loss, has_aux=True)), jax.device_put((work.parameters, start, work.targets))
    return lambda: jax.block_until_ready(gradient(*arguments))


def jaxlie_solver(work, checkpoint=False):
    solve = partial(by_jaxlie, work, controls=None, checkpoint=checkpoint)
    return training_step(work, solve, np.roll(work.xyzw, 1, -1), work.omega, work.t)


def diffrax_solver(work):
    def solve(field, x0, t):
        x = by_diffrax(work, field, x0, t, None)
        return x[..., :9].reshape(*x.shape[:2], 3, 3), x[..., 9:]

    return training_step(work, solve, work.entries, work.t)


SOLVERS = {
    "diffrax": diffrax_solver,
    "jaxlie": jaxlie_solver,
    "jaxlie-checkpoint": partial(jaxlie_solver, checkpoint=True),
}
