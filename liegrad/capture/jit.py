"""`jit`: the user's promise that a field's Python need run only once, and the recordings that are kept on that promise.

A recording is kept with the calls that made its tensors from parameters, buffers, arguments and captured tensors.
Those calls are run again in each solve, so the tensors have their present values and history.
"""

import functools
import weakref
from collections.abc import Callable, Hashable, Sequence
from operator import attrgetter, is_
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor, nn

from liegrad import internals
from liegrad.capture.autograd_graph import Copies, nodes_since
from liegrad.capture.code import Code
from liegrad.capture.modes import recording_graphs
from liegrad.capture.places import VALUES
from liegrad.capture.recording import Evaluation, Recording, record, sorted_out
from liegrad.capture.selection import Selection, preparation
from liegrad.groups import Group

Field = TypeVar("Field", bound=Callable[..., Any])

_MOST_KEPT = 256  # recordings of one field, for other shapes, modes and arguments
_ATOMS = VALUES | {torch.dtype, torch.device}
_signature = attrgetter("shape", "dtype", "device", "requires_grad", "layout", "__class__")


def jit(field: Field) -> Field:
    """Promise that the Python of `field` need run only once. Later solves use its recording, and do not call it.

    That saves about one call of the field in each solve, which shows at small batches. In each solve, the parameters
    and buffers of its modules and the solve's `args` are read again, and `train()` and `eval()` are obeyed. Any other
    tensor that it has captured follows changes in place only. Python values are frozen, and side effects such as a call
    counter happen only when the Python runs, which it does again for each new shape, dtype and grad mode.

    A field whose calls cannot be replayed, because it branches on a tensor or draws random numbers in PyTorch, is
    called as it would be without `jit`.

    Args:
        field: a field for `odeint`, or a Hamiltonian or force for `hamiltonian_flow`. Wrap the very callable that the
            solver is given.

    Returns:
        A callable that computes the same. For a module, it is a module with the same attributes and `state_dict`.

    Example:
        >>> import liegrad
        >>> net = torch.nn.Linear(9, 3)
        >>> field = liegrad.jit(lambda t, R: net(R.flatten(-2)))
        >>> liegrad.odeint(field, liegrad.SO3().random(4), [0.0, 0.5, 1.0], liegrad.SO3()).shape
        torch.Size([3, 4, 3, 3])
    """
    if isinstance(field, type) or not callable(field):
        raise TypeError(f"jit takes a field, that is a function or an instance of a module. Got {field!r}.")
    if isinstance(field, _Promise | torch.jit.ScriptModule):  # TorchScript cannot be recorded
        return field
    if isinstance(field, nn.Module):
        return cast(Field, _twin(field, _promising(cast(type, type(field)))))
    return cast(Field, _Function(field))


class _Promise:
    """Marks what `jit` returns."""

    __slots__ = ()


class _Function(_Promise):
    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function, updated=())

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.__wrapped__(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "__wrapped__"), name)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return jit, (self.__wrapped__,)

    def __set_name__(self, owner: type, name: str) -> None:
        raise TypeError(
            f"jit cannot decorate the method {owner.__name__}.{name}. Wrap what the solver is given, once: "
            f"jit(module), or self.field = jit(self.{name})."
        )


def _twin(module: nn.Module, kind: type) -> nn.Module:
    """An instance of `kind` that shares all of the module's attributes, now and later."""
    twin: nn.Module = object.__new__(kind)
    object.__setattr__(twin, "__dict__", module.__dict__)
    return twin


@functools.cache
def _promising(kind: type) -> type:
    def reduce(self: nn.Module, protocol: Any) -> Any:
        return jit, (_twin(self, kind),)

    members = {"__module__": kind.__module__, "__qualname__": kind.__qualname__, "__reduce_ex__": reduce}
    return type(kind)(kind.__name__, (kind, _Promise), members)


class _Kept(NamedTuple):
    """A recording, and how to find its tensors again.

    Attributes:
        tables, names, expected: entries that must be the same objects as they were, which are each module's
            `training` and its children.
        sources: where each tensor of `prepare` is: a module's table and a name, a place in the arguments, or itself.
        signatures: what those tensors were like.
        ties: for a tensor that several sources held, the places of two of them. These come last in `sources`.
    """

    recording: Recording
    numbers: tuple[float, ...]
    selection: Selection
    prepare: Code
    operands: Sequence[float]
    tables: Sequence[dict[str, Any]]
    names: Sequence[str]
    expected: Sequence[Any]
    sources: Sequence[tuple[Any, Any]]
    signatures: list[Hashable]
    ties: Sequence[tuple[int, int]]
    shape: torch.Size | None


_kept: dict[int, dict[Hashable, list[_Kept]]] = {}  # by the id of what `jit` returned


