"""Open-loop errors of a calibrated IMU beside the raw one, as numbers, a table and a figure."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from liegrad.data.imu import ImuLog
from liegrad.groups import SO3
from liegrad.models.imu import ImuModel
from liegrad.training.constants import text_table
from liegrad.training.tasks.imu.guess import uncalibrated

_HORIZONS = (1, 5)  # seconds
_GAP = 0.02  # seconds, or for slow poses one and a half of their steps. No attitude is interpolated across more
_HEADINGS = {"attitude_degrees": "attitude (°)"} | {f"drift_{x}s": f"drift in {x} s (m)" for x in _HORIZONS}


def _gap(log: ImuLog) -> float:
    return max(_GAP, 1.5 * float(log.pose_t.diff().median()))


@torch.no_grad()
def attitude_errors(model: ImuModel, log: ImuLog) -> tuple[Tensor, Tensor]:
    """The IMU's stamps outside gaps of the poses, and at each the error in degrees, open loop from the first pose."""
    t = log.t[(log.t >= log.pose_t[0]) & (log.t < log.pose_t[-1])]
    predicted = model(log.t, log.samples, torch.cat([log.pose_t[:1], t]).unsqueeze(1), log.rotation[:1])[0][1:, 0]
    k = torch.searchsorted(log.pose_t, t, right=True) - 1
    span, before = log.pose_t[k + 1] - log.pose_t[k], log.rotation[k]
    turn = SO3().log(before.mT @ log.rotation[k + 1]) * ((t - log.pose_t[k]) / span).unsqueeze(-1)
    seen = span <= _gap(log)
    return t[seen], SO3().distance(predicted, before @ SO3().exp(turn))[seen].rad2deg()


@torch.no_grad()
def drifts(model: ImuModel, log: ImuLog, seconds: float) -> Tensor:
    """The distances from the recorded position after so many seconds, from the recorded state once a second."""
    if log.position is None or log.velocity is None:
        return torch.empty(0)
    first = torch.searchsorted(log.pose_t, torch.arange(0.5, max(float(log.pose_t[-1]), 0.5), dtype=torch.float64))
    first = first.unique()
    last = torch.searchsorted(log.pose_t, log.pose_t[first] + seconds - 1e-6).clamp_max(len(log.pose_t) - 1)
    sound = ((log.pose_t[last] - log.pose_t[first] - seconds).abs() <= _gap(log)) & log.velocity[first].isfinite().all(
        1
    )
    if not sound.any():
        return torch.empty(0)
    first, last = first[sound], last[sound]
    state = log.rotation[first], log.position[first], log.velocity[first]
    position = model(log.t, log.samples, log.pose_t[torch.stack([first, last])], *state)[1]
    return (position[1] - log.position[last]).norm(dim=-1)


def errors(model: ImuModel, log: ImuLog, positions: bool) -> dict[str, float]:
    """The root mean square error of attitude, and the mean drifts that the recording is long enough for."""
    found = {"attitude_degrees": float(attitude_errors(model, log)[1].square().mean().sqrt())}
    own = {f"drift_{seconds}s": drifts(model, log, seconds) for seconds in _HORIZONS if positions}
    return found | {name: float(x.mean()) for name, x in own.items() if len(x)}


def score(model: ImuModel, logs: Sequence[ImuLog], positions: bool) -> dict[str, Any]:
    """`errors` as "error" and, for the raw sensor, "raw": means over the recordings, and each under "recordings"."""
    models, each = {"error": model, "raw": uncalibrated(model)}, dict[str, Any]()
    for k, log in enumerate(logs, 1):
        name = f"{log.name} ({k})" if log.name in each else log.name
        each[name] = {who: errors(one, log, positions) for who, one in models.items()}
    means: dict[str, Any] = {who: {} for who in models}
    for who, name in ((who, name) for who in models for name in _HEADINGS):
        if values := [own[who][name] for own in each.values() if name in own[who]]:
            means[who][name] = sum(values) / len(values)
    return means | {"recordings": each}


def table(title: str, scores: Mapping[str, Any]) -> str:
    """The result of `score` as text."""
    rows = [["", *(cell for name in scores["error"] for cell in (_HEADINGS[name], "raw"))]]
    for label, own in {**scores["recordings"], "mean": scores}.items():
        values = (own[who].get(name) for name in scores["error"] for who in ("error", "raw"))
        rows.append([label, *("-" if value is None else f"{value:.4g}" for value in values)])
    return f"{title}: open-loop error of the calibrated IMU, and of the raw one\n{text_table(rows)}"


def attitude_figure(model: ImuModel, logs: Sequence[ImuLog]) -> Figure:
    """The error of attitude against time, for up to four recordings."""
    figure = Figure(figsize=(4 * len(logs[:4]) + 0.5, 3.2), layout="constrained")
    for axes, log in zip(figure.subplots(1, len(logs[:4]), sharey=True, squeeze=False)[0], logs, strict=False):
        for label, one, colour in (("raw", uncalibrated(model), "0.5"), ("calibrated", model, "#0072b2")):
            axes.plot(*attitude_errors(one, log), color=colour, linewidth=0.8, label=label)
        axes.set(xlabel="time (s)", yscale="log", title=log.name)
        axes.grid(alpha=0.3)
    figure.axes[0].set(ylabel="open-loop attitude error (°)", ylim=(0.01, None))
    figure.axes[0].legend(frameon=False)
    return figure
