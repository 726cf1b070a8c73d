"""Baselines for NanoBench: `python experiments/ridge.py DIR`.

A ridge regression maps the first state, the inputs and eleven samples of the past, all in the body's frame, straight to
the last step. It is fitted on all the training flights, with the penalty that did best on the validation flight.
"""

import sys
from pathlib import Path

import torch
import yaml
from torch import Tensor

from liegrad import SO3
from liegrad.data.windows import Windows
from liegrad.training.tasks.dynamics.constant_velocity import ConstantVelocity
from liegrad.training.tasks.dynamics.scores import score
from liegrad.training.tasks.dynamics.sources import load_sets

CONFIG = yaml.safe_load((Path(__file__).parents[1] / "configs" / "data" / "nanobench.yaml").read_text())
PAST = torch.linspace(0, 39, 11).long()


def pairs(windows: Windows) -> tuple[Tensor, Tensor]:
    """The features of each window, and its last position, velocity, turn and angular velocity."""
    features, targets = [], []
    for batch in windows.batches():
        first, last, back = batch.first, batch.states.map(lambda part: part[-1]), batch.first.rotation.mT
        now = [first.rotation[:, 2], first.angular_velocity, (back @ first.velocity[..., None])[..., 0]]
        series = [batch.inputs]
        if batch.history is not None:
            past = batch.history.states.map(lambda part: part[PAST])
            series += [batch.history.inputs[PAST], past.angular_velocity, SO3().log(back @ past.rotation)]
            series += [(back @ past.velocity[..., None])[..., 0]]
        features.append(torch.cat([*now, *(part.transpose(0, 1).flatten(1) for part in series)], 1))
        linear = [(back @ part[..., None])[..., 0] for part in (last.position - first.position, last.velocity)]
        targets.append(torch.cat([*linear, SO3().log(back @ last.rotation), last.angular_velocity], 1))
    return torch.cat(features), torch.cat(targets)


def errors(known: tuple[Tensor, Tensor], asked: tuple[Tensor, Tensor], penalty: float) -> Tensor:
    """The four mean errors on ``asked`` of the fit to ``known``."""
    (x, y), mean, spread = known, known[0].mean(0), known[0].std(0)
    z = (x - mean) / spread
    weights = torch.linalg.solve(z.T @ z + penalty * torch.eye(z.shape[1]), z.T @ (y - y.mean(0)))
    guess, truth = (((asked[0] - mean) / spread) @ weights + y.mean(0)).view(-1, 4, 3), asked[1].view(-1, 4, 3)
    distances = (guess - truth).norm(dim=-1)
    distances[:, 2] = SO3().distance(SO3().exp(guess[:, 2]), SO3().exp(truth[:, 2]))
    return distances.mean(0)


def main() -> None:
    sets = load_sets(sys.argv[1], CONFIG["read"], val=CONFIG["val"])
    for history in (0, 40):
        windows = {name: Windows(flights, 50, torch.float64, history) for name, flights in sets.items()}
        train, val, test = (pairs(windows[name]) for name in ("train", "val", "test"))
        penalty = min((1, 10, 100, 1000), key=lambda one: float(errors(train, val, one).log().sum()))
        both = torch.cat([train[0], val[0]]), torch.cat([train[1], val[1]])
        steady = score(ConstantVelocity(), windows["test"])
        rows = {"hold": steady["baseline"].values(), "constant velocity": steady["error"].values()}
        print(f"history {history}, {len(windows['test'])} windows, penalty {penalty}")
        for name, row in (rows | {"ridge": errors(both, test, penalty).tolist()}).items():
            print(f"  {name:18}", *(f"{value:.4f}" for value in row))


if __name__ == "__main__":
    main()
