"""The constant-velocity baseline as a model, and a scorer that gives its ratios."""

from typing import Any

from torch import Tensor, nn

from liegrad.data.windows import State, Windows
from liegrad.training.tasks.dynamics.plots import horizon_figure
from liegrad.training.tasks.dynamics.scores import coasting, score


class ConstantVelocity(nn.Module):
    """Every body keeps its velocity and its spin in the world frame: p + t v, and R exp(t ω)."""

    symmetry = "full"

    def forward(self, first: State, t: Tensor, inputs: Tensor | None = None) -> State:
        """The states (T, B, …) at the times ``t``, (T,) or (T, B)."""
        return coasting(first, t)


def against_constant_velocity(model: nn.Module, windows: Windows) -> dict[str, Any]:
    """The baseline's mean "error" at the last step, how many "times_lower" the model's is, and a figure of both."""
    scores = score(model, windows)
    baseline = scores["constant_velocity"]
    ratios = {name: baseline[name] / error for name, error in scores["error"].items() if error}
    return {"error": baseline, "times_lower": ratios, "horizon": horizon_figure(scores)}
