"""The state of a callable at one moment: noticing what changes it, and putting it back."""

import random
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from liegrad.groups.transforms import transformed
from liegrad.solve.replay.reach import UNTRACKED, Holder, ListHolder, Reach, mapped

_COPIED_ENTRIES = 4_000_000  # beyond these, a constant tensor is watched by its version counter and not copied


class _Source(NamedTuple):
    """A source of random numbers."""

    get: Callable[[], Any]
    set: Callable[[Any], Any]


def _sources(generators: list[Any], device: torch.device) -> list[_Source]:
    sources = [_Source(np.random.get_state, np.random.set_state)]
    if device.type not in ("cpu", "meta"):
        module = torch.get_device_module(device)
        sources.append(_Source(lambda: module.get_rng_state(device), lambda state: module.set_rng_state(state, device)))
    generators = [torch.default_generator, random, *generators]
    for generator in generators:
        if isinstance(generator, np.random.Generator):
            bits = generator.bit_generator
            sources.append(_Source(lambda b=bits: b.state, lambda state, b=bits: setattr(b, "state", state)))  # type: ignore[misc]
        elif hasattr(generator, "get_state"):
            sources.append(_Source(generator.get_state, generator.set_state))
        elif not isinstance(generator, random.SystemRandom):
            sources.append(_Source(generator.getstate, generator.setstate))
    return sources


def same_values(a: Any, b: Any) -> bool:
    """Whether two tensors, or two generator states, hold the same numbers."""
    if isinstance(a, Tensor):
        if (a.dtype, a.device, a.shape) != (b.dtype, b.device, b.shape):
            return False
        return torch.equal(a, b) or bool(((a == b) | (a.isnan() & b.isnan())).all())
    try:
        return bool(a == b)
    except ValueError:  # they hold NumPy arrays
        if isinstance(a, np.ndarray):
            return np.array_equal(a, b)
        return all(map(same_values, a.values(), b.values()) if isinstance(a, dict) else map(same_values, a, b))


def comparable(x: Tensor) -> bool:
    """Whether x is a dense tensor with values that can be read."""
    return x.layout == torch.strided and not (x.is_meta or x.is_nested or nn.parameter.is_lazy(x) or transformed(x))


class Moment(NamedTuple):
    """The changing part of the state, as one evaluation found it."""

    contents: dict[Holder, dict[Any, Any]]
    tensors: dict[int, Tensor]
    draws: dict[_Source, Any]


