"""The tables and pictures of docs/results/densities.md, from finished runs.

python -m experiments.densities runs/rna/*/ runs/flood/*/       # mean and standard deviation over seeds
python -m experiments.densities runs/rna/0 --figure torsions.png  # the first run's picture, as TensorBoard has it
"""

import argparse
import json
from collections import defaultdict
from io import BytesIO
from pathlib import Path

import numpy as np
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from liegrad.training.run import read_record

SCORES = ("nll", "nll_half_step", "nll_unseen", "kernel_nll", "adaptive_kernel_nll", "true_nll", "excess_nll")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("runs", nargs="+", type=Path)
    parser.add_argument("--figure", type=Path)
    options = parser.parse_args()
    alike = defaultdict(list)
    for run in options.runs:
        settings = [x for x in read_record(run)["overrides"] if not x.startswith(("seed=", "run_dir="))]
        alike[" ".join(settings)].append(json.loads((run / "metrics.json").read_text())["test"])
    for settings, tests in alike.items():
        print(f"{settings}: {len(tests)} runs")
        for key in (key for key in SCORES if any(key in test for test in tests)):
            values = np.array([test.get(key, test["nll"]) for test in tests])
            spread = f" ± {values.std(ddof=1):.3f}" if len(values) > 1 else ""
            print(f"  {key:20}{values.mean():8.3f}{spread}   {values.round(4)}")
    if options.figure:
        folder = next(options.runs[0].rglob("events.*")).parent
        picture = EventAccumulator(str(folder)).Reload().Images("with_best/test/density")[-1]
        Image.open(BytesIO(picture.encoded_image_string)).quantize(128).save(options.figure, optimize=True)


if __name__ == "__main__":
    main()
