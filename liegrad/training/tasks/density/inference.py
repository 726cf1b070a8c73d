"""`liegrad evaluate` and `liegrad sample` for a checkpoint that holds a flow."""

import csv
import io
import math
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any
from zipfile import is_zipfile

import numpy as np
import torch
from torch import Tensor

from liegrad.data.files.names import parse_name
from liegrad.data.files.points.reader import alike, header_of, read_samples
from liegrad.data.samples import Samples
from liegrad.density import Flow
from liegrad.density.transport import solved_on
from liegrad.groups import SO3, Sphere, Torus, to_quaternion
from liegrad.models.checkpoint import restore
from liegrad.training.run import write_atomically, write_json
from liegrad.training.tasks.density.lattice_commands import holds_lattice
from liegrad.training.tasks.density.scores import CHUNK, likelihood_scores, table

_KINDS = {Torus: "angles", Sphere: "directions", SO3: "rotations"}


def holds_flow(checkpoint: Mapping[str, Any]) -> bool:
    """Whether a density run wrote the checkpoint."""
    return "group" in (checkpoint["liegrad"]["config"].get("layout") or {})


def evaluate(
    checkpoint: Mapping[str, Any], data: Path, options: Mapping[str, Any], trust: Collection[str], output: Path | None
) -> None:
    """Print the likelihood of every row of ``data``, which is read as in training but for ``options``."""
    flow, config = _flow(checkpoint, trust), checkpoint["liegrad"]["config"]
    layout, kind = config["layout"], _KINDS.get(type(flow.group))
    if holds_lattice(checkpoint):
        raise ValueError("A run on a lattice is scored on fresh samples. Leave out the data.")
    if kind is None:
        raise ValueError(f"No table holds points of {flow.group}. Score them with liegrad.load(...).log_prob(x).")
    names, inputs = tuple(layout["columns"] or ()), tuple(layout["input_names"] or ())
    if kind == "angles" and not names:
        names = tuple(str(k + 1) for k in range(flow.group.dim))
    if not inputs and (points := _drawn_points(data, flow)) is not None:
        samples = Samples(kind, points, points.new_zeros(len(points), 0), names)
    else:
        samples = _read(data, kind, config, options)
    samples = alike(samples, Samples(kind, samples.points, samples.context, names, context_names=inputs), data)
    scores = likelihood_scores(flow, samples)
    print(table(str(data), scores))
    if output is not None:
        write_json(output, {"data": str(data), **scores})


def _drawn_points(data: Path, flow: Flow) -> Tensor | None:
    """Those of an .npz file that `sample` wrote for this space."""
    if data.suffix.lower() == ".npz" and is_zipfile(data):
        with np.load(data) as arrays:
            if sorted(arrays) == ["log_prob", "x"] and arrays["x"].shape[1:] == flow.group.shape:
                return torch.from_numpy(arrays["x"]).double()
    return None


def _read(data: Path, kind: str, config: Mapping[str, Any], options: Mapping[str, Any]) -> Samples:
    """With the options of the training, wherever the file does not speak for itself."""
    layout, read = config["layout"], config["data"].get("read") or {}
    saved = {key: value for key, value in read.items() if key not in ("where", "pattern")}
    own: dict[str, Any] = {"inputs": layout["input_names"] or ()}
    if saved and header_of(data, {})[-1:] == ("log_prob",):  # as `sample` writes it, in the model's own convention
        saved = own
    elif saved.get("angle_unit"):
        header = header_of(data, saved)
        other_columns = not {*(layout["columns"] or ())} <= {*header}
        if other_columns and any(parse_name(name).unit in ("rad", "deg") for name in header):
            saved["angle_unit"] = None
    try:
        return read_samples(data, kind, saved | dict(options), layout["angle_unit"])
    except ValueError as error:  # another kind of file
        try:
            return read_samples(data, kind, own | dict(options), layout["angle_unit"])
        except ValueError:
            raise error from None


@torch.no_grad()
def sample(
    checkpoint: Mapping[str, Any], count: int, seed: int, context: list[float], trust: Collection[str], output: Path
) -> None:
    """Write ``count`` samples with their log-densities: a table that the reader takes, or arrays in an .npz file."""
    if not holds_flow(checkpoint):
        raise ValueError("This checkpoint holds a model of dynamics, not a density. Use liegrad predict.")
    flow, layout = _flow(checkpoint, trust), checkpoint["liegrad"]["config"]["layout"]
    inputs, as_table = list(layout["input_names"] or ()), output.suffix.lower() == ".csv"
    if len(context) != len(inputs) or not all(map(math.isfinite, context)):
        wanted = f"--context with a finite number for each of {', '.join(inputs)}" if inputs else "no --context"
        raise ValueError(f"This flow takes {wanted}.")
    torch.manual_seed(seed)
    if output.suffix.lower() != ".npz" and not (as_table and type(flow.group) in _KINDS):
        raise ValueError(f"{output} must end in {'.csv or ' * (type(flow.group) in _KINDS)}.npz for {flow.group}.")
    given = torch.tensor(context, dtype=torch.float64) if inputs else None
    drawn = [flow.sample(min(CHUNK, count - start), given, divergence="exact") for start in range(0, count, CHUNK)]
    parts = [torch.cat(column) for column in zip(*(solved_on(flow.group).split(x) for x, _ in drawn), strict=True)]
    log_prob = torch.cat([log_q for _, log_q in drawn])
    if as_table:
        names, values = _columns(flow, parts[0].double(), layout)
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow([*names, *inputs, "log_prob"])
        for row, log_q in zip(values.tolist(), log_prob.tolist(), strict=True):
            writer.writerow([*(f"{x:.9g}" for x in row), *context, f"{log_q:.9g}"])
        write_atomically(output, lambda file: file.write(text.getvalue().encode()))
    else:
        arrays: Any = {"x" if len(parts) == 1 else f"x{k}": part.numpy() for k, part in enumerate(parts)}
        write_atomically(output, lambda file: np.savez(file, **arrays, log_prob=log_prob.numpy()))
    print(f"{count} samples on {flow.group}: {output}")


def _flow(checkpoint: Mapping[str, Any], trust: Collection[str]) -> Flow:
    flow: Any = restore(checkpoint, trust)
    return flow


def _columns(flow: Flow, x: Tensor, layout: Mapping[str, Any]) -> tuple[list[str], Tensor]:
    """Names that state their unit and order, and the numbers under them. Angles keep the training data's unit."""
    own, unit = layout["columns"] or (), layout["angle_unit"] or "rad"
    if isinstance(flow.group, SO3):
        return ["qx", "qy", "qz", "qw"], to_quaternion(x, order="xyzw")
    if isinstance(flow.group, Sphere):
        if len(own) != 2:
            return ["x", "y", "z"], x
        stems, x = ["lat", "lon"], torch.stack([x[:, 2].atan2(x[:, :2].norm(dim=1)), x[:, 1].atan2(x[:, 0])], 1)
    else:
        stems = ["_".join(parse_name(name).words) for name in own] or [str(k + 1) for k in range(x.shape[1])]
    return [f"{stem}_{unit}" for stem in stems], x.rad2deg() if unit == "deg" else x
