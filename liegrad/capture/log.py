"""The log of one real call: every PyTorch function that it runs, with each tensor given by a number."""

from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from liegrad import internals
from liegrad.capture.calls import KINDS, SHIELDED, Kind, discrete_arguments, kind_of, targets_of
from liegrad.capture.draws import Draw, drawing
from liegrad.capture.probe import plain
from liegrad.groups import Group

_LITERALS = frozenset(
    {int, bool, str, range, type(None), type(...), torch.dtype, torch.device, torch.layout, torch.memory_format}
)
_CONTINUOUS = frozenset(
    {torch.float16, torch.bfloat16, torch.float32, torch.float64, torch.complex64, torch.complex128}
)
_PLAIN_MODES = (False, None), (True, None)
_UNSEEN = "it uses a custom autograd Function, a backward hook, TorchScript or a C++ extension"


class Number:
    """Marks an argument `(Number, i)` as the i-th Python float that was an operand of + − × ÷."""


class Line(NamedTuple):
    """One call. A tensor is an int, and any other argument is `(type, contents)`.

    Attributes:
        arguments: the positional ones, then those that `keywords` names.
        mode: whether grad mode was on, and the dtype of autocast if that was.
        results: a tensor; a tuple of tensors and None; or None if the call gave Python values, or raised.
        targets: the tensors that it wrote to.
        discrete: the tensors whose values may have set the shape of its results.
        draw: which of the log's draws it made.
    """

    function: Any
    arguments: tuple[Any, ...]
    keywords: tuple[str, ...]
    mode: tuple[bool, torch.dtype | None]
    results: int | tuple[int | None, ...] | None
    targets: tuple[int, ...]
    discrete: tuple[int, ...]
    draw: int | None


def require_grad(x: Tensor, requires_grad: bool = True) -> Tensor:
    """`x.requires_grad_()` as a replay does it, with x left alone."""
    return x if x.requires_grad == requires_grad else x.detach().requires_grad_(requires_grad)


KINDS[require_grad] = Kind("requires_grad_", True)
kind_of(Tensor.to)


