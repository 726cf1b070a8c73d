"""The pictures of docs/tutorial.md and docs/examples/, drawn from the code that those pages show.

python -m experiments.teaching_figures                     # all of them. The port needs torchdiffeq
python -m experiments.teaching_figures tutorial density_of_angles
"""

import io
import itertools
import re
import runpy
import sys
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from PIL import Image
from torch import Tensor

DOCS = Path(__file__).parents[1] / "docs"
AXIS_COLOURS = "C3", "C2", "C0"


def run_tutorial() -> SimpleNamespace:
    """The variables that the tutorial's code leaves."""
    variables: dict = {}
    for code in re.findall(r"(?ms)^```python\n(.*?)^```", (DOCS / "tutorial.md").read_text(encoding="utf-8")):
        exec(code, variables)
    return SimpleNamespace(**variables)


def draw_body(axes: Axes, rotation: Tensor, title: str, reach: float = 1.0) -> None:
    """A box with its own x, y and z axes in red, green and blue."""
    half, corners = torch.tensor([0.7, 0.45, 0.12]), torch.tensor([[1.0, 1, 1], [1, 1, -1], [1, -1, -1], [1, -1, 1]])
    faces = [
        (side * corners.roll(k, 1) * half @ rotation.T).numpy() for k, side in itertools.product(range(3), (1, -1))
    ]
    axes.add_collection3d(Poly3DCollection(faces, facecolor="0.88", edgecolor="0.4", alpha=0.6, linewidth=0.6))
    for column, colour in zip(rotation.T, AXIS_COLOURS, strict=True):
        axes.quiver(0, 0, 0, *column, color=colour, linewidth=2, arrow_length_ratio=0.15)
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), zlim=(-reach, reach), title=title)
    axes.set_box_aspect((1, 1, 1), zoom=1.45)
    axes.view_init(20, -25)
    axes.set_axis_off()


def drift(page: SimpleNamespace) -> Figure:
    figure, axes = plt.subplots(figsize=(6, 3.2), layout="constrained")
    axes.add_patch(plt.Circle((0, 0), 1, fill=False, color="0.7"))
    for states, label in ((page.multiplied, "steps multiplied"), (page.added, "steps added")):
        axes.plot(*torch.stack(states)[:, :2, 0].T, ".-", label=label)
    axes.set(aspect="equal", title="The tip of the body's x axis", xlabel="world x", ylabel="world y")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure


def frames(page: SimpleNamespace) -> Figure:
    figure, panels = plt.subplots(1, 2, figsize=(7, 3.3), subplot_kw={"projection": "3d"}, layout="constrained")
    turns = page.G.exp(torch.linspace(0, 1.5, 30)[:, None] * torch.tensor([0.0, 0.0, 1.0]))
    cases = [
        ("tilted @ turn: about the body's z", page.tilted @ turns, page.tilted[:, 2]),
        ("turn @ tilted: about the world's z", turns @ page.tilted, torch.tensor([0.0, 0.0, 1.0])),
    ]
    for axes, (title, motion, pivot) in zip(panels, cases, strict=True):
        draw_body(axes, motion[-1], title, reach=1.15)
        axes.plot(*torch.outer(pivot, torch.tensor([-1.1, 1.3])), "k--", linewidth=1)
        for k, colour in enumerate(AXIS_COLOURS):
            axes.plot(*motion[..., k].T, ":", color=colour, marker="o", markevery=[0], markersize=4)
    figure.supxlabel("Red, green and blue are the body's x, y and z axes. Dots mark where their tips began.", size=9)
    return figure


def solve(page: SimpleNamespace) -> Figure:
    figure, axes = plt.subplots(figsize=(6, 2.6), layout="constrained")
    axes.plot(page.times, page.righted[..., 2, 2].clamp(-1, 1).acos().rad2deg(), "C0", linewidth=1)
    axes.set(xlabel="time (s)", ylabel="tilt from the vertical (°)", yticks=[0, 90, 180])
    return figure


def tumble(page: SimpleNamespace) -> Figure:
    figure, panels = plt.subplots(1, 5, figsize=(8, 2), subplot_kw={"projection": "3d"}, layout="constrained")
    for axes, k in zip(panels, range(0, 81, 20), strict=True):
        draw_body(axes, page.R_true[k], f"{page.flight[k]:.0f} s")
        axes.view_init(20, -10)
    return figure


def adjoint(page: SimpleNamespace) -> Figure:
    figure, axes = plt.subplots(figsize=(7, 2.5), layout="constrained")
    arrow = {"arrowstyle": "-|>", "shrinkA": 17, "shrinkB": 17}
    for k in range(4):
        for y, symbol, colour in ((1, "R", "C0"), (0, r"\mu", "C1")):
            box = {"boxstyle": "circle", "facecolor": "white", "edgecolor": colour}
            axes.text(k, y, f"${symbol}_{k}$", ha="center", va="center", size=13, bbox=box)
        if k < 3:
            axes.annotate("", (k + 1, 1), (k, 1), arrowprops=arrow | {"color": "C0"})
            axes.annotate("", (k, 0), (k + 1, 0), arrowprops=arrow | {"color": "C1"})
            axes.annotate("", (k + 0.5, 0), (k, 1), arrowprops=arrow | {"color": "0.6", "shrinkB": 3, "linestyle": ":"})
    axes.annotate("", (3, 0), (3, 1), arrowprops=arrow | {"color": "k"})
    axes.text(3.06, 0.5, "gradient\nof the loss", va="center")
    axes.text(1.5, 1.38, "Forward: take the steps, and keep only the states", ha="center", color="C0", size=11)
    axes.text(
        1.5, -0.5, "Backward: differentiate one step at a time, from its kept state", ha="center", color="C1", size=11
    )
    axes.set(xlim=(-0.3, 3.6), ylim=(-0.6, 1.6))
    axes.set_axis_off()
    return figure


def training(page: SimpleNamespace) -> Figure:
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), width_ratios=(2, 3), layout="constrained")
    left.semilogy(page.losses, "k", linewidth=1)
    left.set(xlabel="update", ylabel="training loss")
    for k, colour in enumerate(AXIS_COLOURS):
        right.plot(page.flight, page.omega_true[:, k], colour, linewidth=4, alpha=0.3)
        right.plot(page.flight, page.omega_model[:, k], colour, linewidth=1.2, label=f"about {'xyz'[k]}")
    right.set(xlabel="time (s)", ylabel="angular velocity (rad/s)", title="True (thick) and predicted (thin)")
    right.legend()
    return figure


def figures(name: str) -> Iterator[tuple[str, Figure]]:
    """The figures of the tutorial or of one example, each with the name of its file."""
    if name == "tutorial":
        page = run_tutorial()
        for draw in (drift, frames, solve, tumble, adjoint, training):
            yield f"tutorial-{draw.__name__}.png", draw(page)
    else:
        yield f"example-{name}.png", runpy.run_path(str(DOCS / "examples" / f"{name}.py"))["main"]()[1]


def save(figure: Figure, path: Path) -> None:
    """Write a PNG with a palette, which is a third of the size."""
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=120)
    Image.open(buffer).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["tutorial", *sorted(script.stem for script in (DOCS / "examples").glob("*.py"))]:
        for file, figure in figures(name):
            save(figure, DOCS / "figures" / file)
