"""The table of a run's physical constants: in the terminal, in TensorBoard, and as entries of metrics.json."""

import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from liegrad.identify import Estimate, IdentificationWarning
from liegrad.training.run import Run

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


def _finite(x: Any) -> Any:
    """JSON has no infinity."""
    return list(map(_finite, x)) if isinstance(x, list) else x if math.isfinite(x) else None
