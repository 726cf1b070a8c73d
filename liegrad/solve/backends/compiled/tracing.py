"""A call as a graph of PyTorch operations, with symbols for the batch sizes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._dispatch.python import enable_python_dispatcher
from torch._dynamo.source import ConstantSource
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.fx import GraphModule
from torch.fx.experimental.proxy_tensor import make_fx
from torch.fx.experimental.symbolic_shapes import DimDynamic, ShapeEnv

Tensors = Sequence[Tensor | None]


class Form(NamedTuple):
    """A contiguous tensor without its values. A negative size, −1 − i, stands for symbol i."""

    sizes: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device
    requires_grad: bool

    @staticmethod
    def of(x: Tensor, symbols: Mapping[int, int]) -> "Form":
        """The form of x, with a symbol on each axis in `symbols`."""
        sizes = tuple(-1 - symbols[axis] if axis in symbols else n for axis, n in enumerate(x.shape))
        return Form(sizes, x.dtype, x.device, x.requires_grad)

    def at(self, values: Sequence[Any]) -> "Form":
        """The form with these values for its symbols."""
        return self._replace(sizes=tuple(n if n >= 0 else values[-1 - n] for n in self.sizes))


class Trace:
    """The graph of `function(symbols, *tensors)`, for tensors of these forms. `hints` are typical values of symbols.

    The graph takes the symbols' values and then the tensors. None is left out, of its arguments and of its results.

    Attributes:
        present: for each result of `function`, whether it is a tensor.
    """

    def __init__(
        self,
        function: Callable[..., Tensors],
        forms: Sequence[Form | None],
        hints: Sequence[int],
        decompositions: Mapping[Any, Callable[..., Any]] | None = None,
    ) -> None:
        self.shapes = ShapeEnv(allow_scalar_outputs=False, allow_dynamic_output_shape_ops=False)
        self.mode = FakeTensorMode(shape_env=self.shapes, allow_non_fake_inputs=True, static_shapes=True)
        self.hints = tuple(hints)
        self.sizes = [self._size(i, hint) for i, hint in enumerate(hints)]
        self._symbols = [n if isinstance(n, int) else n.node._expr for n in self.sizes]
        self.present: list[bool] = []

        def flat(*arguments: Any) -> tuple[Tensor, ...]:
            given = iter(arguments[len(hints) :])
            results = function(
                arguments[: len(hints)],
                *(form and next(given).detach().requires_grad_(form.requires_grad) for form in forms),
            )
            self.present = [x is not None for x in results]
            return tuple(x.detach().clone(memory_format=torch.contiguous_format) for x in results if x is not None)

        with self.mode:
            shaped = [form.at(self.sizes) for form in forms if form is not None]
            self.inputs = [*self.sizes, *(torch.empty(x.sizes, dtype=x.dtype, device=x.device) for x in shaped)]
        self.graph = self._record(flat, decompositions)

    def _size(self, index: int, hint: int) -> Any:
        if hint < 2:  # PyTorch's symbols stand for sizes that neither broadcast nor are empty
            return hint
        source = ConstantSource(f"batch{index}")
        return self.shapes.create_symintnode(
            self.shapes.create_symbol(hint, source, DimDynamic.DYNAMIC), hint=hint, source=source
        )

    def _record(self, function: Callable[..., Any], decompositions: Any) -> GraphModule:
        with self.mode, enable_python_dispatcher(), torch.no_grad():
            return make_fx(function, decompositions)(*self.inputs)

    def remove_mutations(self, decompositions: Mapping[Any, Callable[..., Any]]) -> None:
        """Rewrite in-place operations, and drop what no result needs."""
        schemas = (getattr(node.target, "_schema", None) for node in self.graph.graph.nodes)
        if any(schema is not None and schema.is_mutable for schema in schemas):
            self.graph = self._record(torch.func.functionalize(self.graph), decompositions)
        self.graph.graph.eliminate_dead_code()
        self.graph.recompile()

    def ties(self, index: int) -> list[int]:
        """The earlier symbols that the traced operations need this one to equal."""
        now: list[Any] = [self.shapes.replace(x) if not isinstance(x, int) else None for x in self._symbols]
        return [i for i in range(index) if now[i] is not None and now[i].is_Symbol and now[i] == now[index]]

    def conditions(self) -> Callable[[Sequence[int]], bool]:
        """The test of whether the graph, and whatever has been compiled from it so far, holds for other sizes."""
        symbols, guards = self._symbols, [guard.expr for guard in self.shapes.guards]

        def hold(sizes: Sequence[int]) -> bool:
            pairs = list(zip(symbols, sizes, strict=True))
            values = [(symbol, n) for symbol, n in pairs if not isinstance(symbol, int)]
            fixed = all(symbol == n if isinstance(symbol, int) else n > 1 for symbol, n in pairs)
            return fixed and all(guard.subs(values) == True for guard in guards)  # noqa: E712

        return hold
