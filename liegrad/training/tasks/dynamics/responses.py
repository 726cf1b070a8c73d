"""Whether a model is a plant: its response to a step in each input, and whether the log can tell the inputs apart.

A low prediction error does not show this. Under feedback the inputs follow from the state, so a model can predict a
log while it ignores them, or while it gives one input the effect of another.
"""

import logging
from collections.abc import Mapping
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from liegrad.data.windows import State, Windows
from liegrad.training.run import Run
from liegrad.training.tasks.dynamics.divergence import surviving_rollouts
from liegrad.training.tasks.dynamics.scores import roll_out

log = logging.getLogger(__name__)

_WINDOWS = 128
_READ_AFTER = 10  # steps
_IGNORED = 0.01  # of the motion in the log
_OWN_SHARE = 0.01  # of an input's variance
_UNITS = {"angular_velocity": "rad/s", "velocity": "m/s"}


def own_variation(inputs: Tensor) -> tuple[Tensor, Tensor]:
    """For samples `(N, m)`: each input's standard deviation, and the share of its variance that no other explains."""
    x = inputs.double() - inputs.double().mean(0)
    spread = x.square().mean(0).sqrt()
    varies = spread > 4 * torch.finfo(inputs.dtype).eps * inputs.abs().amax(0)
    z = torch.where(varies, x / spread, 0)
    correlation = z.T @ z / len(z) + 1e-12 * torch.eye(len(spread))
    return spread * varies, varies / torch.linalg.inv(correlation).diagonal()


def _velocities(states: State) -> dict[str, Tensor]:
    """In the body's frame, in which a response does not depend on the heading."""
    found = {"angular_velocity": states.angular_velocity}
    if states.velocity is not None:
        found["velocity"] = (states.rotation * states.velocity.unsqueeze(-1)).sum(-2)
    return found


def _size(x: Tensor) -> float:
    return float(x.square().sum(-1).nanmean().sqrt())


@torch.no_grad()
def step_responses(model: nn.Module, windows: Windows, training: Windows) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """A report by the inputs' names, and for each velocity the mean responses `(inputs, steps + 1, 3)`.

    From each of some windows, the model is rolled out under the recorded inputs, and again with one input raised by its
    standard deviation in `training`. The step comes after the first interval, so a hidden state starts alike in both.
    """
    assert training.inputs is not None
    spread, own = own_variation(training.inputs)
    sizes = torch.where(spread > 0, spread, 0.1 * training.inputs.abs().amax(0).clamp_min(1))
    batch = windows.gather(windows.spread(_WINDOWS))
    late = int(windows.horizon > 1)  # a window of one step has no room for that
    read = min(_READ_AFTER, windows.horizon - late)

    def rolled(change: Tensor) -> dict[str, Tensor]:
        recorded, first = (batch.steps or batch).inputs, late if batch.steps is None else batch.steps.rows[late]
        assert recorded is not None
        inputs = recorded + change.to(recorded) * (torch.arange(len(recorded))[:, None] >= first).unsqueeze(-1)
        changed = batch.map(lambda part: inputs if part is recorded else part)
        states = surviving_rollouts(lambda part: roll_out(model, part), changed).states
        return {part: x[late:].flatten(1, -2) for part, x in _velocities(states).items()}

    plain, motion = rolled(0 * sizes), {part: _size(x - x[:1]) for part, x in _velocities(batch.states).items()}
    report, curves = {}, {part: list[Tensor]() for part in plain}
    for i, name in enumerate(windows.trajectories[0].input_names):
        responses = {part: x - plain[part] for part, x in rolled(sizes.diag()[i]).items()}
        for part, x in responses.items():
            curves[part].append(x.nanmean(1))
        report[name] = {
            "step": float(sizes[i]),
            "after": read * windows.step,
            **{part: dict(zip("xyz", x[-1][read].tolist(), strict=True)) for part, x in curves.items()},
            "effect": max(_size(x) / max(motion[part], 1e-12) for part, x in responses.items()),
            "own_share": float(own[i]),
        }
    return report, {part: torch.stack(x) for part, x in curves.items()}


def doubts(report: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """The warnings that a report calls for."""
    ignored = [name for name, row in report.items() if row["effect"] < _IGNORED]
    constant = [name for name, row in report.items() if row["own_share"] == 0]
    tied = [name for name, row in report.items() if 0 < row["own_share"] < _OWN_SHARE]
    findings = [
        (
            ignored,
            "The model ignores {}: a step of one standard deviation moves it by under 1% of the motion in the log. If "
            "that is wrong, train for longer, or record with a random signal added to the input.",
        ),
        (constant, "The training data never varies {}, so the model's response is a guess. Record with it varied."),
        (
            tied,
            "In the training data, {} move together: the other inputs explain over 99% of each. The model can predict "
            "such logs and still give one the effect of another. Record with a separate random signal added to each.",
        ),
    ]
    return [text.format(", ".join(names)) for names, text in findings if names]


def table(report: Mapping[str, Mapping[str, Any]]) -> str:
    """The report as text."""
    first, width = next(iter(report.values())), max(5, *map(len, report))
    parts = [part for part in _UNITS if part in first]
    head = "".join(f"{part.replace('_', ' ') + f' x, y, z ({_UNITS[part]})':>36}" for part in parts)
    lines = [
        f"Response to a step in each input, after {first['after']:.3g} s, in the body's frame",
        f"{'input':<{width}}{'step':>10}{head}{'effect':>9}{'own share':>11}",
    ]
    for name, row in report.items():
        cells = "".join(f"{x:>12.3g}" for part in parts for x in row[part].values())
        lines.append(f"{name:<{width}}{row['step']:>10.3g}{cells}{row['effect']:>9.2g}{row['own_share']:>11.1%}")
    return "\n".join(lines)


def log_curves(run: Run, names: list[str], curves: Mapping[str, Tensor], interval: float, step: int) -> None:
    """Draw the mean responses for TensorBoard."""
    figure = Figure(figsize=(2.6 * len(names) + 0.6, 2.2 * len(curves)), layout="constrained")
    rows = figure.subplots(len(curves), len(names), sharex=True, sharey="row", squeeze=False)
    for row, (part, responses) in zip(rows, curves.items(), strict=True):
        row[0].set_ylabel(f"{part.replace('_', ' ')} ({_UNITS[part]})")
        for axes, response in zip(row, responses, strict=True):
            axes.plot(interval * torch.arange(len(response)), response, label=[*"xyz"])
    for top, bottom, name in zip(rows[0], rows[-1], names, strict=True):
        top.set_title(name, parse_math=False)
        bottom.set_xlabel("time since the step (s)")
    rows[0][0].legend()
    run.log_figure("with_best/val/step_responses", figure, step)


def report_responses(run: Run, model: nn.Module, windows: Mapping[str, Windows], step: int) -> dict[str, Any]:
    """Print the responses on the validation set, draw them, and warn. Returns what goes into the run's metrics."""
    if windows["train"].inputs is None:
        return {}
    try:
        report, curves = step_responses(model, windows["val"], windows["train"])
    except (RuntimeError, ValueError, LookupError) as error:  # as from an input that is an index. The scores stand
        log.warning(
            "warning: The model has no step responses, since it refuses inputs that were not recorded: %s", error
        )
        return {}
    print(f"\n{table(report)}")
    for doubt in doubts(report):
        log.warning("warning: %s", doubt)
    log_curves(run, [*report], curves, windows["val"].step, step)
    return {"step_responses": report}
