"""Runs PyTorch code once, on real tensors, and builds the graph of what it does to one sample."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import torch
from torch import Tensor

from liegrad import internals
from liegrad.lowering.errors import Unlowerable
from liegrad.lowering.rules import COMPOSITES, RULES
from liegrad.lowering.shadows import Shadows
from liegrad.lowering.values import Complex, Value, apply, matmul

_OF_SHAPE_ALONE = {f"{name}_like" for name in ("zeros", "ones", "full", "empty")} | {
    *("new_zeros", "new_ones", "new_full", "new_empty", "new_empty_strided", "is_same_size"),
}
_UNMARKED_VIEWS = {"_unsafe_view", "unsafe_split", "unsafe_split_with_sizes"}


def _tensors(x: Any) -> Iterator[Tensor]:
    if isinstance(x, Tensor):
        yield x
    elif isinstance(x, list | tuple):
        for item in x:
            yield from _tensors(item)


def _is_whole(x: Tensor) -> bool:
    return not (x.is_floating_point() or x.is_complex())


@cache
def _is_shorthand(func: Any) -> bool:
    return bool(func.has_kernel_for_dispatch_key(torch.DispatchKey.CompositeImplicitAutograd))


class Tracer:
    """It sees operations below autograd, so a backward pass that runs under it is traced like anything else.

    Args:
        lazy: see `matmul`.
    """

    def __init__(self, shadows: Shadows, dtype: torch.dtype, lazy: bool) -> None:
        self.shadows, self.dtype, self.lazy = shadows, dtype, lazy
        self.mode = internals.operator_mode(self._run)
        self._open: list[Any] = []  # the operations being decomposed, since some lead back to themselves

    def _run(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        name = func.overloadpacket.__name__
        if name not in RULES and _is_shorthand(func):  # autograd expands these, but a composite runs below it
            with self.mode:
                return func.decompose(*args, **kwargs)
        if func.is_view or torch.Tag.inplace_view in func.tags or name in _UNMARKED_VIEWS:
            return func(*args, **kwargs)
        if name == "_linalg_check_errors":  # in the kernel, a singular matrix gives numbers that are not finite
            return None
        if torch.Tag.nondeterministic_seeded in func.tags and "attention" not in name:
            raise Unlowerable("draws random numbers, as dropout does. Call .eval(), or pass the noise as controls")
        if name in _OF_SHAPE_ALONE or not any(map(self.shadows.has, _tensors([*args, *kwargs.values()]))):
            result = func(*args, **kwargs)
            return result.zero_() if "empty" in name else result
        in_place = name.endswith("_") and not name.endswith("__")
        name, target = name.removesuffix("_") if in_place else name, args[0] if in_place else kwargs.get("out")
        options = {key: value for key, value in kwargs.items() if key != "out"}
        values = self._lowered(func, name, args, options)
        if name == "_local_scalar_dense":
            return func(*args)
        if in_place:  # while the rest of the storage still has its values
            self._write(args[0], values, fresh=False)
            return func(*args, **kwargs)
        result = func(*args, **kwargs)
        results = result if isinstance(result, tuple | list) else [result]
        for x, value in zip(results, values if isinstance(values, tuple | list) else [values], strict=True):
            if x is not None:
                self._write(x, value, fresh=target is None, whole=name == "_to_copy" and _is_whole(args[0]))
        return result

    def _lowered(self, func: Any, name: str, args: Any, options: dict[str, Any]) -> Any:
        if name in RULES:
            arguments, options = self._read(args), {key: self._read(x) for key, x in options.items()}
            if name == "mm" and self.lazy and all(isinstance(x, Value) for x in arguments):
                return matmul(arguments[0], arguments[1], lazy=True)
            try:
                return RULES[name](*arguments, **options)
            except (TypeError, AttributeError):
                if not any(x.is_complex() for x in _tensors(args)):
                    raise
                raise Unlowerable(f"uses {name} of complex numbers, which the kernel does not have") from None
        composite = COMPOSITES.get(name) or (func not in self._open and _decomposition(func, name))
        if not composite:
            raise Unlowerable(f"uses the operation {name}, which the kernel does not have")
        self._open.append(func)
        with self.mode:
            result = composite(*args, **options)
        self._open.pop()
        return self._read(result)

    def _read(self, x: Any) -> Any:
        if isinstance(x, Tensor):
            if x.layout != torch.strided:
                raise Unlowerable("computes with a sparse tensor")
            return self.shadows.read(x)
        return [self._read(item) for item in x] if isinstance(x, list | tuple) else x

    def _write(self, x: Tensor, value: Any, fresh: bool, whole: bool = False) -> None:
        if value is None:
            return self.shadows.declare(x, None) if x.numel() else None
        if x.dtype == torch.bool:
            value = apply("ne", abs(value) if isinstance(value, Complex) else value, 0)
        elif _is_whole(x):
            value = RULES["trunc"](value)
        elif x.dtype.to_real() != self.dtype and not (whole and x.dtype.itemsize >= 4):  # as in `mask.float()`
            raise Unlowerable(f"computes in {x.dtype}, while the state is {self.dtype}. Convert its tensors with .to()")
        self.shadows.write(x, value, fresh)


def _decomposition(func: Any, name: str) -> Callable[..., Any] | None:
    """PyTorch's own way to write a rarer operation with commoner ones."""
    from torch._decomp import decomposition_table

    if func.namespace != "aten":
        return getattr(func, "prim_impl", None)
    functional: Any = getattr(getattr(torch.ops.aten, name, None), func.__name__.partition(".")[2], None)
    return decomposition_table.get(functional)
