"""Forward and backward through neural ODEs on Lie groups: liegrad beside other libraries. It needs the `bench` extra.

own-fields     six fields as users write them, with liegrad's default options, beside JAX and torchdiffeq
other-solves   fused against eager: a Hamiltonian, SU(3) and dopri5
new-fields     the first fused solve of each of the six fields
likelihood     the gradient of a flow's likelihood on SO(3), beside JAX
compare        the built-in network on each back end, beside seven other ways to do it
scaling        the same at ten times the steps, and the batch
first-calls    its first solve, with empty caches and with full ones

python -m experiments.benchmark                                  # all studies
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

from experiments.benchmark import report, studies
from experiments.benchmark.likelihood import study as likelihood
from experiments.benchmark.own import report as own_report
from experiments.benchmark.own import studies as own_studies
from experiments.benchmark.own.workload import BATCHES, FIELDS
from experiments.benchmark.worker import SCHEMES
from experiments.benchmark.workload import SIZES, STEPS

STUDIES = own_studies.STUDIES | likelihood.STUDIES | studies.STUDIES
SOLVERS = [name for name in SCHEMES if name != "liegrad"]


def keep(rows, row):
    """Put a row in place of the one for the same case, or at the end."""

    def case(row):
        return [row.get(key) for key in ("field", "problem", "method", "batch", "width", "solver")]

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
    parser.add_argument("study", nargs="?", default="all", choices=["all", *STUDIES, "report"])
    parser.add_argument("--methods", nargs="+", choices=list(STEPS), help="by default euler for own fields, else both")
    parser.add_argument("--fields", nargs="+", default=FIELDS, choices=FIELDS)
    parser.add_argument("--batches", nargs="+", default=BATCHES, type=int, help="for own fields")
    parser.add_argument("--problems", nargs="+", default=own_studies.PROBLEMS, choices=own_studies.PROBLEMS)
    parser.add_argument("--sizes", nargs="+", default=SIZES, type=size, metavar="BATCHxWIDTH")
    parser.add_argument("--solvers", nargs="+", default=SOLVERS, choices=SOLVERS)
    parser.add_argument("--rounds", type=int, default=3, help="how many turns each solver has")
    parser.add_argument("--threads", type=int, default=2, help="for PyTorch. JAX uses every core that it is given")
    parser.add_argument("--results", type=Path, help="a JSON file to keep the rows in")
    parser.add_argument("--figure", type=Path, help="where to draw the comparison on the built-in field")
    parser.add_argument("--own-figure", type=Path, help="where to draw the comparison on own fields")
    options = parser.parse_args()
    saved = options.results is not None and options.results.exists()
    if options.study == "report" and not saved:
        parser.error("report needs --results with an existing file")
    if hasattr(os, "sched_setaffinity"):  # the same cores for every library
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: options.threads])

    results = json.loads(options.results.read_text()) if saved else {}
    for name in (name for name in STUDIES if options.study in (name, "all")):
        results["machine"] = machine(options.threads)
        for row in STUDIES[name](options):
            keep(results.setdefault(name, []), row)
            print(*(f"{x:.3g}" if isinstance(x, float) else x for x in row.values()), file=sys.stderr, flush=True)
            if options.results:
                options.results.write_text(report.as_json(results))
    where = ", ".join(f"{key} {value}" for key, value in results["machine"].items())
    print(where, *own_report.tables(results), *likelihood.tables(results), *report.tables(results), sep="\n\n")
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
