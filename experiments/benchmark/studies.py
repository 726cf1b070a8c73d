"""The measurements on the built-in field. Each yields rows, which are dicts that JSON can hold."""

import tempfile
from contextlib import ExitStack
from dataclasses import asdict, replace
from statistics import median

import numpy as np

from experiments.benchmark.worker import SCHEMES, Worker
from experiments.benchmark.workload import STEPS, Case, Workload

OURS = ("fused", "compiled", "eager")
TURN = 0.1  # seconds that a solver keeps running before the next one has its turn


def timings(seconds):
    return {"best_ms": 1e3 * min(seconds), "median_ms": 1e3 * median(seconds)}


def relative_error(found, exact):
    found, exact = (np.concatenate([np.asarray(x).ravel() for x in arrays]) for arrays in (found, exact))
    return float(np.linalg.norm(found - exact) / np.linalg.norm(exact))


def _settings(options):
    cases = [Case(method, *size, STEPS[method]) for method in options.methods or STEPS for size in options.sizes]
    return cases, options.solvers, options.rounds, options.threads


def compare(options):
    """Time, first call, memory, gradient error and distance from the group. The solvers take turns."""
    cases, solvers, rounds, threads = _settings(options)
    with ExitStack() as stack:
        workers = {name: stack.enter_context(Worker(name, threads)) for name in solvers}
        for worker in workers.values():
            worker("times", 0, 0)  # waits for its imports
        for index, case in enumerate(cases):
            if index and "compiled" in workers:  # like JAX, it compiles for the size in hand, and not an earlier one
                workers["compiled"].close()
                workers["compiled"] = stack.enter_context(Worker("compiled", threads))
            references = {scheme: _reference(scheme, case) for scheme in {SCHEMES[name] for name in solvers}}
            first = {name: worker("first", Workload(case)) for name, worker in workers.items()}
            turns = [{name: worker("times", TURN, 2) for name, worker in workers.items()} for _ in range(rounds)]
            for name, (seconds, gradients, rotation) in first.items():
                exact, rotation = references[SCHEMES[name]], rotation.astype(np.float64)
                yield asdict(case) | {
                    "solver": name,
                    **timings([x for turn in turns for x in turn[name]]),
                    "first_call_s": seconds,
                    "memory_mib": workers[name]("memory"),
                    "gradient_error": relative_error(gradients, exact),
                    "defect": float(np.abs(rotation.mT @ rotation - np.eye(3)).max()),
                }


def _reference(scheme, case):
    from experiments.benchmark.in_torch import REFERENCES

    return REFERENCES[scheme](Workload(case))()[0]


def scaling(options):
    """Our back ends at ten times the steps, and at ten times the batch. The three sizes take turns."""
    cases, solvers, rounds, threads = _settings(options)
    for name in (name for name in solvers if name in OURS):
        with ExitStack() as stack:
            workers = {key: stack.enter_context(Worker(name, threads)) for key in ("base_ms", "steps_ms", "batch_ms")}
            for case in cases:
                sizes = case, replace(case, steps=10 * case.steps), replace(case, batch=10 * case.batch)
                for worker, size in zip(workers.values(), sizes, strict=True):
                    worker("first", Workload(size))
                turns = [{key: worker("times", 3 * TURN, 1) for key, worker in workers.items()} for _ in range(rounds)]
                # Long runs average over the machine's noise, so a short run's best would flatter it.
                medians = {key: 1e3 * median(x for turn in turns for x in turn[key]) for key in workers}
                yield asdict(case) | {"solver": name} | medians


def first_calls(options):
    """The first call of a new process at batch 64: with empty caches, and with those that the first left."""
    cases, solvers, _, threads = _settings(options)
    for name in (name for name in solvers if name in ("fused", "compiled")):
        with tempfile.TemporaryDirectory() as folder:
            # Inductor keeps its precompiled headers under TMPDIR, wherever its cache is.
            caches = {"TORCHINDUCTOR_CACHE_DIR": folder, "TMPDIR": folder}
            for index, (method, steps) in enumerate({case.method: case.steps for case in cases}.items()):
                row = {"solver": name, "method": method, "new_machine": index == 0}
                for column in ("first_s", "later_s"):
                    with Worker(name, threads, caches) as worker:
                        row[column] = worker("first", Workload(Case(method, 64, 64, steps)))[0]
                yield row


STUDIES = {"compare": compare, "scaling": scaling, "first-calls": first_calls}
