"""Fields drawn from ways of holding a tensor, of changing it after the forward, and of differentiating.

Each result equals plain backprop through a loop, taken on a twin of the field that nothing changes. Weights start at
zero in half of the draws, where a wrong input leaves every value as it was.
"""

import collections
import functools
import itertools
import random
import types

import numpy as np
import pytest
import torch
from torch import func, nn
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

from liegrad import SO3, SolverStats, odeint
from liegrad.solve.backends.cache import lowering_at_once
from tests.groups.zoo import assert_close
from tests.solve.reference import F64, loop, score

G, T = SO3(), torch.tensor([0, 0.3, 0.7], **F64)


# Each way of holding gives a function that reads the tensor, and one that puts another in its place.


def in_a_cell(x):
    def put(other):
        nonlocal x
        x = other

    return lambda: x, put


def in_a_global(x):
    scope = {"__name__": "script", "x": x}
    return eval("lambda: x", scope), functools.partial(scope.__setitem__, "x")


def in_an_attribute(make):
    def hold(x):
        box = make()
        box.x = x
        return lambda: box.x, functools.partial(setattr, box, "x")

    return hold


def at_the_end(make):
    def hold(x):
        items = make([x])
        return lambda: items[-1], items.append

    return hold


def in_a_dict(x):
    box = {"inner": {0: (x,)}}
    return lambda: box["inner"][0][0], lambda other: box.update(inner={0: (other,)})


def in_a_default(x):
    def read(x=x):
        return x

    return read, lambda other: setattr(read, "__defaults__", (other,))


def in_a_cache(x):
    box = [x]
    read = functools.lru_cache(lambda: box[0])
    return read, lambda other: (box.insert(0, other), read.cache_clear())


def behind_an_iterator(x):
    box = [itertools.repeat(x)]
    return lambda: next(box[0]), lambda other: box.insert(0, itertools.repeat(other))


def behind_a_method(x):
    box = [x.clone]
    return lambda: box[0](), lambda other: box.insert(0, other.clone)


HOLDERS = {
    "cell": in_a_cell,
    "global": in_a_global,
    "object": in_an_attribute(types.SimpleNamespace),
    "module": in_an_attribute(nn.Module),
    "class": in_an_attribute(lambda: type("Settings", (), {})),
    "slots": in_an_attribute(lambda: type("Slotted", (), {"__slots__": ("x",)})()),
    "tensor": in_an_attribute(lambda: nn.Parameter(torch.ones(()))),
    "list": at_the_end(list),
    "deque": at_the_end(collections.deque),
    "dict": in_a_dict,
    "default": in_a_default,
    "cache": in_a_cache,
    "iterator": behind_an_iterator,
    "method": behind_a_method,
}


def refill(x, put):
    with torch.no_grad():
        x.add_(5)


CHANGES = {
    "none": lambda x, put: None,
    "rebound": lambda x, put: put(x.detach() + 5),
    "refilled": refill,
    "through data": lambda x, put: x.data.add_(5),
    "through NumPy": lambda x, put: np.add(x.detach().numpy(), 5, out=x.detach().numpy()),
    "new data": lambda x, put: setattr(func.debug_unwrap(x), "data", x.data + 5),
}


class Doubled(torch.autograd.Function):
    """The identity, with twice the derivative."""

    generate_vmap_rule = True
    forward = staticmethod(lambda x: x.clone())
    setup_context = staticmethod(lambda ctx, inputs, output: None)
    backward = staticmethod(lambda ctx, grad: 2 * grad)
    jvp = staticmethod(lambda ctx, direction: 2 * direction)


def counting():
    calls = itertools.count(1)
    return lambda t, x: x + 1 / next(calls)


def filling(t, x):
    out = torch.zeros(x.shape, **F64) + x.detach() * 0
    out[..., :2] = x[..., 1:]
    return out


def averaging():
    level = torch.ones(3, **F64)
    return lambda t, x: x * level.mul_(0.9).clone()


BEHAVIOURS = {
    "plain": lambda: lambda t, x: x.tanh(),
    "in place": lambda: filling,
    "detached": lambda: lambda t, x: x * x.detach().cos(),
    "counter": counting,
    "buffer": averaging,
    "dropout": lambda: lambda t, x: nn.functional.dropout(x, 0.3),
    "branch": lambda: lambda t, x: x.sin() if t > 0.4 else x,
    "custom": lambda: lambda t, x: Doubled.apply(x),
    "late custom": lambda: lambda t, x: Doubled.apply(x) if t > 0.4 else x,
}


