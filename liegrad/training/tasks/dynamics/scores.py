"""Errors of a model's rollouts in physical units, beside those of holding the first state."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from liegrad.data.windows import Batch, State, Windows
from liegrad.groups import SO3

UNITS = {"position": "m", "velocity": "m/s", "rotation": "rad", "angular_velocity": "rad/s"}
_PROBE_WINDOWS = 16


def roll_out(model: nn.Module, batch: Batch) -> State:
    """The model's prediction for the windows of ``batch``, with its shapes checked."""
    predicted = model(batch.first, batch.t, batch.inputs)
    if not isinstance(predicted, State):
        raise ValueError(f"A model must return a liegrad.data.windows.State, got {type(predicted).__name__}.")
    for name, part in batch.states.parts().items():
        if (shape := getattr(getattr(predicted, name), "shape", None)) != part.shape:
            raise ValueError(f"The model's {name} has shape {shape and tuple(shape)}; expected {tuple(part.shape)}.")
    return predicted


def errors(predicted: State, truth: State) -> dict[str, Tensor]:
    """For each part, (*batch,): the geodesic angle between rotations, the Euclidean distance between the rest."""
    return {
        name: SO3().distance(getattr(predicted, name).expand_as(part), part)
        if name == "rotation"
        else torch.linalg.vector_norm(getattr(predicted, name) - part, dim=-1)
        for name in UNITS
        if (part := getattr(truth, name)) is not None
    }


@dataclass
class Tally:
    """Sums over windows, which add up exactly over batches and processes of any sizes."""

    windows: int = 0
    loss: float = 0.0
    defect: float = 0.0
    sums: dict[tuple[str, str], Tensor] = field(default_factory=dict)

    @classmethod
    def of(cls, predicted: State, batch: Batch, loss: nn.Module | None) -> "Tally":
        """The tally of one batch."""
        sums = {
            (who, name): error[1:].cpu().double().reshape(len(error) - 1, batch.size, -1).mean(-1).sum(-1)
            for who, states in (("error", predicted), ("baseline", batch.first))
            for name, error in errors(states, batch.states).items()
        }
        total = 0.0 if loss is None else float(loss(predicted, batch.states)) * batch.size
        return cls(batch.size, total, float(SO3().defect(predicted.rotation[-1]).max()), sums)

    def __add__(self, other: "Tally") -> "Tally":
        sums = {key: self.sums.get(key, 0) + value for key, value in other.sums.items()}
        return Tally(
            self.windows + other.windows, self.loss + other.loss, max(self.defect, other.defect), self.sums | sums
        )

    def means(self) -> dict[str, Any]:
        """Mean errors at the last step ("error", "baseline") and at steps 1..horizon ("error_by_step", ...)."""
        scores: dict[str, Any] = {"windows": self.windows, "loss": self.loss / self.windows}
        for (who, name), total in self.sums.items():
            scores["horizon"] = len(total)
            scores.setdefault(who, {})[name] = float(total[-1]) / self.windows
            scores.setdefault(f"{who}_by_step", {})[name] = (total / self.windows).tolist()
        return scores | {"group_defect": self.defect}


@torch.no_grad()
def score(model: nn.Module, windows: Windows, loss: nn.Module | None = None) -> dict[str, Any]:
    """`Tally.means` over every window, with the equivariance error."""
    scores = sum((Tally.of(roll_out(model, batch), batch, loss) for batch in windows.batches()), Tally()).means()
    if loss is None:
        del scores["loss"]
    return scores | {"equivariance_error": equivariance_error(model, windows.gather(windows.spread(_PROBE_WINDOWS)))}


@torch.no_grad()
def equivariance_error(model: nn.Module, batch: Batch) -> float:
    """The largest entry of rollout(x·start) − x·rollout(start) for a fixed motion x of the world.

    x is a general rigid motion if ``model.symmetry`` is "full", and otherwise a yaw with a translation.
    """
    tilt = (0.7, -0.4) if getattr(model, "symmetry", None) == "full" else (0.0, 0.0)
    turn, shift = SO3().exp(batch.t.new_tensor([*tilt, 1.1])), batch.t.new_tensor([0.5, -1.0, 0.25])

    def moved(state: State) -> State:
        if state.position is None or state.velocity is None:
            return State(turn @ state.rotation, state.angular_velocity)
        return State(
            turn @ state.rotation, state.angular_velocity, state.position @ turn.mT + shift, state.velocity @ turn.mT
        )

    before, after = roll_out(model, batch._replace(states=moved(batch.states))), moved(roll_out(model, batch))
    return max(float((part - getattr(after, name)).abs().max()) for name, part in before.parts().items())


def table(title: str, scores: Mapping[str, Any]) -> str:
    """The errors of `score` beside the baseline's, as text."""
    columns = [["", "model", "hold the first state", "times lower"]]
    for name, error in scores["error"].items():
        held = scores["baseline"][name]
        ratio = f"{held / error:.1f}" if error else "-"
        columns.append([f"{name.replace('_', ' ')} ({UNITS[name]})", f"{error:.4g}", f"{held:.4g}", ratio])
    widths = [max(map(len, column)) for column in columns]
    lines = [
        "   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
        for row in zip(*columns, strict=True)
    ]
    return "\n".join([f"{title}: mean error after {scores['horizon']} steps, {scores['windows']} windows", *lines])
