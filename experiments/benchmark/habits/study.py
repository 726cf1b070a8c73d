"""Fields with the habits of research code, beside torchdiffeq, on R¹² and on SO(3)×R³, in float32.

The network with a call counter gets a new batch size from 32 to 96 in every solve, the same ones for both libraries.
The other three fields cannot run fused, and have batch 64.
"""

from contextlib import ExitStack
from itertools import product
from statistics import mean

from experiments.benchmark.report import number, table
from experiments.benchmark.studies import relative_error, timings
from experiments.benchmark.worker import Worker

TITLES = {
    "counter": "a call counter, batches of 32 to 96",
    "branch": "a Python branch on t",
    "dropout": "dropout",
    "fading": "a counter that reaches the result",
}
STATES = {"vector": "R¹²", "body": "SO(3)×R³"}
FIRST_SOLVES, SOLVES_A_TURN = 20, 12  # with the counter, whose time is the mean over a turn's batches


def habits(options):
    """The two libraries take turns, with the same numbers of solves."""
    with ExitStack() as stack:
        names = "liegrad", "torchdiffeq"
        workers = {name: stack.enter_context(Worker(name, options.threads, package=__package__)) for name in names}
        for worker in workers.values():
            worker("times", 0, 0)  # waits for its imports
        for field, state, method in product(TITLES, STATES, options.methods or ["rk4"]):
            ragged, seconds, early = field == "counter", {name: [] for name in names}, {}
            for name, worker in workers.items():
                early[name] = [worker("first", (field, state, method))[0]]
                early[name] += worker("times", 0, FIRST_SOLVES - 1 if ragged else 1)
            for _, (name, worker) in product(range(options.rounds), workers.items()):
                seconds[name] += [mean(worker("times", 0, SOLVES_A_TURN))] if ragged else worker("times", 0, 4)
            (ours, counted), (theirs, expected) = (worker("latest") for worker in workers.values())
            if counted != expected:
                raise RuntimeError(f"The field {field} counted {counted} calls, and {expected} with torchdiffeq.")
            for name in names:
                row = {"field": field, "problem": state, "method": method, "solver": name} | timings(seconds[name])
                row |= {"first_solves_s": sum(early[name])} if ragged else {}
                if name == "liegrad":
                    row |= {"backend": workers[name]("backend"), "gradient_difference": relative_error(ours, theirs)}
                yield row


def tables(results):
    """The table, if the results have the study."""
    rows = results.get("habits", [])
    peers = {(row["field"], row["problem"], row["method"]): row for row in rows if row["solver"] == "torchdiffeq"}

    def line(row, peer):
        first = [number(x["first_solves_s"]) for x in (row, peer) if "first_solves_s" in x]
        return [
            f"{TITLES[row['field']]}, on {STATES[row['problem']]}, {row['method']}",
            row["backend"],
            *map(number, (row["best_ms"], peer["best_ms"])),
            f"{peer['best_ms'] / row['best_ms']:.2f}",
            " / ".join(first),
            f"{row['gradient_difference']:.0e}".replace("e-0", "e-"),
        ]

    ours = [row for row in rows if row["solver"] == "liegrad"]
    if lines := [line(row, peers[row["field"], row["problem"], row["method"]]) for row in ours]:
        header = ["Habit", "Back end", "liegrad, ms", "torchdiffeq, ms", "Times as fast"]
        header += [f"First {FIRST_SOLVES} solves of each, s", "Gradients differ by"]
        yield table("Fields with the habits of research code", header, lines)


STUDIES = {"habits": habits}
