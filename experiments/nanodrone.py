"""The tables and the figure of docs/results/nanodrone.md. DIR holds the benchmark's folders train/ and test/.

python experiments/nanodrone.py DIR              train three seeds, and score them on the test runs
python experiments/nanodrone.py DIR --ablation   leave out one ingredient at a time; reads no test run
python experiments/nanodrone.py --redraw         the tables and the figure from the saved results
"""

import argparse
import json
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import liegrad
from liegrad import cli
from liegrad.data.windows import Windows
from liegrad.training.run import write_atomically
from liegrad.training.tasks.dynamics.nanodrone import benchmark_scores
from liegrad.training.tasks.dynamics.scores import UNITS

FORMAT = 1
ROOT = Path(__file__).resolve().parents[1]
SEEDS = (0, 1, 2)
SYMBOLS = dict(zip(UNITS, "pvRω", strict=True))

# From Busetto et al., arXiv 2512.14450: (at step 50, summed over the steps) for p, v, R and ω.
PUBLISHED_BEST = [(0.1119, 2.32), (0.5556, 10.40), (0.2268, 5.10), (0.5979, 28.99)]
PUBLISHED = {
    "naive, published": [(0.6797, 17.79), (1.4749, 38.92), (0.3041, 8.21), (0.8837, 29.09)],
    "physics, published": [(0.1269, 2.32), (0.5781, 10.62), (0.2544, 5.10), (0.8837, 29.09)],
    "best published in each cell": PUBLISHED_BEST,
}

WITHOUT_RANDOM = [
    "data.train=['train/square_*_run[123].csv','train/chirp_*_run[123].csv']",
    "data.val=['train/square_*_run4.csv','train/chirp_*_run4.csv']",
    "test=false",
    "epochs=1",
    "data.batches_per_epoch=1000",
]
ABLATIONS = {
    "the whole recipe": [],
    "no hidden state": ["model.field.latent=0"],
    "no symmetries of the body": ["model.field.body_symmetries=[]"],
    "no weight decay": ["optimizer.weight_decay=0"],
    "no input jitter": ["data.input_jitter=0"],
    "no slip": ["model.field.slip=0"],
    "plain inputs": ["model.field.input_power=1", "model.field.input_changes=false"],
    "none of these: `RigidBodyField`": [
        "model=rigid_body",
        "model.field.quadratic=false",
        "optimizer.lr=0.003",
        "optimizer.weight_decay=0",
        "data.input_jitter=0",
    ],
}


