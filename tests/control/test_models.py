"""`DiscreteModel` against each kind of model's own rollout and central differences, and the models' C files."""

import ctypes
from functools import partial

import numpy as np
import pytest
import torch

from liegrad import SO3, RigidBodyField
from liegrad.data.windows import History, State
from liegrad.fields import LatentBodyField, ManyBodyField, RigidBodyHamiltonian
from liegrad.models import (
    DiscreteModel,
    FieldModel,
    HamiltonianModel,
    LatentModel,
    ManyBodyModel,
    QuadrotorField,
    QuadrotorModel,
)
from tests.control.compilers import build, call, needs_compiler
from tests.control.test_linearize import F64, differences

DT, EULER = 0.02, {"method": "euler"}
LATENT = partial(LatentBodyField, hidden=(8,), inputs=4, latent=3, input_changes=True, input_power=2, slip=0.1)
MODELS = {
    "hidden state": lambda: LatentModel(LATENT, True, {"method": "midpoint"}, history=3, up="-y"),
    "quadrotor": lambda: QuadrotorModel(partial(QuadrotorField, hidden=(4,)), True, EULER, history=3),
    "adaptive": lambda: FieldModel(partial(RigidBodyField, hidden=(8,), inputs=4), False, {"method": "dopri5"}),
    "Hamiltonian": lambda: HamiltonianModel(
        partial(RigidBodyHamiltonian, hidden=(4,), inputs=4, damping=True), False, {"order": 4}
    ),
    "bodies": lambda: ManyBodyModel(ManyBodyField(hidden=(4,), inputs=2, body_hidden=(4,)), EULER),
}


def made(kind):
    """A model with random weights, its system, and a start, inputs and history for two samples."""
    torch.manual_seed(0)
    model, bodies = MODELS[kind]().double().requires_grad_(False), 2 if kind == "bodies" else None
    for parameter in model.parameters():
        parameter += torch.randn_like(parameter) / 10
    batch = (4, 2, 2) if bodies else (4, 2)
    vectors = torch.randn(3 if model.positions else 1, *batch, 3, dtype=F64) / 10
    states, u = State(SO3().random(*batch, dtype=F64), *vectors), 1 + torch.randn(13, 2, 4, dtype=F64) / 20
    past = History(states.map(lambda x: x[:3]), DT * torch.tensor([-3.5, -2, -1], dtype=F64), u[:3])
    return (
        model,
        DiscreteModel(model, DT, bodies=bodies),
        states.map(lambda x: x[3]),
        u[3:],
        past if model.history else None,
    )


def rollout(model, first, u, past):
    return model(first, DT * torch.arange(len(u) + 1, dtype=F64), u, **({"history": past} if past else {}))


@pytest.mark.parametrize("kind", MODELS)
def test_steps_follow_the_model_and_jacobians_match_central_differences(kind):
    model, system, first, u, past = made(kind)
    g = system.start(first, u[0], past)
    for held in u:
        g = system.step(g, held)
    error = 3e-5 if kind in ("adaptive", "Hamiltonian") else 1e-12
    expected = rollout(model, first, u, past).map(lambda x: x[-1])
    torch.testing.assert_close(system.state(g).parts(), expected.parts(), atol=error, rtol=0)
    _, a, b = system.linearize(g, u[0])
    assert (torch.cat([a, b], -1) - differences(system.step, system.group, g, u[0])).abs().max() < 1e-7
    assert system.reason == ""


@needs_compiler
def test_the_c_file_starts_from_a_history_and_follows_the_model(tmp_path):
    model, system, first, u, past = made("hidden state")
    assert "within" in system.export(tmp_path / "model.c")
    assert "-y up" in (tmp_path / "model.h").read_text()
    library = build(tmp_path / "model.c", "-DMODEL_DOUBLE=0")
    run = partial(call, library, real=ctypes.c_float)
    before = [*(x[:, 0] for x in past.states), past.inputs[:, 0], past.t]
    _, x = run("model_start", [*(x[0] for x in first), u[0, 0], *before], [16 + 6 + 3 + 4])
    for held in u[:, 0]:
        _, x = run("model_step", [x, held, 0.0, DT], [x.size])
    status, *found = run("model_state", [x], [(3, 3), 3, 3, 3])
    assert status == 0
    for part, expected in zip(found, rollout(model, first, u, past), strict=True):
        assert np.allclose(part, expected[-1, 0], atol=1e-4, rtol=1e-4)


def test_bad_arguments_are_named():
    model, system, first, u, _ = made("quadrotor")
    for error, message, action in [
        (TypeError, "Only a FieldModel", lambda: DiscreteModel(torch.nn.Identity(), DT)),
        (ValueError, "Give `bodies`", lambda: DiscreteModel(model, DT, bodies=2)),
        (ValueError, "dt must be above 0", lambda: DiscreteModel(model, 0)),
        (ValueError, "takes 4 inputs", lambda: system.start(first)),
        (ValueError, "needs inputs of shape", lambda: system.start(first, u)),
    ]:
        with pytest.raises(error, match=message):
            action()
