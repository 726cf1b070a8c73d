"""From a minimum to the values, errors and warnings that the user sees."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from liegrad.identify.constants import Constant
from liegrad.identify.descent import LEAST_DAMPING, Minimum
from liegrad.identify.estimate import Estimate, rows_of
from liegrad.identify.uncertainty import uncertainty

_FEWEST_SAMPLES = 5  # independent ones behind an estimate, below which its error is little more than a guess
_FEWEST_SPARE = 20  # residuals beyond the number of unknowns
_AT_BOUND = 3  # in the logarithm of the distance from a bound, counted from the first guess
_HOPELESS = 10  # an error of so many times both the value and the first guess determines nothing


def names_along(constants: Mapping[str, Constant], directions: Tensor) -> list[str]:
    """The constants that take part in some of these unit directions `(P, n)` of the raw parameters."""
    parts = directions.split([constant.raw.numel() for constant in constants.values()])
    return [name for name, part in zip(constants, parts, strict=True) if part.norm() > 0.01]


def report(constants: Mapping[str, Constant], minimum: Minimum, largest_step: Tensor, notes: Sequence[str]) -> Estimate:
    """The estimate at the minimum, where the constants now are. `notes` are the warnings so far."""
    (at, linear, iterations), notes = minimum, list(notes)
    tangents = [constant._tangent().to("cpu", torch.float64) for constant in constants.values()]
    counts = [len(x) for x in tangents]
    tangent = torch.block_diag(*tangents)
    scaled = tangent / linear.norms
    free = (scaled @ linear.null).norm(dim=1) > math.sqrt(linear.tolerance) * scaled.norm(dim=1)
    weights = linear.basis @ (scaled @ linear.inverse).T
    lengths = weights.norm(dim=0)
    known = ~free & (lengths > 0)
    errors, samples = torch.full_like(lengths, math.inf), torch.full_like(lengths, math.inf)
    correlations = lengths.new_full((len(lengths), len(lengths)), math.nan)
    spare = len(at.vector) - linear.basis.shape[1] - linear.start_rank
    if spare > 0 and known.any():
        found = uncertainty(linear, [x.shape for x in at.recordings], weights[:, known] / lengths[known])
        errors[known], samples[known] = found.errors * lengths[known], found.samples
        correlations[known.unsqueeze(1) & known] = found.correlations.flatten()

    def named(entries: Tensor) -> list[str]:
        return [name for name, x in zip(constants, entries.split(counts), strict=True) if x.any()]

    with torch.no_grad():
        values = {name: constant() for name, constant in constants.items()}
        shown = [constant._reported(constant.raw) for constant in constants.values()]
        guesses = _joined([constant._reported(torch.zeros_like(constant.raw)) for constant in constants.values()])
    sizes = torch.maximum(_joined(shown).abs(), guesses.abs())
    undetermined = named(errors.isinf() | ((guesses != 0) & (errors > _HOPELESS * sizes)))
    if undetermined:
        notes.append(
            f"The data does not determine {', '.join(undetermined)}, so do not use the values found. Hold a constant "
            "at a known value with requires_grad_(False), fit only the combination that the equations contain, or "
            "record a motion that depends on it."
        )
    if scarce := named(samples < _FEWEST_SAMPLES if spare >= _FEWEST_SPARE else ~free):
        notes.append(
            f"There is too little data for reliable errors of {', '.join(scarce)}: the recordings are short beside the "
            "time over which their residuals stay correlated. Add recordings, or use longer ones."
        )
    step = linear.step(LEAST_DAMPING, largest_step)
    outwards = step.limited & (step.raw * at.point.raw > 0) & (at.point.raw.abs() > _AT_BOUND)
    if pressed := names_along(constants, outwards.double()):
        notes.append(
            f"The fit ends on a bound of {', '.join(pressed)}, where value ± error is no confidence interval. Check "
            "the bound, and the sign of the term in the equations."
        )
    converged = bool(((tangent @ step.raw).abs() <= errors / 2 + linear.tolerance * sizes).all())
    if not converged:
        notes.append(
            f"The fit stopped after {iterations} iterations without reaching a minimum, so its errors do not hold. "
            "Start from better guesses, pass horizons=, raise max_iterations, or smooth any kink in the equations."
        )

    rows, shaped = rows_of(constants, errors)
    units = {name: constant.unit for name, constant in constants.items()}
    residuals = [x.detach() for x in at.recordings]
    return Estimate(values, shaped, units, undetermined, rows, correlations, residuals, iterations, converged, notes)


def _joined(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([x.flatten().to("cpu", torch.float64) for x in tensors])
