"""Unusual tensors as inputs and cotangents: each result is that of plain tensors, or one of the library's errors."""

import random

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from liegrad import SO3, SU, MLPField, Product, Rn, hamiltonian_flow, odeint
from liegrad.fused.assembler import Assembler
from liegrad.fused.errors import StorageError
from liegrad.fused.gate import ZEROS, Tape, array_of
from liegrad.fused.machine import Machine
from liegrad.fused.memory import Memory
from liegrad.fused.schedule import Schedule
from liegrad.lowering.routine import lower

DOUBLE = torch.float64


class Tagged(torch.Tensor):
    """A subclass that changes no operation."""


class Doubled(torch.Tensor):
    """Stands for twice the numbers that its storage holds."""

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise NotImplementedError


def negated_by_flag(x):
    return torch._neg_view(-x)


def with_gaps(x):
    return torch.stack([x, x * torch.nan], -1)[..., 0]


def axes_reversed(x):
    order = tuple(reversed(range(x.dim())))
    return x.permute(order).contiguous().permute(order)


def inside_storage(x):
    return torch.cat([x.new_full((3,), torch.nan), x.flatten()])[3:].view(x.shape)


def conjugated_by_flag(x):
    return x.conj().resolve_conj().conj()


def escaped_from_grad(x):
    kept = []
    torch.func.grad(lambda y: kept.append(y) or y.abs().sum())(x)
    return kept[0]


def escaped_from_vmap(x):
    kept = []
    torch.vmap(lambda y: kept.append(y) or y)(x[None])
    return kept[0]


def resized(x, nbytes):
    x = x.clone()
    x.untyped_storage().resize_(nbytes)
    return x


SAME_NUMBERS = [torch.clone, negated_by_flag, with_gaps, axes_reversed, inside_storage, conjugated_by_flag]


def changed_numbers(x):
    """Pairs of an unusual tensor like x and the plain one that it stands for."""
    yield torch._efficientzerotensor(x.shape, dtype=x.dtype), torch.zeros_like(x)
    for repeated in (x[:1], x[..., :1], x.flatten()[0], x.as_strided(x.shape, [1] * x.dim())):
        yield repeated.expand_as(x), repeated.expand_as(x).contiguous()


def unusual(x, rng):
    return rng.choice([*changed_numbers(x), *((form(x), x) for form in SAME_NUMBERS)])


def without_numbers(x):
    yield x.to("meta")
    yield FakeTensorMode().from_tensor(x)
    yield torch.Tensor._make_subclass(Doubled, x)
    yield torch.Tensor._make_wrapper_subclass(Doubled, x.shape, dtype=x.dtype)
    yield torch.nested.nested_tensor([*x], layout=torch.jagged)
    yield escaped_from_vmap(x)
    yield from (resized(x, 0), resized(x, x.nbytes - 1), resized(axes_reversed(x), 8), x[:0])


# The gate itself


@pytest.fixture(scope="module")
def scaling():
    """Runs y[line] = w · x[line] on five samples of three entries, and tapes x."""
    w = torch.ones(3, dtype=DOUBLE)
    lowering, routine = lower(
        lambda lowering: lowering.routine(lambda tensors, x: ({"y": tensors[0] * x}, []), x=torch.ones(5, 3).double()),
        [w],
        (5,),
        DOUBLE,
    )
    code = Assembler(machine := Machine.of(8, 5), lowering)
    with code.each_line():
        code.load("x", 3, "x", 1)
        code.call(routine)
        with code.when(2):
            code.store("y", "y", 2)
            code.save({"x": 3}, "tape", 2)
    program = code.finish()

    def run(x=None, w=w, lines=(0, 0), **arrays):
        y = torch.zeros(5, 3, dtype=DOUBLE)
        given = {"x": array_of(y.clone() if x is None else x, 5), "y": array_of(y, 5), "tape": Tape(machine, 5, 1, 3)}
        program.run(Memory(lowering, [w], 5), Schedule.of(*lines), given | arrays)
        return y

    return run