class Log(TorchFunctionMode):
    """Logs the calls made inside `with`, and runs them as they are. If `probed`, their arguments may hold a `Probe`.

    Attributes:
        values: the tensors by number: the inputs, then results and outside tensors as they were met. A tensor that is
            changed in place gets a new number.
        outside: the numbers of the tensors that came from neither the inputs nor a call.
        lines: the calls, as plain tuples with the fields of `Line`.
        unwritten: by number, the values that outside tensors had before they were written to.
        first_node: the number of the first node that the call added to a graph.
        untraceable: what happened that a replay would miss, if anything did.
    """

    def __init__(self, inputs: Sequence[Tensor | None], like: Tensor, spared: int, probed: bool = False) -> None:
        super().__init__()
        self._probed = probed
        self._state = slice(spared, len(inputs))
        self.values: list[Any] = list(inputs)  # kept alive, so that no id serves twice
        self.outside: list[int] = []
        self.lines: list[tuple[Any, ...]] = []
        self.numbers: list[float] = []
        self.draws: list[Draw] = []
        self.unwritten: dict[int, Tensor] = {}
        self.untraceable: str | None = None
        self._index = {id(x): i for i, x in enumerate(inputs) if x is not None}
        self._real = like.dtype.to_real()
        self._device = (
            "cpu" if like.is_cpu or not torch.amp.is_autocast_available(like.device.type) else like.device.type
        )
        self._lent: list[tuple[np.ndarray, bytes]] = []
        self._storages: list[Hashable] = []
        self._discrete = any(x is not None and x.dtype not in _CONTINUOUS for x in inputs)
        self._depth = len(internals.open_transforms())
        self._operators: Any = None
        self._in_operator = self._writes = False
        self._next_node = internals.direct(internals.next_node_number)
        self._transforming = internals.direct(internals.transforms_active)
        self._node = self.first_node = self._next_node()

    def __exit__(self, *exception: Any) -> None:
        self._leave_transform()
        if self._next_node() != self._node:
            self.untraceable = self.untraceable or _UNSEEN
        if any(array.tobytes() != before for array, before in self._lent):
            self.untraceable = self.untraceable or "it writes to a tensor through NumPy"
        super().__exit__(*exception)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kind, kwargs = KINDS.get(func) or kind_of(func), kwargs or {}
        if self._probed:
            args, kwargs = plain(args), plain(kwargs)
        if kind.silent or self._in_operator:
            return func(*args, **kwargs)
        if self._next_node() != self._node and (self._operators is None or not internals.dual_gradients()):
            self.untraceable = self.untraceable or _UNSEEN  # a node was added to the graph between two calls
        if self._transforming() and len(internals.open_transforms()) > self._depth:
            return self._inside_transform(func, kind, args, kwargs)
        if self._operators is not None:
            self._leave_transform()
        try:
            return self._call(func, kind, args, kwargs)
        finally:
            self._node = self._next_node()

    def _call(self, func: Any, kind: Kind, args: Any, kwargs: Any) -> Any:
        if not kind.plain and (not kind.known or kind.hidden or kind.name in SHIELDED):
            return self._unusual_call(func, kind, args, kwargs)
        if kind.cast and len(args) > 1 and isinstance(args[1], Tensor):  # which does not depend on that one's values
            func, args = Tensor.to, (args[0], args[1].device, args[1].dtype, *args[2:])
        if (
            kind.arithmetic
            and len(args) == 2
            and not kwargs
            and (isinstance(args[0], float) or isinstance(args[1], float))
        ):
            arguments = self._operands(*args)
        else:
            arguments = self.encoded((*args, *kwargs.values()) if kwargs else args)
        results: Any = None
        targets: tuple[int, ...] = ()
        discrete: tuple[int, ...] = ()
        draw = None
        if not kind.plain or (kwargs and (kwargs.get("inplace") or kwargs.get("out") is not None)):
            targets = self._before_writing(targets_of(kind, args, kwargs))
        if self._discrete or kind.sized:
            discrete = self.encoded(discrete_arguments(kind, args, kwargs))
        mode = self._mode() if torch.is_autocast_enabled(self._device) else _PLAIN_MODES[torch.is_grad_enabled()]
        try:
            if kind.random:
                result, drawn = drawing(func, args, kwargs)
                if drawn is not None:
                    draw = len(self.draws)
                    self.draws.append(drawn)
            else:
                result = func(*args, **kwargs) if kwargs else func(*args)
        except Exception:  # the caller may catch it, which is a branch on values
            self.lines.append((func, arguments, (), mode, None, targets, (), None))
            raise
        if isinstance(result, Tensor):
            if kind.cast and result is args[0]:
                return result
            results = self._number(result)
        elif result is NotImplemented or (kind.cast and isinstance(result, str)):
            return result
        elif result is None:
            results = ()
        elif _all_tensors(result):
            results = tuple([x if x is None else self._number(x) for x in result])
        self.lines.append((func, arguments, tuple(kwargs), mode, results, targets, discrete, draw))
        return result

    def _unusual_call(self, func: Any, kind: Kind, args: Any, kwargs: Any) -> Any:
        if not kind.known or kind.hidden:
            self.untraceable = self.untraceable or (
                f"it uses {kind.name}" if kind.known else f"{_UNSEEN} ({kind.name})"
            )
            return func(*args, **kwargs)
        x, arguments = args[0], self.encoded(args[:1])
        if kind.name == "requires_grad_":
            wanted = bool([*args[1:], *kwargs.values(), True][0])
            result = x if x.requires_grad == wanted else func(*args, **kwargs)
            line: Any = require_grad, (*arguments, (bool, wanted)), (), self._mode(), self._number(x)
        else:  # an input may require a gradient for the recording's sake alone, which must not get in the way
            cuts = kind.name != "__float__" and x.requires_grad and torch.is_grad_enabled() and not kwargs.get("force")
            result = func(x.detach(), *args[1:], **kwargs)
            if isinstance(result, np.ndarray):
                self._lent.append((result, result.tobytes()))
            line = func, arguments, (), (bool(cuts), None), None
        self.lines.append((*line, (), (), None))
        return result

    def _mode(self) -> tuple[bool, torch.dtype | None]:
        device = self._device
        return torch.is_grad_enabled(), torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else None

    def _number(self, x: Tensor) -> int:
        number = self._index[id(x)] = len(self.values)
        self.values.append(x)
        if x.dtype not in _CONTINUOUS:
            self._discrete = True
        return number

    def number_of(self, x: Tensor) -> int | None:
        """The latest number of a tensor that the call met."""
        return self._index.get(id(x))

    def first_number(self, x: Tensor) -> int | None:
        """The number of a tensor that came from outside."""
        return next((i for i in self.outside if self.values[i] is x), None)

    def encoded(self, items: Iterable[Any]) -> tuple[Any, ...]:
        """Arguments in the form of a `Line`."""
        found: list[Any] = []
        index = self._index
        for x in items:
            if (key := id(x)) in index:
                found.append(index[key])
            elif (kind := type(x)) in _LITERALS:
                found.append((kind, x))
            elif isinstance(x, Tensor):
                found.append(number := self._number(x))
                self.outside.append(number)
            elif isinstance(x, tuple | list):
                found.append((list if isinstance(x, list) else tuple, self.encoded(x)))
            elif kind is slice:
                found.append((slice, self.encoded((x.start, x.stop, x.step))))
            else:
                found.append(_frozen(x))
        return tuple(found)

    def _operands(self, a: Any, b: Any) -> tuple[Any, ...]:
        """The two operands, with a float set aside where a tensor in its place would change no dtype."""
        tensor, number = (b, a) if isinstance(a, float) else (a, b)
        if not (isinstance(number, float) and isinstance(tensor, Tensor) and tensor.dtype.to_real() is self._real):
            return self.encoded((a, b))
        lifted = *self.encoded((tensor,)), (Number, len(self.numbers))
        self.numbers.append(float(number))
        return lifted if tensor is a else lifted[::-1]

    def _before_writing(self, targets: Sequence[Tensor]) -> tuple[int, ...]:
        if not targets:
            return ()
        numbers, storages = self.encoded(targets), self._storages_so_far()
        self._writes = True
        written = {storages[i] for i in numbers}
        if not written.isdisjoint(storages[self._state]):
            raise RuntimeError("The function changes the state g in place, which it must not. Work on g.clone().")
        for i in self.outside:
            if storages[i] in written and i not in self.unwritten and not self.values[i].requires_grad:
                self.unwritten[i] = self.values[i].clone()
        return numbers

    def _plain(self, values: Sequence[Any]) -> Sequence[Any]:
        return [x if x is None else internals.unwrapped(x) for x in values] if self._depth else values

    def _storages_so_far(self) -> list[Hashable]:
        self._storages += map(storage_of, self._plain(self.values[len(self._storages) :]))
        return self._storages

    def roots(self) -> tuple[int, ...] | None:
        """For each value, the first that shares its memory. None if nothing was written, so that it does not matter."""
        if not self._writes:
            return None
        firsts: dict[Hashable, int] = {}
        return tuple([firsts.setdefault(x, i) for i, x in enumerate(self._storages_so_far())])

    def has_alias_of(self, numbers: Collection[int]) -> bool:
        """Whether an outside tensor was made from the memory of one of these values, by something that is no call."""
        values = self._plain(self.values)
        try:
            addresses = [x is not None and x.data_ptr() for x in values]
        except RuntimeError:
            addresses = [*map(storage_of, values)]
        met = {*map(addresses.__getitem__, numbers)} - {0}
        if met.isdisjoint(map(addresses.__getitem__, self.outside)):
            return False
        return any(
            addresses.index(addresses[i]) in numbers for i in self.outside if addresses[i] in met and i not in numbers
        )

    def _inside_transform(self, func: Any, kind: Kind, args: Any, kwargs: Any) -> Any:
        """A transform of `torch.func` is logged as the operators that it comes down to."""
        if self._operators is None and not self._depth and (mode := internals.operator_mode(self._operator)):
            self._operators = mode.__enter__()
        try:
            result = func(*args, **kwargs)
        finally:
            self._node = self._next_node()
        known = kind.known and not (getattr(func, "__module__", None) or "").startswith("liegrad")
        seen = self._operators is not None and known and kind.name not in ("register_hook", "backward")
        if not seen or not (result is None or isinstance(result, Tensor) or _all_tensors(result)):
            self.untraceable = self.untraceable or f"it calls {kind.name} inside a transform of torch.func"
        return result

    def _operator(self, func: Any, args: Any, kwargs: Any) -> Any:
        kind = KINDS.get(func) or kind_of(func)
        self._in_operator = True
        try:
            return func(*args, **kwargs) if kind.silent else self._call(func, kind, args, kwargs)
        finally:
            self._in_operator = False

    def _leave_transform(self) -> None:
        if self._operators is not None:
            self._operators.__exit__(None, None, None)
            self._operators, self._node = None, self._next_node()


