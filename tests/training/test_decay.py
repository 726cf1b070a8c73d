"""Weight decay spares the parameters that any nested module names."""

from functools import partial

import pytest
import torch
from lightning.pytorch import Trainer
from torch import nn

from liegrad import Rn
from liegrad.data.simulated.tumbling import tumbling_body
from liegrad.density import Flow
from liegrad.identify import Constant
from liegrad.models import FieldModel
from liegrad.training import RolloutModule, WindowDataModule
from liegrad.training.task_module import TaskModule
from tests.training.user_models import TwoSolves

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
DECAY = partial(torch.optim.SGD, lr=0.1, weight_decay=1.0)
pytestmark = pytest.mark.filterwarnings("ignore:The arguments of this")


class Mass(nn.Module):
    def __init__(self):
        super().__init__()
        self.value = nn.Parameter(torch.tensor(2.0))

    def undecayed(self):
        yield self.value


class Idle(nn.Module):
    """Its parameters have the gradient zero, so that only the decay moves them."""

    def __init__(self, group=None):
        super().__init__()
        self.parts, self.weight = nn.ModuleDict({"body": nn.ModuleList([Mass()])}), nn.Parameter(torch.tensor(2.0))

    def forward(self, t, g):
        return torch.cat([g[1], 0 * self.weight * self.parts["body"][0].value * g[1]], -1)


def idle_model():
    return FieldModel(Idle, positions=False, solver={"backend": "eager"})


def fit(model, steps, **options):
    data = WindowDataModule({"train": tumbling_body("train", count=1, samples=4)}, 2)
    trainer = Trainer(max_steps=steps, accelerator="cpu", limit_val_batches=0, **QUIET)
    trainer.fit(RolloutModule(model, optimizer=DECAY), data, **options)
    return trainer


def values(model, name):
    return [parameter.item() for key, parameter in model.named_parameters() if key.endswith(name)]


@pytest.mark.parametrize("make", [idle_model, lambda: TwoSolves(idle_model(), idle_model())])
def test_a_nested_constant_keeps_its_value_while_the_weights_decay(make):
    fit(model := make(), 2)
    assert set(values(model, "value")) == {2.0}
    assert values(model, "weight")[0] == pytest.approx(2 * 0.9**2)


def test_the_field_of_a_flow_is_asked_too():
    flow = Flow(Idle(), Rn(1))
    decayed, spared = TaskModule(flow, DECAY).configure_optimizers().param_groups
    assert (decayed["weight_decay"], spared["weight_decay"]) == (1, 0)
    assert [id(parameter) for parameter in spared["params"]] == [id(flow.field.parts["body"][0].value)]


@pytest.mark.parametrize("make", [idle_model, lambda: TwoSolves(idle_model(), idle_model())])
def test_a_run_that_began_with_other_groups_resumes_with_them(make, monkeypatch):
    with monkeypatch.context() as patch:  # as in the releases that asked only the model
        patch.delattr(Mass, "undecayed")
        if isinstance(make(), TwoSolves):
            patch.delattr(FieldModel, "undecayed")
        fit(make(), 1).save_checkpoint("old.ckpt")
    with pytest.warns(UserWarning, match="resumes that way"):
        fit(model := make(), 2, ckpt_path="old.ckpt")
    assert values(model, "value")[0] == pytest.approx(2 * 0.9**2)


def test_a_physical_constant_is_spared_wherever_it_is_nested():
    model = TwoSolves(idle_model(), nn.Sequential(nn.ModuleDict({"drag": (drag := Constant(0.3, lower=0))})))
    decayed, spared = RolloutModule(model, optimizer=DECAY).configure_optimizers().param_groups
    assert set(drag.parameters()) < set(spared["params"]) and len(decayed["params"]) == 1


def test_a_value_in_place_of_a_parameter_is_refused(monkeypatch):
    monkeypatch.setattr(Mass, "undecayed", lambda self: [self.value.exp()])
    with pytest.raises(ValueError, match=r"Mass.undecayed\(\) must return the nn.Parameter"):
        RolloutModule(idle_model(), optimizer=DECAY).configure_optimizers()
