"""From a trace to machine code, by Inductor, the compiler behind `torch.compile`."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch._inductor import config
from torch._inductor.compile_fx import compile_fx_inner
from torch._inductor.cpp_builder import get_cpp_compiler
from torch._inductor.decomposition import select_decomp_table

from liegrad.solve.tracing import Trace

aten = torch.ops.aten

_SHORT_SUM, _FEW_PRODUCTS = 16, 256
_SETTINGS = {
    "pattern_matcher": False,  # its rewrites are for large models, and preparing them takes seconds
    "unroll_reductions_threshold": _SHORT_SUM + 1,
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


def _small_product(default: Callable[..., Any] | None, a: Tensor, b: Tensor, *rest: Any) -> Any:
    """A product of small matrices as a sum, which fuses with its neighbours. A call to BLAS costs many times more."""
    inner, columns = b.shape[-2:]
    rows = a.shape[-2] if a.dim() == 3 else 1
    known = all(isinstance(n, int) for n in (rows, inner, columns)) and a.dtype in (torch.float32, torch.float64)
    if known and not rest and inner <= _SHORT_SUM and rows * inner * columns <= _FEW_PRODUCTS:
        return (a.unsqueeze(-1) * b.unsqueeze(-3)).sum(-2)
    return NotImplemented if default is None else default(a, b, *rest)


@functools.cache
def decompositions() -> dict[Any, Callable[..., Any]]:
    """The rewrites to apply while tracing, which leave operations that Inductor knows."""
    table = dict(select_decomp_table())
    return table | {op: functools.partial(_small_product, table.get(op)) for op in (aten.mm.default, aten.bmm.default)}


def build(trace: Trace, device: torch.device) -> Callable[[list[Any]], list[Tensor]]:
    """The graph as a function of a list of its arguments."""
    trace.remove_mutations(decompositions())
    (output,) = trace.graph.graph.find_nodes(op="output")
    output.meta["user_visible_output_idxs"] = list(range(len(output.args[0])))  # these keep their strides
    context = torch._guards.TracingContext(trace.mode)
    with (
        config.patch(_SETTINGS),
        torch._guards.tracing(context),
        torch._inductor.virtualized.V.set_fake_mode(trace.mode),
        torch.no_grad(),
    ):
        compiled: Any = compile_fx_inner(trace.graph, trace.inputs, cpp_wrapper=device.type == "cpu", is_inference=True)
    return compiled.current_callable
