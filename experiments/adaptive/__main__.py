"""The time for a gradient with steps for each sample, at equal accuracy. It needs the `bench` extra.

python -m experiments.adaptive                    # all three problems
python -m experiments.adaptive stiff --threads 1

Each solver runs in a process of its own. It gets the loosest tolerance, in steps of 10^(1/4), at which its outputs are
as accurate as the problem asks, against SciPy's solution of the first samples. Its time is the least of several runs.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from importlib import import_module
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from experiments.adaptive import problems

SOLVERS = {
    "outputs": ["liegrad dopri5", "diffrax Tsit5", "diffrax Tsit5:defaults", "torchode Tsit5"],
    "events": ["liegrad dopri5", "diffrax Tsit5"],
    "stiff": ["liegrad stiff", "diffrax Kvaerno5", "diffrax Kvaerno4"],
}
CHECKED = 32  # samples


def reference(name: str, problem: problems.Problem) -> np.ndarray:
    def floor(t: float, y: np.ndarray) -> float:
        return y[2]

    vars(floor).update(terminal=True, direction=-1)
    p, end = problem.parameters, problem.t[-1]
    options = {"method": "LSODA" if name == "stiff" else "DOP853", "rtol": 1e-10, "atol": 1e-11}

    def field(t: float, y: np.ndarray) -> np.ndarray:
        return problems.in_entries(np, p, name, y)

    def sample(start: np.ndarray) -> np.ndarray:
        if name != "events":
            return solve_ivp(field, (0, end), start, t_eval=problem.t, **options).y.T
        found = solve_ivp(field, (0, end), start, events=floor, **options)
        while found.status == 1:
            found = solve_ivp(
                field, (found.t[-1], end), problems.bounced(np, p, found.y[:, -1]), events=floor, **options
            )
        return np.stack([start, found.y[:, -1]])

    return np.stack([*map(sample, problem.start[:CHECKED])], 1)


def measure(name: str, library: str, solver: str, exact: np.ndarray, seconds: float) -> dict[str, Any]:
    problem, module = problems.problem(name), "in_jax" if library == "diffrax" else "in_torch"
    run = getattr(import_module(f"experiments.adaptive.{module}"), library)(name, problem, solver)
    first = None
    for tolerance in (10 ** -np.arange(2, 10, 0.25)).tolist():
        start = time.perf_counter()
        states, grads = run(tolerance)
        first = first or time.perf_counter() - start
        error = float(np.sqrt(np.mean((np.concatenate([*map(np.asarray, states)], -1)[:, :CHECKED] - exact) ** 2)))
        if error <= problem.accuracy:
            break
    times = list[float]()
    while sum(times) < seconds or len(times) < 3:
        start = time.perf_counter()
        run(tolerance)
        times.append(time.perf_counter() - start)
    size = float(np.linalg.norm(np.concatenate([np.asarray(x).ravel() for x in grads])))
    return {"tolerance": tolerance, "error": error, "gradient": size, "first": first, "time": min(times)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problems", nargs="*", default=[*SOLVERS], metavar="|".join(SOLVERS))
    parser.add_argument("--libraries", nargs="+", default=["liegrad", "diffrax", "torchode"])
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--seconds", type=float, default=2, help="for which each solver is timed")
    parser.add_argument("--worker", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        exact = np.array(json.load(sys.stdin))
        return print(json.dumps(measure(options.problems[0], *options.worker, exact, options.seconds)))  # type: ignore[call-arg,misc]
    if hasattr(os, "sched_setaffinity"):  # the same cores for every library
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: options.threads])
    environment = os.environ | dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), str(options.threads))
    environment["EQX_ON_ERROR"] = "nan"  # so that a tolerance at which diffrax fails counts as too loose
    print("| Problem | Solver | Tolerance | Error | Norm of the gradient | First call, s | Gradient, ms | ÷ liegrad |")
    print("|---" * 8 + "|")
    for name in options.problems:
        exact, ours = json.dumps(reference(name, problems.problem(name)).tolist()), None
        for solver in (x for x in SOLVERS[name] if x.split()[0] in options.libraries):
            command = [sys.executable, "-m", "experiments.adaptive", name, "--seconds", str(options.seconds)]
            output = subprocess.check_output(
                [*command, "--worker", *solver.split()], input=exact, text=True, env=environment
            )
            row = json.loads(output)
            ours = ours or row["time"]
            cells = f"{row['tolerance']:.0e} | {row['error']:.1e} | {row['gradient']:.5g} | {row['first']:.1f}"
            print(f"| {name} | {solver} | {cells} | {1000 * row['time']:.1f} | {row['time'] / ours:.1f} |", flush=True)


if __name__ == "__main__":
    main()
