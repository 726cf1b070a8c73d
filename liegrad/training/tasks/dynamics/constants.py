"""The last stage of a run whose model has physical constants: least squares on the training recordings."""

import copy
import dataclasses
import logging
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from liegrad.data import Trajectory
from liegrad.data.windows import Batch, State, Windows
from liegrad.groups import SO3
from liegrad.identify import Estimate, least_squares
from liegrad.identify.constants import holder_of_constants, named_constants
from liegrad.models.checkpoint import read_checkpoint
from liegrad.training.constants import kept_warnings, report_constants
from liegrad.training.run import Run, write_atomically
from liegrad.training.tasks.dynamics.scores import history_of, roll_out
from liegrad.training.tasks.dynamics.step_check import half_step

log = logging.getLogger(__name__)

_OPTIONS = ("horizons", "fit_starts", "max_iterations")
_GROWTH, _SHORTEST = 4, 5


def identify_options(settings: Mapping[str, Any], model: nn.Module) -> Mapping[str, Any] | None:
    """The config's `identify`, checked before any training. None if there is nothing to fit."""
    options, fitted = settings.get("identify"), any(x.raw.requires_grad for x in named_constants(model).values())
    if options is None:
        return None
    if not isinstance(options, Mapping) or options.keys() - {*_OPTIONS, "required"}:
        raise ValueError(f"identify is null, or has the keys {', '.join(_OPTIONS)}. Got {options!r}.")
    horizons, most = options["horizons"], options["max_iterations"]
    counts = isinstance(horizons, list) and horizons and all(isinstance(x, int) and x >= 1 for x in horizons)
    if not (horizons is None or counts):
        raise ValueError(f"identify.horizons must be numbers of steps, such as [10,100], or null. Got {horizons!r}.")
    if not isinstance(most, int) or most < 0:
        raise ValueError(f"identify.max_iterations must be a whole number, 0 or more, got {most!r}.")
    if options.get("required") and not fitted:
        raise ValueError(
            "The model has no constant to identify. Declare each unknown in your field, as in "
            "self.mass = liegrad.identify.Constant(1.0, unit='kg', lower=0), and use it as self.mass()."
        )
    return options if fitted else None


def identify(
    run: Run, model: nn.Module, trajectories: Sequence[Trajectory], horizon: int, options: Mapping[str, Any], step: int
) -> dict[str, Any]:
    """Fit the model's constants with its other weights held, put them in the best checkpoint, and report them."""
    shorter = [steps for k in range(8, 0, -1) if (steps := horizon // _GROWTH**k) >= _SHORTEST]
    horizons = options["horizons"] or [*shorter, horizon]
    log.info("Fitting the constants by least squares, on windows of %s steps.", ", then ".join(map(str, horizons)))
    try:
        with kept_warnings():
            estimate, raws = _fit(model, trajectories, horizons, options)
    except (RuntimeError, ValueError) as error:  # such as a model that cannot be differentiated twice
        if options.get("required"):
            raise
        log.warning("warning: The constants keep their trained values, and have no errors. %s", error)
        values = {name: x().tolist() for name, x in named_constants(holder_of_constants(model)).items()}
        return {"identification": {"failed": str(error), "trained_values": values}}
    checkpoint = read_checkpoint(run.best)
    for name, constant in named_constants(model).items():
        checkpoint["state_dict"][f"model.{name}.raw"] = constant.raw.detach().copy_(raws[name]).clone()
    write_atomically(run.best, lambda file: torch.save(checkpoint, file))
    return report_constants(run, estimate, step)


def _fit(
    trained: nn.Module, trajectories: Sequence[Trajectory], horizons: Sequence[int], options: Mapping[str, Any]
) -> tuple[Estimate, dict[str, Tensor]]:
    """The estimate, and the raw parameter of each constant."""
    model = copy.deepcopy(trained).double()
    constants = named_constants(model)
    for parameter in set(model.parameters()) - {constant.raw for constant in constants.values()}:
        parameter.requires_grad_(False)
    windows = Windows(trajectories, 1, torch.float64, history_of(model))
    tiles = {steps: windows.tiles(steps) for steps in horizons}
    batch, counts = tiles[horizons[-1]]
    # A velocity that was estimated from the poses says nothing new, and lags. It serves only as a first guess.
    parts = [name for name in batch.states.parts() if not any(name in one.estimated for one in trajectories)]

    def fit(stages: Sequence[tuple[Batch, list[int]]], sizes: Tensor) -> Estimate:
        def residuals(stage: tuple[Batch, list[int]]) -> list[Tensor]:
            differences = _differences(roll_out(model, stage[0]), stage[0], parts) / sizes.unsqueeze(-1)
            return [x for x in differences.split(stage[1], 1) if x.numel()]

        settings = {key: options[key] for key in ("fit_starts", "max_iterations")}
        return least_squares(holder_of_constants(model), residuals, horizons=stages, **settings)

    # Each part is first weighed by how far it moves in a window, and then by the errors which that fit leaves.
    held = batch.first.map(lambda part: part.expand(len(batch.t), *part.shape))
    moves = _sizes(_differences(held, batch, parts))
    rough = fit([tiles[steps] for steps in horizons], moves)
    sizes = moves * _sizes(torch.cat(rough.residuals, 1)).clamp_min(1e-6)
    estimate = fit([(batch, counts)], sizes)
    raws = {name: constant.raw.detach().clone() for name, constant in constants.items()}
    with half_step(model, batch) as prepared:
        finer = fit([(prepared(batch), counts)], sizes)
    moved = [
        f"{row.name} to {other.value:.6g}"
        for row, other in zip(estimate.rows, finer.rows, strict=True)
        if abs(row.value - other.value) > max(row.error, 1e-6 * abs(row.value))
    ]
    note = (
        f"Half the solver's step moves {', '.join(moved)}, which is more than the standard error. Fit again with a "
        "smaller solver.step_size."
    )
    iterations = rough.iterations + estimate.iterations
    return dataclasses.replace(estimate, iterations=iterations, warnings=estimate.warnings + [note] * bool(moved)), raws


def _differences(predicted: State, batch: Batch, parts: Sequence[str]) -> Tensor:
    """Prediction minus measurement as (T, B, ..., parts, 3), with zeros where nothing was measured."""
    predicted, truth = batch.masked(predicted), batch.states
    own = (
        SO3().log(truth.rotation.mT @ predicted.rotation)
        if name == "rotation"
        else getattr(predicted, name) - getattr(truth, name)
        for name in parts
    )
    return torch.stack(list(own), -2)


def _sizes(differences: Tensor) -> Tensor:
    """The root mean square (parts,) of each part, or 1 for one that is zero throughout."""
    sizes = differences.movedim(-2, 0).flatten(1).square().mean(1).sqrt()
    return torch.where(sizes > 1e-12, sizes, 1)
