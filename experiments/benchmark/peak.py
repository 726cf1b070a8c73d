"""How much of the processor's peak the built-in field reaches, and its lead over JAX, for each instruction set.

The peak is measured, by a loop of fused multiply-adds that wait for nothing. The work of a solve is that of its matrix
products, with the activations that the backward computes again. Its time is all of it: Python, the loss and tanh too.
"""

import ctypes
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from time import perf_counter, thread_time

from experiments.benchmark.report import distinct, number, table
from experiments.benchmark.studies import TURN, timings
from experiments.benchmark.worker import IN_JAX, Worker, all_at_once
from experiments.benchmark.workload import STEPS, Case, Workload

HELD_TO_AVX2 = {
    "LIEGRAD_CPU_FEATURES": "+avx,+avx2,+fma",
    # XLA's products by YNNPACK use AVX-512 whatever the limit is. Without them it takes oneDNN's, which obey theirs.
    "XLA_FLAGS": "--xla_cpu_max_isa=AVX2 --xla_cpu_experimental_ynn_fusion_type=",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
    "ATEN_CPU_CAPABILITY": "avx2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
}
"""The environment that keeps liegrad, XLA and the libraries under XLA and PyTorch from using AVX-512."""

_SUMS, _TURNS = 12, 2_000_000  # of the loop. So many sums keep two units busy whose results take up to six cycles


def instruction_sets():
    """The name of each one to measure, with the environment that holds a process to it."""
    from llvmlite import binding

    features = binding.get_host_cpu_features()
    if features.get("avx512f") and "LIEGRAD_CPU_FEATURES" not in os.environ:
        return {"AVX-512": {}, "AVX2": HELD_TO_AVX2}
    return {"AVX2" if features.get("avx2") else "native": {}}


def operations(case):
    """The floating-point operations of the matrix products, forward and backward."""
    hidden, last = 12 * case.width + case.width**2, 6 * case.width
    # The layers, their gradients for inputs and for weights, and the hidden layers again.
    return 2 * (3 * (hidden + last) + hidden) * case.batch * case.steps * {"euler": 1, "rk4": 4}[case.method]


def _multiply_adds(threads):
    """A function that runs the loop on so many threads at once, and gives the GFLOP/s that they reach in float32."""
    from llvmlite import ir

    from liegrad.fused.build import compiled
    from liegrad.fused.lanes import WORD, Cell, Int, Lanes, counting
    from liegrad.fused.machine import Machine

    module, lanes = ir.Module(), Machine.of(4, 64).vector
    builder = ir.IRBuilder(ir.Function(module, ir.FunctionType(ir.VoidType(), [WORD]), "loop").append_basic_block())
    builder.branch(body := builder.append_basic_block())
    builder.position_at_end(body)
    places = [Int(builder, builder.function.args[0]) + 4 * lanes * i for i in range(_SUMS + 1)]
    factor, *starts = (Lanes.load(place, ir.FloatType(), lanes) for place in places)
    sums = [Cell(x) for x in starts]
    with counting(Int(builder, 0), _TURNS):
        for total in sums:
            total.set(total.get() * factor + factor)
    for total, place in zip(sums, places[1:], strict=True):
        total.get().store(place)
    builder.ret_void()
    engine, pool = compiled(module), ThreadPoolExecutor(threads)
    clock = thread_time if threads == 1 else perf_counter  # as the solvers are timed

    def loop(_):
        zeros = (ctypes.c_float * (lanes * len(places)))()
        function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(engine.get_function_address("loop"))
        start = clock()
        function(zeros)
        return start, clock()

    def run():
        starts, ends = zip(*pool.map(loop, range(threads)), strict=True)
        return [], threads * _TURNS * _SUMS * lanes * 2 / (max(ends) - min(starts)) / 1e9

    return run


SOLVERS = {"peak": _multiply_adds}


def peak(options):
    """The loop, the fused back end and the JAX solvers take turns, at width 64."""
    names = ["fused", *(name for name in IN_JAX if name in options.solvers)]
    batches = options.batches
    cases = [Case(method, batch, 64, STEPS[method]) for method in options.methods or ["euler"] for batch in batches]
    for instructions, environment in instruction_sets().items():
        with ExitStack() as stack:
            workers = {name: stack.enter_context(Worker(name, options.threads, environment)) for name in names}
            loop = stack.enter_context(Worker("peak", options.threads, environment, module=__name__))
            for worker in workers.values():
                worker("times", 0, 0)  # waits for its imports
            loop("first", options.threads)
            for case in cases:
                seconds, rates = {name: [] for name in names}, []
                all_at_once(workers, "first", Workload(case))
                for _ in range(options.rounds):
                    rates += loop("values", 10)
                    for name, worker in workers.items():
                        seconds[name] += worker("times", 2 * TURN, 2)
                for name in names:
                    row = {"instructions": instructions, "method": case.method, "batch": case.batch, "solver": name}
                    ours = {"gflops": operations(case) / min(seconds[name]) / 1e9, "peak_gflops": max(rates)}
                    yield row | timings(seconds[name]) | (ours if name == "fused" else {})


def tables(results):
    """The table, if the results have the study."""
    rows, keys = results.get("peak", []), ("instructions", "method", "batch")

    def line(row):
        same = [x for x in rows if distinct([x], *keys) == distinct([row], *keys)]
        jax = min((x["best_ms"] for x in same if x["solver"] in IN_JAX), default=None)
        share, lead = row["gflops"] / row["peak_gflops"], jax and jax / row["best_ms"]
        return [
            f"{row['instructions']}, {row['method'].replace('euler', 'Euler')}, batch {row['batch']}",
            *map(number, (row["best_ms"], row["gflops"], row["peak_gflops"])),
            f"{share:.0%}",
            *map(number, (lead, lead and lead / share)),
        ]

    if lines := [line(row) for row in rows if row["solver"] == "fused"]:
        header = ["Instructions", "ms", "GFLOP/s", "Peak", "Share", "Times as fast as the best JAX", "At the peak"]
        yield table("The built-in field at width 64, against the peak", header, lines)


STUDIES = {"peak": peak}
