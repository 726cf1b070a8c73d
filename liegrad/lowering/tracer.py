"""Runs PyTorch code once, on real tensors, and builds the graph of what it does to one sample."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from liegrad import internals
from liegrad.lowering.errors import Unlowerable
from liegrad.lowering.integers import Integers
from liegrad.lowering.rules import COMPOSITES, ON_COMPLEX, RULES
from liegrad.lowering.storage import SymbolicStorage
from liegrad.lowering.values import Complex, Value, apply, matmul, real

_OF_SHAPE_ALONE = {f"{name}_like" for name in ("zeros", "ones", "full", "empty")} | {
    *("new_zeros", "new_ones", "new_full", "new_empty", "new_empty_strided", "is_same_size"),
}
_UNMARKED_VIEWS = {"_unsafe_view", "unsafe_split", "unsafe_split_with_sizes"}
_CASTS = ("_to_copy", "copy", "fill", "masked_fill")
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")

ZERO_FACTORIES = frozenset(("zeros", "zeros_like", "new_zeros", "eye", "_efficientzerotensor"))
"""Their zeros are structural, unless the user's own code calls them."""


def tensors_in(items: Iterable[Any]) -> Iterator[Tensor]:
    """The tensors among the items, and in their lists and slices."""
    for x in items:
        if isinstance(x, Tensor):
            yield x
        elif isinstance(x, list | tuple | slice):
            yield from tensors_in((x.start, x.stop, x.step) if isinstance(x, slice) else x)


def _is_whole(dtype: torch.dtype) -> bool:
    return not (dtype.is_floating_point or dtype.is_complex)


class _Operator:
    """What the tracer needs to know of one overload.

    Attributes:
        name: that of its rule, which an operation in place shares with its twin.
        outs: the keywords of the tensors that it writes its results to.
    """

    def __init__(self, func: Any) -> None:
        name = func.overloadpacket.__name__
        self.in_place = name.endswith("_") and not name.endswith("__")
        self.name = name.removesuffix("_") if self.in_place else name
        self.name = self.name if func.namespace == "aten" else f"{func.namespace}.{self.name}"
        shorthand = func.has_kernel_for_dispatch_key(torch.DispatchKey.CompositeImplicitAutograd)
        self.is_shorthand = bool(shorthand) and name not in RULES
        self.is_view = func.is_view or torch.Tag.inplace_view in func.tags or name in _UNMARKED_VIEWS
        self.is_random = torch.Tag.nondeterministic_seeded in func.tags and "attention" not in name
        self.outs = internals.out_arguments(func)


_operator = cache(_Operator)


@cache
def _accepts(rule: Callable[..., Any], count: int, keywords: tuple[str, ...]) -> bool:
    """Whether the rule is written for the overload with these arguments."""
    try:
        inspect.signature(rule).bind(*range(count), **dict.fromkeys(keywords))
    except TypeError:
        return False
    return True


