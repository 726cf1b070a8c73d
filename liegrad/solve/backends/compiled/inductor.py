"""From a trace to machine code, by Inductor, the compiler behind `torch.compile`."""

import functools
import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch._inductor import config
from torch._inductor.compile_fx import compile_fx_inner
from torch._inductor.cpp_builder import get_cpp_compiler

from liegrad.solve.backends.compiled.rewrites import SHORT_SUM, rewrites
from liegrad.solve.backends.compiled.tracing import Trace

_SETTINGS = {
    "pattern_matcher": False,  # its rewrites are for large models, and preparing them takes seconds
    "unroll_reductions_threshold": SHORT_SUM + 1,
    "cpp.enable_loop_tail_vec": False,  # on axes of length three, masked vector code is slower than plain code
    "cpp.min_chunk_size": 2048,  # entries for each thread, below which starting the threads costs more than it saves
    "emulate_precision_casts": True,  # under autocast, round where eager PyTorch rounds
    "comprehensive_padding": False,  # results go back in as contiguous inputs
}


def require_compiler(device: torch.device) -> None:
    """Say so if the tools to build code for this device are missing."""
    try:
        if device.type == "cpu":
            get_cpp_compiler()
    except RuntimeError as error:
        raise RuntimeError(
            "backend='compiled' needs a C++ compiler, and found none that works. Install g++ or clang++, name one in "
            "the environment variable CXX, or use backend='eager'."
        ) from error


@functools.lru_cache(maxsize=256)
def _as_tensor(size: int) -> Tensor:
    return torch.tensor(size, device="cpu")


@contextmanager
def _without_fallback_notes() -> Iterator[None]:
    """Inductor logs a warning for each call that it leaves to PyTorch, such as a matrix exponential."""
    log = logging.getLogger("torch._inductor.ir")

    def keep(record: logging.LogRecord) -> bool:
        return "c-shim" not in str(record.msg)

    log.addFilter(keep)
    try:
        yield
    finally:
        log.removeFilter(keep)


def build(trace: Trace, device: torch.device) -> Callable[[list[Any]], list[Tensor]]:
    """The graph as a function of a list of its arguments."""
    trace.remove_mutations(rewrites(device.type))
    (output,) = trace.graph.graph.find_nodes(op="output")
    output.meta["user_visible_output_idxs"] = list(range(len(output.args[0])))  # these keep their strides
    # Which loops get threads depends on the batch that was traced. The cache on disk does not know that.
    scale = math.prod(trace.hints).bit_length() // 2 if torch.get_num_threads() > 1 else 0
    tag = f"{torch.compiler.config.cache_key_tag} liegrad {scale}"
    context = torch._guards.TracingContext(trace.mode)
    with (
        _without_fallback_notes(),
        config.patch(_SETTINGS),
        torch.compiler.config.patch(cache_key_tag=tag),  # type: ignore[attr-defined]
        torch._guards.tracing(context),
        torch._inductor.virtualized.V.set_fake_mode(trace.mode),
        torch.no_grad(),
    ):
        compiled: Any = compile_fx_inner(trace.graph, trace.inputs, cpp_wrapper=device.type == "cpu", is_inference=True)
    call, count = compiled.current_callable, len(trace.sizes) if device.type == "cpu" else 0
    # The C++ wrapper takes the sizes as tensors, and would make them anew at every call.
    return lambda arguments: call([*map(_as_tensor, arguments[:count]), *arguments[count:]])
