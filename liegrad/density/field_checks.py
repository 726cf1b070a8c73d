"""Checks that autograd can find a field's divergence: that it treats each point on its own, and keeps its graph.

Neither fault raises an error by itself, and each gives a wrong likelihood. So the field is tried on a few points.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from liegrad.density.context import map_tensors
from liegrad.density.points import each
from liegrad.density.transport import Motion
from liegrad.groups import Element
from liegrad.groups.transforms import transforming

_TIME = 0.37  # no simple fraction, where a field might vanish
_POINTS, _POINTS_ON_LATER_AXES = 16, 2
_LONGEST_PAUSE = 64  # solves


class FieldChecks:
    """Tries a flow's field before a solve, and raises ValueError if its divergence would be wrong.

    That costs as much as a small fused solve. So it is done when the field is new, when one of its modules has changed
    between training and evaluation, and otherwise at intervals that double, since new weights can bring a fault out.
    """

    def __init__(self) -> None:
        self._solves: dict[tuple[Any, ...], int] = {}

    def before_solve(self, motion: Motion, x: Element, given: tuple[Any, ...]) -> None:
        """``given`` holds the context, if there is one, with the batch shape of the points ``x``."""
        batch = motion.space.batch_shape(x)
        if transforming() or torch.compiler.is_compiling() or not batch.numel():
            return
        modules = _modules_of(motion.field)
        mode = id(motion.field), torch.is_grad_enabled(), batch.numel() > 1, *(one.training for one in modules)
        count = self._solves.get(mode, 0) + 1
        if count & (count - 1) == 0 or count % _LONGEST_PAUSE == 0:
            with _buffers_kept(modules), torch.no_grad():
                if not _check(motion, x, given):
                    return  # a field that is still zero shows nothing
        self._solves[mode] = count


class _Trial:
    """The field near some points, with the same noise in every call if it draws any."""

    def __init__(self, motion: Motion, x: Element, given: tuple[Any, ...]) -> None:
        self.motion, self.group, self.given = motion, motion.group, given
        self.count, self._generator = motion.space.batch_shape(x).numel(), torch.Generator().manual_seed(0)
        g = each(torch.detach, motion.lift(x))
        self._like = self.group.split(g)[0].real
        self._shape = (*self.group.batch_shape(g), self.group.dim)
        self.g = self.moved(g, 0.1 * self.noise())  # the data itself may sit on a kink, such as 0
        self.velocity = self(self.g)

    def __call__(self, g: Element) -> Tensor:
        """The velocities, with a row for each point."""
        with torch.random.fork_rng(devices=[] if self._like.is_cpu else None):
            return self.rows(self.motion(self._like.new_tensor(_TIME), g, *self.given))

    def rows(self, values: Tensor) -> Tensor:
        return values.reshape(self.count, -1)

    def noise(self) -> Tensor:
        return torch.randn(self._shape, generator=self._generator, device="cpu").to(self._like)

    def moved(self, g: Element, xi: Tensor) -> Element:
        return self.group.compose(g, self.group.exp(xi))


def _check(motion: Motion, x: Element, given: tuple[Any, ...]) -> bool:
    """Whether the field showed anything."""
    axes = len(motion.space.batch_shape(x))
    few = (slice(_POINTS), *[slice(_POINTS_ON_LATER_AXES)] * axes)[:axes]
    try:
        trial = _Trial(motion, each(lambda part: part[few], x), tuple(map_tensors(lambda c: c[few], c) for c in given))
    except (RuntimeError, ValueError, IndexError):  # the field may hold tensors with the shape of the whole batch
        trial = _Trial(motion, x, given)
    size = trial.velocity.nan_to_num(0, 0, 0).abs().max()
    if not size > 0:
        return False
    if (trial(trial.g) - trial.velocity).abs().max() > 1e-4 * size:  # its own state changes it, so nothing compares
        return True
    if trial.count > 1 and _mixes_points(trial, size):
        raise ValueError(
            "The field's velocity at one point depends on the other points of the batch, so the flow has no density. "
            "Batch normalisation does that in training mode: call .eval() on it, or use LayerNorm. Otherwise look for "
            "a mean, a softmax or attention over a batch axis."
        )
    if _loses_graph(trial):
        raise ValueError(
            "The field's velocity changes with the point in a way that autograd does not see, so its divergence would "
            "be wrong. Look for detach, no_grad, NumPy, or autograd.grad without create_graph=True, which a flow needs "
            "in evaluation mode too. Or give the field a with_divergence method."
        )
    return True


def _mixes_points(trial: _Trial, size: Tensor) -> bool:
    """Whether the first or the last velocity changes when all the other points move."""
    for kept in (0, -1):
        step = 0.3 * (1 + trial.noise())
        trial.rows(step)[kept] = 0
        if (trial(trial.moved(trial.g, step))[kept] - trial.velocity[kept]).abs().max() > 1e-3 * size:
            return True
    return False


def _loses_graph(trial: _Trial) -> bool:
    """Whether finite differences show a slope that autograd lacks, at a good share of the points."""
    missing = _missing_slopes(trial)
    if missing is None:
        return False
    more = (_missing_slopes(trial) for _ in range(4))
    return sum(share or 0 for share in (missing, *more)) / 5 >= 0.3


def _missing_slopes(trial: _Trial) -> float | None:
    """The share of the points at which autograd clearly misses a slope in a random direction. None if it agrees."""
    group, weights, direction = trial.group, trial.rows(trial.noise()), trial.noise()
    parts = [part.clone().requires_grad_() for part in group.split(trial.g)]
    with torch.enable_grad():
        total = (trial(group.join(parts)) * weights).sum()
    slopes = torch.autograd.grad(total, parts, allow_unused=True) if total.requires_grad else ()
    rounding = 16 * torch.finfo(trial.velocity.dtype).eps * (trial.velocity * weights).abs().sum(1)

    def compare(step: float) -> tuple[Tensor, Tensor, Tensor]:
        """For each point: the slope that autograd lacks, whether that is negligible, and whether it is certain."""
        ahead, behind = trial.moved(trial.g, step * direction), trial.moved(trial.g, -step * direction)
        forward, backward = ((trial(g) - trial.velocity).mul(weights).sum(1) for g in (ahead, behind))
        gap = change = forward - backward
        for slope, one, other in zip(slopes, group.split(ahead), group.split(behind), strict=False):
            gap = gap if slope is None else gap - trial.rows((slope.conj() * (one - other)).real).sum(1)
        negligible = gap.abs() <= 0.01 * change.abs() + rounding
        # At a kink or a jump there is a gap too, but there the two sides of the difference disagree.
        smooth = (forward + backward).abs() + rounding < 0.1 * torch.minimum(gap.abs(), change.abs())
        return gap / step, negligible, smooth & ~negligible

    step = 1e-5 if trial.velocity.dtype == torch.float64 else 1e-3
    lacking, negligible, certain = compare(step)
    if not certain.any():
        return None if negligible.float().mean() >= 0.5 else 0.0
    for factor in (0.61, 2.3, 7.7):  # a gap from rounding inside the field would change with the step
        certain &= (compare(factor * step)[0] - lacking).abs() < 0.1 * lacking.abs()
    return float(certain.float().mean())


def _modules_of(field: Callable[..., Tensor]) -> list[nn.Module]:
    """The field's modules. For a function, those that it names or closes over."""
    if isinstance(field, nn.Module):
        return list(field.modules())
    if isinstance(field, functools.partial):
        return [one for part in (field.func, *field.args, *field.keywords.values()) for one in _modules_of(part)]
    values = [getattr(field, "__self__", None), *getattr(field, "__dict__", {}).values()]
    if code := getattr(field, "__code__", None):
        values += [field.__globals__.get(name) for name in code.co_names]
        values += [_contents(cell) for cell in field.__closure__ or ()]
    return [module for value in values if isinstance(value, nn.Module) for module in value.modules()]


def _contents(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # the variable is not assigned yet
        return None


@contextmanager
def _buffers_kept(modules: list[nn.Module]) -> Iterator[None]:
    """Undo what the trial's calls do to running statistics and counters."""
    before = [(one, one.clone()) for module in modules for one in module.buffers(recurse=False) if not one.is_sparse]
    try:
        yield
    finally:
        for buffer, values in before:
            if not torch.equal(buffer, values) and not buffer.is_inference():
                buffer.detach().copy_(values)