def train(data: Path, folder: Path, overrides: Sequence[str]) -> dict[str, Any]:
    """One run of the experiment: its metrics, and the time that it took, scoring included."""
    wall, cpu = time.perf_counter(), time.process_time()
    if cli.main(["train", "experiment=nanodrone", f"data.path={data}", f"run_dir={folder}", *overrides]):
        raise SystemExit(1)
    seconds = {"wall_seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - cpu}
    return json.loads((folder / "metrics.json").read_text()) | seconds


def benchmark(data: Path, runs: Path, overrides: Sequence[str]) -> list[dict[str, Any]]:
    """The scores of each seed."""
    results = []
    for seed in SEEDS:
        metrics = train(data, runs / f"seed{seed}", [*overrides, f"seed={seed}", "test=true"])
        kept = {key: metrics[key] for key in ("seed", "parameters", "steps", "wall_seconds", "cpu_seconds")}
        results.append(kept | {split: metrics[split]["benchmark"] for split in ("val", "test")})
    return results


def ablation(data: Path, runs: Path, overrides: Sequence[str]) -> dict[str, Any]:
    """The errors of each variant on run 4 of the shape that it did not train on, and of the two that it did."""
    flights = liegrad.data.read(data / "train", pattern="random_*_run4.csv", inputs=["m?_rads"])
    results: dict[str, Any] = {}
    for number, (name, changes) in enumerate(ABLATIONS.items()):
        folder = runs / f"without_random_{number}"
        seen = train(data, folder, [*WITHOUT_RANDOM, *overrides, *changes])["val"]
        unseen = benchmark_scores(liegrad.load(folder), Windows(flights, seen["horizon"]))
        for title, scores in (("random, not trained on", unseen), ("square and chirp", seen["benchmark"])):
            rows = results.setdefault(title, {"naive": cells(scores["naive"]["own"]).tolist()})
            rows[name] = cells(scores["own"]).tolist()
    return results


def cells(scores: dict[str, Any]) -> np.ndarray:
    """(4, 2): for each part, the error at the last step and its sum over the steps."""
    return np.array([(scores[part]["last"], scores[part]["sum"]) for part in UNITS])


def table(title: str, rows: dict[str, Any]) -> str:
    header = [title, *(f"{SYMBOLS[part]} ({unit})" for part, unit in UNITS.items())]
    body = [[name, *(f"{last:.4f} / {total:.2f}" for last, total in row)] for name, row in rows.items()]
    return "\n".join(f"| {' | '.join(line)} |" for line in (header, ["---"] * len(header), *body))


def benchmark_tables(seeds: list[dict[str, Any]]) -> str:
    def rows(split: str, alignment: str, each: bool = False) -> dict[str, Any]:
        errors = np.array([cells(seed[split][alignment]) for seed in seeds])
        return {
            "naive": cells(seeds[0][split]["naive"][alignment]),
            "**liegrad, mean of the seeds**": errors.mean(0),
            "standard deviation": errors.std(0, ddof=1),
            **{f"seed {seed['seed']}": row for seed, row in zip(seeds, errors, strict=True) if each},
        }

    ratios = np.mean([cells(seed["test"]["authors"]) for seed in seeds], 0) / PUBLISHED_BEST
    cpu, wall = (max(seed[f"{clock}_seconds"] for seed in seeds) for clock in ("cpu", "wall"))
    return "\n\n".join(
        [
            table("test, authors' alignment", PUBLISHED | rows("test", "authors", each=True)),
            table("test, own future", rows("test", "own")),
            table("validation, own future", rows("val", "own")),
            f"Below the best published figure in {(ratios < 1).sum()} of 8 cells, at {ratios.min():.2f} to "
            f"{ratios.max():.2f} times it. The slowest seed took {cpu:.0f} s of CPU time, {wall:.0f} s on the clock.",
        ]
    )


def draw(seeds: list[dict[str, Any]], path: Path) -> None:
    figure = Figure(figsize=(11, 3.1), layout="constrained")
    for (part, unit), (best, _), axes in zip(UNITS.items(), PUBLISHED_BEST, figure.subplots(1, 4), strict=True):
        curves = np.array([seed["test"]["authors"][part]["by_step"] for seed in seeds])
        steps = np.arange(1, curves.shape[1] + 1)
        axes.plot(steps, seeds[0]["test"]["naive"]["authors"][part]["by_step"], "--", color="0.5", label="naive")
        axes.plot(50, best, "D", color="#d55e00", label="best published at step 50")
        axes.plot(steps, curves.mean(0), color="#0072b2", label="liegrad: mean and range of the seeds")
        axes.fill_between(steps, curves.min(0), curves.max(0), color="#0072b2", alpha=0.25, linewidth=0)
        axes.set(xlabel="steps of 0.01 s", ylabel=f"{part.replace('_', ' ')} error ({unit})", ylim=(0, None))
        axes.grid(alpha=0.3)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def saved(path: Path) -> dict[str, Any]:
    results = json.loads(path.read_text()) if path.exists() else {"format": FORMAT}
    if results.get("format") != FORMAT:
        raise SystemExit(f"error: {path} is not a results file of format {FORMAT}")
    return results


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", nargs="?", type=Path, metavar="DIR")
    parser.add_argument("overrides", nargs="*", help="for every run, such as epochs=2")
    parser.add_argument("--ablation", action="store_true", help="train the variants, and not the three seeds")
    parser.add_argument("--redraw", action="store_true", help="use the saved results, and train nothing")
    parser.add_argument("--runs", type=Path, default=Path("runs", "nanodrone", time.strftime("%Y%m%d_%H%M%S")))
    parser.add_argument("--results", type=Path, default=ROOT / "experiments" / "results" / "nanodrone.json")
    parser.add_argument("--figure", type=Path, default=ROOT / "docs" / "figures" / "nanodrone.png")
    options = parser.parse_intermixed_args(arguments)
    if options.redraw == (options.data is not None):
        parser.error("give either DIR or --redraw")
    if options.redraw and not options.results.is_file():
        parser.error(f"there are no results at {options.results}: give DIR instead of --redraw")
    shown = saved(options.results)
    if not options.redraw:
        key, study = ("ablation", ablation) if options.ablation else ("seeds", benchmark)
        text = json.dumps({key: study(options.data, options.runs, options.overrides)})
        shown = json.loads(text, parse_float=lambda number: float(f"{float(number):.6g}"))
        everything = json.dumps(saved(options.results) | shown)
        write_atomically(options.results, lambda file: file.write(f"{everything}\n".encode()))
    if "seeds" in shown:
        print(benchmark_tables(shown["seeds"]), end="\n\n")
        draw(shown["seeds"], options.figure)
    if "ablation" in shown:
        print(*(table(title, rows) for title, rows in shown["ablation"].items()), sep="\n\n")


if __name__ == "__main__":
    main()
