"""What the runs that identify constants share: their table in each of its forms, and a model without a trainer."""

import logging
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn

from liegrad.identify import Estimate, IdentificationWarning
from liegrad.models.checkpoint import FORMAT, build_model, load_weights, read_checkpoint
from liegrad.training.run import Run, write_atomically

log = logging.getLogger(__name__)


@contextmanager
def kept_warnings() -> Iterator[None]:
    """Fit without showing its doubts. `report_constants` shows those of the fit that counts."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IdentificationWarning)
        yield


def report_constants(run: Run, estimate: Estimate, step: int = 0) -> dict[str, Any]:
    """Show the table and its warnings, and return "constants" and "identification". An infinite error is None there."""
    heading, *lines = estimate.cells()
    table = "\n".join(f"| {' | '.join(cells)} |" for cells in (heading, ["---"] * len(heading), *lines))
    run.writer.add_text("constants", "\n\n".join([table, *estimate.warnings]), step)
    for row in estimate.rows:
        run.writer.add_scalar(f"constants/{row.name}", row.value, step)
        if math.isfinite(row.error):
            run.writer.add_scalar(f"constants_error/{row.name}", row.error, step)
    print(f"\n{estimate}\n")
    for note in estimate.warnings:
        log.warning("warning: %s", note)
    constants = {
        name: {"value": value.tolist(), "error": _finite(estimate.errors[name].tolist()), "unit": estimate.units[name]}
        for name, value in estimate.values.items()
    }
    about = {key: getattr(estimate, key) for key in ("undetermined", "converged", "iterations", "warnings")}
    about |= {"rows": [row.name for row in estimate.rows], "correlations": _finite(estimate.correlations.tolist())}
    return {"constants": constants, "identification": about}


def text_table(rows: Sequence[Sequence[str]]) -> str:
    """Cells in columns, the first to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows)


def first_model(run: Run) -> nn.Module:
    """The config's model in float64, with the weights of `init_from` if there is one."""
    run.config.dtype, settings = "float64", run.settings()
    model = build_model(settings["model"], torch.float64, trust=None)
    if settings["init_from"] is not None:
        load_weights(model, read_checkpoint(settings["init_from"]))
    return model


def save_model(run: Run, model: nn.Module) -> dict[str, int]:
    """Write best.ckpt, as `liegrad.load` and the commands read it. Returns "parameters", for metrics.json."""
    weights = {f"model.{name}": value for name, value in model.state_dict().items()}
    about = {"format": FORMAT, "config": run.settings(), "step": run.config.layout.step}
    write_atomically(run.best, lambda file: torch.save({"state_dict": weights, "liegrad": about}, file))
    return {"parameters": sum(parameter.numel() for parameter in model.parameters())}


def _finite(x: Any) -> Any:
    """JSON has no infinity."""
    return list(map(_finite, x)) if isinstance(x, list) else x if math.isfinite(x) else None
