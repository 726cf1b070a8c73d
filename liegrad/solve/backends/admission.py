"""Checks inside the kernel that g0 is on the group, so that the projection in PyTorch can be skipped.

That projection takes longer than a small fused solve. The check only ever spares a call of `Group.admit` that would
change nothing, so no result depends on whether it is used.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from liegrad.groups import SE, SO, SU, Group, Power, Rn
from liegrad.groups.transforms import transforming
from liegrad.solve.backends.cache import obstacle_to_kernel

_ROUNDINGS = 10  # well under those that `admit` leaves alone
_LARGEST_MATRIX = 6

_checks: dict[tuple[Group, torch.dtype], Callable[[Sequence[Tensor], int], bool]] = {}


def needless(group: Group, g: Any) -> bool:
    """Whether g is plainly an element of the group that needs no gradient."""
    try:
        parts = group.split(g)
        dtype, factors = parts[0].dtype.to_real(), group.factors
        check, batch = _checks[group, dtype], parts[0].shape[: -len(factors[0].shape)]
    except (TypeError, ValueError, AttributeError, KeyError):
        return False
    for factor, x in zip(factors, parts, strict=True):
        if type(x) is not Tensor or x.requires_grad or x.shape != batch + factor.shape:
            return False
        if x.dtype is not (dtype.to_complex() if factor.is_complex else dtype):
            return False
    return 0 not in batch and not transforming() and not obstacle_to_kernel(parts) and check(parts, batch.numel())


def _has_formula(group: Group) -> bool:
    built_in = type(group).__module__.startswith("liegrad.")
    return built_in and (
        isinstance(group, Rn) or (isinstance(group, SO | SE | SU) and group.shape[0] <= _LARGEST_MATRIX)
    )


def prepare(group: Group, dtype: torch.dtype) -> None:
    """Lower the check for a group whose solves run fused, if its `defect` is a plain formula."""
    from liegrad.fused.assembler import Assembler
    from liegrad.fused.machine import Machine
    from liegrad.fused.program import Memory, Program, Schedule, array_of
    from liegrad.lowering.routine import lower

    names = [f"g{i}" for i in range(len(group.factors))]
    if (group, dtype) in _checks or not all(
        _has_formula(x.group if isinstance(x, Power) else x) for x in group.factors
    ):
        return

    def doubtful(tensors: Any, **g: Tensor) -> Any:
        return {"doubt": ~(group.defect(group.join([*g.values()])) <= _ROUNDINGS * torch.finfo(dtype).eps)}, []

    pair = dict(zip(names, group.split(group.identity(2, dtype=dtype, device="cpu")), strict=True))
    lowering, routine = lower(lambda x: x.routine(doubtful, **pair), (), (2,), dtype)
    programs: dict[Machine, Program] = {}
    memory = lru_cache(maxsize=8)(lambda samples: Memory(lowering, (), samples))
    line = Schedule.of(0)

    def check(parts: Sequence[Tensor], samples: int) -> bool:
        machine = Machine.of(dtype.itemsize, samples)
        if machine not in programs:
            code = Assembler(machine, lowering)
            for name in sorted(routine.reads):
                code.load(name, routine.inputs[name], name)
            code.call(routine)
            code.alarm("doubt")
            programs[machine] = code.finish()
        arrays = {name: array_of(x, samples) for name, x in zip(names, parts, strict=True)}
        return not programs[machine].run(memory(samples), line, arrays)

    _checks[group, dtype] = check
