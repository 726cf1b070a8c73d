"""From a checkpoint to a file that has been checked against its model."""

import tempfile
import warnings
from collections.abc import Collection, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from torch import nn

from liegrad.fields import RigidBodyHamiltonian
from liegrad.models import DiscreteModel, FieldModel, HamiltonianModel, ManyBodyModel
from liegrad.models.checkpoint import read_checkpoint, restore
from liegrad.models.export.formats import writer_for
from liegrad.models.export.step import FieldStep, HamiltonianStep, Step
from liegrad.models.export.trial import Trial
from liegrad.portable import replace_file
from liegrad.solve.options import is_adaptive

_USUAL_STEP = 0.01
_EXAMPLE_BATCH, _CHECKED_BATCHES = 5, (1, 7)


def export(
    path: Path,
    output: Path,
    dt: float | None = None,
    bodies: int | None = None,
    tolerance: float = 1e-4,
    trust: Collection[str] = (),
) -> str:
    """Write one step of the model in a checkpoint, if the file agrees with the model. Returns a report.

    Args:
        path, trust: as for `liegrad.load`.
        output: an .onnx or .pt2 file, or a .c file, whose header goes beside it.
        dt: the step size to check at, and at half of it. None: that of the training data.
        bodies: how many, for a model of many bodies.
        tolerance: the largest `Trial.difference` that passes.
    """
    write, checkpoint = None if output.suffix == ".c" else writer_for(output), read_checkpoint(path)
    model = restore(checkpoint, trust).requires_grad_(False)
    layout = _layout(checkpoint["liegrad"]["config"], model)
    trained_at = checkpoint["liegrad"].get("step")
    dt, extra = dt or trained_at or _USUAL_STEP, _body_axis(model, bodies)
    if write is None:
        if not isinstance(model, FieldModel):
            raise ValueError(f"Only a FieldModel has equations to write as C. Export a {type(model).__name__} to ONNX.")
        system = DiscreteModel(model, float(f"{dt:.12g}"), inputs=layout["inputs"], bodies=bodies)
        return system.export(output, input_names=layout["input_names"] or (), tolerance=tolerance)
    example = Trial.of(model, layout, (_EXAMPLE_BATCH, *extra), dt)
    trials = [Trial.of(model, layout, (size, *extra), dt / k) for k, size in enumerate(_CHECKED_BATCHES[::-1], 1)]
    step, how = _step_of(model, trials, dt, tolerance)
    given = example.arguments(step)
    notes = {"version": version("liegrad"), "input_names": layout["input_names"], "dt": trained_at}

    output.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=output.parent, prefix=".") as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the exporters' own, about their internals
        file = Path(folder, f"step{output.suffix.lower()}")
        with torch.no_grad():
            results = list(step(**given))
        try:
            shapes = {name: {0: torch.export.Dim.DYNAMIC} if part.ndim else None for name, part in given.items()}
            program = torch.export.export(step, (), given, dynamic_shapes=shapes)
            stepper = write(program, given, results, notes, file)
            difference = max(trial.difference(step, stepper) for trial in trials)
        except OSError:
            raise
        except Exception as error:  # each exporter and runtime has kinds of its own
            raise ValueError(f"{type(model).__name__} cannot be exported to {output.suffix}: {_root(error)}") from error
        _require(difference, tolerance, "the file")
        replace_file(file, output)

    lines = [f"  {name:<22}{_shape(part.shape)}" for name, part in given.items()]
    columns = [f"The inputs are {', '.join(layout['input_names'])}."] if layout["input_names"] else []
    steps = min(trial.steps for trial in trials)
    checked = f"Over {steps} steps of {dt:.3g} s and of half that, the file is within {difference:.1e} of the model."
    dtype = str(example.dt.dtype).removeprefix("torch.")
    report = [f"Arguments, in {dtype}:", *lines, *columns, f"Results: {', '.join(results)}", *how, checked]
    return "\n".join([*report, f"Done: {output}"])


def _layout(config: Mapping[str, Any], model: nn.Module) -> Mapping[str, Any]:
    if (layout := config.get("layout", {})).get("positions") is not None:
        return layout
    if not isinstance(model, FieldModel):
        raise ValueError("Only a model of physical states that was fitted to a WindowDataModule can be exported.")
    return {"positions": model.positions, "inputs": getattr(model.field, "inputs", 0), "input_names": []}


def _body_axis(model: nn.Module, bodies: int | None) -> tuple[int, ...]:
    if isinstance(model, ManyBodyModel) and bodies is None:
        raise ValueError("A file is for a fixed number of bodies. Give it with --bodies N.")
    if isinstance(model, FieldModel) and not isinstance(model, ManyBodyModel) and bodies is not None:
        raise ValueError("This is a model of one body. Drop --bodies: the batch may have any size.")
    return () if bodies is None else (bodies,)


def _step_of(model: nn.Module, trials: Sequence[Trial], dt: float, tolerance: float) -> tuple[Step, list[str]]:
    """The step to export, and a line to report if it is not the model's own method."""
    if not isinstance(model, FieldModel):
        return Step(model), []
    if isinstance(model, HamiltonianModel):
        if not isinstance(model.field, RigidBodyHamiltonian):
            raise ValueError("Of Hamiltonians, only a RigidBodyHamiltonian can be exported.")
        kind: Any = HamiltonianStep
    elif is_adaptive(model.solver):
        kind = FieldStep
    else:
        return FieldStep(model, model.solver | {"backend": "eager"}), []
    for parts in (1, 2, 4, 8, 16):
        step = kind(model, {"method": "rk4", "step_size": dt / parts, "backend": "eager"})
        if (difference := max(trial.difference(step, lambda x, f=step: f(**x)) for trial in trials)) < tolerance / 2:  # type: ignore[misc]
            break
    _require(difference, tolerance, "a graph cannot hold this model's solver, and rk4 in its place")
    return step, [
        f"A graph cannot hold this model's solver, so the file takes rk4 steps of at most {dt / parts:.3g} s."
    ]


def _require(difference: float, tolerance: float, subject: str) -> None:
    if not difference <= tolerance:
        raise ValueError(
            f"Nothing was written: {subject} differs from the model by {difference:.1e}, and --tolerance is "
            f"{tolerance:g}. A model that keeps more than the state from step to step cannot be exported, unless it is "
            "a LatentModel; if the difference is small enough for you, raise --tolerance."
        )


def _root(error: BaseException) -> str:
    while error.__cause__ is not None:
        error = error.__cause__
    first = str(error).strip().partition("\n")[0][:300]
    return f"{first} HYDRA_FULL_ERROR=1 shows where."


def _shape(shape: torch.Size) -> str:
    return f"({', '.join(['batch', *map(str, shape[1:])])})" if shape else "()"
