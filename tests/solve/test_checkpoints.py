"""Bounded memory gives the same gradient."""

import pytest
import torch

from liegrad import SO3, MLPField, Product, Rn, odeint
from liegrad.solve.checkpoints import Checkpoints
from tests.groups.zoo import assert_close
from tests.solve.reference import F64, grads, start

BODY = Product(SO3(), Rn(3))


@pytest.mark.parametrize("backend", ["eager", "fused"])
@pytest.mark.parametrize("checkpoints", [1, 3, 10, 1000])
@pytest.mark.parametrize("times", [[0, 1.0], [0, 0.03, 0.06, 0.7, 0.73, 1.0]], ids=["ends", "mixed"])
def test_same_gradient(backend, checkpoints, times):
    field, g0 = MLPField(BODY, (8,), inputs=1).double(), start(BODY, 2)
    u = torch.randn(len(times) - 1, 2, 1, **F64, requires_grad=True)
    options, inputs = (
        {"method": "heun", "step_size": 0.03, "controls": u, "backend": backend},
        [*g0, u, *field.parameters()],
    )
    expected = grads(BODY, odeint(field, g0, times, BODY, **options), inputs)
    gs = odeint(field, g0, times, BODY, checkpoints=checkpoints, **options)
    for _ in range(2):
        assert_close(grads(BODY, gs, inputs, retain_graph=True), expected, 1e-13)


def test_outputs_may_be_changed_in_place():
    field, g0, t = MLPField(Rn(2), (8,)).double(), start(Rn(2)), torch.linspace(0, 1, 9)
    found = [grads(Rn(2), odeint(field, g0, t, Rn(2), checkpoints=k).mul_(2), [g0]) for k in (None, 2)]
    assert_close(*found)


class Counter:
    """Sweeps that take no steps, and count the states that exist."""

    def __init__(self):
        self.alive = self.most = self.steps = 0
        self.reversed = []

    def state(self, count=1):
        engine = self

        class Stored(dict):
            def __del__(self):
                engine.alive -= count

        self.alive += count
        return Stored(g=())

    def advance(self, state, start, stop, record):
        self.steps += stop - start
        stored = self.state(stop - start - 1 if record else 1)  # a tape starts with a state that is already stored
        self.most = max(self.most, self.alive)
        return ({"g": ()}, (start, stop, stored)) if record else (stored, None)

    def retreat(self, tape, carry):
        start, stop, _ = tape
        self.reversed += range(stop - 1, start - 1, -1)


@pytest.mark.parametrize(("steps", "limit", "passes"), [(10_000, 100, 2.6), (1000, 100, 2), (300, 3, 10), (20, 1, 11)])
def test_no_more_than_k_states_are_kept(steps, limit, passes):
    engine, trail = Counter(), Checkpoints(steps, {"g": ()}, limit)
    trail.advance(engine)
    trail.retreat(engine, {})
    assert engine.reversed == list(reversed(range(steps)))
    assert engine.most <= limit and engine.steps <= passes * steps
