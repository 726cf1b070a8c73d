"""`liegrad sample` and `liegrad evaluate` for a run of `experiment=gauge`."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from liegrad.density import Flow
from liegrad.gauge import Lattice, WilsonAction
from liegrad.models.checkpoint import restore
from liegrad.training.run import write_atomically, write_json
from liegrad.training.tasks.density.scores import draw_size, energy_scores, table, weighted_samples

_DISCARDED = 63  # steps after the start, which is a sample of the flow and not of the theory
_POOR = 0.2  # an acceptance rate


def holds_lattice(checkpoint: Mapping[str, Any]) -> bool:
    """Whether such a run wrote the checkpoint."""
    return (checkpoint["liegrad"]["config"].get("task") or {}).get("_target_") == f"{__package__}.gauge.fit"


def reopen(
    checkpoint: Mapping[str, Any], size: Sequence[int], step_size: float | None, seed: int, trust: Collection[str]
) -> tuple[Flow, WilsonAction]:
    """The run's flow and action, on a lattice of another ``size`` and with another step where those are given."""
    flow: Any = restore(checkpoint, trust)
    own, beta = flow.group, checkpoint["liegrad"]["config"]["lattice"].get("beta")
    if len(size) not in (0, 1, own.dims):
        raise ValueError(f"The flow is for {own.dims} directions, so --size takes one number or {own.dims}.")
    lattice = Lattice(own.n, size[0] if len(size) == 1 else size or own.size, own.dims)
    torch.manual_seed(seed)
    return flow.on(lattice, **({"step_size": step_size} if step_size else {})), WilsonAction(lattice, beta)


def evaluate(flow: Flow, action: WilsonAction, count: int, output: Path | None) -> None:
    """Print the scores of ``count`` fresh samples, and write them to ``output`` as JSON."""
    if count < 2:
        raise ValueError("A score takes 2 or more samples. Raise --count.")
    scores = energy_scores(flow, action, count, draw_size(action.lattice))[0]
    print(table(f"{action.lattice} at beta = {action.beta:g}", scores))
    if output is not None:
        write_json(output, {"size": action.lattice.size, "beta": action.beta, **scores})


def write_chain(flow: Flow, action: WilsonAction, count: int, output: Path) -> None:
    """``count`` states of a Metropolis chain. A table has all but their links."""
    if (suffix := output.suffix.lower()) not in (".npz", ".csv"):
        raise ValueError(f"{output} must end in .npz, or in .csv for the plaquettes without the links.")
    lattice, beta = action.lattice, action.beta
    drawn, measured = weighted_samples(flow, action, count + _DISCARDED + 1, draw_size(lattice), keep=suffix == ".npz")
    chain, plaquettes = drawn.chain(_DISCARDED), measured["plaquette"]
    (mean, error), time = chain.mean(plaquettes), chain.autocorrelation(plaquettes)
    columns = {"plaquette": plaquettes[chain.rows].numpy(), "accepted": chain.accepted.numpy()}
    if suffix == ".csv":
        rows, header = np.column_stack([*columns.values()]), ",".join(columns)
        write_atomically(output, lambda file: np.savetxt(file, rows, "%.9g", ",", header=header, comments=""))
    else:
        arrays: Any = {"x": drawn.points[chain.rows].numpy(), **columns, "beta": beta}
        write_atomically(
            output, lambda file: np.savez(file, **arrays, acceptance=chain.acceptance, autocorrelation=time)
        )
    exact = f"   (exact: {known['plaquette']:.5f})" if (known := action.exact()) else ""
    print(f"{count} steps of a Metropolis chain on {lattice} at beta = {beta:g}: {output}")
    print(f"{'acceptance rate':40}{chain.acceptance:9.3f}")
    print(f"{'autocorrelation time of the plaquette':40}{time:9.2f} steps   (independent states: 0.5)")
    print(f"{'plaquette':40}{mean:9.5f} +- {error:.5f}{exact}")
    if chain.acceptance < _POOR:
        warnings.warn(
            "The chain seldom moves, so it may not have settled and its error may be too small. Train for longer, or "
            "take a smaller lattice.",
            stacklevel=1,
        )
