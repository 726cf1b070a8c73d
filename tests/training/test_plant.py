"""The quadrotor's physics against a simulation of it, and the report of step responses against closed forms."""

from functools import partial

import pytest
import torch
from torch import nn

import liegrad
from liegrad.data.windows import Windows
from liegrad.models import QuadrotorField, QuadrotorModel
from liegrad.training.tasks.dynamics.responses import doubts, own_variation, step_responses
from tests.training.experiment_data import nanodrone_plant, quadrotor
from tests.training.runs import train

INPUTS = [f"m{k}_rads" for k in range(1, 5)]


def windows_of(table, inputs=INPUTS, history=0):
    table.to_csv("log.csv", index=False)
    return Windows(liegrad.data.read("log.csv", inputs=inputs), 20, torch.float64, history)


def test_the_physics_is_identified_and_a_history_gives_the_rotors_speeds():
    model, windows = (
        QuadrotorModel(QuadrotorField, True, history=25).double(),
        windows_of(quadrotor(samples=300), history=25),
    )
    model.normalize(windows)
    field = model.field.requires_grad_(False)
    assert [field.lag(), field.thrust(), *field.torque()] == pytest.approx([0.05, 10, 80, 60, 8], rel=0.03)
    batch = windows.gather(windows.spread(8))
    found = model(batch.first, batch.t, batch.inputs, batch.history)
    blind = model(batch.first, batch.t, batch.inputs)
    for name in ("angular_velocity", "velocity"):
        true = getattr(batch.states, name)
        error, without_history = ((getattr(x, name) - true).abs().mean() for x in (found, blind))
        assert error < (true - true[0]).abs().mean() / 20 and error < without_history / 5


def test_no_weights_let_the_residual_leave_its_bounds_or_answer_an_input():
    field = QuadrotorModel(partial(QuadrotorField, bound=0.5), True).field.double()
    g, u = field.group.random(50, dtype=torch.float64), torch.rand(2, 50, 4, dtype=torch.float64)
    before = torch.stack([field(0, g, x) for x in u])
    for parameter in field.network.parameters():
        nn.init.normal_(parameter, std=100)
    residual = torch.stack([field(0, g, x) for x in u]) - before
    assert 0.49 < residual.abs().max() < 0.5 + 1e-9 and torch.allclose(*residual, atol=1e-9)


def test_flights_that_are_no_such_quadrotors_are_refused():
    model = QuadrotorModel(QuadrotorField, True)
    with pytest.raises(ValueError, match=r"roll and the pitch do not follow.*order of the inputs"):
        model.normalize(windows_of(quadrotor(), INPUTS[2:] + INPUTS[:2]))
    with pytest.raises(ValueError, match="under 100 evenly sampled"):
        model.normalize(windows_of(quadrotor(samples=60)))
    with pytest.raises(ValueError, match="for each of the 5 inputs"):
        QuadrotorModel(partial(QuadrotorField, inputs=5), True)


class Integrator(nn.Module):
    """The rate about y gains the first input's integral, and a start that depends on the second."""

    def forward(self, first, t, inputs):
        held = first.map(lambda part: part.expand(len(t), *part.shape))
        gained = 0.01 * torch.cat([0 * inputs[:1], inputs]).cumsum(0)[..., :1] + inputs[0, :, 1:2]
        return held._replace(angular_velocity=held.angular_velocity + gained * torch.tensor([0, 1, 0]))


def test_a_response_is_that_to_a_step_and_doubts_name_their_inputs():
    table = quadrotor().assign(twin=lambda x: 2 * x.m3_rads + x.m4_rads / 100, still=3.3)
    windows = windows_of(table, ["m1_rads", "m2_rads", "m3_rads", "twin", "still"])
    report, _ = step_responses(Integrator(), windows, windows)
    expected = {"x": 0, "y": 0.1 * table.m1_rads.std(ddof=0), "z": 0}
    assert report["m1_rads"]["angular_velocity"] == pytest.approx(expected)
    ignored, constant, tied = doubts(report)
    assert "ignores m2_rads, m3_rads, twin, still:" in ignored
    assert "never varies still," in constant and ", m3_rads, twin move together" in tied


def test_the_own_share_of_two_inputs_is_what_their_correlation_leaves():
    x = torch.randn(500, 2, dtype=torch.float64) @ torch.tensor([[1, 0.8], [0, 0.3]]).double() + 7
    assert own_variation(x)[1].tolist() == pytest.approx([1 - torch.corrcoef(x.T)[0, 1].item() ** 2] * 2)


def test_a_run_reports_its_responses_and_exports_to_c(tmp_path, capsys, no_figures, no_check):
    metrics = train(
        tmp_path / "run",
        "experiment=nanodrone_plant",
        *nanodrone_plant(tmp_path),
        "data.history=2",
        "solver.backend=eager",
    )
    assert "Response to a step in each input" in capsys.readouterr().out
    rolls = [metrics["step_responses"][name]["angular_velocity"]["x"] for name in INPUTS]
    assert [x > 0 for x in rolls] == [False, False, True, True] and doubts(metrics["step_responses"]) == []

    assert liegrad.cli.main(["export", "run", "-o", "drone.c"]) == 0
    assert '{"m1_rads", "m2_rads", "m3_rads", "m4_rads"}' in (tmp_path / "drone.h").read_text()
    (tmp_path / "drone.c").unlink()
    assert liegrad.cli.main(["export", "run", "-o", "drone.c"]) != 0 and "drone.h" in capsys.readouterr().err
