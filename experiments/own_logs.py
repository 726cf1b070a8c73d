"""The default recipe beside constant velocity: `python experiments/own_logs.py FILE ...` trains three seeds on each."""

import contextlib
import io
import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from liegrad.cli import main as liegrad

SEEDS = (0, 1, 2)


def scores(path: str, seed: int) -> dict:
    """The test scores of `liegrad train data.path=PATH`, and the time that it took."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        wall, cpu = time.perf_counter(), time.process_time()
        if liegrad(["train", f"data.path={path}", f"seed={seed}", f"run_dir={folder}/run"]):
            sys.exit(1)
        taken = {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu}
        return json.loads(Path(folder, "run", "metrics.json").read_text())["test"] | taken


def main() -> None:
    for path in sys.argv[1:]:
        runs = [scores(path, seed) for seed in SEEDS]
        cpu, wall = (max(run[key] for run in runs) for key in ("cpu", "wall"))
        print(f"{Path(path).name}: {runs[0]['horizon_seconds']:.3g} s ahead; at most {cpu:.0f} CPU s, {wall:.0f} s")
        for part, steady in runs[0]["constant_velocity"].items():
            errors = [run["error"][part] for run in runs]
            own = f"{np.mean(errors):.3g} ({min(errors):.3g} to {max(errors):.3g})"
            print(
                f"  {part:17} {own}, constant velocity {steady:.3g}, held {runs[0]['baseline'][part]:.3g}", flush=True
            )


if __name__ == "__main__":
    main()
