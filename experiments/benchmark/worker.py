"""One solver in a process of its own, which is stopped while the others run, so that its threads cannot spin."""

import multiprocessing
import os
import signal
import sys
from importlib import import_module
from time import perf_counter

import numpy as np

from experiments.benchmark.workload import Workload
from experiments.process_memory import peak_growth

IN_JAX = ("diffrax", "jaxlie")
SCHEMES = {
    "fused": "group",
    "compiled": "group",
    "eager": "group",
    "jaxlie": "group",
    "diffrax": "classical",
    "torchdiffeq": "torchdiffeq",
    "torchdiffeq-adjoint": "torchdiffeq",
    "roma": "group",
    "pypose": "group",
}
"""Every solver, with the discretisation that it computes."""


class _Runner:
    def __init__(self, name, threads):
        module = import_module(f"experiments.benchmark.{'in_jax' if name in IN_JAX else 'in_torch'}")
        if name not in IN_JAX:
            module.torch.set_num_threads(threads)
        self.make, self.run = module.SOLVERS[name], None

    def first(self, case):
        """The seconds of the first call, which compiles, with its gradients and last rotations."""
        self.run = self.make(Workload(case))
        start = perf_counter()
        gradients, rotation = self.run()
        return perf_counter() - start, [np.asarray(x) for x in gradients], np.asarray(rotation)

    def times(self, seconds, least):
        """The seconds of each call, for at least so long and so many calls."""
        found = []
        while sum(found) < seconds or len(found) < least:
            start = perf_counter()
            self.run()
            found.append(perf_counter() - start)
        return found

    def memory(self):
        return peak_growth(self.run) if sys.platform == "linux" else None


def _serve(pipe, name, threads, environment):
    os.environ.update(environment)
    runner = _Runner(name, threads)
    while request := pipe.recv():
        pipe.send(getattr(runner, request[0])(*request[1:]))


class Worker:
    """`worker("times", 0.1, 2)` calls that method of the runner."""

    def __init__(self, name, threads, environment=None):
        context = multiprocessing.get_context("spawn")
        self._pipe, other = context.Pipe()
        self._process = context.Process(target=_serve, args=(other, name, threads, environment or {}))
        self._process.start()
        other.close()

    def __call__(self, *request):
        os.kill(self._process.pid, signal.SIGCONT)
        self._pipe.send(request)
        answer = self._pipe.recv()
        os.kill(self._process.pid, signal.SIGSTOP)
        return answer

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        self._process.kill()
        self._process.join()
