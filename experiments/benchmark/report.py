"""Tables in Markdown, and the figure, from the rows of the studies."""

import json

from experiments.benchmark.worker import IN_JAX

LABELS = {
    "liegrad": "liegrad",
    "jit": "liegrad, under `jit`",
    "fused": "liegrad, fused",
    "compiled": "liegrad, compiled",
    "eager": "liegrad, eager",
    "jaxlie": "jaxlie in `lax.scan`",
    "jaxlie-checkpoint": "jaxlie with `jax.checkpoint`",
    "diffrax": "diffrax",
    "torchdiffeq": "torchdiffeq `odeint`",
    "torchdiffeq-adjoint": "torchdiffeq `odeint_adjoint`",
    "roma": "RoMa loop",
    "pypose": "PyPose loop",
}
RIVALS = {"fused": IN_JAX, "compiled": ("torchdiffeq",), "eager": ("roma",)}


def as_json(results):
    """One row a line, with four digits."""

    def line(row):
        return json.dumps({key: float(f"{x:.4g}") if isinstance(x, float) else x for key, x in row.items()})

    def block(rows):
        return line(rows) if isinstance(rows, dict) else "[\n" + ",\n".join(f"  {line(row)}" for row in rows) + "\n ]"

    return "{\n" + ",\n".join(f' "{name}": {block(rows)}' for name, rows in results.items()) + "\n}\n"


def number(x):
    return "–" if x is None else f"{x:.0f}" if x >= 10 else f"{x:.1f}" if x >= 1 else f"{x:.2f}"


def table(title, header, rows):
    lines = [header, ["---", *["--:"] * (len(header) - 1)], *rows]
    return f"{title}\n\n" + "\n".join(f"| {' | '.join(line)} |" for line in lines)


def distinct(rows, *keys):
    return list(dict.fromkeys(tuple(row[key] for key in keys) for row in rows))


def _grid(title, rows, cell, label=LABELS.get):
    """A line for each solver, and a column for each method and size."""
    cases = distinct(rows, "method", "batch", "width")
    found = {(row["solver"], row["method"], row["batch"], row["width"]): row for row in rows}
    lines = [
        [label(name), *(cell(found[name, *case]) if (name, *case) in found else "" for case in cases)]
        for (name,) in distinct(rows, "solver")
    ]
    return table(title, ["", *(f"{method} {batch}×{width}" for method, batch, width in cases)], lines)


def _comparison(rows):
    def against(row):
        case = distinct([row], "method", "batch", "width")
        rivals = [x for x in rows if x["solver"] in RIVALS[row["solver"]]]
        return [x["best_ms"] for x in rivals if distinct([x], "method", "batch", "width") == case]

    yield _grid("Best milliseconds, by method and batch×width", rows, lambda row: number(row["best_ms"]))
    yield _grid("Median milliseconds", rows, lambda row: number(row["median_ms"]))
    if ours := [row for row in rows if row["solver"] in RIVALS and against(row)]:
        yield _grid(
            "Times as fast",
            ours,
            lambda row: f"{min(against(row)) / row['best_ms']:.2f}",
            lambda name: f"{name} against {' or '.join(RIVALS[name])}",
        )
    yield _grid("Growth of peak memory, MiB", rows, lambda row: number(row["memory_mib"]))
    for (method,) in distinct(rows, "method"):
        worst = [
            [LABELS[name]]
            + [
                show(max(row[key] for row in rows if (row["solver"], row["method"]) == (name, method)))
                for key, show in (
                    ("gradient_error", "{:.0e}".format),
                    ("defect", "{:.0e}".format),
                    ("first_call_s", number),
                )
            ]
            for (name,) in distinct([row for row in rows if row["method"] == method], "solver")
        ]
        yield table(f"The worst over sizes, {method}", ["", "gradient error", "off the group", "first call, s"], worst)


def tables(results):
    """Every table that the results allow."""
    found = []
    if rows := results.get("compare"):
        found += _comparison(rows)
    if rows := results.get("scaling"):
        for what in ("steps", "batch"):
            title = f"Growth of time at ten times the {what}"
            found.append(_grid(title, rows, lambda row, key=f"{what}_ms": f"{row[key] / row['base_ms']:.1f}"))
    if rows := results.get("first-calls"):
        lines = [
            [
                f"{LABELS[row['solver']]}, {row['method']}, {'empty caches' if row['new_machine'] else 'after that'}",
                *(number(row[key]) for key in ("first_s", "later_s")),
            ]
            for row in rows
        ]
        found.append(table("Seconds of a process's first call", ["", "first process", "later processes"], lines))
    return found


def draw(results, path):
    """Best times as dots on a log axis, a panel for each size."""
    from matplotlib.figure import Figure

    rows = results["compare"]
    sizes, names = distinct(rows, "batch", "width"), [name for (name,) in distinct(rows, "solver")]
    methods = [method for (method,) in distinct(rows, "method")]
    figure = Figure(figsize=(1.9 + 2.3 * len(sizes), 3.7), layout="constrained")
    panels = figure.subplots(1, len(sizes), sharey=True, sharex=True, squeeze=False)[0]
    for axes, (batch, width) in zip(panels, sizes, strict=True):
        for row in (row for row in rows if (row["batch"], row["width"]) == (batch, width)):
            euler, color = row["method"] == "euler", "#0b6fb8" if row["solver"] in RIVALS else "#8a8a8a"
            y = names.index(row["solver"]) + (-0.2 if euler else 0.2) * (len(methods) - 1)
            axes.plot(row["best_ms"], y, "o", color=color, markerfacecolor=color if euler else "white", markersize=5)
            axes.annotate(number(row["best_ms"]), (row["best_ms"], y), (5, -2.5), textcoords="offset points", size=7)
        for y in range(0, len(names), 2):
            axes.axhspan(y - 0.5, y + 0.5, color="#f2f2f2", zorder=0)
        axes.set(xscale="log", title=f"batch {batch}, width {width}", ylim=(len(names) - 0.5, -0.5))
        axes.set_xlim(0.5 * min(row["best_ms"] for row in rows), 4 * max(row["best_ms"] for row in rows))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.tick_params(left=False)
    panels[0].set_yticks(range(len(names)), [LABELS[name].replace("`", "") for name in names])
    steps = {"euler": "100 Euler steps (filled)", "rk4": "25 rk4 steps (hollow)"}
    figure.supxlabel(f"milliseconds, forward and backward through {' or '.join(map(steps.get, methods))}", size=10)
    figure.savefig(path, dpi=110)
