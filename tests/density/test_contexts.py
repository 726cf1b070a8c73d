"""Contexts that are tokens or dicts, against the same numbers as vectors; and what a field's state_dict holds."""

import pytest
import torch

from liegrad import SO3, SolverStats, Sphere
from liegrad.density import (
    EnsembleField,
    Flow,
    FlowField,
    SymmetricField,
    flow_matching_loss,
    importance_sample,
    reverse_kl_loss,
)
from tests.density.flows import F64, random_field
from tests.groups.zoo import assert_close

QUICK = {"step_size": 0.5, "method": "euler", "backend": "eager"}


def attending(t, R, tokens):
    return (torch.softmax(R[..., :1, :] @ tokens.mT, -1) @ tokens)[..., 0, :]


def from_vector(t, R, vector):
    return attending(t, R, vector.unflatten(-1, (-1, 3)))


def from_dict(t, R, given):
    assert given["nothing"] is None and given["more"]["label"].dtype == torch.long
    return attending(t, R, given["tokens"]) * given["more"]["label"].unsqueeze(-1)


def as_dict(tokens):
    return {"tokens": tokens, "more": {"label": torch.ones(tokens.shape[:-2], dtype=torch.long)}, "nothing": None}


def everything(flow, context, tokens):
    """The results of each use of a context, and their gradient."""
    torch.manual_seed(0)

    def energy(R, given):
        return flow.field(0, R, given).sum(-1)

    x, log_q = flow.sample(2, context)
    wide = flow.distribution(context).expand((3, 4))
    results = [x, log_q, flow.log_prob(x, context), flow.transport(x, context, inverse=True), wide.rsample()]
    results += [wide.log_prob(x[0]), flow_matching_loss(flow, x.detach(), context)]
    results += [reverse_kl_loss(flow, energy, 2, context, path_gradient=path) for path in (False, True)]
    gradient = torch.autograd.grad(sum(result.sum() for result in results), tokens)[0]
    with torch.inference_mode():
        return [*results, gradient, importance_sample(flow, energy, 2, context).log_weights]


@pytest.mark.parametrize("wrap", [lambda field: field, lambda field: SymmetricField(field, SO3(), "C2")])
def test_tokens_and_dicts_give_what_the_same_numbers_give_as_vectors(wrap):
    tokens = torch.randn(4, 4, 3, **F64, requires_grad=True)  # as many tokens as rows, so shapes alone cannot tell
    expected = everything(Flow(wrap(from_vector), SO3(), **QUICK).double(), tokens.flatten(1), tokens)
    assert expected[1].shape == (2, 4)
    for field, context, dims in ((attending, tokens, 2), (from_dict, as_dict(tokens), None)):
        found = everything(Flow(wrap(field), SO3(), context_dims=dims, **QUICK).double(), context, tokens)
        torch.testing.assert_close(found, expected)


def test_a_dict_reaches_the_kernel_with_its_present_values():
    x, stats = SO3().random(4, **F64), SolverStats()
    flow = Flow(from_dict, SO3(), **QUICK | {"backend": "fused"}, stats=stats)
    for tokens in torch.randn(3, 4, 2, 3, **F64):
        tokens = tokens.clone().requires_grad_()
        fused, plain = (
            flow.log_prob(x, as_dict(tokens)),
            Flow(from_vector, SO3(), **QUICK).log_prob(x, tokens.flatten(1)),
        )
        assert_close(
            [fused, *torch.autograd.grad(fused.sum(), tokens)], [plain, *torch.autograd.grad(plain.sum(), tokens)]
        )
    assert stats.backend == "fused"


def test_undeclared_axes_are_told_from_the_points_where_they_can_be():
    x, tokens = SO3().random(5, 4, **F64), torch.randn(5, 4, 7, 3, **F64)
    expected = Flow(from_vector, SO3(), **QUICK).log_prob(x, tokens.flatten(2))
    with pytest.warns(UserWarning, match="context_dims=2"):
        assert_close(Flow(attending, SO3(), **QUICK).log_prob(x, tokens), expected)
    assert_close(Flow(from_dict, SO3(), **QUICK).log_prob(x, as_dict(tokens)), expected)
    shared = Flow(from_dict, SO3(), context_dims={"tokens": 2, "more": 0}, **QUICK)
    assert_close(shared.log_prob(x, as_dict(tokens[0, 0]))[0, 0], expected[0, 0])


@pytest.mark.parametrize(
    ("dims", "context", "message"),
    [
        (-1, None, "number of axes"),
        (3, torch.ones(2, 3), "tensor of shape"),
        ({"token": 2}, {"tokens": torch.ones(2, 3)}, "'token'"),
        (None, {"a": torch.ones(2, 3), "b": torch.ones(3, 3)}, "broadcast"),
        (None, {"a": [torch.ones(2, 3)]}, "a key"),
        (None, [1.0], "dict of tensors"),
    ],
)
def test_a_mistaken_context_is_named(dims, context, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Flow(attending, SO3(), context_dims=dims).sample(2, context)


def test_a_state_dict_carries_the_scaling_of_the_context():
    one, other = (EnsembleField(SO3(), 2, width=4, context=2, context_mean=mean) for mean in ([5.0, 1.0], 0.0))
    torch.nn.init.normal_(one.members[1].last.weight)
    other.load_state_dict(one.state_dict())
    arguments = 0.5, SO3().random(4), torch.randn(4, 2)
    assert torch.equal(one(*arguments), other(*arguments))


def test_a_released_state_dict_keeps_the_constructors_settings():
    one, other = (random_field(SO3(), context=1, context_mean=3.0, closing=2.0, symmetry="C2") for _ in range(2))
    other.load_state_dict({key: value for key, value in one.state_dict().items() if not key.startswith("_")})
    arguments = 0.5, SO3().random(4, **F64), torch.randn(4, 1, **F64)
    assert torch.equal(one(*arguments), other(*arguments))


@pytest.mark.parametrize("change", [{"closing": 0.0}, {"symmetry": None}, {"symmetry": "C4"}, {"frame": "world"}])
def test_a_strict_load_refuses_a_field_that_was_built_otherwise(change):
    settings = {"width": 4, "closing": 5.0, "symmetry": "D2"}
    state = FlowField(SO3(), **settings).state_dict()
    FlowField(SO3(), **settings).load_state_dict({key: value.bfloat16() for key, value in state.items()})
    with pytest.raises(RuntimeError, match="built_with"):
        FlowField(SO3(), **settings | change).load_state_dict(state)
    assert len(FlowField(SO3(), **settings | change).load_state_dict(state, strict=False).unexpected_keys) == 1
    with pytest.raises(RuntimeError, match="built_with_symmetry"):
        SymmetricField(attending, Sphere(), "T").load_state_dict(SymmetricField(attending, Sphere(), "D6").state_dict())
