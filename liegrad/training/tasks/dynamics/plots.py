"""Figures of rollouts and of errors. They use no pyplot, so they need no display and leave no state."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from torch import Tensor

from liegrad.data.windows import Batch, State
from liegrad.groups import SO3
from liegrad.training.tasks.dynamics.scores import UNITS

_AXES = {"x": "#d55e00", "y": "#009e73", "z": "#0072b2"}
_RECORDED: dict[str, Any] = {"linewidth": 3.0, "alpha": 0.35}
_PREDICTED: dict[str, Any] = {"linewidth": 1.2}


def rollout_figure(predicted: State, batch: Batch) -> Figure:
    """Predicted over recorded states: a row for each part and a column for each window. Of many bodies, the first."""
    names = [name for name in UNITS if name in batch.states.parts()]
    figure = Figure(figsize=(3.2 * batch.size + 0.6, 1.9 * len(names) + 0.7), layout="constrained")
    grid = figure.subplots(len(names), batch.size, sharex="col", squeeze=False)
    for k, column in enumerate(grid.T):
        t = batch.t if batch.t.ndim == 1 else batch.t[:, k]
        truth, guess = (_first_body(states, k) for states in (batch.states, predicted))
        for states, style in ((truth, _RECORDED), (guess, _PREDICTED)):
            for name, axes in zip(names, column, strict=True):
                _draw(axes, t, _curves(states, name, truth.rotation[0]), style)
        column[-1].set_xlabel("time (s)")
    for name, axes in zip(names, grid[:, 0], strict=True):
        axes.set_ylabel(_label(name))
    _legend(figure)
    return figure


def prediction_figure(recorded: Sequence[tuple[Tensor, State]], predicted: Sequence[tuple[Tensor, State]]) -> Figure:
    """Stretches of predicted over stretches of recorded states, each (times, states), on one time axis."""
    names = [name for name in UNITS if name in predicted[0][1].parts()]
    figure = Figure(figsize=(10, 2.0 * len(names) + 0.7), layout="constrained")
    column = figure.subplots(len(names), 1, sharex=True)
    origin = predicted[0][1].rotation[0]
    for stretches, style in ((recorded, _RECORDED), (predicted, _PREDICTED)):
        # One line with a break after each stretch draws far faster than a line for each.
        t = torch.cat([_broken(times) for times, _ in stretches])
        for name, axes in zip(names, column, strict=True):
            _draw(axes, t, torch.cat([_broken(_curves(states, name, origin)) for _, states in stretches]), style)
            axes.set_ylabel(_label(name))
    column[-1].set_xlabel("time (s)")
    _legend(figure)
    return figure


def horizon_figure(scores: Mapping[str, Any]) -> Figure:
    """The mean error against the number of steps, for the model and for holding the first state."""
    names = list(scores["error_by_step"])
    figure = Figure(figsize=(3.0 * len(names), 3.0), layout="constrained")
    steps = np.arange(1, scores["horizon"] + 1)
    marker = "o" if len(steps) < 10 else ""
    for name, axes in zip(names, figure.subplots(1, len(names)), strict=True):
        held, error = scores["baseline_by_step"][name], scores["error_by_step"][name]
        axes.plot(steps, held, color="0.5", linestyle="--", marker=marker, label="hold the first state")
        axes.plot(steps, error, color=_AXES["z"], marker=marker, label="model")
        axes.set(xlabel="steps ahead", ylabel=f"{name.replace('_', ' ')} error ({UNITS[name]})")
        if min(*held, *error) > 0 and not 0.05 < error[-1] / held[-1] < 20:
            axes.set_yscale("log")
        else:
            axes.set_ylim(bottom=0)
        axes.grid(alpha=0.3)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return figure


def _first_body(states: State, window: int) -> State:
    states = states.map(lambda part: part[:, window])
    while states.rotation.ndim > 3:
        states = states.map(lambda part: part[:, 0])
    return states


def _curves(states: State, name: str, origin: Tensor) -> Tensor:
    """(T, 3). A rotation is drawn as the rotation vector of its turn from ``origin``."""
    return SO3().log(origin.mT @ states.rotation) if name == "rotation" else getattr(states, name)


def _broken(values: Tensor) -> Tensor:
    return torch.cat([values, torch.full_like(values[:1], torch.nan)])


def _draw(axes: Any, t: Tensor, curves: Tensor, style: Mapping[str, Any]) -> None:
    for colour, curve in zip(_AXES.values(), curves.detach().cpu().numpy().T, strict=True):
        axes.plot(t.cpu().numpy(), curve, color=colour, **style)


def _label(name: str) -> str:
    return f"{'turn since start' if name == 'rotation' else name.replace('_', ' ')}\n({UNITS[name]})"


def _legend(figure: Figure) -> None:
    styles = {"recorded": _RECORDED, "predicted": _PREDICTED}
    handles = [Line2D([], [], color="black", label=label, **style) for label, style in styles.items()]
    handles += [Line2D([], [], color=colour, label=axis) for axis, colour in _AXES.items()]
    figure.legend(handles=handles, loc="outside upper center", ncols=len(handles), frameon=False)
