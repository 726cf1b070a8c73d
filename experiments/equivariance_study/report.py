"""Tables and figures from the saved results: the mean over the seeds, with their smallest and largest value."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from equivariance_study.models import MODELS
from equivariance_study.systems import SYSTEMS

Records = Sequence[dict[str, Any]]

COLOURS = dict(zip(MODELS, ("#0072b2", "#009e73", "#e69f00", "#d55e00"), strict=True))
MARKERS = dict(zip(MODELS, "os^D", strict=True))
MOVES = {"test": "as drawn", "turned": "turned", "shifted": "shifted 10 m"}
DRIFTS = {"rotation": "rotation error (rad)", "energy": "energy error (J)", "defect": "distance from SO(3)"}


def seeds(records: Records, model: str, size: int, *keys: str) -> np.ndarray:
    """(seeds, …): the value under `keys` in each matching record."""
    values = [record for record in records if (record["model"], record["size"]) == (model, size)]
    for key in keys:
        values = [value[key] for value in values]
    return np.array(values)


def tables(results: dict[str, Any]) -> str:
    """Markdown, with a column for each model."""
    sizes = results["plan"]["sizes"]

    def row(key: str, label: object, size: int, *keys: str) -> str:
        cells = []
        for model in MODELS:
            values = seeds(results["systems"][key], model, size, *keys)
            values = values[:, -1] if values.ndim == 2 else values
            if keys[0] in ("parameters", "rate"):
                cells.append(f"{values[0]:g}")
            else:
                mean, low, high = (f"{float(f'{x:.2g}'):g}" for x in (values.mean(), values.min(), values.max()))
                cells.append(f"{mean} ({low}–{high})")
        return f"| {' | '.join([key, str(label), *cells])} |"

    keys, most = list(results["systems"]), max(sizes)
    moved = [(key, move) for key in keys for move in MOVES if move in results["systems"][key][0]]
    ends = DRIFTS | {"runaway": "ran away (%)"}
    sections = {
        "set-up": [row(key, what, most, what) for key in keys for what in ("parameters", "rate")],
        "motions": [row(key, size, size, "test", "rotation") for key in keys for size in sizes],
        "test set": [row(key, MOVES[move], most, move, "rotation") for key, move in moved],
        "test set (position)": [
            row(key, MOVES[move], most, move, "position") for key, move in moved if SYSTEMS[key].positions
        ],
        "at the end": [row(key, label, most, "drift", name) for key in keys for name, label in ends.items()],
    }
    header = "| system | {} | " + " | ".join(MODELS) + " |\n" + "|---" * (2 + len(MODELS)) + "|\n"
    return "\n\n".join(header.format(title) + "\n".join(rows) for title, rows in sections.items())


def draw(results: dict[str, Any], folder: Path) -> None:
    """Write equivariance-data.png, equivariance-moved.png and equivariance-drift.png."""
    sizes, systems = results["plan"]["sizes"], results["systems"]
    figures = {
        name: Figure(figsize=(10.5, height), layout="constrained")
        for name, height in (("data", 3.5), ("moved", 3.5), ("drift", 7.0))
    }
    grids = {
        name: figure.subplots(3 if name == "drift" else 1, len(systems), sharey="row", squeeze=False)
        for name, figure in figures.items()
    }
    for column, (key, records) in enumerate(systems.items()):
        data, moved = grids["data"][0, column], grids["moved"][0, column]
        moves = [move for move in MOVES if move in records[0]]
        for place, model in enumerate(MODELS):
            style = {"color": COLOURS[model], "marker": MARKERS[model], "markersize": 5, "label": MODELS[model]}
            _band(data, sizes, np.stack([seeds(records, model, size, "test", "rotation") for size in sizes], 1), style)
            values = np.stack([seeds(records, model, max(sizes), move, "rotation") for move in moves], 1)
            mean = values.mean(0)
            spread = np.abs([values.min(0), values.max(0)] - mean)
            moved.errorbar(np.arange(len(moves)) + 0.15 * (place - 1.5), mean, spread, linestyle="", capsize=3, **style)
            for axes, name in zip(grids["drift"][:, column], DRIFTS, strict=True):
                curves = seeds(records, model, max(sizes), "drift", name)
                _band(axes, np.arange(1, curves.shape[1] + 1), curves, style | {"marker": ""})
        data.set(xscale="log", xlabel="training motions")
        data.set_xticks(sizes, map(str, sizes))
        data.set_xticks([], minor=True)
        moved.set(xlabel="test motions", xlim=(-0.5, len(moves) - 0.5))
        moved.set_xticks(range(len(moves)), [MOVES[move] for move in moves])
        grids["drift"][-1, column].set_xlabel("time (s)")
        for grid in grids.values():
            grid[0, column].set_title(SYSTEMS[key].title, fontsize=10)
    folder.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        labels = DRIFTS.values() if name == "drift" else ["rotation error after 1 s (rad)"]
        for axes, label in zip(grids[name][:, 0], labels, strict=True):
            axes.set(ylabel=label, yscale="log")
        for axes in figure.axes:
            axes.grid(alpha=0.3)
        figure.legend(
            *grids[name][0, -1].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
        )
        figure.savefig(folder / f"equivariance-{name}.png", dpi=100)


def _band(axes: Any, x: Any, values: np.ndarray, style: dict[str, Any]) -> None:
    axes.plot(x, values.mean(0), **style)
    axes.fill_between(x, values.min(0), values.max(0), color=style["color"], alpha=0.2, linewidth=0)
