"""The studies and the tables of docs/results/performance.md, which the command `page` measures and rewrites."""

import re
from pathlib import Path

from experiments.benchmark import peak
from experiments.benchmark.habits import study as habits
from experiments.benchmark.own.report import TITLES
from experiments.benchmark.report import LABELS, distinct, number, table
from experiments.benchmark.worker import IN_JAX

DOCS = Path(__file__).parents[2] / "docs"
FILES = {
    "results": Path(__file__).with_name("results.json"),
    "figure": DOCS / "figures" / "benchmark.png",
    "own_figure": DOCS / "figures" / "benchmark-own.png",
}
PLAN = {
    "own-fields": {},
    "habits": {},
    "peak": {},
    "other-solves": {},
    "scaling": {"methods": ["euler"], "solvers": ["fused"], "sizes": [(1, 64), (64, 64)]},
    "compare": {"methods": ["euler"]},
}
"""The studies in their order, each with the options that are not the command's."""


def _own_fields(rows):
    found = {(row["field"], row["batch"], row["solver"]): row for row in rows}
    batches = sorted(batch for (batch,) in distinct(rows, "batch"))

    def cell(field, solver, rivals=(), key="best_ms"):
        own = [found[field, batch, solver][key] for batch in batches]
        best = [min((found[field, batch, x]["best_ms"] for x in rivals), default=None) for batch in batches]
        return " / ".join(number(theirs / ours if rivals else ours) for ours, theirs in zip(own, best, strict=True))

    columns = {
        "liegrad, ms": ("liegrad",),
        "Times as fast as the best JAX": ("liegrad", IN_JAX),
        "The same, under `jit`": ("jit", IN_JAX),
        "The same, in the first ten solves": ("liegrad", IN_JAX, "early_ms"),
        "Times as fast as torchdiffeq": ("liegrad", ["torchdiffeq"]),
    }
    lines = [[TITLES[field], *(cell(field, *x) for x in columns.values())] for (field,) in distinct(rows, "field")]
    yield table("Your own field", ["Field", *columns], lines)


def _other_solves(rows):
    best = {(row["problem"], row["solver"]): row["best_ms"] for row in rows}
    pairs = {TITLES[name]: (best[name, "eager"], best[name, "fused"]) for (name,) in distinct(rows, "problem")}
    lines = [[title, *map(number, (eager, fused, eager / fused))] for title, (eager, fused) in pairs.items()]
    yield table("Other solves", ["Solve", "eager, ms", "fused, ms", "Times as fast"], lines)


def _scaling(rows):
    lines = [
        [f"{row['batch']}×{row['width']}", *(f"{row[key] / row['base_ms']:.1f}" for key in ("steps_ms", "batch_ms"))]
        for row in rows
    ]
    yield table("Scaling", ["Batch×H", "At ten times the steps", "At ten times the batch"], lines)


def _compare(rows):
    sizes = [f"{batch}×{width}" for batch, width in distinct(rows, "batch", "width")]
    by_solver = {LABELS[name]: [row for row in rows if row["solver"] == name] for (name,) in distinct(rows, "solver")}
    lines = [[label, *(number(row["best_ms"]) for row in own)] for label, own in by_solver.items()]
    yield table("Back ends and peers", ["Solver, ms", *sizes], lines)
    lines = [
        [
            label,
            *(f"{max(row[key] for row in own):.0e}".replace("e-0", "e-") for key in ("gradient_error", "defect")),
            *(number(row["memory_mib"]) for row in own[-2:]),
            number(max(row["first_call_s"] for row in own)),
        ]
        for label, own in by_solver.items()
    ]
    header = [
        "Solver, accuracy",
        "Gradient error",
        "Off the group",
        *(f"MiB, {x}" for x in sizes[-2:]),
        "First call, s",
    ]
    yield table("Accuracy and memory", header, lines)


def tables(results):
    """Those of the page that the results allow."""
    makers = {"own-fields": _own_fields, "other-solves": _other_solves, "scaling": _scaling, "compare": _compare}
    own = [x for study, make in makers.items() if study in results for x in make(results[study])]
    return [*own, *habits.tables(results), *peak.tables(results)]


def rewrite(results, path=DOCS / "results" / "performance.md"):
    """Replace each table of the page by the one with the same first heading, and the number of cores."""
    text = path.read_text(encoding="utf-8")
    cores = results["machine"]["threads"]
    text = re.sub(r"Every library has \d+ cores?", f"Every library has {cores} core{'s' * (cores > 1)}", text)
    for titled in tables(results):
        new = titled.partition("\n\n")[2] + "\n"
        start = new[: new.index("|", 1) + 1]
        text, count = re.subn(rf"^{re.escape(start)}.*\n(\|.*\n)+", lambda _, new=new: new, text, flags=re.MULTILINE)
        if count != 1:
            raise ValueError(f"{path} must have one table that starts with {start!r}, and has {count}.")
    path.write_text(text, encoding="utf-8")
