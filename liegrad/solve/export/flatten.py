"""Functions that an exporter cannot follow, turned into graphs of ATen operations that it can."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from liegrad.internals import in_plain_mode, transforms_active, without_function_modes


def _belongs_to_a_transform(func: Any) -> bool:
    """Whether `torch.func` is opening, wrapping, unwrapping or closing. The exporter would record that call."""
    return "functorch" in (getattr(func, "__module__", None) or "")


class _NoticeAutograd(TorchFunctionMode):
    """Answers `autograd.grad` with zeros. Exporters lose what a backward has saved, or keep the example's values."""

    noticed = False

    def __torch_function__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        if func in (torch.autograd.backward, Tensor.backward):
            raise NotImplementedError("A field that calls .backward() cannot be exported. Use torch.autograd.grad.")
        if _belongs_to_a_transform(func):
            self.noticed = True
            with _off_the_record(), without_function_modes():
                return func(*args, **kwargs or {})
        self.noticed |= func in (Tensor.requires_grad_, torch.autograd.grad) or transforms_active()
        with _off_the_record() if self.noticed else nullcontext():
            if func is torch.autograd.grad:
                return tuple(torch.zeros_like(x) for x in args[1])
            return args[0] if func is Tensor.requires_grad_ else func(*args, **kwargs or {})


def _off_the_record() -> AbstractContextManager[Any]:
    from torch.fx.experimental.proxy_tensor import disable_proxy_modes_tracing

    return disable_proxy_modes_tracing()


class _MarkCuts(TorchFunctionMode):
    """Tells where the function itself stops a gradient. Autograd also detaches what it saves, and that stops none."""

    cutting = False

    def __torch_function__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        self.cutting = func in (Tensor.detach, torch.detach) or func == Tensor.data.__get__  # type: ignore[attr-defined]
        with without_function_modes() if _belongs_to_a_transform(func) else nullcontext():
            result = func(*args, **kwargs)
        self.cutting = True
        if func is torch.autograd.grad and not kwargs.get("create_graph"):
            result = tuple(x if x is None else x.detach() for x in result)
        elif not torch.is_grad_enabled() and isinstance(result, Tensor) and not any(result is x for x in args):
            result = result.detach()
        self.cutting = False
        return result

    def detach(self, x: Tensor) -> Any:
        return NotImplemented if self.cutting else torch.ops.aten.alias(x)


def flattened(function: Callable[..., Any], example: Sequence[Tensor | None], tracked: int = 0) -> Callable[..., Any]:
    """`function` as a graph that reads the same outside tensors. The first `tracked` inputs require gradients."""
    from torch.fx.experimental.proxy_tensor import make_fx

    cuts = _MarkCuts()

    def marked(*inputs: Tensor | None) -> Any:
        with torch.enable_grad(), cuts:
            return function(*inputs)

    def trace() -> Any:
        inputs = [
            x if x is None else x.detach().requires_grad_(i < tracked and (x.is_floating_point() or x.is_complex()))
            for i, x in enumerate(example)
        ]
        graph = make_fx(marked, {torch.ops.aten.detach.default: cuts.detach})(*inputs)
        graph.graph.eliminate_dead_code()
        graph.recompile()
        return graph.forward

    if not torch.jit.is_tracing():
        with _off_the_record():
            return trace()  # type: ignore[no-any-return]
    forward, shapes = in_plain_mode(lambda: (trace(), [() if x is None else x.shape for x in example]))

    def pinned(*inputs: Tensor | None) -> Any:  # this graph holds the example's sizes, so any others must fail
        return forward(*(x if x is None else x.reshape(shape) for x, shape in zip(inputs, shapes, strict=True)))

    return pinned


class ExportedField:
    """`evaluate(t, u, *state)`, called as it is until it turns out to use autograd, and from then on as a graph."""

    def __init__(self, evaluate: Callable[..., Tensor]) -> None:
        self._evaluate = evaluate
        self._graph: Callable[..., Tensor] | None = None

    def __call__(self, *inputs: Tensor | None) -> Tensor:
        if self._graph is None:
            with _NoticeAutograd() as watch:
                xi = self._evaluate(*inputs)
            if not watch.noticed:
                return xi
            self._graph = flattened(self._evaluate, inputs, len(inputs))
        return self._graph(*inputs)
