"""One solver in a process of its own, which is stopped while the others run, so that its threads cannot spin."""

import multiprocessing
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from time import perf_counter, process_time

import numpy as np

from experiments.process_memory import peak_growth

IN_JAX = ("diffrax", "jaxlie", "jaxlie-checkpoint")
SCHEMES = {
    "liegrad": "group",
    "jit": "group",
    "fused": "group",
    "compiled": "group",
    "eager": "group",
    "jaxlie": "group",
    "jaxlie-checkpoint": "group",
    "diffrax": "classical",
    "torchdiffeq": "torchdiffeq",
    "torchdiffeq-adjoint": "torchdiffeq",
    "roma": "group",
    "pypose": "group",
}
"""Every solver, with the discretisation that it computes."""


class _Runner:
    def __init__(self, name, threads, module):
        module = import_module(module)
        if hasattr(module, "torch"):
            module.torch.set_num_threads(threads)
        self.clock = process_time if threads == 1 else perf_counter  # so that a busy machine disturbs it less
        self.make, self.run, self.result = module.SOLVERS[name], None, None

    def _timed(self):
        self.result = None
        start = self.clock()
        self.result = self.run()
        return self.clock() - start

    def first(self, work):
        """The seconds of the first call, which compiles, and its results."""
        self.run = self.make(work)
        return self._timed(), *self.latest()

    def latest(self):
        """The last call's gradients, and what else it gave."""
        return [np.asarray(x) for x in self.result[0]], np.asarray(self.result[1])

    def backend(self):
        return self.run.stats.backend

    def solves(self, count):
        """The seconds and the back end of so many calls."""
        return [(self._timed(), self.backend()) for _ in range(count)]

    def times(self, seconds, least):
        """The seconds of each call, for at least so long and so many calls."""
        found = []
        while sum(found) < seconds or len(found) < least:
            found.append(self._timed())
        return found

    def values(self, count):
        """What so many calls give besides their gradients."""
        return [self.run()[1] for _ in range(count)]

    def memory(self):
        return peak_growth(self.run) if sys.platform == "linux" else None


def _serve(pipe, name, threads, environment, module):
    os.environ.update(environment)
    runner = _Runner(name, threads, module)
    while request := pipe.recv():
        pipe.send(getattr(runner, request[0])(*request[1:]))


def all_at_once(workers, *request):
    """What each of the workers answers, by name. They share the cores, so this is for work that is not timed."""
    with ThreadPoolExecutor(len(workers)) as pool:
        return dict(zip(workers, pool.map(lambda worker: worker(*request), workers.values()), strict=True))


class Worker:
    """`worker("times", 0.1, 2)` calls that method of the runner."""

    def __init__(self, name, threads, environment=None, package="experiments.benchmark", module=None):
        module = module or f"{package}.{'in_jax' if name in IN_JAX else 'in_torch'}"
        context = multiprocessing.get_context("spawn")  # a forked process cannot use OpenMP's threads as a user's does
        self._pipe, other = context.Pipe()
        self._process = context.Process(target=_serve, args=(other, name, threads, environment or {}, module))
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