class Snapshot:
    """What `root` reaches now, and which parts of that its evaluations have been seen to change."""

    def __init__(self, root: Any, device: torch.device) -> None:
        reach = Reach(root)
        self.holders, self.tensors, self.code = reach.holders, reach.tensors, reach.code
        self._draws = {source: source.get() for source in _sources(reach.generators, device)}
        self._copies: dict[int, Tensor] = {}
        self._versions: dict[int, int] = {}
        self._room = _COPIED_ENTRIES
        self._lazy = [x for x in self.tensors.values() if nn.parameter.is_lazy(x)]
        self.keep(x for x in self.tensors.values() if not x.requires_grad)
        self._changing_holders: set[Holder] = set()
        self._storing: set[Holder] = set()
        self._changing_tensors: set[int] = set()
        self._changing_sources: set[_Source] = set()

    def keep(self, constants: Iterable[Tensor]) -> None:
        """Remember the values that these tensors have now."""
        for x in constants:
            if comparable(x) and not x.is_inference():
                if x.numel() <= self._room:
                    self._copies[id(x)], self._room = x.detach().clone(), self._room - x.numel()
                else:
                    self._versions[id(x)] = x._version

    def materialized(self) -> bool:
        """Whether a lazy module has found its shapes since the snapshot."""
        return not all(map(nn.parameter.is_lazy, self._lazy))

    @property
    def stateful(self) -> bool:
        """Whether evaluations are known to change anything."""
        return self.changes_objects or bool(self._changing_sources)

    @property
    def changes_objects(self) -> bool:
        """Whether they change more than the state of random number generators."""
        return bool(self._changing_holders) or self.stores_values

    @property
    def stores_values(self) -> bool:
        """Whether evaluations are known to leave tensors behind, which could be computed with later."""
        return bool(self._storing or self._changing_tensors)

    def notice_changes(self) -> bool:
        """Mark all that differs from the snapshot as changing. Return whether any of that is news."""
        if any(self.tensors[key]._version != version for key, version in self._versions.items()):
            raise RuntimeError(
                "The field changes a tensor in place that is too large to keep a copy of for each evaluation, so the "
                "backward could not see what the forward saw. Update it outside the solve, or use adjoint='autograd'."
            )
        holders = {h for h in self.holders if h not in self._changing_holders and h.differs(h.contents)}
        tensors = self._altered().keys() - self._changing_tensors
        sources = {s for s, state in self._draws.items() if not same_values(s.get(), state)} - self._changing_sources
        self._changing_holders |= holders
        self._changing_tensors |= tensors
        storing = {h for h in self.holders if h not in self._storing and self._gained_tensors(h)}
        self._storing |= storing
        self._changing_sources |= sources
        return bool(holders or tensors or sources or storing)

    def _gained_tensors(self, holder: Holder) -> bool:
        new = holder.place[holder.length :] if isinstance(holder, ListHolder) else []
        if holder in self._changing_holders:
            new += [value for key, value in holder.read().items() if value is not holder.contents.get(key)]
        return bool(new) and any(Reach(value).tensors.keys() - self.tensors.keys() for value in new)

    def _altered(self) -> dict[int, Tensor]:
        return {key: copy for key, copy in self._copies.items() if not same_values(self.tensors[key].detach(), copy)}

    def rewind(self) -> None:
        """Undo the evaluations since the snapshot, for good."""
        for holder in self.holders:
            if holder.differs(holder.contents):
                holder.write(holder.contents)
            if isinstance(holder, ListHolder):
                del holder.place[holder.length :]
        for key, copy in self._altered().items():
            self.tensors[key].data.resize_as_(copy).copy_(copy)  # through .data: graphs that saved it stay valid
        for source in self._changing_sources:
            source.set(self._draws[source])

    def moment(self) -> Moment:
        """A record of the changing part."""
        tensors = {key: self.tensors[key].detach().clone() for key in self._changing_tensors}
        contents = {holder: holder.read() for holder in self._changing_holders}
        for slots in contents.values():
            slots.update({key: mapped(value, self._copied_if_new) for key, value in slots.items()})
        return Moment(contents, tensors, {source: source.get() for source in self._changing_sources})

    def _copied_if_new(self, x: Any) -> Any:
        return x.detach().clone() if isinstance(x, Tensor) and id(x) not in self.tensors else x

    @contextmanager
    def restored(self, stand_ins: Mapping[int, Tensor]) -> Iterator[Callable[[Moment], None]]:
        """For a while, the state of the snapshot with some tensors replaced. Yields a way to move to a later moment."""
        stand_ins = {**self._altered(), **stand_ins}
        replaced = stand_ins.keys() | self._changing_tensors
        touched = [
            holder
            for holder in self.holders
            if holder in self._changing_holders or holder.differs(holder.contents) or _holds(holder, replaced)
        ]
        found = [(holder, holder.read()) for holder in touched]
        draws = {source: source.get() for source in self._changing_sources}
        lengths = [(holder.place, len(holder.place)) for holder in self._storing if isinstance(holder, ListHolder)]
        moving = [h for h in touched if h in self._changing_holders or _holds(h, self._changing_tensors)]

        def write(holder: Holder, contents: Mapping[Any, Any], replace: Callable[[Any], Any]) -> None:
            holder.write({key: mapped(value, replace) for key, value in contents.items()})

        def move_to(moment: Moment) -> None:
            now = {**stand_ins, **{key: x.clone() for key, x in moment.tensors.items()}}
            for holder in moving:
                contents = moment.contents.get(holder, holder.contents)
                write(holder, contents, lambda x: now[id(x)] if id(x) in now else self._copied_if_new(x))
            for source, state in moment.draws.items():
                source.set(state)

        try:
            for holder in touched:
                write(holder, holder.contents, lambda x: stand_ins.get(id(x), x))
            yield move_to
        finally:
            for holder, contents in found:
                holder.write(contents)
            for collected, length in lengths:
                del collected[length:]
            for source, state in draws.items():
                source.set(state)

    def forget(self, unused: Mapping[int, Tensor]) -> None:
        """Let go of the graphs of tensors that were not differentiated, and of the plain containers they came in.

        They may be results of an earlier solve, whose graph holds an earlier snapshot, and so on without end.
        """
        gone, values = set(unused), {key: x.detach() for key, x in unused.items()}
        while gone:
            holders = [holder for holder in self.holders if _holds(holder, gone)]
            for holder in holders:
                slots = {k: mapped(v, lambda x: values.get(id(x), x)) for k, v in holder.contents.items()}
                holder.contents = {k: UNTRACKED if _contains(v, gone) else v for k, v in slots.items()}
            dropped = [holder for holder in holders if self._disposable(holder)]
            self.holders = [holder for holder in self.holders if holder not in dropped]
            gone = {id(holder.place if holder.owner is None else holder.owner) for holder in dropped}
        self.tensors = {key: x for key, x in self.tensors.items() if key not in unused}

    def _disposable(self, holder: Holder) -> bool:
        if holder in self._changing_holders or callable(holder.owner) or type(holder) not in (Holder, ListHolder):
            return False
        return not _holds(holder, {key for key, x in self.tensors.items() if x.requires_grad})


def _contains(value: Any, ids: Any) -> bool:
    return mapped(value, lambda x: None if id(x) in ids else x) is not value


def _holds(holder: Holder, ids: Any) -> bool:
    return bool(ids) and any(_contains(value, ids) for value in holder.contents.values())
