"""Errors of a model's rollouts in physical units, beside those of constant velocity and of holding the first state."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from liegrad.data.windows import Batch, State, Windows
from liegrad.groups import SO3
from liegrad.models.field import UPRIGHT

UNITS = {"position": "m", "velocity": "m/s", "rotation": "rad", "angular_velocity": "rad/s"}
_PROBE_WINDOWS = 16


def history_of(model: nn.Module) -> int:
    """How many samples before its first state the model takes."""
    return history if isinstance(history := getattr(model, "history", 0), int) else 0


def roll_out(model: nn.Module, batch: Batch) -> State:
    """The model's prediction for the windows of ``batch``, with its shapes checked."""
    past = {"history": batch.history} if history_of(model) and batch.history else {}
    predicted = model(batch.first, batch.t, batch.inputs, **past)
    if not isinstance(predicted, State):
        raise ValueError(f"A model must return a liegrad.data.windows.State, got {type(predicted).__name__}.")
    for name, part in batch.states.parts().items():
        if (shape := getattr(getattr(predicted, name), "shape", None)) != part.shape:
            raise ValueError(f"The model's {name} has shape {shape and tuple(shape)}; expected {tuple(part.shape)}.")
    return predicted


def coasting(first: State, t: Tensor) -> State:
    """The states (T, B, …) of bodies that keep their velocity and their spin: p + t v, and R exp(t ω)."""
    elapsed = (t - t[0]).reshape(*t.shape, *[1] * (first.angular_velocity.ndim + 1 - t.ndim))
    held = first.map(lambda part: part.expand(len(t), *part.shape))
    held = held._replace(rotation=first.rotation @ SO3().exp(elapsed * first.angular_velocity))
    if first.position is None or first.velocity is None:
        return held
    return held._replace(position=first.position + elapsed * first.velocity)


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
    seconds: Tensor | float = 0.0

    @classmethod
    def of(cls, predicted: State, batch: Batch, loss: nn.Module | None) -> "Tally":
        """The tally of one batch."""
        guesses = {"error": predicted, "constant_velocity": coasting(batch.first, batch.t), "baseline": batch.first}
        sums = {
            (who, name): error[1:].cpu().double().reshape(len(error) - 1, batch.size, -1).mean(-1).sum(-1)
            for who, states in guesses.items()
            for name, error in errors(states, batch.states).items()
        }
        total = 0.0 if loss is None else float(loss(predicted, batch.states)) * batch.size
        seconds = (batch.t[1:] - batch.t[0]).cpu().double().reshape(len(batch.t) - 1, -1).mean(-1) * batch.size
        return cls(batch.size, total, float(SO3().defect(predicted.rotation[-1]).max()), sums, seconds)

    def __add__(self, other: "Tally") -> "Tally":
        sums = {key: self.sums.get(key, 0) + value for key, value in other.sums.items()}
        defect, seconds = max(self.defect, other.defect), self.seconds + other.seconds
        return Tally(self.windows + other.windows, self.loss + other.loss, defect, self.sums | sums, seconds)

    def means(self) -> dict[str, Any]:
        """Mean errors at the last step ("error", "constant_velocity", "baseline"), and each "…_by_step"."""
        scores: dict[str, Any] = {"windows": self.windows, "loss": self.loss / self.windows}
        for (who, name), total in self.sums.items():
            scores["horizon"] = len(total)
            scores.setdefault(who, {})[name] = float(total[-1]) / self.windows
            scores.setdefault(f"{who}_by_step", {})[name] = (total / self.windows).tolist()
        seconds = (torch.as_tensor(self.seconds) / self.windows).reshape(-1).tolist()
        own, steady = scores.get("error", {}), scores.get("constant_velocity", {})
        lost = [name for name, error in own.items() if error > steady[name]]
        scores |= {"horizon_seconds": seconds[-1], "seconds_by_step": seconds, "worse_than_constant_velocity": lost}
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

    upright = UPRIGHT[getattr(model, "up", "+z")].like(turn)
    turn = upright.T @ turn @ upright

    def moved(state: State) -> State:
        state = state.turned(turn)
        return state if state.position is None else state._replace(position=state.position + shift)

    past = batch.history and batch.history._replace(states=moved(batch.history.states))
    before = roll_out(model, batch._replace(states=moved(batch.states)).after(past))
    after = moved(roll_out(model, batch))
    return max(float((part - getattr(after, name)).abs().max()) for name, part in before.parts().items())


def table(title: str, scores: Mapping[str, Any]) -> str:
    """The errors of `score` beside the baselines', as text, with a plain word on where the model loses."""
    columns = [["", "model", "constant velocity", "hold the first state", "model / constant velocity"]]
    for name, error in scores["error"].items():
        steady, held = scores["constant_velocity"][name], scores["baseline"][name]
        cells = [f"{value:.4g}" for value in (error, steady, held)] + [f"{error / steady:.3g}" if steady else "-"]
        columns.append([f"{name.replace('_', ' ')} ({UNITS[name]})", *cells])
    widths = [max(map(len, column)) for column in columns]
    lines = [
        "   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
        for row in zip(*columns, strict=True)
    ]
    steps = f"{scores['horizon']} steps ({scores['horizon_seconds']:.3g} s)"
    return "\n".join([f"{title}: mean error after {steps}, {scores['windows']} windows", *lines, verdict(scores)])


def verdict(scores: Mapping[str, Any]) -> str:
    """Whether the model is worth having, in a sentence or two."""
    lost = scores["worse_than_constant_velocity"]
    held = [name for name, error in scores["error"].items() if error > scores["baseline"][name] and name not in lost]
    sentences = [
        f"The model is WORSE than {rival} in {', '.join(names).replace('_', ' ')}."
        for rival, names in (("constant velocity", lost), ("holding the first state", held))
        if names
    ]
    return " ".join(sentences) or "Neither baseline is better than the model in any part."