class Tracer:
    """It sees operations below autograd, so a backward pass that runs under it is traced like anything else.

    Args:
        lazy: see `matmul`.

    Attributes:
        seen: the ids of the tensors that operations have been given since this was last cleared.
        from_data: whether a tensor has been made from Python's numbers since then.
    """

    def __init__(self, storage: SymbolicStorage, dtype: torch.dtype, lazy: bool) -> None:
        self.storage, self.dtype, self.lazy = storage, dtype, lazy
        self.mode = internals.operator_mode(self._dispatch)
        self.seen, self.from_data = set[int](), False
        self._integers = Integers(storage.graph)
        self._open: list[Any] = []  # the operations being decomposed, since some lead back to themselves

    def _dispatch(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        with internals.without_function_modes():
            operator, given = _operator(func), [*tensors_in(args), *tensors_in(kwargs.values())]
            self.seen.update(map(id, given))
            self.from_data |= operator.name == "lift_fresh"
            if operator.is_shorthand:  # autograd expands these, but a composite runs below it
                with self.mode:
                    return func.decompose(*args, **kwargs)
            if operator.is_random:
                raise Unlowerable("draws random numbers, as dropout does. Call .eval(), or pass the noise as controls")
            placed = operator.name == "copy" and bool(
                self._open
            )  # so that each piece of a `cat` keeps its kind of zero
            if operator.name in _OF_SHAPE_ALONE or not (placed or any(map(self.storage.has, given))):
                return self._constant(operator.name, func(*args, **kwargs), given)
            if operator.is_view:
                return self._view(operator.name, func, args, kwargs)
            if not (operator.in_place or operator.outs or all(x.numel() for x in given)):
                result = func(*args, **kwargs)
                if not any(x.numel() for x in tensors_in([result])):  # there is nothing to trace, and no batch axis
                    return result
            return self._traced(operator, func, args, kwargs, given)

    def _constant(self, name: str, result: Any, given: Sequence[Tensor]) -> Any:
        blank = "empty" in name
        inherits = name not in _OF_SHAPE_ALONE and any(map(self.storage.is_structural, given))
        of_nothing = bool(given) and not any(x.numel() for x in given)  # as a sum of no terms is
        if blank or inherits or of_nothing or name in ZERO_FACTORIES:
            for x in tensors_in([result]):
                self.storage.set_structural(x.zero_() if blank else x, True)
        return result

    def _view(self, name: str, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """A view shares the nodes of its storage, provided that it reads the same memory as the same numbers."""
        dtype = args[0].dtype.to_real()
        if name not in ("set", "resize", "resize_as"):
            result = func(*args, **kwargs)
            views = [x for x in tensors_in([result]) if x.numel()]
            if all(x.dtype.to_real() == dtype and self.storage.has(x) for x in views):
                return result
        raise Unlowerable(f"resizes a tensor's memory or reads it as another dtype ({name})")

    def _traced(self, operator: _Operator, func: Any, args: Any, kwargs: dict[str, Any], given: list[Tensor]) -> Any:
        name, options = operator.name, {key: x for key, x in kwargs.items() if key not in operator.outs}
        values = self._lowered(func, name, self._operands(name, args, options, given), options, given)
        if name == "_linalg_check_errors":  # the program checks that as it runs
            return None
        if name == "_local_scalar_dense":
            return func(*args)
        if operator.in_place:  # while the rest of the storage still has its values
            self._write(name, args[0], values, given, fresh=False)
            return func(*args, **kwargs)
        result = func(*args, **kwargs)
        results = result if isinstance(result, tuple | list) else [result]
        for x, value in zip(results, values if isinstance(values, tuple | list) else [values], strict=True):
            if x is not None:
                self._write(name, x, value, given, fresh=not operator.outs)
                if _is_whole(x.dtype) and x.numel() and x.double().abs().max() >= self._integers.limit:
                    raise Unlowerable(self._integers.reason)
        return result

    def _operands(self, name: str, args: Any, options: dict[str, Any], given: Sequence[Tensor]) -> Any:
        """The arguments as PyTorch converts them before it computes."""
        if any(x.layout != torch.strided for x in given):
            raise Unlowerable("computes with a sparse tensor")
        if name != "_to_copy" and _is_whole(options.get("dtype") or self.dtype) and not _is_whole(given[0].dtype):
            raise Unlowerable(f"converts floats to integers inside {name}. Convert them first")
        common = torch.result_type(*args[:2]) if name in _COMPARISONS else self.dtype
        if _is_whole(common) or common.to_real() == self.dtype:
            return args
        if common != torch.float32 or any(x.dtype == torch.float64 for x in given):
            raise self._other_precision(common)
        return [x if isinstance(x, Tensor) else torch.tensor(x, dtype=common).item() for x in args]

    def _other_precision(self, dtype: torch.dtype) -> Unlowerable:
        return Unlowerable(f"computes in {dtype}, while the state is {self.dtype}. Convert its tensors with .to()")

    def _lowered(self, func: Any, name: str, args: Any, options: dict[str, Any], given: Sequence[Tensor]) -> Any:
        if rule := RULES.get(name):
            if not _accepts(rule, len(args), tuple(options)):
                raise Unlowerable(f"uses a form of {name} that the kernel does not have ({func})")
            scalars = any(isinstance(x, complex) for x in (*args, *options.values()))
            if name not in ON_COMPLEX and (scalars or any(x.is_complex() for x in given)):
                raise Unlowerable(f"uses {name} of complex numbers, which the kernel does not have")
            arguments, options = self._read(args), {key: self._read(x) for key, x in options.items()}
            if name == "mm" and self.lazy and all(isinstance(x, Value) for x in arguments):
                return matmul(arguments[0], arguments[1], lazy=True)
            return rule(*arguments, **options)
        composite = COMPOSITES.get(name) or (func not in self._open and _decomposition(func, name))
        if composite:
            self._open.append(func)
            with self.mode:
                result = composite(*args, **options)
            self._open.pop()
            if result is not NotImplemented:
                return self._read(result)
        raise Unlowerable(f"uses the operation {name}, which the kernel does not have")

    def _read(self, x: Any) -> Any:
        if not isinstance(x, Tensor):
            return [self._read(item) for item in x] if isinstance(x, list | tuple) else x
        value = self.storage.read(x)
        if x.dtype == torch.bool:
            self._integers.booleans(value.nodes)
        elif _is_whole(x.dtype):
            self._integers.check(value.nodes, -torch.inf, torch.inf)
        return value

    def _write(self, name: str, x: Tensor, value: Any, given: Sequence[Tensor], fresh: bool) -> None:
        """Put a value into x, converted to the dtype of x."""
        if value is None:
            return self.storage.declare(x, None) if x.numel() else None
        wider = [y.dtype for y in given if not _is_whole(y.dtype) and y.dtype.to_real().itemsize > self.dtype.itemsize]
        if _is_whole(x.dtype) and wider and name not in _COMPARISONS:  # the kernel has only a rounded copy
            raise self._other_precision(wider[0])
        if x.dtype == torch.bool:
            value = apply("ne", abs(value) if isinstance(value, Complex) else value, 0)
        elif _is_whole(x.dtype):
            if name == "pow" or (name in _CASTS and not all(_is_whole(y.dtype) for y in given)):
                value = apply("trunc", real(value))
            self._integers.check(value.nodes, torch.iinfo(x.dtype).min, torch.iinfo(x.dtype).max)
        elif x.dtype.to_real() != self.dtype:
            if not (name == "_to_copy" and _is_whole(given[0].dtype) and x.dtype.to_real().itemsize >= 4):
                raise self._other_precision(x.dtype)
            self._integers.check(value.nodes, -(2**24), 2**24)  # as in `mask.float()`, where nothing is rounded
        self.storage.write(x, value, fresh)


def _decomposition(func: Any, name: str) -> Callable[..., Any] | None:
    """PyTorch's own way to write a rarer operation with commoner ones."""
    from torch._decomp import decomposition_table

    if func.namespace != "aten":
        return getattr(func, "prim_impl", None)
    functional: Any = getattr(getattr(torch.ops.aten, name, None), func.__name__.partition(".")[2], None)
    return decomposition_table.get(functional)
