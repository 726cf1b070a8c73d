"""Draw the README's picture from a `rigid_body` run, a `nanobench` run and one of its test flights.

python experiments/overview.py TUMBLING_RUN NANOBENCH_RUN FLIGHT.csv docs/figures/overview.png
"""

import sys
from itertools import product
from pathlib import Path

import numpy as np
import torch
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

import liegrad
from liegrad.data.simulated.tumbling import tumbling_body
from liegrad.data.windows import Windows
from liegrad.training.tasks.dynamics.inference import Trained
from liegrad.training.tasks.dynamics.scores import roll_out

COLOURS = ("#d55e00", "#009e73", "#0072b2")
HALF_SIDES = np.array([0.40, 0.28, 0.09])
VIEW = liegrad.SO3().exp(torch.tensor([-1.1, 0.0, 0.0], dtype=torch.float64)).numpy()


def draw_box(axes, rotation, centre):
    """The faces that the viewer sees, each coloured by its body axis."""
    for axis, side in product(range(3), (-1, 1)):
        if (facing := side * (VIEW @ rotation)[2, axis]) > 0:
            corners = np.insert([[-1, -1], [-1, 1], [1, 1], [1, -1]], axis, side, 1) * HALF_SIDES
            colour = np.array(to_rgb(COLOURS[axis])) * (0.6 + 0.4 * facing)
            colour = colour if side > 0 else 0.55 + 0.45 * colour
            face = (corners @ (VIEW @ rotation).T)[:, :2] + centre
            axes.add_collection(PolyCollection([face], facecolors=[colour], edgecolors="white", linewidths=0.6))


def draw_tumble(axes, run):
    motion = tumbling_body("test")[0]
    batch = Windows([motion], len(motion) - 1).gather(torch.arange(1))
    predicted, shown = roll_out(liegrad.load(run), batch).rotation[:, 0].double(), range(0, len(motion), 20)
    for height, label, rotations in ((1.35, "true", motion.rotation), (0, "learned", predicted)):
        axes.text(-0.7, height, label, ha="right", va="center")
        for column, k in enumerate(shown):
            draw_box(axes, rotations[k].numpy(), (1.1 * column, height))
    for column, k in enumerate(shown):
        axes.text(1.1 * column, -0.9, f"{motion.t[k]:g} s", ha="center", color="0.35")
    error = np.degrees(float(liegrad.SO3().distance(predicted[-1], motion.rotation[-1])))
    axes.set(xlim=(-1.6, 6.1), ylim=(-1.3, 2.3), aspect="equal")
    axes.set_title(f"A tumbling body on SO(3), from its first state alone\n{error:.2g}° off after {motion.t[-1]:g} s")
    axes.axis("off")


def draw_flight(axes, run, file):
    trained = Trained.open(Path(run), Path(file), {}, ())
    flight = max(trained.trajectories, key=len)
    windows = Windows([flight], trained.horizon, torch.float64)
    starts = len(windows) // 3 + trained.horizon * torch.arange(16)
    batch = windows.gather(starts)
    predicted = roll_out(trained.model, batch)
    axes.plot(*batch.states.position.transpose(0, 1).flatten(0, 1).T, color="0.75", linewidth=4, label="recorded")
    for k, (path, rotation) in enumerate(zip(predicted.position.unbind(1), predicted.rotation[-1], strict=True)):
        axes.plot(*path.T, color="black", linewidth=1.2, label=None if k else "predicted")
        for colour, direction in zip(COLOURS, rotation.T, strict=True):
            axes.plot(*torch.stack([path[-1], path[-1] + 0.12 * direction]).T, color=colour, linewidth=1.8)
    seconds = float(batch.t[-1].mean())
    axes.set_title(f"A real quadrotor on SE(3), on a path it has not seen\nopen loop, restarted every {seconds:.2g} s")
    axes.set_box_aspect([np.ptp(limits) for limits in (axes.get_xlim(), axes.get_ylim(), axes.get_zlim())], zoom=1.55)
    axes.view_init(35, -60)
    axes.legend(frameon=False, loc="lower left", bbox_to_anchor=(-0.25, 0))
    axes.axis("off")
    for line in axes.lines:
        line.set_clip_on(False)


if __name__ == "__main__":
    tumbling, nanobench, flight, output = sys.argv[1:]
    figure = Figure(figsize=(11, 3.7))
    with torch.no_grad():
        draw_tumble(figure.add_axes((0, 0.02, 0.52, 0.82), anchor="N"), tumbling)
        draw_flight(figure.add_axes((0.54, 0.02, 0.46, 0.82), projection="3d"), nanobench, flight)
    figure.savefig(output, dpi=110)
