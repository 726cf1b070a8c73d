from functools import partial

import pytest
import torch

from liegrad.data.windows import Windows
from liegrad.fields import LatentBodyField
from liegrad.models import LatentModel
from liegrad.training.tasks.dynamics.loss import GeodesicLoss
from liegrad.training.tasks.dynamics.module import RolloutModule
from tests.training.test_windows import numbered


def model(positions=True, **options):
    return LatentModel(partial(LatentBodyField, hidden=(8,), **options), positions, {"backend": "fused"})


def test_weight_decay_shrinks_the_networks_and_spares_the_linear_term():
    module = RolloutModule(model(), GeodesicLoss(), partial(torch.optim.AdamW, lr=0.1, weight_decay=2))
    for parameter in module.parameters():
        torch.nn.init.ones_(parameter)
        parameter.grad = torch.zeros_like(parameter)
    module.configure_optimizers().step()
    for name, parameter in module.model.named_parameters():
        torch.testing.assert_close(parameter.data, torch.full_like(parameter, 1 if name == "field.linear" else 0.8))


def test_an_optimizer_without_decay_gets_one_group():
    assert len(RolloutModule(model(), GeodesicLoss(), torch.optim.LBFGS).configure_optimizers().param_groups) == 1


@pytest.mark.parametrize(("positions", "latent", "horizon"), [(True, 4, 3), (True, 0, 1), (False, 4, 1)])
def test_a_rollout_starts_with_the_first_state_and_hides_the_rest(positions, latent, horizon):
    windows = Windows([numbered(0, 6)], horizon)
    batch, fitted = windows.gather(torch.arange(3)), model(positions, latent=latent, inputs=1, input_changes=True)
    fitted.normalize(windows)
    parts = fitted(batch.first, batch.t, batch.inputs).parts()
    assert len(parts) == (4 if positions else 2)
    for name, part in parts.items():
        assert part.shape == getattr(batch.states, name).shape
        torch.testing.assert_close(part[0], getattr(batch.first, name))
