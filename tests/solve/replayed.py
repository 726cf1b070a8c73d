"""An independent solver that takes the steps of a given solve again, one sample at a time, for backprop to go through.

It knows only the tableaux, and finds implicit stages and event times by Newton's method with autograd's Jacobians.
"""

import numpy as np
import torch

from liegrad.solve.options import scheme_of
from liegrad.solve.steppers import implicit
from tests.solve.reference import is_flat, move

BERNOULLI = [1, 1 / 2, 1 / 12, 0]


def steps_of(solution, sample):
    """The segment, the share of the segment's rest, and whether it closes that, for each accepted step of a sample."""
    positions = solution._dense[2].detach()[: solution.steps[sample], sample].tolist()
    return [(int(k), 1.0 if closes else ds / (1 - s - low), s + low) for k, s, low, ds, closes in positions]


def rate(group, u, xi, order):
    rates = []
    for factor, a, x in zip(group.factors, group.split(group.hat(u)), group.split(group.hat(xi)), strict=True):
        total = x
        for c in () if is_flat(factor) else BERNOULLI[1 : order - 1]:
            x = a @ x - x @ a
            total = total + c * x
        rates.append(total)
    return group.vee(group.join(rates))


def newton(residual, x):
    """Converged without a graph, and then one more step with it, which gives the root its exact derivative."""
    for i in range(30):
        jacobian = torch.autograd.functional.jacobian(residual, x := x.detach()).reshape(x.numel(), x.numel())
        change = torch.linalg.solve(jacobian, residual(x).flatten()).reshape(x.shape)
        x = x - change
        if i and change.abs().max() < 1e-14:
            return x
    raise AssertionError("no root")


def tableau(method):
    """The matrix, the weights of the interpolant, and the order."""
    if method == "stiff":
        weights = np.c_[np.zeros(3), implicit._CURVE] @ implicit.MATRIX
        return implicit.MATRIX.tolist(), weights.tolist(), 4
    scheme = scheme_of(method).interpolating()
    return scheme.tableau.matrix.tolist(), scheme.weights, scheme.order


def one_step(field, group, method, t, h, g):
    """The interpolant of a step, as a function of θ."""
    (a, weights, order), ks = tableau(method), []
    zero = torch.zeros(group.dim, dtype=torch.float64)
    for i, row in enumerate(a):

        def k(u, c=sum(row)):  # noqa: B008
            return rate(group, u, h * field(t + c * h, move(group, g, u, "exp")), order)

        base = sum((w * x for w, x in zip(row, ks, strict=False)), zero)
        if row[i]:
            ks.append((newton(lambda u, z=base, w=row[i]: u - z - w * k(u), zero) - base) / row[i])
        else:
            ks.append(k(base))

    def at(theta):
        shift = sum(theta ** (p + 1) * w * x for p, row in enumerate(weights) for w, x in zip(row, ks, strict=True))
        return move(group, g, shift, "exp")

    return at


def stacked(group, states, axis=0):
    return group.join([torch.stack(part, axis) for part in zip(*map(group.split, states), strict=True)])


def replay(field, group, method, g, t, ends, steps, event=None, event_times=()):
    """One sample's outputs, and the times of its events. `field(segment, t, g)`, and t rises."""
    outputs, times, now, current, pending = [g], [], ends[0], 0, [x for x in event_times if x == x]
    for segment, share, _ in steps:
        now, current = now if segment == current else ends[segment], segment
        h = share * (ends[segment + 1] - now)
        at, reach = one_step(lambda *x, k=segment: field(k, *x), group, method, now, h, g), 1.0
        fires = bool(pending) and pending[0] <= now + h + 1e-12
        if fires:
            guess = ((pending.pop(0) - now) / h).detach()
            reach = newton(lambda x: event.condition(now + x * h, at(x)), guess)  # noqa: B023
        while len(outputs) < len(t) and t[len(outputs)] <= now + reach * h + 1e-13:
            outputs.append(at((t[len(outputs)] - now) / h))
        g, now = at(reach), now + reach * h
        if fires:
            times.append(now)
            g = g if event.reset is None else event.reset(now, g)
    return stacked(group, outputs + [g] * (len(t) - len(outputs))), times
