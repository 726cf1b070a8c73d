"""Training, validation and test sets that share no sample."""

import dataclasses
import hashlib
import warnings
from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise

from liegrad.data.errors import DataWarning
from liegrad.data.trajectory import Trajectory

DEFAULT_FRACTION = 0.15
_FEWEST_TO_HOLD_OUT = 3


def split(trajectories: Sequence[Trajectory], fractions: Mapping[str, float]) -> dict[str, list[Trajectory]]:
    """Hold out the named ``fractions`` of the data; what is left is "train".

    Three or more recordings are dealt out whole, by a hash of their motion, so that neither the seed of a run nor the
    names of the files change the sets. One or two are each cut in time, with "train" first. A trajectory that
    repeats another is dropped.
    """
    if not all(0 < share < 1 for share in fractions.values()) or sum(fractions.values()) >= 1:
        raise ValueError(f"The held-out fractions must be above 0 and add up to less than 1, got {dict(fractions)}.")
    if not fractions:
        return {"train": list(trajectories)}
    unique: dict[str, Trajectory] = {}
    for one in trajectories:
        if (original := unique.setdefault(_fingerprint(one), one)) is not one:
            warnings.warn(f"{one.name} repeats {original.name}, and is left out.", DataWarning, stacklevel=2)
    by_source: dict[str, list[Trajectory]] = {}
    for one in unique.values():
        by_source.setdefault(one.source, []).append(one)
    recordings = sorted(by_source.values(), key=lambda pieces: _fingerprint(pieces[0]))
    counts = {name: max(1, round(share * len(recordings))) for name, share in fractions.items()}
    sets: dict[str, list[Trajectory]] = {name: [] for name in ("train", *fractions)}
    if len(recordings) >= _FEWEST_TO_HOLD_OUT and sum(counts.values()) < len(recordings):
        names = [name for name, count in reversed(counts.items()) for _ in range(count)]
        side = {pieces[0].source: names[k] if k < len(names) else "train" for k, pieces in enumerate(recordings)}
        for one in unique.values():
            sets[side[one.source]].append(one)
        return sets
    shares = [1 - sum(fractions.values()), *fractions.values()]
    for pieces in recordings:
        total = sum(len(piece) for piece in pieces)
        cuts = [0, *(round(total * share) for share in accumulate(shares))]
        for name, (start, stop) in zip(sets, pairwise(cuts), strict=True):
            sets[name] += _samples(pieces, start, stop)
    return sets


def without(trajectories: Sequence[Trajectory], held_out: Sequence[Trajectory]) -> list[Trajectory]:
    """The trajectories whose motion is not among ``held_out``, under any name."""
    taken = set(map(_fingerprint, held_out))
    return [one for one in trajectories if _fingerprint(one) not in taken]


def digest(trajectories: Sequence[Trajectory]) -> str:
    """A hash of the motions in this order, whatever their files are called."""
    return hashlib.sha256("".join(map(_fingerprint, trajectories)).encode()).hexdigest()


def _fingerprint(trajectory: Trajectory) -> str:
    """A hash of the poses and inputs, rounded so that machines that differ in the last bit agree."""
    hashed = hashlib.sha256()
    for part in (trajectory.rotation, trajectory.position, trajectory.inputs):
        if part is not None:
            hashed.update((part.detach().cpu() * 2**16).round().long().numpy().tobytes())
    return hashed.hexdigest()


def _samples(pieces: Sequence[Trajectory], start: int, stop: int) -> list[Trajectory]:
    """Samples start..stop of the pieces laid end to end."""
    kept = []
    for piece in pieces:
        low, high = max(start, 0), min(stop, len(piece))
        if low < high:
            names = ("rotation", "position", "angular_velocity", "velocity", "inputs", "lines")
            parts = {name: part[low:high] for name in names if (part := getattr(piece, name)) is not None}
            t, start_ns = piece.t[low:high] - piece.t[low], int(piece.stamps_ns[low])
            kept.append(dataclasses.replace(piece, t=t, start_ns=start_ns, warmup=max(piece.warmup - low, 0), **parts))
        start, stop = start - len(piece), stop - len(piece)
    return kept
