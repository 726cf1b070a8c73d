"""Forward and backward through a neural ODE on SO(3)×R³: liegrad's three back ends beside six other ways to do it.

python -m experiments.benchmark                                  # all studies; needs the `bench` extra
python -m experiments.benchmark compare --methods euler --sizes 64x64 --solvers fused torchdiffeq
python -m experiments.benchmark --results FILE                   # also saves the rows; other studies in FILE are kept
python -m experiments.benchmark report --results FILE --figure docs/figures/benchmark.png     # measures nothing
"""

import argparse
import json
import os
import platform
import re
import sys
from importlib.metadata import distributions
from pathlib import Path

from experiments.benchmark import report
from experiments.benchmark.studies import STUDIES
from experiments.benchmark.worker import SCHEMES
from experiments.benchmark.workload import SIZES, STEPS, Case


def size(text):
    batch, width = text.split("x")
    return int(batch), int(width)


def machine(threads):
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    packages = {"torch", "numba", "jax", "jaxlie", "diffrax", "torchdiffeq", "roma", "pypose"}
    versions = {x.name.lower(): x.version for x in distributions() if x.name.lower() in packages}
    processor = name[1] if name else platform.processor()
    return {"processor": processor, "cores": os.cpu_count(), "threads": threads} | dict(sorted(versions.items()))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", nargs="?", default="all", choices=["all", *STUDIES, "report"])
    parser.add_argument("--methods", nargs="+", default=list(STEPS), choices=list(STEPS))
    parser.add_argument("--sizes", nargs="+", default=SIZES, type=size, metavar="BATCHxWIDTH")
    parser.add_argument("--solvers", nargs="+", default=list(SCHEMES), choices=list(SCHEMES))
    parser.add_argument("--rounds", type=int, default=5, help="how many turns each solver has")
    parser.add_argument("--threads", type=int, default=2, help="for PyTorch. JAX uses every core that it is given")
    parser.add_argument("--results", type=Path, help="a JSON file to keep the rows in")
    parser.add_argument("--figure", type=Path, help="where to draw the comparison")
    options = parser.parse_args()
    saved = options.results is not None and options.results.exists()
    if options.study == "report" and not saved:
        parser.error("report needs --results with an existing file")
    if hasattr(os, "sched_setaffinity"):  # the same cores for every library
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: options.threads])

    results = json.loads(options.results.read_text()) if saved else {}
    cases = [Case(method, *size, STEPS[method]) for method in options.methods for size in options.sizes]
    for name in (name for name in STUDIES if options.study in (name, "all")):
        results["machine"], results[name] = machine(options.threads), []
        for row in STUDIES[name](cases, options.solvers, options.rounds, options.threads):
            results[name].append(row)
            print(*(f"{x:.3g}" if isinstance(x, float) else x for x in row.values()), file=sys.stderr, flush=True)
            if options.results:
                options.results.write_text(report.as_json(results))
    print(report.tables(results))
    if options.figure:
        report.draw(results, options.figure)


if __name__ == "__main__":
    main()
