"""Errors of a model's rollouts in physical units, beside those of constant velocity and of holding the first state."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from liegrad.data.windows import Batch, State, Windows
from liegrad.groups import SO3
from liegrad.models.field import UPRIGHT
from liegrad.training.tasks.dynamics.divergence import Rollouts, surviving_rollouts

UNITS = {"position": "m", "velocity": "m/s", "rotation": "rad", "angular_velocity": "rad/s"}
_PROBE_WINDOWS = 16
_FAILURE = 10  # times the error of the worse baseline


def history_of(model: nn.Module) -> int:
    """How many samples before its first state the model takes."""
    return history if isinstance(history := getattr(model, "history", 0), int) else 0


def roll_out(model: nn.Module, batch: Batch) -> State:
    """The model's prediction for the windows of ``batch``, with its shapes checked."""
    past = {"history": batch.history} if history_of(model) and batch.history else {}
    grid = batch.steps or batch
    predicted = model(batch.first, grid.t, grid.inputs, **past)
    if not isinstance(predicted, State):
        raise ValueError(f"A model must return a liegrad.data.windows.State, got {type(predicted).__name__}.")
    for name, part in batch.states.parts().items():
        if (shape := getattr(getattr(predicted, name), "shape", None)) != (expected := (len(grid.t), *part.shape[1:])):
            raise ValueError(f"The model's {name} has shape {shape and tuple(shape)}; expected {expected}.")
    return predicted if batch.steps is None else batch.steps.at_samples(predicted)


def rollouts_of(model: nn.Module, batch: Batch) -> Rollouts:
    """`roll_out`, in which a window that diverges is marked and does not stop the others."""
    return surviving_rollouts(partial(roll_out, model), batch)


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


def with_failures(rollouts: Rollouts, batch: Batch) -> State:
    """The predictions to score. One that diverged is replaced by a failure, so that no mean leaves it out.

    At every step a failure is half a turn from the recorded rotation. In each other part it is off by ten times the
    largest error that either baseline makes in that window. Where nothing was recorded, no prediction has an error.
    """
    if rollouts.diverged is None:
        return batch.masked(rollouts.states)
    truth, failure = batch.states, {}
    held, steady = errors(batch.first, truth), errors(coasting(batch.first, batch.t), truth)
    for name, part in truth.parts().items():
        if name == "rotation":
            wrong = part * part.new_tensor([1, -1, -1])
        else:
            wrong = part + _FAILURE * torch.maximum(held[name], steady[name]).amax(0).unsqueeze(-1) / math.sqrt(3)
        failure[name] = torch.cat([part[:1], wrong[1:]])
    return batch.masked(rollouts.filled(State(**failure)))


