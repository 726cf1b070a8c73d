"""The measurements on users' own fields. Each yields rows, which are dicts that JSON can hold."""

from contextlib import ExitStack
from itertools import product
from statistics import median

from experiments.benchmark.own.workload import OwnWorkload
from experiments.benchmark.studies import TURN, relative_error, timings
from experiments.benchmark.worker import SCHEMES, Worker, all_at_once

PEERS = ("jaxlie", "jaxlie-checkpoint", "diffrax", "torchdiffeq")
PROBLEMS = ("hamiltonian", "su3", "dopri5")
SOLVES = 10
"""liegrad's first solves of one field, in a process that has run no other. They follow each other, before the turns."""

_UNTIL_FUSED = 3  # solves after the first
_AGREEMENT = 1e-3  # float32 rounding is far below this, and a twin that computes something else far above


def _worker(name, options):
    return Worker(name, options.threads, package="experiments.benchmark.own")


def own_fields(options):
    """liegrad with its default options, and under `jit`, beside the peers. They all take turns."""
    others = ["jit", *(name for name in PEERS if name in options.solvers)]
    with ExitStack() as stack:
        workers = {name: stack.enter_context(_worker(name, options)) for name in others}
        for worker in workers.values():
            worker("times", 0, 0)  # waits for its imports
        for field, method, batch in product(options.fields, options.methods or ["euler"], options.batches):
            work = OwnWorkload(field, method, batch)
            with _worker("liegrad", options) as ours:
                compiled = all_at_once(workers, "first", work)
                ours("times", 0, 0)
                first = {"liegrad": ours("first", work), **compiled}
                solves = [(first["liegrad"][0], ours("backend"))]
                solves += ours("solves", SOLVES - 1)
                workers["jit"]("solves", _UNTIL_FUSED)
                latest = {"liegrad": ours("latest"), "jit": workers["jit"]("latest")}
                seconds = {name: [] for name in first}
                for _, (name, worker) in product(range(options.rounds), {"liegrad": ours, **workers}.items()):
                    seconds[name] += worker("times", TURN, 2)
            errors = _errors(work, {name: found[1:] for name, found in first.items()} | latest)
            for name in first:
                row = {"field": field, "method": method, "batch": batch, "solver": name}
                row |= timings(seconds[name]) | errors[name]
                yield row | (_course(solves) if name == "liegrad" else {})


def _course(solves):
    """How the first solves went: which was the first to run fused, their total time, and the best of them."""
    fused = [number for number, (_, backend) in enumerate(solves, 1) if backend == "fused"]
    seconds = [x for x, _ in solves]
    return {"fused_from": fused[0] if fused else None, "all_solves_s": sum(seconds), "early_ms": 1e3 * min(seconds)}


def _errors(work, results):
    """Each solver's loss and gradient against float64 backprop through its scheme, with the PyTorch field."""
    from experiments.benchmark.own.in_torch import REFERENCES

    def scheme(name):  # with one stage, the two schemes on the entries are the same
        return "classical" if SCHEMES[name] == "torchdiffeq" and work.method == "euler" else SCHEMES[name]

    exact, errors = {key: REFERENCES[key](work)() for key in set(map(scheme, results))}, {}
    for name, (gradients, loss) in results.items():
        errors[name] = {
            "loss_error": relative_error([loss], [exact[scheme(name)][1]]),
            "gradient_error": relative_error(gradients, exact[scheme(name)][0]),
        }
        if not all(error < _AGREEMENT for error in errors[name].values()):
            raise RuntimeError(f"{name} computes another function for the field {work.field}: {errors[name]}.")
    return errors


def other_solves(options):
    """The fused back end against the eager one, on a Hamiltonian, on SU(3) and with adaptive steps."""
    with ExitStack() as stack:
        workers = {
            name: stack.enter_context(Worker(name, options.threads, module="experiments.benchmark.own.other_solves"))
            for name in ("fused", "eager")
        }
        for problem in options.problems:
            first = {name: worker("first", problem) for name, worker in workers.items()}
            turns = [{name: w("times", TURN, 2) for name, w in workers.items()} for _ in range(options.rounds)]
            for name in workers:
                yield (
                    {"problem": problem, "solver": name}
                    | timings([x for turn in turns for x in turn[name]])
                    | {
                        "first_call_s": first[name][0],
                        "gradient_difference": relative_error(first[name][1], first["eager"][1]),
                    }
                )


def new_fields(options):
    """A new field's first fused solve at batch 64: as a process's first, and after another."""
    for field, method in product(options.fields, options.methods or ["euler"]):
        work = OwnWorkload(field, method, 64)
        other = OwnWorkload("physics" if field != "physics" else "residual", method, 64)
        found = {"first_s": [], "after_another_s": []}
        for _ in range(options.rounds):
            for column, works in ("after_another_s", [other, work]), ("first_s", [work]):
                with _worker("fused", options) as worker:
                    found[column].append([worker("first", x)[0] for x in works][-1])
        yield {"field": field, "method": method} | {column: median(x) for column, x in found.items()}


STUDIES = {"own-fields": own_fields, "other-solves": other_solves, "new-fields": new_fields}
