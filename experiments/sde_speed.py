"""The gradient of a neural SDE on SO(3), in liegrad, torchsde and JAX: `python experiments/sde_speed.py [SOLVER ...]`.

Each figure is the least time of a forward and backward pass on two cores, in float32, without compilation.
The scans in JAX are handed liegrad's noise ready drawn, and must give its gradients. The others draw their own.
"""

import os
import sys
from functools import partial
from itertools import product
from time import perf_counter

import numpy as np
import torch
from torch import nn

from liegrad import SO3, BrownianPath, jit, sdeint

STEPS, H = 100, 0.01
T = torch.linspace(0, STEPS * H, STEPS + 1)


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.a = nn.Sequential(nn.Linear(9, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 3))
        self.b = nn.Sequential(nn.Linear(9, 32), nn.Tanh(), nn.Linear(32, 3), nn.Sigmoid())

    def drift(self, t, R):
        return self.a(R.flatten(-2))

    def diffusion(self, t, R):
        return self.b(R.flatten(-2))

    def gradient(self, states):
        return torch.autograd.grad((states - 0.5).square().mean(), list(self.parameters()))


def by_liegrad(model, R0, calculus, path, wrap=lambda function: function):
    """The default back end would become the fused one within a few solves."""
    drift, diffusion = wrap(model.drift), wrap(model.diffusion)
    options = {"calculus": calculus, "brownian": path, "backend": "fused"}
    return lambda: model.gradient(sdeint(drift, diffusion, R0, T, SO3(), **options))


def by_torchsde(tuned, model, R0, calculus, path):
    """On the nine entries, by backprop. Tuned, it gets the product with the noise, and a path that knows the step."""
    import torchsde

    class Equation:
        noise_type, sde_type = "general", calculus

        def rate(self, y, b):
            R = y.view(-1, 3, 3)
            f = torch.linalg.cross(R, model.a(y)[:, None])
            if calculus == "ito":  # the mean of the exponential's second term
                f = f + R * (b * b - (b * b).sum(-1, keepdim=True))[:, None] / 2
            return f.flatten(1)

        def f_and_g(self, t, y):
            b = model.b(y)
            return self.rate(y, b), (y @ turns).view(-1, 9, 3) * b[:, None]

    class Tuned(Equation):
        def f_and_g_prod(self, t, y, dw):
            b = model.b(y)
            return self.rate(y, b), torch.linalg.cross(y.view(-1, 3, 3), (b * dw)[:, None]).flatten(1)

    turns = torch.einsum("nij,kjl->nilk", torch.eye(9).view(9, 3, 3), SO3().hat(torch.eye(3))).flatten(1)

    def run():
        noise = torchsde.BrownianInterval(0.0, T[-1].item(), (len(R0), 3), dt=H) if tuned else None
        equation, method = Tuned() if tuned else Equation(), "euler" if calculus == "ito" else "heun"
        return model.gradient(torchsde.sdeint(equation, R0.flatten(1), T, noise, method, dt=H))

    return run


def in_jax(solve, model, R0, calculus, path):
    import jax
    import jax.numpy as jnp

    def network(layers, R):
        x = R.reshape(-1, 9)
        for weight, bias in zip(layers[:-2:2], layers[1:-2:2], strict=True):
            x = jnp.tanh(x @ weight + bias)
        return x @ layers[-2] + layers[-1]

    def loss(weights, R0, noise):
        fields = partial(network, weights[:6]), lambda R: jax.nn.sigmoid(network(weights[6:], R))
        return jnp.square(solve(*fields, R0, calculus, noise) - 0.5).mean()

    gradient = jax.jit(jax.grad(loss))
    weights = [jnp.asarray(x.detach().numpy().T) for x in model.parameters()]
    data = jnp.asarray(R0.numpy()), jnp.asarray(path(T[:-1], T[1:]).numpy())
    return lambda: [np.asarray(x).T for x in gradient(weights, *data)]


def scan(checkpoint, drift, diffusion, R0, calculus, noise):
    """liegrad's steps, on jaxlie's quaternions."""
    import jax
    from jaxlie import SO3

    def step(g, dw):
        u = H * drift(g[1]) + diffusion(g[1]) * dw
        if calculus != "ito":
            end = (g[0] @ SO3.exp(u)).as_matrix()
            u = (u + H * drift(end) + diffusion(end) * dw) / 2
        moved = g[0] @ SO3.exp(u)
        return (moved, R := moved.as_matrix()), R

    body = jax.checkpoint(step, prevent_cse=False) if checkpoint else step
    return jax.numpy.concatenate([R0[None], jax.lax.scan(body, (SO3.from_matrix(R0), R0), noise)[1]])


def by_diffrax(drift, diffusion, R0, calculus, noise):
    """On the nine entries. The tree's tolerance is half a step, which is the coarsest that it allows."""
    import diffrax
    import jax
    import jax.numpy as jnp
    import lineax

    def f(t, R, args):
        rate, b = jnp.cross(R, drift(R)[:, None]), diffusion(R) ** 2
        return rate + R * (b - b.sum(-1, keepdims=True))[:, None] / 2 if calculus == "ito" else rate

    def g(t, R, args):
        return lineax.FunctionLinearOperator(lambda dw: jnp.cross(R, (diffusion(R) * dw)[:, None]), shape)

    shape = jax.ShapeDtypeStruct(noise.shape[1:], noise.dtype)
    tree = diffrax.VirtualBrownianTree(0.0, STEPS * H, H / 2, shape, jax.random.key(0))
    terms = diffrax.MultiTerm(diffrax.ODETerm(f), diffrax.ControlTerm(g, tree))
    options = {"saveat": diffrax.SaveAt(t0=True, steps=True), "max_steps": STEPS}
    options |= {"stepsize_controller": diffrax.StepTo(T.numpy()), "adjoint": diffrax.RecursiveCheckpointAdjoint(STEPS)}
    solver = diffrax.Euler() if calculus == "ito" else diffrax.Heun()
    return diffrax.diffeqsolve(terms, solver, 0, 1, None, R0, **options).ys


SOLVERS = {
    "liegrad": by_liegrad,
    "liegrad-jit": partial(by_liegrad, wrap=jit),
    "torchsde": partial(by_torchsde, False),
    "torchsde-tuned": partial(by_torchsde, True),
    "scan": partial(in_jax, partial(scan, False)),
    "scan-checkpoint": partial(in_jax, partial(scan, True)),
    "diffrax": partial(in_jax, by_diffrax),
}


def best_time(run, seconds=0.3):
    times = []
    while len(times) < 4 or sum(times[2:]) < seconds:
        start = perf_counter()
        run()
        times.append(perf_counter() - start)
    return min(times)


def main(names):
    if hasattr(os, "sched_setaffinity"):  # JAX sizes its pool of threads by this
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    torch.set_num_threads(2)
    for calculus, batch in product(("stratonovich", "ito"), (64, 1024)):
        torch.manual_seed(0)
        problem = Model(), SO3().random(batch), calculus, BrownianPath(0, STEPS * H, (batch, 3), 0)
        for name in names:
            seconds = best_time(run := SOLVERS[name](*problem))
            print(f"{calculus:12} batch {batch:4} {name:15} {1e3 * seconds:8.2f} ms", flush=True)
            for ours, theirs in zip(by_liegrad(*problem)(), run(), strict=True) if name.startswith("scan") else ():
                np.testing.assert_allclose(theirs, ours, atol=1e-3 * ours.abs().max().item())


if __name__ == "__main__":
    main(sys.argv[1:] or SOLVERS)