def _all_tensors(result: Any) -> bool:
    return isinstance(result, tuple | list) and all(x is None or isinstance(x, Tensor) for x in result)


def storage_of(x: Tensor | None) -> Hashable:
    """Equal for tensors that share their memory."""
    try:
        return x.untyped_storage().data_ptr() or (id(x),)  # type: ignore[union-attr]
    except (AttributeError, RuntimeError, ValueError):  # None, or a tensor without memory of its own
        return (id(x),)


def _frozen(x: Any) -> tuple[Any, Any]:
    """An argument that is neither a tensor nor a container. The type `object` marks one that cannot be kept."""
    if isinstance(x, np.generic):
        x = x.item()
    if isinstance(x, float):
        return float, float(x).hex()  # which tells 0.0 from −0.0, and makes NaN equal to itself
    if isinstance(x, complex):
        return complex, repr(x)
    if isinstance(x, np.ndarray) and not x.dtype.hasobject:
        return np.ndarray, (x.dtype, x.shape, x.tobytes())
    if isinstance(x, torch.Generator):
        return torch.Generator, None
    return (type(x), x) if type(x) in _LITERALS or isinstance(x, Group) else (object, type(x).__name__)


def thawed(kind: Any, contents: Any) -> Any:
    """The argument that `(kind, contents)` stands for."""
    if kind is np.ndarray:
        return np.frombuffer(contents[2], contents[0]).reshape(contents[1]).copy()
    if kind is torch.Generator:
        return True  # `redrawn` puts a private one in its place
    return float.fromhex(contents) if kind is float else complex(contents) if kind is complex else contents
