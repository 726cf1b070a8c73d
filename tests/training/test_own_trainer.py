"""The modules under a user's own Trainer, with no Hydra and no run folder."""

import copy
import pickle
from functools import partial

import pandas as pd
import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch.optim.lr_scheduler import ReduceLROnPlateau, StepLR

import liegrad
from liegrad.cli import main
from liegrad.data.simulated.charged_bodies import charged_bodies
from liegrad.data.windows import Windows
from liegrad.fields import LatentBodyField, ManyBodyField, RigidBodyField, RigidBodyHamiltonian
from liegrad.models import FieldModel, HamiltonianModel, LatentModel, ManyBodyModel
from liegrad.training import GeodesicLoss, RolloutModule, WindowDataModule
from liegrad.training.tasks.dynamics.scores import score
from tests.training.experiment_data import flight
from tests.training.runs import metrics
from tests.training.user_models import MatrixEuler

pytestmark = pytest.mark.filterwarnings("ignore:.*LeafSpec")


@pytest.fixture
def motion():
    flight(samples=20).to_csv("log.csv", index=False)
    return liegrad.data.read("log.csv")


def windows_of(motion, sets=("train", "val", "test")):
    return WindowDataModule(dict.fromkeys(sets, motion), horizon=3, batch_size=4, batches_per_epoch=2)


def trainer(**options):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "num_sanity_val_steps": 0}
    return Trainer(**{"accelerator": "cpu", "logger": CSVLogger("logs"), "log_every_n_steps": 1, **quiet, **options})


@pytest.mark.parametrize(
    ("scheduler", "rates"),
    [
        (None, [1, 1, 1, 1, 1, 1]),
        (partial(StepLR, step_size=1, gamma=0.5), [1, 1, 1 / 2, 1 / 2, 1 / 4, 1 / 4]),
        (lambda optimizer: {"scheduler": StepLR(optimizer, 1, 0.5), "interval": "step"}, [2**-k for k in range(6)]),
        (partial(ReduceLROnPlateau, factor=0.5, patience=0, threshold=0.99), [1, 1, 1, 1, 1 / 2, 1 / 2]),
    ],
    ids=["none", "epoch", "step", "plateau"],
)
def test_the_users_logger_sees_the_users_schedule(scheduler, rates, motion):
    module = RolloutModule(FieldModel(RigidBodyField, True), None, partial(torch.optim.SGD, lr=1e-3), scheduler)
    (fitted := trainer(max_epochs=3)).fit(module, windows_of(motion))
    logged = pd.read_csv(f"{fitted.logger.log_dir}/metrics.csv")
    assert logged["train/learning_rate"].dropna().tolist() == pytest.approx([1e-3 * rate for rate in rates])
    assert logged["val/error/position"].count() == logged["val/baseline/position"].count() == 3


@pytest.mark.parametrize(
    "make",
    [
        lambda: FieldModel(partial(RigidBodyField, hidden=(4,), activation="silu"), True, {"method": "heun"}),
        lambda: LatentModel(partial(LatentBodyField, hidden=[4], latent=2), positions=True),
        lambda: HamiltonianModel(partial(RigidBodyHamiltonian, hidden=(4,)), positions=True),
        lambda: ManyBodyModel(ManyBodyField(hidden=(4,)), solver={"method": "euler"}),
    ],
    ids=["field", "latent", "hamiltonian", "many bodies"],
)
def test_a_checkpoint_loads_alone_with_the_same_scores(make, motion):
    model = make()
    data = windows_of(charged_bodies("val", count=1, samples=8) if isinstance(model, ManyBodyModel) else motion)
    module = RolloutModule(model, GeodesicLoss({"rotation": 3}, power=2))
    module.normalize(data)
    (fitted := trainer(max_epochs=1, callbacks=[ModelCheckpoint(monitor="val/loss")])).fit(module, data)
    (scores,), path = fitted.test(module, data, verbose=False), fitted.checkpoint_callback.best_model_path
    plain = score(liegrad.load(path), data.windows["test"], module.loss)
    assert scores["test/loss"] == pytest.approx(plain["loss"])
    assert scores["test/error/rotation"] == pytest.approx(plain["error"]["rotation"])
    assert trainer().test(RolloutModule.load_from_checkpoint(path), data, verbose=False) == [scores]


def test_the_commands_take_such_a_checkpoint(motion, capsys):
    (fitted := trainer(max_epochs=1)).fit(RolloutModule(FieldModel(RigidBodyField, True)), windows_of(motion))
    assert main(["evaluate", fitted.checkpoint_callback.best_model_path, "log.csv"]) == 0
    assert "17 windows" in capsys.readouterr().out


def test_a_runs_checkpoint_loads_as_a_module(recording):
    module = RolloutModule.load_from_checkpoint(recording[1] / "checkpoints" / "best.ckpt")
    torch.testing.assert_close(module.model.state_dict(), liegrad.load(recording[1]).state_dict())
    assert module.loss.scales["position"] != 1
    assert sum(p.numel() for p in module.parameters()) == metrics(recording[1])["parameters"]


def test_lightnings_own_resume_is_exact(motion):
    def fit(epochs, start=None):
        torch.manual_seed(0)
        module = RolloutModule(FieldModel(RigidBodyField, True), scheduler=partial(StepLR, step_size=1))
        (fitted := trainer(max_epochs=epochs)).fit(module, windows_of(motion, ["train"]), ckpt_path=start)
        return module.state_dict(), fitted.checkpoint_callback.best_model_path

    torch.testing.assert_close(fit(3, fit(1)[1])[0], fit(3)[0], rtol=0, atol=0)


@pytest.mark.parametrize("make", [MatrixEuler, lambda: FieldModel(lambda group: RigidBodyField(group), False)])
def test_a_model_that_cannot_be_described_is_passed_in(make, motion):
    motion[0].position = motion[0].velocity = None
    module = pickle.loads(pickle.dumps(copy.deepcopy(RolloutModule(make()))))
    with pytest.warns(UserWarning, match="model=..."):
        (fitted := trainer(max_epochs=1)).fit(module, windows_of(motion))
    path = fitted.checkpoint_callback.best_model_path
    with pytest.raises(ValueError, match="model=model"):
        liegrad.load(path)
    torch.testing.assert_close(RolloutModule.load_from_checkpoint(path, model=make()).state_dict(), module.state_dict())


def test_an_optimizer_that_is_already_made_is_explained():
    model = FieldModel(RigidBodyField, False)
    with pytest.raises(TypeError, match=r"functools\.partial"):
        RolloutModule(model, optimizer=torch.optim.Adam(model.parameters()))


@pytest.mark.parametrize("far", [0, 5e6])
def test_a_float32_model_takes_the_float64_states_that_are_read(far, motion):
    motion[0].position += far
    model, batch = FieldModel(RigidBodyField, True), next(Windows(motion, 5, torch.float64).batches())
    expected = copy.deepcopy(model).double()(batch.first, batch.t)
    torch.testing.assert_close(model(batch.first, batch.t), expected, rtol=0, atol=1e-5)
    torch.testing.assert_close(model(first=batch.first, t=batch.t.float()), expected, rtol=0, atol=1e-5)
