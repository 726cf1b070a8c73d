"""The fields of fields.py in JAX. Each takes the parameters by their PyTorch names, and gives f(t, R, x, u)."""

import jax
import jax.numpy as jnp
from jax import nn


def linear(p, name, x):
    y = x @ p[f"{name}.weight"].T
    return y + p[f"{name}.bias"] if f"{name}.bias" in p else y


def perceptron(p, name, activation, layers, x):
    for k in range(layers - 1):
        x = activation(linear(p, f"{name}.{2 * k}", x))
    return linear(p, f"{name}.{2 * layers - 2}", x)


def joined(*parts):
    return jnp.concatenate([x.reshape(len(x), -1) for x in parts], -1)


def residual(p, code):
    def field(t, rotation, omega, u):
        x = linear(p, "lift", joined(rotation, omega))
        for k in range(2):
            centred = x - x.mean(-1, keepdims=True)
            normal = centred * jax.lax.rsqrt((centred**2).mean(-1, keepdims=True) + 1e-5)
            normal = normal * p[f"blocks.{k}.0.weight"] + p[f"blocks.{k}.0.bias"]
            x = x + linear(p, f"blocks.{k}.2", normal * (1 + jax.lax.erf(normal * 0.5**0.5)) / 2)
        return linear(p, "head", x)

    return field


def physics(p, code):
    inertia, drag = jnp.exp(p["log_inertia"]), nn.softplus(p["drag"])

    def field(t, rotation, omega, u):
        up = rotation[:, 2]
        torque = jnp.cross(inertia * omega, omega) + 9.81 * jnp.cross(up, p["centre"])
        torque -= drag * jnp.linalg.norm(omega, axis=-1, keepdims=True) * omega
        torque += perceptron(p, "correction", jnp.tanh, 2, joined(omega, up))
        return joined(omega, torque / inertia)

    return field


def potential(p, code):
    slope = jax.grad(lambda rotation: perceptron(p, "energy", jnp.tanh, 3, joined(rotation)).sum())
    return lambda t, rotation, omega, u: joined(omega, jnp.cross(rotation, slope(rotation)).sum(-2))


def recurrent(p, code):
    def field(t, rotation, x, u):
        omega, hidden = x[:, :3], x[:, 3:]
        seen = jnp.split(joined(rotation, omega) @ p["cell.weight_ih"].T + p["cell.bias_ih"], 3, -1)
        kept = jnp.split(hidden @ p["cell.weight_hh"].T + p["cell.bias_hh"], 3, -1)
        reset, keep = nn.sigmoid(seen[0] + kept[0]), nn.sigmoid(seen[1] + kept[1])
        return joined(omega, linear(p, "head", hidden), (1 - keep) * (jnp.tanh(seen[2] + reset * kept[2]) - hidden))

    return field


def attention(p, code):
    def field(t, rotation, omega, u):
        tokens = linear(p, "embed", jnp.concatenate([rotation, omega[:, None]], -2)) + p["position"]
        projected = tokens @ p["attention.in_proj_weight"].T + p["attention.in_proj_bias"]
        q, k, v = (x.reshape(-1, 4, 2, 8) for x in jnp.split(projected, 3, -1))
        weights = nn.softmax(jnp.einsum("bihd,bjhd->bhij", q, k) / 8**0.5)
        tokens += linear(p, "attention.out_proj", jnp.einsum("bhij,bjhd->bihd", weights, v).reshape(tokens.shape))
        return linear(p, "head", jnp.tanh(tokens.mean(-2)))

    return field


def context(p, code):
    encoded = jnp.tanh(linear(p, "encoder", code))

    def field(t, rotation, omega, u):
        clock = jnp.broadcast_to(jnp.stack([jnp.sin(3 * t), jnp.cos(3 * t)]), (len(u), 2))
        return perceptron(p, "network", nn.silu, 3, joined(rotation, omega, encoded, u, clock))

    return field


TWINS = {twin.__name__: twin for twin in (residual, physics, potential, recurrent, attention, context)}
