"""The JAX solvers, each one jitted function from the parameters and data to the gradients."""

import jax
import jax.numpy as jnp
import numpy as np

from experiments.benchmark.workload import rkmk


def network(parameters, x):
    w1, b1, w2, b2, w3, b3 = parameters
    return jnp.tanh(jnp.tanh(x @ w1.T + b1) @ w2.T + b2) @ w3.T + b3


def training_step(work, solve, *start):
    """Forward and backward, where `solve(parameters, *start)` gives the rotations and the R³ parts."""

    def loss(parameters, start, targets):
        rotation, omega = solve(parameters, *start)
        return jnp.mean((rotation - targets[0]) ** 2) + jnp.mean((omega - targets[1]) ** 2), rotation[-1]

    gradient, arguments = jax.jit(jax.grad(loss, has_aux=True)), jax.device_put((work.parameters, start, work.targets))
    return lambda: jax.block_until_ready(gradient(*arguments))


def jaxlie_solver(work):
    from jaxlie import SO3

    def solve(parameters, wxyz, omega):
        def velocity(g):
            return jnp.split(network(parameters, jnp.concatenate([g[1].reshape(-1, 9), g[2]], -1)), 2, -1)

        def move(g, a, b):
            rotation = g[0] @ SO3.exp(a)
            return rotation, rotation.as_matrix(), g[2] + b

        def step(g, _):
            g = rkmk(work.method, work.h, velocity, move, jnp.cross, g)
            return g, g[1:]

        first = SO3(wxyz), SO3(wxyz).as_matrix(), omega
        later = jax.lax.scan(step, first, length=work.steps)[1]
        return [jnp.concatenate([x[None], xs]) for x, xs in zip(first[1:], later, strict=True)]

    return training_step(work, solve, np.roll(work.xyzw, 1, -1), work.omega)


def diffrax_solver(work):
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

    def field(t, x, parameters):
        a, b = jnp.split(network(parameters, x), 2, -1)
        return jnp.concatenate([jnp.cross(x[:, :9].reshape(-1, 3, 3), a[:, None]).reshape(-1, 9), b], -1)

    def solve(parameters, x0, t):
        x = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Euler() if work.method == "euler" else RK4(),
            t[0],
            t[-1],
            None,
            x0,
            parameters,
            saveat=diffrax.SaveAt(t0=True, steps=True),
            stepsize_controller=diffrax.StepTo(t),
            adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=work.steps),  # the fastest here
            max_steps=work.steps,
            throw=False,
        ).ys
        return x[..., :9].reshape(*x.shape[:2], 3, 3), x[..., 9:]

    return training_step(work, solve, work.entries, work.t)


SOLVERS = {"diffrax": diffrax_solver, "jaxlie": jaxlie_solver}
