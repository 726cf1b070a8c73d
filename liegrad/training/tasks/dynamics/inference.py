"""A trained model on other data: `liegrad evaluate` and `liegrad predict`."""

import dataclasses
import logging
import math
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor, nn

import liegrad.data
from liegrad.data import DataError, Trajectory
from liegrad.data.files.options import ORIENTATIONS
from liegrad.data.rates import bridged, steps_between
from liegrad.data.windows import History, State, Windows, check_alike, usable_steps
from liegrad.models.checkpoint import read_checkpoint, restore
from liegrad.models.field import FieldModel
from liegrad.models.latent import LatentModel
from liegrad.models.many_body import ManyBodyModel
from liegrad.solve import SolverError
from liegrad.training.run import FORMAT, write_json
from liegrad.training.tasks.dynamics.constant_velocity import ConstantVelocity
from liegrad.training.tasks.dynamics.forecasts import Noisy, forecast_table, is_stochastic, score_forecasts
from liegrad.training.tasks.dynamics.plots import prediction_figure
from liegrad.training.tasks.dynamics.samples import named_samples, sample_paths, write_quantiles
from liegrad.training.tasks.dynamics.scores import history_of, rollouts_of, score, table

log = logging.getLogger(__name__)

_ROLLOUTS_AT_ONCE = 1024


@dataclasses.dataclass
class Trained:
    """A model from a checkpoint, in float64, with the trajectories to run it on and its own horizon."""

    model: nn.Module
    trajectories: list[Trajectory]
    horizon: int

    @classmethod
    def open(cls, checkpoint: Path, path: Path, options: Mapping[str, Any], trust: Collection[str]) -> "Trained":
        """Load the model, and read ``path`` with the options that it was trained with, overridden by ``options``."""
        contents = read_checkpoint(checkpoint)
        config = contents["liegrad"]["config"]
        if not ({"read", "horizon"} <= set(config.get("data") or ()) and config.get("layout")):
            raise ValueError(
                "The checkpoint does not say what data its model takes, as those of a run or of a WindowDataModule do. "
                "Open it with liegrad.load, and call the model yourself."
            )
        # A times file and a file pattern belong to the training data alone.
        saved = {key: value for key, value in config["data"]["read"].items() if key not in ("times", "pattern")}
        if config["layout"]["inputs"]:
            saved["inputs"] = config["layout"]["input_names"]  # by name, so their order in the file does not matter
        if options.get("times"):
            saved.pop("rate", None)
        merged = _overridden(saved, options)
        if kept := [f"{key}={value}" for key, value in merged.items() if value and value != options.get(key)]:
            log.info("Reading with the checkpoint's %s. KEY=null drops an option.", ", ".join(kept))
        if saved.get("rate") and "rate" not in options:
            _check_rate(path, merged)
        trajectories = liegrad.data.read(path, **merged)
        model = restore(contents, trust).double()
        trajectories = [_conform(one, config["layout"], model) for one in trajectories]
        _adapt(model, config["layout"], trajectories)
        return cls(model, trajectories, config["data"]["horizon"])


def evaluate(trained: Trained, horizon: int | None, output: Path | None) -> None:
    """Print the errors from every start in the data, and write them to ``output`` as JSON."""
    horizon, history = trained.horizon if horizon is None else horizon, history_of(trained.model)
    room = max(map(usable_steps, bridged(trained.trajectories))) - horizon
    if 0 <= room < history:
        log.warning("The data leaves room for a history of %d samples; the model was trained with %d.", room, history)
    windows = Windows(trained.trajectories, horizon, torch.float64, min(history, max(room, 0)))
    scores = score(trained.model, windows)
    print(table("Evaluation", scores))
    if is_stochastic(model := cast(Any, trained.model)) and model.noise.ready:
        scores["forecast"] = score_forecasts(model, windows)
        print(f"\n{forecast_table(scores['forecast'])}")
    if output is not None:
        write_json(output, {"format": FORMAT, **scores})
        print(f"Scores: {output}")


