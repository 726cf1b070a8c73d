"""The constant-velocity baseline, and a scorer that holds a model against it."""

import logging
from typing import Any

from torch import Tensor, nn

from liegrad.data.windows import State, Windows
from liegrad.groups import SO3
from liegrad.training.tasks.dynamics.plots import horizon_figure
from liegrad.training.tasks.dynamics.scores import score

log = logging.getLogger(__name__)


class ConstantVelocity(nn.Module):
    """Every body keeps its velocity and its spin in the world frame: p + t v, and R exp(t ω)."""

    symmetry = "full"

    def forward(self, first: State, t: Tensor, inputs: Tensor | None = None) -> State:
        """The states (T, B, …) at the times ``t``, (T,) or (T, B)."""
        elapsed = (t - t[0]).reshape(*t.shape, *[1] * (first.angular_velocity.ndim + 1 - t.ndim))
        held = first.map(lambda part: part.expand(len(t), *part.shape))
        held = held._replace(rotation=first.rotation @ SO3().exp(elapsed * first.angular_velocity))
        if first.position is None or first.velocity is None:
            return held
        return held._replace(position=first.position + elapsed * first.velocity)


def against_constant_velocity(model: nn.Module, windows: Windows) -> dict[str, Any]:
    """The baseline's mean "error" at the last step, how many "times_lower" the model's is, and a figure of both."""
    own, baseline = score(model, windows), score(ConstantVelocity(), windows)
    ratios = {name: baseline["error"][name] / error for name, error in own["error"].items() if error}
    bodies = windows.states.rotation.shape[1:-2].numel()
    shown = ", ".join(f"{name.replace('_', ' ')} {ratio:.1f}" for name, ratio in ratios.items())
    log.info("Times lower than constant velocity, with %d %s: %s.", bodies, "bodies" if bodies > 1 else "body", shown)
    figure = horizon_figure(own | {"constant_velocity_by_step": baseline["error_by_step"]})
    return {"error": baseline["error"], "times_lower": ratios, "horizon": figure}
