"""Draw a run's test errors against the horizon.

python experiments/error_by_step.py RUN_DIR docs/figures/nanobench.png
"""

import json
import sys
from pathlib import Path

from liegrad.training.tasks.dynamics.plots import horizon_figure

if __name__ == "__main__":
    run, output = sys.argv[1:]
    horizon_figure(json.loads(Path(run, "metrics.json").read_text())["test"]).savefig(output, dpi=100)
