import pytest
import torch

from liegrad.data.jitter import shifted_inputs
from liegrad.data.windows import Windows
from liegrad.training.tasks.dynamics.datamodule import WindowDataModule
from tests.training.test_windows import numbered


def module(**options):
    sets = {"train": [numbered(0, 900)], "val": [numbered(1000, 20)]}
    return WindowDataModule(sets, horizon=3, batch_size=800, batches_per_epoch=2, **options)


def shifts(batch):
    return batch.inputs[..., 0] - batch.states.position[:-1, :, 0]


@pytest.mark.parametrize("shift", range(-7, 8))
def test_a_shift_never_leaves_its_trajectory(shift):
    windows = Windows([numbered(0, 5), numbered(100, 7, warmup=1)], 2)
    allowed = [0, 1, 2, 101, 102, 103, 104]
    inputs = shifted_inputs(windows, torch.arange(7), torch.full((7,), shift), 2)
    firsts = [start + shift if start + shift in allowed else start for start in allowed]
    assert inputs[..., 0].T.tolist() == [[first, first + 1] for first in firsts]


def test_training_windows_alone_are_shifted_each_by_one_amount():
    data = module(input_jitter=3.0)
    batch, plain = (next(iter(one.train_dataloader())) for one in (data, module()))
    assert torch.equal(batch.states.position, plain.states.position)
    assert (shifts(batch) == shifts(batch)[0]).all()
    assert float(shifts(batch).std()) == pytest.approx(3, abs=0.3)
    assert float(shifts(batch).mean()) == pytest.approx(0, abs=0.3)
    assert not shifts(plain).any()
    assert not shifts(next(iter(data.val_dataloader()))).any()


def test_a_resumed_run_draws_the_same_shifts():
    first, second = module(input_jitter=3.0).train_dataloader()
    resumed = module(input_jitter=3.0)
    resumed.load_state_dict({"drawn": 1})
    assert torch.equal(next(iter(resumed.train_dataloader())).inputs, second.inputs)
    assert (shifts(first) != shifts(second)).float().mean() > 0.5


def test_a_negative_jitter_is_refused():
    with pytest.raises(ValueError, match="input_jitter must be"):
        module(input_jitter=-1)