@torch.no_grad()
def predict(
    trained: Trained, horizon: int | None, start: str | None, output: Path, samples: int | None = None, seed: int = 0
) -> None:
    """Write predicted states to ``output``, as CSV or TUM by its suffix, and their plot beside it.

    Without ``start``, the rollouts tile the data, each from the recorded state where the last one ended. With it, in
    seconds from the first sample or "end", there is one rollout, which may run past the last sample. A stochastic
    model can also write so many ``samples`` of the same rollouts, and their quantiles.
    """
    horizon = trained.horizon if horizon is None else horizon
    if samples and not is_stochastic(trained.model):
        raise ValueError("--samples needs a model with noise. Train one with model.stochastic=true.")
    usable = [one for one in trained.trajectories if usable_steps(one) >= (start is None)]
    if not usable:
        raise DataError("The data is too short to start a prediction from.")
    if len({one.source for one in usable}) > 1 and (start is not None or output.suffix.lower() != ".csv"):
        raise DataError("The data holds several recordings. Give one file, or write to a .csv without --start.")
    origins: dict[str, int] = {}
    for one in trained.trajectories:
        origins.setdefault(one.source, one.start_ns)

    def clock(one: Trajectory) -> Tensor:
        return one.t + (one.start_ns - origins[one.source]) * 1e-9

    def rollouts(model: nn.Module, pieces: Sequence[Trajectory]) -> list[Trajectory]:
        if start is None:
            return [_tiled(model, one, horizon) for one in pieces]
        return [_single(model, *_find_start(pieces, [clock(one) for one in pieces], start), horizon)]

    def stretches(pieces: Sequence[Trajectory]) -> list[tuple[Tensor, State]]:
        whole = [(clock(one), _first_body(one)) for one in pieces if one.source == pieces[0].source]
        if start is not None:
            return whole
        return [_rows(t, states, slice(k, k + horizon)) for t, states in whole for k in range(1, len(t), horizon)]

    predictions = rollouts(trained.model, usable)
    written = [_finite_rows(one) for one in predictions]
    count, lost = sum(len(one) - 1 for one in written), sum(map(len, predictions)) - sum(map(len, written))
    if not count:
        raise SolverError(f"Every rollout of {horizon} steps diverged, so nothing was written. Shorten --horizon.")
    noisy = Noisy(trained.model, torch.Generator().manual_seed(seed))
    draws = [rollouts(noisy, usable) for _ in range(samples or 0)]
    liegrad.data.write(output, written, overwrite=True)

    drawn = [one for one in usable if one.source == predictions[0].source]
    shown, coasted = stretches(predictions), stretches(rollouts(ConstantVelocity(), drawn))
    low, high = min(float(t[0]) for t, _ in shown), max(float(t[-1]) for t, _ in shown)
    recorded = []
    for one in drawn:
        near = (clock(one) >= low - (high - low) / 2) & (clock(one) <= high)
        if near.any():
            recorded.append(_rows(clock(one), _first_body(one), near))
    prediction_figure(recorded, shown, coasted).savefig(plot_path(output), dpi=110)
    seconds = horizon * float(usable[0].t.diff().median())
    how = (
        f"restarting from the recorded state every {horizon} steps ({seconds:.3g} s)"
        if start is None
        else "in one rollout"
    )
    print(f"Predicted {count} states, {how}: {output}\nPlot: {plot_path(output)}")
    if lost:
        print(f"Some rollouts DIVERGED, so {lost} more states are missing from the file and the plot.")
    if draws:
        _write_samples(output, predictions, draws)