def captured(
    owner: Any,
    args: Sequence[Any],
    role: Hashable,
    function: Callable[..., Any],
    *inputs: Tensor | None,
    **options: Any,
) -> Evaluation:
    """`record(function, *inputs, **options)`, without a call if `owner` is under `jit` and has been recorded.

    Args:
        owner, args: the user's callable and its further arguments, which `function` calls.
        role: all else that `function` depends on.
    """
    if not isinstance(owner, _Promise) or not _plain_modes():
        return record(function, *inputs, **options)
    given: list[Tensor] = []
    modules: list[nn.Module] = []
    described = _described(args, given, modules) if args else ()
    if described is None:
        return record(function, *inputs, **options)
    modes = torch.is_grad_enabled(), torch.is_inference_mode_enabled(), torch.get_default_dtype()
    key = role, described, modes, *[x if x is None else _signature(x) for x in inputs]
    known = _kept.get(id(owner))
    if known is None:
        known = _kept[id(owner)] = {}
        weakref.finalize(owner, _kept.pop, id(owner), None)
    for kept in known.get(key, ()):
        if recalled := _recall(kept, given, inputs):
            return recalled
    first = record(function, *inputs, **options)
    if fresh := _keep(first, [owner, *modules], given):
        first.not_replayable, first.only_writes = None, False
        known[key] = [fresh, *known.pop(key, ())[:3]]  # such as one for training and one for evaluation
        if len(known) > _MOST_KEPT:
            known.pop(next(iter(known)), None)
    return first


def _plain_modes() -> bool:
    hooked = internals.open_modes() or internals.saved_tensors_are_hooked() or internals.transforms_active()
    return not (
        hooked or internals.forward_mode_active() or torch.is_autocast_enabled("cpu") or torch.is_autocast_enabled()
    )


def _described(x: Any, tensors: list[Tensor], modules: list[nn.Module]) -> Hashable:
    """A key for arguments, whose tensors and modules are added to the lists. None if only a call can read them."""
    kind: type = type(x)
    if isinstance(x, Tensor):
        tensors.append(x)
        return Tensor, next(i for i, y in enumerate(tensors) if y is x)
    if kind in _ATOMS or isinstance(x, Group):
        return kind, repr(x) if kind in (float, complex) else x
    if isinstance(x, nn.Module):
        modules.append(x)
        return weakref.ref(x)
    if not isinstance(x, tuple | list) and kind is not dict:
        return None
    items = [_described(item, tensors, modules) for item in (x.items() if kind is dict else x)]
    return None if None in items else (kind, *items)


def _keep(first: Evaluation, roots: Sequence[Any], given: Sequence[Tensor]) -> _Kept | None:
    found = None if first.not_replayable and not first.only_python else preparation(first.signature)
    if found is None:
        return None
    prepare, outside, operands = found
    trees = (module for root in roots if isinstance(root, nn.Module) for module in root.modules())
    guards: list[tuple[dict[str, Any], str]] = []
    homes: dict[int, list[tuple[Any, Any]]] = {}
    for i, x in enumerate(given):
        homes.setdefault(id(x), [(None, i)])
    for module in {id(x.__dict__): x for x in (*trees, *first.watch.modules())}.values():
        parameters, buffers, children = internals.module_tables(module)
        guards += [(module.__dict__, "training"), *((children, name) for name in children)]
        for table in (parameters, buffers):
            for name, x in table.items():
                homes.setdefault(id(x), []).append((table, name))
    values = [first.log.values[i] for i in outside]
    places = [homes.get(id(x)) or [({0: x}, 0)] for x in values]
    others = [(i, home) for i, each in enumerate(places) for home in each[1:]]
    return _Kept(
        first.recording,
        first.numbers,
        first.selection,
        prepare,
        [first.log.numbers[i] for i in operands],
        [table for table, _ in guards],
        [name for _, name in guards],
        [table[name] for table, name in guards],
        [each[0] for each in places] + [home for _, home in others],
        [*map(_signature, values), *map(_signature, given)],
        [(i, len(places) + k) for k, (i, _) in enumerate(others)],
        first.shape,
    )


def _recall(kept: _Kept, given: Sequence[Tensor], inputs: Sequence[Any]) -> Evaluation | None:
    if not all(map(is_, map(dict.get, kept.tables, kept.names), kept.expected)):
        return None
    values = [given[key] if table is None else table.get(key) for table, key in kept.sources]
    if kept.ties:
        if any(values[i] is not values[j] for i, j in kept.ties):
            return None
        del values[-len(kept.ties) :]
    try:
        if [*map(_signature, values), *map(_signature, given)] != kept.signatures:
            return None
    except AttributeError:  # a parameter has been removed
        return None
    since, wanted = internals.next_node_number(), recording_graphs()
    taken = kept.prepare.run(kept.recording.device, values, kept.operands, ())
    tensors, constants = sorted_out(taken, kept.selection, wanted, True, inputs[-1].shape[:1])
    if constants != kept.recording.constants:
        return None
    if kept.selection.computed and wanted:
        Copies().give_to(nodes_since(tensors, since))
    return Evaluation(inputs, kept.recording, tensors, kept.numbers, recalled_shape=kept.shape)