# Each mode takes `run(*inputs) -> states` and `change()`, which it calls as early as it can.


def leaves(inputs):
    return [x.clone().requires_grad_() for x in inputs]


def backward(run, change, inputs):
    loss = score(G, run(*(inputs := leaves(inputs))))
    change()
    loss.backward()
    return loss, [torch.zeros_like(x) if x.grad is None else x.grad for x in inputs]


def twice_over(run, change, inputs):
    loss = score(G, run(*(inputs := leaves(inputs))))
    first = torch.autograd.grad(loss, inputs, retain_graph=True, materialize_grads=True)
    change()
    return first, torch.autograd.grad(loss, inputs, materialize_grads=True)


def second(run, change, inputs):
    loss = score(G, run(*(inputs := leaves(inputs))))
    change()
    first = torch.autograd.grad(loss, inputs, create_graph=True, materialize_grads=True)
    return first, torch.autograd.grad(sum(x.sin().sum() for x in first), inputs, materialize_grads=True)


def checkpointed(run, change, inputs):
    return backward(lambda *x: checkpoint(run, *x, use_reentrant=False), change, inputs)


def pulled_back(run, change, inputs):
    states, pull = func.vjp(run, *inputs)
    change()
    return states, pull(states.cos())


def dual(run, change, inputs):
    with torch.no_grad(), forward_ad.dual_level():
        return tuple(forward_ad.unpack_dual(run(*(forward_ad.make_dual(x, x.cos()) for x in inputs))))


def values_under(mode):
    def solve(run, change, inputs):
        with mode():
            return run(*inputs)

    return solve


MODES = {
    "backward": backward,
    "retained": twice_over,
    "second": second,
    "checkpointed": checkpointed,
    "vjp": pulled_back,
    "dual": dual,
    "jacfwd": lambda run, change, inputs: func.jacfwd(run, 1, randomness="same")(*inputs),
    "no_grad": values_under(torch.no_grad),
    "inference": values_under(torch.inference_mode),
}


def outcome(seed, solve, changing):
    """What the mode of this draw gives. The field holds a weight, a computed code and a constant."""
    draw = random.Random(seed)
    mode, behaviour = list(MODES)[seed % len(MODES)], list(BEHAVIOURS)[seed // len(MODES) % len(BEHAVIOURS)]
    holders, changes = ([draw.choice(list(ways)) for _ in range(3)] for ways in (HOLDERS, CHANGES))
    torch.manual_seed(seed)
    inputs = [torch.randn(2, 3, **F64), torch.randn(9, 3, **F64) * draw.choice([0, 1]), torch.randn(2, 3, **F64)]
    waiting = []

    def run(start, weight, code):
        tensors = [weight * 1, code + 1, torch.linspace(1, 2, 9, **F64)]
        (read_weight, read_code, read_constant), puts = zip(
            *(HOLDERS[name](x) for name, x in zip(holders, tensors, strict=True)), strict=True
        )
        act = BEHAVIOURS[behaviour]()
        waiting.extend(functools.partial(CHANGES[name], *x) for name, *x in zip(changes, tensors, puts, strict=True))

        def field(t, g):
            return act(t, g.flatten(-2) @ (read_constant()[:, None] * read_weight().sin()) * read_code())

        return solve(field, G.exp(start), T, G, method="heun")

    def change():
        for alter in waiting if changing else ():
            alter()

    return (mode, behaviour, holders), lambda: MODES[mode](run, change, inputs)


@pytest.mark.parametrize("backend", ["eager", "auto"])
@pytest.mark.parametrize("seed", range(2 * len(MODES) * len(BEHAVIOURS)))
def test_a_drawn_field_has_the_derivatives_of_backprop(seed, backend):
    stats, expected = SolverStats(), outcome(seed, loop, False)[1]()
    options = {"backend": backend, "checkpoints": random.Random(-seed).choice([None, 1]), "stats": stats}
    (mode, behaviour, holders), find = outcome(seed, functools.partial(odeint, **options), True)
    with lowering_at_once():
        if (mode, behaviour) == ("second", "late custom"):
            with pytest.raises(RuntimeError, match="first derivatives alone"):
                find()
        else:
            assert_close(find(), expected, 1e-10)
    pure = behaviour in ("plain", "in place", "detached") and "iterator" not in holders
    fused = backend == "auto" and pure and mode not in ("vjp", "dual", "jacfwd")
    assert stats.backend == ("fused" if fused else "eager"), stats.reason
