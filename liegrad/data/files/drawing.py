"""A picture of what was read, with its losses, cuts and findings marked."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from liegrad.data.files.report import HEADINGS, FileReport, Report
from liegrad.groups import to_quaternion

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_FILES = 6
_PARTS = {
    "position": "position (m)",
    "velocity": "velocity (m/s)",
    "rotation": "quaternion",
    "angular_velocity": "angular velocity\n(rad/s)",
}
_AXES = {"x": "#d55e00", "y": "#009e73", "z": "#0072b2", "w": "0.3"}
_MARKS = {
    "flip": "#cc0000",
    "pose_jump": "#cc79a7",
    "held": "#e69f00",
    "woven": "#006d77",
    "sensor": "#7a3fbf",
    "doubt": "#56b4e9",
}
_MARKS |= {"dropped": "0.4", "filtered": "0.8", "gap": "black", "repeat": "#8c564b", "jump": "#bcbd22"}


def draw(report: Report) -> "Figure":
    """What `inspect` read, against the lines of its files, with every event marked. Save it with ``savefig``.

    Each file has a column. Of many files, those with the most findings are drawn, and of several bodies, the first.
    """
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    files = sorted(report.files, key=lambda file: -sum(event.kind != "filtered" for event in file.events))[:_MOST_FILES]
    pieces = [file.trajectories[0] for file in files if file.trajectories]
    parts = [part for part in _PARTS if any(getattr(piece, part) is not None for piece in pieces)] or ["points"]
    figure = Figure(figsize=(max(11, 5 * len(files)), 2 * len(parts) + 1.2), layout="constrained")
    grid = figure.subplots(len(parts), len(files), sharex="col", squeeze=False)
    for file, column in zip(files, grid.T, strict=True):
        for part, axes in zip(parts, column, strict=True):
            _curves(axes, file, part)
            _marks(axes, file)
        column[0].set_title(file.path.name)
        column[-1].set_xlabel(f"{file.place} ({file.rate:.4g} Hz)" if file.trajectories else file.place)
    for part, axes in zip(parts, grid[:, 0], strict=True):
        axes.set_ylabel(_PARTS.get(part, part))
    kinds = {event.kind for file in files for event in file.events if event.line is not None}
    handles = [Patch(color=colour, label=axis) for axis, colour in _AXES.items() if pieces]
    handles += [
        Patch(color=colour, alpha=0.4, label=HEADINGS[kind]) for kind, colour in _MARKS.items() if kind in kinds
    ]
    if handles:
        figure.legend(handles=handles, loc="outside lower center", ncols=min(len(handles), 8), frameon=False)
    if len(files) < len(report.files):
        figure.suptitle(f"The {len(files)} of {len(report.files)} files with the most findings")
    return figure


def _curves(axes: Any, file: FileReport, part: str) -> None:
    if file.samples is not None:
        points = file.samples.points
        axes.plot(file.sample_lines, to_quaternion(points, order="xyzw") if points.ndim == 3 else points, ".", ms=2)
        return
    stretches = []
    for piece in file.trajectories:
        if (values := getattr(piece, part)) is None or piece.lines is None:
            return
        values = values[:, 0] if piece.body_names else values
        if part == "rotation":
            values = to_quaternion(values, order="xyzw")
            values[1:] *= torch.where((values[1:] * values[:-1]).sum(1) < 0, -1, 1).cumprod(0)[:, None]
        stretches += [np.column_stack([piece.lines, values]), np.full((1, values.shape[1] + 1), np.nan)]
    lines, *curves = np.concatenate(stretches).T
    for colour, curve in zip(_AXES.values(), curves, strict=False):
        axes.plot(lines, curve, color=colour, linewidth=0.9)


def _marks(axes: Any, file: FileReport) -> None:
    for kind, colour in _MARKS.items():
        spans = [(e.line, e.last_line) for e in file.events if e.kind == kind and e.line is not None and e.last_line]
        bars = [(first - 0.5, last - first + 1) for first, last in spans]
        axes.broken_barh(bars, (0, 1), transform=axes.get_xaxis_transform(), color=colour, alpha=0.3, linewidth=1)