@dataclass
class Tally:
    """Sums over windows, which add up exactly over batches and processes of any sizes."""

    windows: int = 0
    loss: float = 0.0
    defect: float = 0.0
    sums: dict[tuple[str, str], Tensor] = field(default_factory=dict)
    seconds: Tensor | float = 0.0
    diverged: int = 0
    cause: str = ""
    missing: dict[str, Tensor] = field(default_factory=dict)  # for each part and step, the windows without a target

    @classmethod
    def of(cls, predicted: State | Rollouts, batch: Batch, loss: nn.Module | None) -> "Tally":
        """The tally of one batch."""
        rollouts = predicted if isinstance(predicted, Rollouts) else Rollouts(predicted)
        predicted = with_failures(rollouts, batch)
        guesses = {"error": predicted, "constant_velocity": coasting(batch.first, batch.t), "baseline": batch.first}
        sums = {
            (who, name): error[1:].cpu().double().reshape(len(error) - 1, batch.size, -1).mean(-1).sum(-1)
            for who, states in guesses.items()
            for name, error in errors(batch.masked(states), batch.states).items()
        }
        total = 0.0 if loss is None else float(loss(predicted, batch.states)) * batch.size
        seconds = (batch.t[1:] - batch.t[0]).cpu().double().reshape(len(batch.t) - 1, -1).mean(-1) * batch.size
        defect = float(SO3().defect(predicted.rotation[-1]).max())
        observed = {} if batch.observed is None else batch.observed.parts()
        missing = {name: (~seen[1:]).sum(1).cpu() for name, seen in observed.items()}
        return cls(batch.size, total, defect, sums, seconds, rollouts.failures, rollouts.cause, missing)

    def __add__(self, other: "Tally") -> "Tally":
        sums = {key: self.sums.get(key, 0) + value for key, value in other.sums.items()}
        defect, seconds = max(self.defect, other.defect), self.seconds + other.seconds
        missing = self.missing | {key: self.missing.get(key, 0) + value for key, value in other.missing.items()}
        rest = self.diverged + other.diverged, self.cause or other.cause, missing
        return Tally(self.windows + other.windows, self.loss + other.loss, defect, self.sums | sums, seconds, *rest)

    def warn_of_failures(self, kind: str) -> None:
        """Say how many of these rollouts, of a ``kind`` such as "validation", diverged, and why the first did."""
        if self.diverged:
            counts = f"{self.diverged} of {self.windows} {kind} rollouts"
            warnings.warn(f"{counts} diverged, and are scored as failures. {self.cause}", stacklevel=1)

    def means(self) -> dict[str, Any]:
        """Mean errors at the last step ("error", "constant_velocity", "baseline"), and each "…_by_step"."""
        scores: dict[str, Any] = {"windows": self.windows, "diverged": self.diverged, "loss": self.loss / self.windows}
        for (who, name), total in self.sums.items():
            scores["horizon"] = len(total)
            means = total / (self.windows - self.missing.get(name, torch.tensor(0))).clamp_min(1)
            scores.setdefault(who, {})[name] = float(means[-1])
            scores.setdefault(f"{who}_by_step", {})[name] = means.tolist()
        if self.missing:
            scores["missing_targets"] = float(self.missing["rotation"].double().mean()) / self.windows
        seconds = (torch.as_tensor(self.seconds) / self.windows).reshape(-1).tolist()
        own, steady = scores.get("error", {}), scores.get("constant_velocity", {})
        lost = [name for name, error in own.items() if error > steady[name]]
        scores |= {"horizon_seconds": seconds[-1], "seconds_by_step": seconds, "worse_than_constant_velocity": lost}
        return scores | {"group_defect": self.defect}


@torch.no_grad()
def score(model: nn.Module, windows: Windows, loss: nn.Module | None = None) -> dict[str, Any]:
    """`Tally.means` over every window, with the equivariance error."""
    tally = sum((Tally.of(rollouts_of(model, batch), batch, loss) for batch in windows.batches()), Tally())
    tally.warn_of_failures("scored")
    scores = tally.means()
    if loss is None:
        del scores["loss"]
    asymmetry = equivariance_error(model, windows.gather(windows.spread(_PROBE_WINDOWS)))
    return scores | {"equivariance_error": None if math.isnan(asymmetry) else asymmetry}


@torch.no_grad()
def equivariance_error(model: nn.Module, batch: Batch) -> float:
    """The largest entry of rollout(x·start) − x·rollout(start) for a fixed motion x of the world.

    x is a general rigid motion if ``model.symmetry`` is "full", and otherwise a yaw with a translation.
    Windows that diverge cannot be compared. The result is NaN if all do.
    """
    tilt = (0.7, -0.4) if getattr(model, "symmetry", None) == "full" else (0.0, 0.0)
    turn, shift = SO3().exp(batch.t.new_tensor([*tilt, 1.1])), batch.t.new_tensor([0.5, -1.0, 0.25])

    upright = UPRIGHT[getattr(model, "up", "+z")].like(turn)
    turn = upright.T @ turn @ upright

    def moved(state: State) -> State:
        state = state.turned(turn)
        return state if state.position is None else state._replace(position=state.position + shift)

    past = batch.history and batch.history._replace(states=moved(batch.history.states))
    before = rollouts_of(model, batch._replace(states=moved(batch.states)).after(past)).states
    after = moved(rollouts_of(model, batch).states)
    gaps = torch.cat([(part - getattr(after, name)).abs().flatten() for name, part in before.parts().items()])
    return math.nan if gaps.isnan().all() else float(gaps.nan_to_num(0).max())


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
    text = " ".join(sentences) or "Neither baseline is better than the model in any part."
    if diverged := scores.get("diverged"):
        return f"{diverged} of {scores['windows']} rollouts DIVERGED, and are in the means as failures. {text}"
    return text
