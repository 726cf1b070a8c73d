"""Tables in Markdown, and the figure, for users' own fields."""

from experiments.benchmark.report import LABELS, distinct, number, table
from experiments.benchmark.worker import IN_JAX

TITLES = {
    "residual": "residual network with layer norm",
    "physics": "physics and a small network",
    "potential": "gradient of a learned potential",
    "recurrent": "GRU cell",
    "attention": "small attention",
    "context": "closure over a context, t and controls",
    "hamiltonian": "`hamiltonian_flow`, network potential",
    "su3": "a field on SU(3)",
    "dopri5": "`dopri5`",
}


def _comparison(rows, method):
    found = {(row["field"], row["batch"], row["solver"]): row for row in rows}
    fields, batches, solvers = ([x for (x,) in distinct(rows, key)] for key in ("field", "batch", "solver"))
    batches.sort()

    def by_batch(field, name, show):
        return " / ".join(show(found[field, b, name]) if (field, b, name) in found else "–" for b in batches)

    def lead(rivals, own="best_ms"):
        def show(row):
            keys = [(row["field"], row["batch"], name) for name in rivals]
            best = min((found[key]["best_ms"] for key in keys if key in found), default=None)
            return number(best and best / row[own])

        return show

    where = f"{method}, at batch {' / '.join(map(str, batches))}"
    for key, title in ("best_ms", "Best milliseconds"), ("median_ms", "Median milliseconds"):
        lines = [
            [TITLES[f], *(by_batch(f, name, lambda row, k=key: number(row[k])) for name in solvers)] for f in fields
        ]
        yield table(f"{title}, {where}", ["", *map(LABELS.get, solvers)], lines)
    columns = {
        "times as fast as the best JAX": lead(IN_JAX),
        "the same within the first ten solves": lead(IN_JAX, "early_ms"),
        "as torchdiffeq, within those": lead(["torchdiffeq"], "early_ms"),
        "first solve that is fused": lambda row: str(row["fused_from"] or "none"),
        "seconds for all ten": lambda row: number(row["all_solves_s"]),
    }
    lines = [
        [TITLES[f], *(by_batch(f, "liegrad", show) for show in columns.values()), by_batch(f, "jit", lead(IN_JAX))]
        for f in fields
    ]
    yield table(f"liegrad's lead, {where}", ["", *columns, "under `jit`, times as fast as the best JAX"], lines)
    lines = [
        [LABELS[name]]
        + [f"{max(row[key] for row in rows if row['solver'] == name):.0e}" for key in ("loss_error", "gradient_error")]
        for name in solvers
    ]
    yield table(f"The worst over fields and batches, {method}", ["", "loss error", "gradient error"], lines)


def tables(results):
    """Every table that the results allow."""
    rows = results.get("own-fields", [])
    for (method,) in distinct(rows, "method"):
        yield from _comparison([row for row in rows if row["method"] == method], method)
    if rows := results.get("other-solves"):
        best = {(row["problem"], row["solver"]): row["best_ms"] for row in rows}
        lines = [
            [
                TITLES[row["problem"]],
                *map(number, (eager := best[row["problem"], "eager"], row["best_ms"], eager / row["best_ms"])),
                f"{row['gradient_difference']:.0e}",
                number(row["first_call_s"]),
            ]
            for row in rows
            if row["solver"] == "fused" and (row["problem"], "eager") in best
        ]
        header = ["", "eager", "fused", "times as fast", "gradients differ by", "first fused call, s"]
        yield table("Best milliseconds at batch 64", header, lines)
    if rows := results.get("new-fields"):
        lines = [
            [f"{TITLES[row['field']]}, {row['method']}", number(row["first_s"]), number(row["after_another_s"])]
            for row in rows
        ]
        yield table("Seconds of a new field's first fused solve", ["", "first in its process", "after another"], lines)


def draw(results, path):
    """Best times as dots on a log axis: a panel for each batch, and a line for each field."""
    from matplotlib.figure import Figure

    method = results["own-fields"][0]["method"]
    rows = [row for row in results["own-fields"] if row["method"] == method]
    fields, batches = [x for (x,) in distinct(rows, "field")], sorted(x for (x,) in distinct(rows, "batch"))
    marks = {
        "liegrad, default options": (["liegrad"], "#0b6fb8", "o"),
        "under jit": (["jit"], "#0b6fb8", "x"),
        "the best JAX": (IN_JAX, "#d9822b", "s"),
        "torchdiffeq": (["torchdiffeq"], "#8a8a8a", "D"),
    }
    figure = Figure(figsize=(2.8 + 2.8 * len(batches), 1.5 + 0.55 * len(fields)), layout="constrained")
    panels = figure.subplots(1, len(batches), sharey=True, squeeze=False)[0]
    for axes, batch in zip(panels, batches, strict=True):
        here = [row for row in rows if row["batch"] == batch]
        for y, field in enumerate(fields):
            axes.axhspan(y - 0.5, y + 0.5, color="white" if y % 2 else "#f2f2f2", zorder=0)
            for shift, (label, (names, color, marker)) in zip((-0.33, -0.11, 0.11, 0.33), marks.items(), strict=True):
                if times := [row["best_ms"] for row in here if row["field"] == field and row["solver"] in names]:
                    point = min(times), y + shift
                    axes.plot(*point, marker, color=color, markersize=4.5, label=label)
                    axes.annotate(number(point[0]), point, (5, -2.5), textcoords="offset points", size=7)
        times = [row["best_ms"] for row in here]
        axes.set(xscale="log", title=f"batch {batch}", ylim=(len(fields) - 0.5, -0.5))
        axes.set_xlim(min(times) / 2, 3 * max(times))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.tick_params(which="both", left=False)
        axes.tick_params(which="minor", labelbottom=False)
    panels[0].set_yticks(range(len(fields)), [TITLES[field] for field in fields])
    legend = {line.get_label(): line for line in panels[0].lines}
    figure.legend(legend.values(), legend, loc="outside upper center", ncols=4, frameon=False, fontsize=9)
    steps = "100 Euler steps" if method == "euler" else "25 rk4 steps"
    figure.supxlabel(f"milliseconds, forward and backward through {steps}", size=10)
    figure.savefig(path, dpi=110)
