"""Figures of rollouts and of errors. They use no pyplot, so they need no display and leave no state."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from torch import Tensor

from liegrad.data.windows import Batch, State
from liegrad.groups import SO3
from liegrad.training.tasks.dynamics.scores import UNITS, coasting, verdict

BASELINES = {"baseline": "hold the first state", "constant_velocity": "constant velocity"}

_AXES = {"x": "#d55e00", "y": "#009e73", "z": "#0072b2"}
_RECORDED: dict[str, Any] = {"linewidth": 3.0, "alpha": 0.35}
_PREDICTED: dict[str, Any] = {"linewidth": 1.2}
_COASTING: dict[str, Any] = {"linewidth": 0.9, "linestyle": ":"}
_STYLES = {"recorded": _RECORDED, "predicted": _PREDICTED, "constant velocity": _COASTING}
_Stretches = Sequence[tuple[Tensor, State]]


def rollout_figure(predicted: State, batch: Batch) -> Figure:
    """Predicted over recorded states: a row for each part and a column for each window. Of many bodies, the first."""
    names = [name for name in UNITS if name in batch.states.parts()]
    figure = Figure(figsize=(3.2 * batch.size + 0.6, 1.9 * len(names) + 0.7), layout="constrained")
    grid = figure.subplots(len(names), batch.size, sharex="col", squeeze=False)
    summed = any(
        _turns_far(_first_body(one, k).rotation) for one in (batch.states, predicted) for k in range(batch.size)
    )
    shown = batch.states, predicted, coasting(batch.first, batch.t)
    for k, column in enumerate(grid.T):
        t = batch.t if batch.t.ndim == 1 else batch.t[:, k]
        for all_windows, style in zip(shown, _STYLES.values(), strict=True):
            states = _first_body(all_windows, k)
            for name, axes in zip(names, column, strict=True):
                curves = _turns(states.rotation, summed) if name == "rotation" else getattr(states, name)
                if batch.observed is not None and style is _RECORDED:
                    curves = curves.where(getattr(batch.observed, name)[:, k, None], torch.nan)
                _draw(axes, t, curves, style)
        column[-1].set_xlabel("time (s)")
    for name, axes in zip(names, grid[:, 0], strict=True):
        axes.set_ylabel(_label(name, summed))
    _legend(figure)
    return figure


def path_figure(predicted: State, batch: Batch) -> Figure:
    """Predicted over recorded paths in space, of every body, with a panel for each window."""
    figure = Figure(figsize=(3.9 * batch.size, 3.9), layout="constrained")
    shown = batch.states, predicted, coasting(batch.first, batch.t)
    for k in range(batch.size):
        paths = (_positions(states)[:, k] for states in shown)
        bodies = ([*path.reshape(len(path), -1, 3).unbind(1)] for path in paths)
        _draw_paths(figure.add_subplot(1, batch.size, k + 1, projection="3d"), *bodies)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=4, frameon=False)
    return figure


def prediction_figure(recorded: _Stretches, predicted: _Stretches, coasted: _Stretches = ()) -> Figure:
    """Stretches of predicted over stretches of recorded states, each (times, states): against time, and in space."""
    names = [name for name in UNITS if name in predicted[0][1].parts()]
    figure = Figure(figsize=(15 if "position" in names else 10, 2.0 * len(names) + 0.7), layout="constrained")
    panes: Any = figure.subfigures(1, 2, width_ratios=(2, 1)) if "position" in names else (figure, None)
    left, right = panes
    column = left.subplots(len(names), 1, sharex=True)
    times, rotations = torch.cat([t for t, _ in recorded]), torch.cat([states.rotation for _, states in recorded])
    summed = _turns_far(torch.cat([rotations, *(states.rotation for _, states in predicted)]))
    turns = _turns(rotations, summed)

    def curves(t: Tensor, states: State, name: str) -> Tensor:
        if name != "rotation":
            return getattr(states, name)
        if not summed:
            return SO3().log(rotations[0].mT @ states.rotation)
        k = int(torch.searchsorted(times, t[0] - 1e-9).clamp(max=len(times) - 1))  # carry on from the recording
        return turns[k] + SO3().log(rotations[k].mT @ states.rotation[0]) + _turns(states.rotation, summed)

    shown = [stretches for stretches in (recorded, predicted, coasted) if stretches]
    for stretches, style in zip(shown, _STYLES.values(), strict=False):
        # One line with a break after each stretch draws far faster than a line for each.
        t = torch.cat([_broken(t) for t, _ in stretches])
        for name, axes in zip(names, column, strict=True):
            _draw(axes, t, torch.cat([_broken(curves(*stretch, name)) for stretch in stretches]), style)
            axes.set_ylabel(_label(name, summed))
    column[-1].set_xlabel("time (s)")
    if right is not None:
        paths = ([torch.cat([_broken(_positions(states)) for _, states in one])] for one in shown)
        _draw_paths(right.add_subplot(projection="3d"), *paths)
    _legend(figure)
    return figure


def horizon_figure(scores: Mapping[str, Any], rows: int = 1) -> Figure:
    """The mean error against the horizon, for the model and its baselines. The axes are always logarithmic."""
    names = list(scores["error_by_step"])
    figure = Figure(figsize=(3.1 * len(names) / rows, 2.6 * rows + 0.4), layout="constrained")
    seconds = scores.get("seconds_by_step")
    ahead = np.arange(1, scores["horizon"] + 1) if seconds is None else seconds
    lines = {"baseline": ("0.5", "--"), "constant_velocity": (_AXES["x"], ":"), "error": (_AXES["z"], "-")}
    for name, axes in zip(names, figure.subplots(rows, len(names) // rows).flat, strict=True):
        axes.set_yscale("log")
        for who, (colour, style) in lines.items():
            if (errors := scores.get(f"{who}_by_step")) is not None:
                shown = np.where(np.array(errors[name]) > 0, errors[name], np.nan)
                marker = "o" if len(shown) < 10 else ""
                axes.plot(ahead, shown, color=colour, linestyle=style, marker=marker, label=BASELINES.get(who, "model"))
        low, high = axes.get_ylim()
        if high < 100 * low:
            axes.set_ylim(min(low, high / 5), high)
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.set_xlabel("steps ahead" if seconds is None else "seconds ahead")
        axes.set_ylabel(f"{name.replace('_', ' ')} error ({UNITS[name]})")
        axes.grid(alpha=0.3)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    if "worse_than_constant_velocity" in scores:
        figure.supxlabel(verdict(scores), fontsize="medium", wrap=True)
    return figure


def _draw_paths(axes: Any, *shown: Sequence[Tensor]) -> None:
    """Recorded, predicted and coasting paths (T, 3) on axes of one scale, each with its shadow on the floor."""
    arrays = [[path.detach().cpu().double().numpy() for path in paths] for paths in shown]
    truth, points = arrays[0], np.concatenate([path for paths in arrays for path in paths])
    low, high = np.nanmin(points, 0), np.nanmax(points, 0)
    half = np.maximum((high - low) / 2, max((high - low).max() * 0.4, 1e-6)) * 1.05
    corner = (low + high) / 2 - half
    for paths, (label, style) in zip(arrays, _STYLES.items(), strict=False):
        for k, path in enumerate(paths):
            colour = {"recorded": "black", "predicted": _AXES["z"]}.get(label, _AXES["x"])
            axes.plot(*path.T, color=colour, label=None if k else label, **style)
            axes.plot(*path.T[:2], corner[2], color=colour, linewidth=0.8, alpha=0.2)
    axes.scatter(*np.array([path[0] for path in truth]).T, color="black", depthshade=False, label="start")
    for name, start, size in zip("xyz", corner, 2 * half, strict=True):
        axes.set(**{f"{name}lim": (start, start + size), f"{name}label": f"{name} (m)"})
        getattr(axes, f"{name}axis").set_major_locator(MaxNLocator(3))
    axes.set_box_aspect(half, zoom=0.8)
    axes.tick_params(labelsize=8, pad=1)


def _positions(states: State) -> Tensor:
    if states.position is None:
        raise ValueError("A path in space needs positions.")
    return states.position


def _first_body(states: State, window: int) -> State:
    states = states.map(lambda part: part[:, window])
    while states.rotation.ndim > 3:
        states = states.map(lambda part: part[:, 0])
    return states


def _turns_far(rotations: Tensor) -> bool:
    """Whether these come near half a turn from the first, where a rotation vector jumps."""
    return bool(SO3().distance(rotations[:1].expand_as(rotations), rotations).max() > 2.5)


def _turns(rotations: Tensor, summed: bool) -> Tensor:
    """(T, 3): the rotation vector from the first, or the angles turned about the body's axes, summed over the steps."""
    if not summed:
        return SO3().log(rotations[0].mT @ rotations)
    steps = SO3().log(rotations[:-1].mT @ rotations[1:])
    return torch.cat([rotations.new_zeros(1, 3), steps.cumsum(0)])


def _broken(values: Tensor) -> Tensor:
    return torch.cat([values, torch.full_like(values[:1], torch.nan)])


def _draw(axes: Any, t: Tensor, curves: Tensor, style: Mapping[str, Any]) -> None:
    for colour, curve in zip(_AXES.values(), curves.detach().cpu().numpy().T, strict=True):
        axes.plot(t.cpu().numpy(), curve, color=colour, **style)


def _label(name: str, summed: bool) -> str:
    turn = "summed turn" if summed else "turn since start"
    return f"{turn if name == 'rotation' else name.replace('_', ' ')}\n({UNITS[name]})"


def _legend(figure: Figure) -> None:
    handles = [Line2D([], [], color="black", label=label, **style) for label, style in _STYLES.items()]
    handles += [Line2D([], [], color=colour, label=axis) for axis, colour in _AXES.items()]
    figure.legend(handles=handles, loc="outside upper center", ncols=len(handles), frameon=False)
