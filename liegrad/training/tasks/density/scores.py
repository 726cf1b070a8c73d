"""How good a flow is: its likelihood of held-out points, or the weights of its samples under an energy."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from liegrad.data.samples import Samples
from liegrad.density import Flow, importance_sample

CHUNK = 1024
_SOLVER_ERROR = 0.01  # nats
_LABELS = {
    "nll": "negative log-likelihood",
    "nll_half_step": "  at half the step size",
    "nll_unseen": "  without rows repeated from training",
    "kernel_nll": "  of the kernel baseline",
    "adaptive_kernel_nll": "  of the adaptive kernel baseline",
    "true_nll": "  of the true density",
    "excess_nll": "  above the true density",
    "loss": "reverse KL - log Z",
    "log_z": "log Z",
    "ess": "effective sample size",
    "ess_half_step": "  at half the step size",
}


def context_of(samples: Samples) -> Tensor | None:
    """The context as a flow takes it."""
    return samples.context if samples.context.shape[1] else None


@torch.no_grad()
def log_likelihoods(flow: Flow, samples: Samples, **options: Any) -> Tensor:
    """`(n,)` in float64, with the exact divergence."""
    chunks = (samples[start : start + CHUNK] for start in range(0, len(samples), CHUNK))
    return torch.cat([flow.log_prob(x.points, context_of(x), divergence="exact", **options) for x in chunks]).double()


def likelihood_scores(
    flow: Flow,
    samples: Samples,
    train: Samples | None = None,
    truth: Callable[[Tensor], Tensor] | None = None,
) -> dict[str, Any]:
    """Means in nats a point, and standard errors. It warns if the solver's error shows in them."""
    losses = -log_likelihoods(flow, samples)
    scores: dict[str, Any] = {"points": len(samples), **_mean("nll", losses)}
    if (step := flow.step_size()) is not None:
        scores["nll_half_step"] = -float(log_likelihoods(flow, samples, step_size=step / 2).mean())
        if not (moved := abs(scores["nll_half_step"] - scores["nll"])) < _SOLVER_ERROR:
            warnings.warn(
                f"The likelihood moves by {moved:.2g} nats when the step size is halved, so it is no better than that. "
                "Lower solver.step_size.",
                stacklevel=2,
            )
    if train is not None and (seen := samples.among(train)).any() and not seen.all():
        scores["nll_unseen"] = float(losses[~seen].mean())
    if truth is not None:
        true = -truth(samples.points)
        scores |= {"true_nll": float(true.mean()), **_mean("excess_nll", losses - true)}
    return scores


def energy_scores(flow: Flow, energy: Callable[..., Tensor], n: int, batch_size: int) -> dict[str, Any]:
    """From ``n`` fresh samples. "ess" is a fraction."""
    start = torch.get_rng_state()
    drawn = importance_sample(flow, energy, n, batch_size=batch_size)
    scores: dict[str, Any] = {"points": n, **_mean("loss", -drawn.log_weights)}
    scores |= {name: float(getattr(drawn, name)) for name in ("log_z", "log_z_error", "ess", "ess_error")}
    if (step := flow.step_size()) is not None:
        torch.set_rng_state(start)  # the same points of the base, so that the two differ by the solver alone
        finer = importance_sample(flow, energy, n, batch_size=batch_size, step_size=step / 2)
        scores["ess_half_step"] = float(finer.ess)
    return scores


def _mean(name: str, values: Tensor) -> dict[str, float | None]:
    error = float(values.std()) / math.sqrt(len(values)) if len(values) > 1 else None
    return {name: float(values.mean()), f"{name}_error": error}


def table(title: str, scores: Mapping[str, Any]) -> str:
    """The scores for a terminal, with a plain word if the baseline is the better."""
    lines = [f"{title}: {scores['points']} points"]
    for name, label in _LABELS.items():
        if name in scores and not (name == "loss" and "nll" in scores):
            error = scores.get(f"{name}_error")
            lines.append(f"{label:40}{scores[name]:9.3f}" + ("" if error is None else f" +- {error:.3f}"))
    if min(scores.get(key, math.inf) for key in ("kernel_nll", "adaptive_kernel_nll")) < scores.get("nll", -math.inf):
        lines.append("The flow is worse than a kernel baseline on these points.")
    return "\n".join(lines)