def test_any_tensor_with_numbers_is_read_as_those_numbers(scaling):
    x, w = torch.randn(5, 3, dtype=DOUBLE), torch.randn(3, dtype=DOUBLE)
    forms = [*SAME_NUMBERS, escaped_from_grad, torch.Tensor.to_sparse, lambda y: y.as_subclass(Tagged)]
    forms += [torch.nn.Parameter, torch.Tensor.float, torch.Tensor.bfloat16, torch.Tensor.long, torch.Tensor.bool]
    for form in forms:
        plain = [form(y).double() if form(y).dtype != DOUBLE else y for y in (x, w)]
        assert torch.equal(scaling(form(x), form(w)), plain[0] * plain[1]), form
    for (odd_x, plain_x), (odd_w, plain_w) in zip(changed_numbers(x), changed_numbers(w), strict=True):
        assert torch.equal(scaling(odd_x, odd_w), plain_x * plain_w)
    assert not scaling(torch._efficientzerotensor((6, 3), dtype=DOUBLE)[1:]).any()


def test_a_tensor_without_its_numbers_is_an_error(scaling):
    for x in without_numbers(torch.randn(5, 3, dtype=DOUBLE)):
        for arguments in ({"x": x}, {"y": array_of(x, 5)}):
            with pytest.raises(StorageError):
                scaling(**arguments)
    for w in without_numbers(torch.randn(3, 1, dtype=DOUBLE)):
        with pytest.raises(StorageError):
            scaling(w=w)


def test_only_plain_memory_is_written(scaling):
    y = torch.zeros(5, 3, dtype=DOUBLE)
    odd = [y[:1].expand(5, 3), y.as_strided((5, 3), (1, 1)), negated_by_flag(y), y.float(), y[:4], y.to_sparse()]
    odd.append(torch._efficientzerotensor(y.shape, dtype=DOUBLE))
    for array in (*(array_of(x, 5) for x in odd), array_of(y[:1], 1), ZEROS):
        with pytest.raises(StorageError):
            scaling(torch.ones_like(y), y=array)
    assert not y.any()


def test_a_schedule_cannot_reach_outside_an_array(scaling):
    machine, twice = Machine.of(8, 5), array_of(torch.zeros(2, 5, 3, dtype=DOUBLE), 5, 2)
    cases = [{"lines": (1, 0)}, {"lines": (0, 1)}, {"lines": (0, 1), "y": twice}, {"lines": (0,)}]
    cases += [{"tape": x} for x in (Tape(machine, 5, 1, 2), Tape(machine, 4, 1, 3), Tape(Machine.of(8, 1), 5, 1, 3))]
    for case in (*cases, {"tape": ZEROS}, {"tape": twice}):
        with pytest.raises(StorageError):
            scaling(**case)
    with pytest.raises(IndexError):
        scaling(lines=(-1, 0))
    assert not scaling(torch.ones(5, 3), lines=(0, -1), y=ZEROS, tape=ZEROS).any()  # what no line reaches is not needed


# Whole solves


def by_odeint(backend, rotation, unitary, t, controls, weight, context):
    def field(t, g, u):
        x = torch.cat([g[0].flatten(-2), g[1].imag.flatten(-2), u], -1)
        return torch.tanh(x @ weight + context * t)

    group = Product(SO3(), SU(2))
    return odeint(field, (rotation, unitary), t, group, method="heun", controls=controls, backend=backend)


def by_flow(backend, rotation, mu, t, controls, weight, context):
    def h(g, mu, u):
        return (mu * mu).sum(-1) / 2 + (torch.tanh(g.flatten(-2) @ weight) * context).sum(-1) + (u * mu).sum(-1)

    return hamiltonian_flow(h, rotation, mu, t, SO3(), controls=controls, backend=backend)


