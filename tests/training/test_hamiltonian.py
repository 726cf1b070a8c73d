"""Learning a Hamiltonian, and the two optimisation tasks."""

from functools import partial

import pytest
import torch

from liegrad import SO3
from liegrad.data.simulated.heavy_top import heavy_top
from liegrad.data.windows import State, Windows
from liegrad.fields import RigidBodyHamiltonian
from liegrad.models import HamiltonianModel
from liegrad.training.lbfgs import ScaledLBFGS
from liegrad.training.tasks.dynamics.energy import energy_balance
from liegrad.training.tasks.dynamics.scores import score
from tests.groups.zoo import assert_close
from tests.training.runs import curve, refusal, train

F64 = torch.float64


def test_the_model_with_the_true_weights_follows_the_simulated_top():
    windows = Windows(heavy_top("val", count=3, samples=5, inertia=(1, 1.5, 2), lever=(0.5, -1, 4)), 4, F64)
    model = HamiltonianModel(partial(RigidBodyHamiltonian, hidden=()), False, {"order": 4}).double()
    with torch.no_grad():
        model.field.inertia.triangle.copy_(torch.tensor([1, 1.5, 2], dtype=F64).log().diag())
        model.field.potential.network[0].weight.copy_(torch.tensor([0.5, -1, 4]))
        balance = energy_balance(model, windows)
    assert max(score(model, windows)["error"].values()) < 1e-7
    assert balance["imbalance"] < 1e-10


def test_a_body_with_a_position_falls():
    model = HamiltonianModel(partial(RigidBodyHamiltonian, hidden=()), True).double()
    first = State(SO3().random(dtype=F64), *torch.randn(3, 3, dtype=F64))
    with torch.no_grad():
        model.field.potential.weight.fill_(9.81)
        states = model(first, torch.tensor([0, 0.01], dtype=F64))
    fall = torch.tensor([0, 0, -0.0981], dtype=F64)
    assert_close(states.velocity[1], first.velocity + fall)
    assert_close(states.position[1], first.position + 0.01 * (first.velocity + fall / 2), 1e-6)


def test_the_heavy_top_is_learned(tmp_path, no_figures):
    small = ["data.simulate.count=8", "data.simulate.samples=9", "data.horizon=4", "model.field.hidden=[4]"]
    scores = train(tmp_path, "experiment=heavy_top", "epochs=1", "optimizer.max_iter=60", "solver.order=2", *small)[
        "test"
    ]
    assert scores["error"]["angular_velocity"] < scores["baseline"]["angular_velocity"] / 20
    assert_close(torch.tensor(scores["energy"]["inertia"]), torch.tensor([1, 1.5, 2]).diag(), 0.05)
    assert scores["equivariance_error"] < 1e-12


def test_scaled_lbfgs_goes_on_where_the_loss_is_tiny():
    x, stiffness = torch.ones(8, dtype=F64, requires_grad=True), torch.logspace(-14, -11, 8, dtype=F64)
    optimizer = ScaledLBFGS([x], max_iter=60, line_search_fn="strong_wolfe", tolerance_grad=0, tolerance_change=0)

    def closure():
        optimizer.zero_grad()
        loss = (stiffness * x * x).sum()
        loss.backward()
        return loss

    assert optimizer.step(closure) == pytest.approx(float(stiffness.sum()), rel=1e-12, abs=0)
    assert x.abs().max() < 1e-3


@pytest.mark.parametrize(
    "overrides",
    [
        ["experiment=attitude_control", "task.running_cost=0", "task.intervals=4", "solver.retraction=cayley"],
        ["experiment=initial_condition", "task.intervals=10"],
    ],
    ids=["attitude_control", "initial_condition"],
)
def test_the_optimisations_descend_to_the_target_on_the_group(overrides, tmp_path):
    metrics = train(tmp_path, *overrides)
    assert (torch.tensor(metrics["costs"], dtype=F64).diff() < 0).all()
    assert metrics["angle"] < 1e-6
    assert metrics["group_defect"] < 1e-12
    assert len(curve(tmp_path, "cost")) == metrics["iterations"] + 1


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["experiment=attitude_control", "task.target=[1,2]"], "task.target must be three numbers"),
        (["experiment=initial_condition", "task.intervals=0"], "task.intervals >= 1"),
        (["experiment=heavy_top", "solver=rk4", "data.simulate.count=2"], "solver=variational"),
    ],
)
def test_mistakes_are_named(overrides, message, tmp_path, capsys):
    assert message in refusal(capsys, "train", f"run_dir={tmp_path}", *overrides)
