"""A field on a torus must repeat with each angle, or its density does not integrate to one."""

import math
import warnings

import torch

from liegrad.density.context import Context
from liegrad.density.transport import Motion, solved_on
from liegrad.groups import Element
from liegrad.groups.sphere import Space
from liegrad.groups.transforms import transforming
from liegrad.solve.form import is_torus


def has_angles(space: Space) -> bool:
    """Whether a factor is a torus."""
    return any(map(is_torus, solved_on(space).factors))


@torch.no_grad()
def check_period(motion: Motion, x: Element, context: tuple[Context, ...]) -> bool:
    """Warn if whole turns change the field at ``x``. False if that could not be told, as from zeros."""
    group, parts = motion.group, motion.group.split(x)
    if transforming() or torch.compiler.is_compiling() or not parts[0].numel():
        return False
    turned = [
        part + math.tau * (torch.arange(factor.dim, device=part.device).view(factor.shape) % 3 + 1)
        if is_torus(factor)
        else part
        for factor, part in zip(group.factors, parts, strict=True)
    ]
    found = []
    for point in (parts, turned):
        with torch.random.fork_rng(devices=[] if parts[0].is_cpu else None):  # the same noise, if it draws any
            found.append(motion(parts[0].real.new_tensor(0.5), group.join(point), *context))
    size = found[0].abs().max()
    if (found[0] - found[1]).abs().max() > 0.02 * size + 1e-6:
        warnings.warn(
            "The field changes when an angle gains a whole turn, so log_prob is no density on the torus. Give its "
            "network the cosines and sines of the angles.",
            stacklevel=4,
        )
    return bool(size > 0)