def inputs_of(solve):
    """The first three keep their numbers, since they have to lie on a group or be in order."""
    second = SU(2).random(5, dtype=DOUBLE) if solve is by_odeint else torch.randn(5, 3, dtype=DOUBLE)
    shapes = (3, 5, 3), (16 if solve is by_odeint else 9, 6), (5, 6)
    rest = [torch.randn(shape, dtype=DOUBLE) / 2 for shape in shapes]
    return [SO3().random(5, dtype=DOUBLE), second, torch.linspace(0, 0.1, 4, dtype=DOUBLE), *rest]


def results_of(solve, backend, inputs, cotangents):
    outputs = solve(backend, *(leaves := [x.detach().requires_grad_() for x in inputs]))
    return [*outputs, *torch.autograd.grad(outputs, leaves, cotangents, materialize_grads=True)]


@pytest.mark.parametrize("solve", [by_odeint, by_flow])
def test_unusual_inputs_and_cotangents_give_the_results_of_plain_ones(solve):
    for seed in range(8):
        rng, _ = random.Random(seed), torch.manual_seed(seed)
        inputs = inputs_of(solve)
        pairs = [(rng.choice(SAME_NUMBERS)(x), x) for x in inputs[:3]] + [unusual(x, rng) for x in inputs[3:]]
        shapes = [(4, *x.shape) for x in inputs[:2]]
        pairs += [unusual(torch.randn(shape, dtype=x.dtype), rng) for shape, x in zip(shapes, inputs, strict=False)]
        odd, plain = zip(*pairs, strict=True)
        found, expected = results_of(solve, "fused", odd[:6], odd[6:]), results_of(solve, "eager", plain[:6], plain[6:])
        torch.testing.assert_close(found, expected, rtol=1e-8, atol=1e-9, msg=lambda x, seed=seed: f"{seed}: {x}")


@pytest.mark.parametrize("solve", [by_odeint, by_flow])
def test_cotangents_of_other_kinds_are_read_or_refused(solve):
    leaves = [x.requires_grad_() for x in inputs_of(solve)]
    output = solve("fused", *leaves)[0]
    w = torch.randn_like(output).float().double()

    def gradient(cotangent):
        return torch.autograd.grad(output, leaves[-2:], cotangent, retain_graph=True)

    expected = gradient(w)
    wrapped = [escaped_from_grad(w)] if solve is by_odeint else []  # a flow refuses all wrappers of torch.func
    for cotangent in (w.float(), w.as_subclass(Tagged), w.to_sparse(), *wrapped):
        torch.testing.assert_close(gradient(cotangent), expected, rtol=0, atol=0)
    for cotangent in (resized(w, 0), resized(w, w.nbytes // 2)):
        with pytest.raises(StorageError, match="freed or resized"):
            gradient(cotangent)
    torch.testing.assert_close(gradient(w), expected, rtol=0, atol=0)


@pytest.mark.parametrize("lowered", [False, True])
def test_a_weight_whose_storage_was_freed_is_an_error(lowered):
    field = MLPField(Rn(3), (8,))
    if lowered:
        odeint(field, torch.zeros(5, 3), [0.0, 1.0], Rn(3))
    next(field.parameters()).untyped_storage().resize_(0)
    with pytest.raises(StorageError, match="freed or resized"):
        odeint(field, torch.zeros(5, 3), [0.0, 1.0], Rn(3))


def test_a_penalty_on_the_gradient_of_an_l1_loss():
    """The derivative of the sign is one of autograd's zero tensors."""
    field, g0, target = MLPField(SO3(), (8,)).double(), SO3().random(5, dtype=DOUBLE), torch.randn(3, 5, 3, 3).double()

    def penalty_gradient(**options):
        loss = torch.nn.functional.l1_loss(odeint(field, g0, [0.0, 0.5, 1.0], SO3(), **options), target)
        grads = torch.autograd.grad(loss, [*field.parameters()], create_graph=True)
        return torch.autograd.grad(sum(x.square().sum() for x in grads), [*field.parameters()])

    torch.testing.assert_close(penalty_gradient(backend="fused"), penalty_gradient(adjoint="autograd"))