def _write_samples(output: Path, predictions: Sequence[Trajectory], draws: Sequence[Sequence[Trajectory]]) -> None:
    whole, (for_samples, for_quantiles) = named_samples(draws), sample_paths(output)
    written = [_finite_rows(one) for one in whole]
    liegrad.data.write(for_samples, [one for one in written if len(one)], overwrite=True)
    write_quantiles(for_quantiles, predictions, draws)
    print(f"{len(draws)} samples: {for_samples}\nQuantiles: {for_quantiles}")
    if lost := sum(map(len, whole)) - sum(map(len, written)):
        print(f"Some samples DIVERGED, so {lost} states are missing from them and from the quantiles.")


def plot_path(output: Path) -> Path:
    """Where the plot of a prediction goes."""
    return output.with_suffix(".png")


def _overridden(saved: Mapping[str, Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """``columns.time=stamp`` replaces that role alone, and an orientation replaces one of any kind."""
    merged = {**saved, **options}
    for key in ("columns", "scale"):
        if isinstance(old := saved.get(key), Mapping) and isinstance(new := options.get(key), Mapping):
            replaced = ORIENTATIONS if key == "columns" and any(map(new.get, ORIENTATIONS)) else ()
            merged[key] = {role: value for role, value in old.items() if role not in replaced} | dict(new)
    return merged


def _check_rate(path: Path, options: Mapping[str, Any]) -> None:
    """The rate of a training file that had no stamps must not overrule another file's own."""
    try:
        report = liegrad.data.inspect(path, **{**options, "rate": None})
    except DataError:
        return
    for file in report.files:
        if file.trajectories and not math.isclose(file.rate, float(options["rate"]), rel_tol=0.02):
            raise DataError(
                f"{file.path} is stamped at {file.rate:.4g} Hz, but the model's data was read with "
                f"rate={options['rate']}. Add rate=null to use the stamps, or rate=HZ to replace them."
            )


def _adapt(model: Any, layout: Mapping[str, Any], trajectories: Sequence[Trajectory]) -> None:
    """Give the model the data's vertical, and steps no longer than it learned with."""
    if "up" not in layout or not isinstance(model, FieldModel):
        return
    check_alike(trajectories)
    model.up = trajectories[0].up if model.up == layout["up"] else model.up
    step = float(torch.cat([one.t.diff() for one in trajectories]).median())
    if not 0.8 < step / layout["step"] < 1.25:
        if model.history:
            message = "The data has %.4g Hz and the model was trained at %.4g Hz, so its history spans another time."
            log.warning(message, 1 / step, 1 / layout["step"])
        if isinstance(model, LatentModel) and step > layout["step"] and not model.solver.get("step_size"):
            model.solver["step_size"] = layout["step"]  # the hidden state is too quick for longer ones


def _conform(trajectory: Trajectory, layout: Mapping[str, Any], model: nn.Module) -> Trajectory:
    together = isinstance(model, ManyBodyModel)
    if isinstance(model, FieldModel) and together != bool(trajectory.body_names):
        if together:
            raise DataError(f"The model is of several bodies, and {trajectory.name} has one. Read them with body='*'.")
        raise DataError(f"The model is of one body, and {trajectory.name} has several. Choose one with body=NAME.")
    if layout["positions"] and trajectory.position is None:
        raise DataError(f"The model was trained with positions, and {trajectory.name} has none.")
    each = getattr(model.field, "inputs", 0) if together else 0
    if len(trajectory.input_names) != (each * len(trajectory.body_names) or layout["inputs"]):
        raise DataError(
            f"The model takes the inputs {layout['input_names']}, but {list(trajectory.input_names)} were read. "
            "Name as many columns, in the same order, with inputs=[...]."
        )
    return trajectory if layout["positions"] else dataclasses.replace(trajectory, position=None, velocity=None)


def _tiled(model: nn.Module, trajectory: Trajectory, horizon: int) -> Trajectory:
    """The first usable state, then rollouts of ``horizon`` steps end to end, the last one perhaps shorter.

    The states of a rollout that diverged are NaN.
    """
    stretches = [_states(trajectory).map(lambda part: part[trajectory.warmup : trajectory.warmup + 1])]
    history, (whole, rest) = history_of(model), divmod(usable_steps(trajectory), horizon)
    early = min(-(-history // horizon), whole)  # these rollouts have less past than the model takes
    groups = [(horizon, [k * horizon]) for k in range(early)]
    groups += [(horizon, [k * horizon for k in range(early, whole)]), (rest, [whole * horizon])]
    for steps, starts in groups:
        if steps and starts:
            windows = Windows([trajectory], steps, torch.float64, past := min(history, starts[0]))
            for index in (torch.tensor(starts) - past).split(_ROLLOUTS_AT_ONCE):
                predicted = rollouts_of(model, windows.gather(index)).states
                stretches.append(predicted.map(lambda part: part[1:].transpose(0, 1).flatten(0, 1)))
    parts = {name: torch.cat([getattr(one, name) for one in stretches]) for name in stretches[0].parts()}
    return _as_trajectory(trajectory, trajectory.t[trajectory.warmup :], State(**parts))


def _finite_rows(prediction: Trajectory) -> Trajectory:
    finite = torch.stack([part.isfinite().flatten(1).all(1) for part in _states(prediction).parts().values()]).all(0)
    return _as_trajectory(prediction, *_rows(prediction.t, _states(prediction), finite))


def _find_start(trajectories: Sequence[Trajectory], clocks: Sequence[Tensor], start: str) -> tuple[Trajectory, int]:
    """The first sample at or after ``start`` that has velocities."""
    if start == "end":
        return trajectories[-1], len(trajectories[-1]) - 1
    for trajectory, clock in zip(trajectories, clocks, strict=True):
        row = max(int(torch.searchsorted(clock, float(start) - 1e-9)), trajectory.warmup)
        if row < len(trajectory):
            return trajectory, row
    raise DataError(f"--start {start} is after the last sample, at {float(clocks[-1][-1]):.6g} s. Use --start end.")


def _single(model: nn.Module, trajectory: Trajectory, row: int, steps: int) -> Trajectory:
    t = trajectory.t[row : row + steps + 1]
    if (beyond := steps + 1 - len(t)) > 1 and trajectory.input_names:
        raise DataError(
            f"The model needs inputs, and the data has them for {len(t)} steps from there. "
            "Start earlier, or shorten --horizon."
        )
    t = torch.cat([t, t[-1] + trajectory.t.diff().median() * torch.arange(1, beyond + 1)])
    times, inputs, rows = steps_between(trajectory, t) if trajectory.input_names else (t, None, slice(None))
    states, past = _states(trajectory), {}
    if (oldest := max(row - history_of(model), trajectory.warmup)) < row:
        held = None if trajectory.inputs is None else trajectory.inputs[oldest:row, None]
        past["history"] = History(
            states.map(lambda part: part[oldest:row, None]), trajectory.t[oldest:row] - t[0], held
        )
    first = states.map(lambda part: part[row : row + 1])
    predicted = model(first, times - t[0], None if inputs is None else inputs[:-1, None], **past)
    return _as_trajectory(trajectory, t, predicted.map(lambda part: part[rows, 0]))


def _states(trajectory: Trajectory) -> State:
    return State(*(getattr(trajectory, name) for name in State._fields))


def _first_body(trajectory: Trajectory) -> State:
    return _states(trajectory).map(lambda part: part[:, 0] if trajectory.body_names else part)


def _rows(t: Tensor, states: State, rows: Tensor | slice) -> tuple[Tensor, State]:
    return t[rows], states.map(lambda part: part[rows])


def _as_trajectory(original: Trajectory, t: Tensor, states: State) -> Trajectory:
    kept = {key: getattr(original, key) for key in ("name", "source", "start_ns", "up", "body_names")}
    return Trajectory(t, **states._asdict(), **kept)
