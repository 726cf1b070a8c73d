import copy
import functools
import pickle

import pytest
import torch
from torch import nn

from liegrad import odeint
from liegrad.fields import MLPField
from liegrad.groups import SE, SE3, SO, SO3, SU, Power, Product, Rn
from liegrad.solve.form import FusedForm, form_of

GROUPS = [SO3(), SE3(), Rn(2), SO(4), SE(2), SU(3), Power(SE3(), 2), Product(SU(2), Product(Rn(1), SO3()))]


@pytest.mark.parametrize("batch", [(), (0,), (2, 3)])
@pytest.mark.parametrize("group", GROUPS, ids=repr)
def test_any_group_and_batch(group, batch):
    field, g, u = MLPField(group, (5,), inputs=2), group.random(*batch), torch.randn(*batch, 2)
    xi = field(0.0, g, u)
    assert xi.shape == (*batch, group.dim) and xi.dtype == torch.float32
    torch.testing.assert_close(field.fused_form(group)(0.0, g, u), xi)


def test_a_complex_state_shows_its_imaginary_parts():
    field, g = MLPField(SU(2)), SU(2).random(4)
    assert not torch.allclose(field(0.0, g), field(0.0, g.conj()))


def test_the_form_moves_to_other_tensors():
    form = FusedForm(Rn(2), linear=torch.eye(2), bias=torch.ones(2))
    doubled = form.with_tensors([2 * tensor for tensor in form.tensors()])
    assert doubled(0.0, torch.tensor([1.0, 2.0])).tolist() == [4.0, 6.0]


def test_copies_still_run_fused():
    field, g, t = MLPField(SO3()), SO3().random(2), torch.linspace(0, 1, 3)
    expected = odeint(field, g, t, group=SO3(), backend="fused")
    for twin in (copy.deepcopy(field), pickle.loads(pickle.dumps(field))):
        assert torch.equal(odeint(twin, g, t, group=SO3(), backend="fused"), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hidden": 64}, "hidden"),
        ({"hidden": (8, 0)}, "hidden"),
        ({"activation": "relu"}, "tanh, silu"),
        ({"inputs": -1}, "inputs"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(ValueError, match=message):
        MLPField(SO3(), **options)


def test_controls_of_the_wrong_width():
    with pytest.raises(ValueError, match="inputs=2 but got no controls"):
        MLPField(SO3(), inputs=2)(0.0, SO3().identity())


class Doubled(MLPField):
    def forward(self, t, g):
        return 2 * super().forward(t, g)


class Narrow(MLPField):
    def __init__(self):
        super().__init__(SO3(), (3,))


CHANGES = {
    "subclass": lambda field: setattr(field, "__class__", Doubled),
    "instance forward": lambda field: setattr(field, "forward", lambda t, g: 2 * field.network(g.flatten(-2))),
    "hook": lambda field: field.register_forward_hook(lambda module, args, result: 2 * result),
    "layer hook": lambda field: field.network[2].register_forward_pre_hook(lambda module, args: 2 * args[0]),
    "other activation": lambda field: field.network.__setitem__(1, nn.Softplus()),
    "mixed activations": lambda field: field.network.__setitem__(1, nn.SiLU()),
    "extra layer": lambda field: field.network.append(nn.Tanh()),
    "no bias": lambda field: field.network.__setitem__(2, nn.Linear(4, 4, bias=False)),
    "parametrised": lambda field: nn.utils.parametrizations.weight_norm(field.network[0]),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_field_is_never_run_as_the_original(change):
    field, g, t = MLPField(SO3(), (4, 4)), SO3().random(2), torch.linspace(0, 1, 3)
    CHANGES[change](field)
    assert isinstance(form_of(field, SO3()), str)
    assert torch.equal(odeint(field, g, t, group=SO3()), odeint(field, g, t, group=SO3(), backend="eager"))


def test_what_has_a_form():
    assert isinstance(form_of(Narrow(), SO3()), FusedForm)
    assert "built for SO3()" in form_of(MLPField(SO3()), SE3())
    assert isinstance(form_of(MLPField(SU(2)), SU(2)), FusedForm)
    assert "fused_form" in form_of(lambda t, g: g, Rn(1))
    with torch.autocast("cpu"):
        assert "autocast" in form_of(Narrow(), SO3())
    with nn.modules.module.register_module_forward_hook(lambda *args: None):
        assert "hooks" in form_of(Narrow(), SO3())


@pytest.mark.parametrize(
    ("owner", "name"),
    [(MLPField, "forward"), (nn.Linear, "forward"), (nn.Tanh, "forward"), (nn.functional, "linear"), (torch, "tanh")],
)
def test_a_patched_class_or_function_cancels_the_form(owner, name, monkeypatch):
    field, g, t = MLPField(SO3(), (4,)), SO3().random(2), torch.linspace(0, 1, 3)
    before, original = odeint(field, g, t, SO3()), getattr(owner, name)
    monkeypatch.setattr(owner, name, functools.wraps(original)(lambda *args: 2 * original(*args)))
    after = odeint(field, g, t, SO3())
    assert not torch.allclose(after, before)
    torch.testing.assert_close(after, odeint(field, g, t, SO3(), adjoint="autograd"))
