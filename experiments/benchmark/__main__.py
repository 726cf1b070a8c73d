"""Forward and backward through neural ODEs on Lie groups: liegrad beside other libraries. It needs the `bench` extra.

own-fields     six fields as users write them, with default options and under jit, beside JAX and torchdiffeq
habits         a call counter at changing batch sizes, and three fields that must run eager, beside torchdiffeq
other-solves   fused against eager: a Hamiltonian, SU(3) and dopri5
new-fields     the first fused solve of each of the six fields
likelihood     the gradient of a flow's likelihood on SO(3), beside JAX
compare        the built-in network on each back end, beside seven other ways to do it
peak           its share of the measured peak, and its lead over JAX, with AVX-512 if there is one and with AVX2
scaling        the same at ten times the steps, and the batch
first-calls    its first solve, with empty caches and with full ones

python -m experiments.benchmark page      # what docs/results/performance.md shows; rewrites its tables and figures
python -m experiments.benchmark           # all studies
python -m experiments.benchmark own-fields --fields physics attention --batches 64 --methods rk4
python -m experiments.benchmark compare --methods euler --sizes 64x64 --solvers fused torchdiffeq
python -m experiments.benchmark --results FILE                   # saves each row in place of the same case's old one
python -m experiments.benchmark report --results FILE --own-figure A.png --figure B.png     # measures nothing
"""

import argparse
import json
import os
import platform
import re
import sys
from importlib.metadata import distributions
from pathlib import Path

from experiments.benchmark import page, peak, report, studies
from experiments.benchmark.habits import study as habits
from experiments.benchmark.likelihood import study as likelihood
from experiments.benchmark.own import report as own_report
from experiments.benchmark.own import studies as own_studies
from experiments.benchmark.own.workload import BATCHES, FIELDS
from experiments.benchmark.worker import SCHEMES
from experiments.benchmark.workload import SIZES, STEPS

STUDIES = own_studies.STUDIES | habits.STUDIES | likelihood.STUDIES | peak.STUDIES | studies.STUDIES
SOLVERS = [name for name in SCHEMES if name not in ("liegrad", "jit")]


def keep(rows, row):
    """Put a row in place of the one for the same case, or at the end."""

    def case(row):
        return [row.get(key) for key in ("instructions", "field", "problem", "method", "batch", "width", "solver")]

    index = next((i for i, old in enumerate(rows) if case(old) == case(row)), len(rows))
    rows[index : index + 1] = [row]


def size(text):
    batch, width = text.split("x")
    return int(batch), int(width)


def machine(threads):
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    packages = {"torch", "llvmlite", "jax", "jaxlie", "diffrax", "torchdiffeq", "roma", "pypose"}
    versions = {x.name.lower(): x.version for x in distributions() if x.name.lower() in packages}
    processor = name[1] if name else platform.processor()
    return {"processor": processor, "cores": os.cpu_count(), "threads": threads} | dict(sorted(versions.items()))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", nargs="?", default="all", choices=["all", "page", *STUDIES, "report"])
    parser.add_argument("--methods", nargs="+", choices=list(STEPS), help="by default one or both, by the study")
    parser.add_argument("--fields", nargs="+", default=FIELDS, choices=FIELDS)
    parser.add_argument("--batches", nargs="+", default=BATCHES, type=int, help="for own-fields and peak")
    parser.add_argument("--problems", nargs="+", default=own_studies.PROBLEMS, choices=own_studies.PROBLEMS)
    parser.add_argument("--sizes", nargs="+", default=SIZES, type=size, metavar="BATCHxWIDTH")
    parser.add_argument("--solvers", nargs="+", default=SOLVERS, choices=SOLVERS)
    parser.add_argument("--rounds", type=int, default=3, help="how many turns each solver has")
    parser.add_argument("--threads", type=int, default=2, help="for every library. With 1, times are processor time")
    parser.add_argument("--avx2", action="store_true", help="hold every library to AVX2, in every study")
    parser.add_argument("--results", type=Path, help="a JSON file to keep the rows in")
    parser.add_argument("--figure", type=Path, help="where to draw the comparison on the built-in field")
    parser.add_argument("--own-figure", type=Path, help="where to draw the comparison on own fields")
    options = parser.parse_args()
    plan = {name: {} for name in STUDIES if options.study in (name, "all")}
    if options.study == "page":
        plan = page.PLAN
        vars(options).update(page.FILES)
    saved = options.results is not None and options.results.exists() and options.study != "page"
    if options.study == "report" and not saved:
        parser.error("report needs --results with an existing file")
    if hasattr(os, "sched_setaffinity"):  # the same cores for every library
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: options.threads])

    if options.avx2:  # the workers inherit it
        os.environ.update(peak.HELD_TO_AVX2)

    results = json.loads(options.results.read_text()) if saved else {}
    for name, own in plan.items():
        results["machine"] = machine(options.threads) | ({"held to": "AVX2"} if options.avx2 else {})
        for row in STUDIES[name](argparse.Namespace(**vars(options) | own)):
            keep(results.setdefault(name, []), row)
            print(*(f"{x:.3g}" if isinstance(x, float) else x for x in row.values()), file=sys.stderr, flush=True)
            if options.results:
                options.results.write_text(report.as_json(results))
        if options.study == "page":
            page.rewrite(results)
    where = ", ".join(f"{key} {value}" for key, value in results["machine"].items())
    tables = [x for part in (own_report, habits, likelihood, report, peak) for x in part.tables(results)]
    print(where, *(page.tables(results) if options.study == "page" else tables), sep="\n\n")
    for path, study, draw in (
        (options.figure, "compare", report.draw),
        (options.own_figure, "own-fields", own_report.draw),
    ):
        if path and study not in results:
            parser.error(f"there are no rows of {study} to draw")
        if path:
            draw(results, path)


if __name__ == "__main__":
    main()
