"""The rigid bodies of a file: choosing among them by name, and putting several on one clock."""

import fnmatch
import re
from collections.abc import Collection, Sequence
from itertools import pairwise
from pathlib import Path

import torch
from torch import Tensor

from liegrad.data.errors import DataError
from liegrad.data.files.names import fold, matches
from liegrad.data.files.options import ORIENTATIONS, suggestion
from liegrad.data.files.report import listing
from liegrad.data.trajectory import Trajectory
from liegrad.groups import SO3


def choose(path: Path, names: Collection[str], wanted: Sequence[str], option: str = "body") -> list[str]:
    """The names that ``wanted`` stands for, in its order. Each may be a glob, or the part of a name after a colon."""
    chosen: list[str] = []
    for one in wanted:
        pattern = fold(one).strip("/")
        found = [name for name in names if name == one] or [n for n in names if fold(n).strip("/") == pattern]
        found = found or [name for name in names if pattern in fold(name).split(":")]
        if len(found) > 1:
            raise DataError(f"{path}: {option}={one!r} could be {listing(map(repr, found))}. Give its whole name.")
        if not (found := found or [name for name in names if fnmatch.fnmatchcase(fold(name).strip("/"), pattern)]):
            known = f"It has {listing(map(repr, names), 40)}." if any(names) else f"It names none. Leave {option} out."
            raise DataError(f"{path}: no {option} {one!r}.{suggestion(one, names)} {known}")
        chosen += found
    return list(dict.fromkeys(chosen))


def undecided(path: Path, names: Collection[str]) -> DataError:
    """The error for a file of several bodies, none of which was chosen."""
    return DataError(
        f"{path}: it holds {len(names)} bodies: {listing(map(repr, names), 40)}. Choose one, as in "
        f"body={next(iter(names))!r}, or read them together with body='*'."
    )


def prefixed_bodies(names: Sequence[str]) -> dict[str, dict[str, list[int]]]:
    """The orientations among columns such as left_qx and right_qx, by what their names start with."""
    bodies: dict[str, dict[str, list[int]]] = {}
    prefixes: set[str] = set()
    taken: set[int] = set()
    for match in (match for role in ORIENTATIONS for match in matches(role, names)):
        if match.prefix and not match.absent and match.prefix not in prefixes and taken.isdisjoint(match.found):
            spelled = re.match(
                r"[\W_]*" + r"[\W_]*".join(map(re.escape, match.prefix)), names[match.found[0]], re.IGNORECASE
            )
            name = re.sub(r"([./_]pose)+$", "", spelled[0]) if spelled else match.prefix
            bodies[name] = {match.role: sorted(match.found) if "w" in match.endings else match.found}
            prefixes.add(match.prefix)
            taken.update(match.found)
    return bodies


def together(path: Path, name: str, bodies: dict[str, list[Trajectory]], same_rows: bool) -> list[Trajectory]:
    """The stretches in which every body was seen, on the first one's clock and with its inputs.

    A body that was stamped at other times goes on from its latest sample at that sample's velocities.

    Args:
        same_rows: whether the bodies stand side by side in one table, so that their lines match them.
    """
    if len({pieces[0].position is None for pieces in bodies.values()}) > 1:
        raise DataError(f"{path}: some of {listing(bodies)} have no position. Set columns.position to null.")
    leads = next(iter(bodies.values()))
    stamps = _joined(leads, "stamps_ns")
    keys = _joined(leads, "lines") if same_rows else stamps
    states, owners = [], []
    for body, pieces in bodies.items():
        own = _joined(pieces, "lines" if same_rows else "stamps_ns")
        order = own.argsort(stable=True)
        if not same_rows and (own.diff() < 0).any():
            raise DataError(f"{path}: the time of {body} jumps back, so it cannot be matched with the other bodies.")
        latest = order[(torch.searchsorted(own[order], keys, right=True) - 1).clamp(min=0)]
        lengths = torch.tensor(list(map(len, pieces)))
        piece = torch.arange(len(pieces)).repeat_interleave(lengths)[latest]
        seen = (own[latest] == keys) | ((own[latest] < keys) & (keys < own[lengths.cumsum(0) - 1][piece]))
        seen &= (own[latest] == keys) | (not same_rows)
        age = (stamps - _joined(pieces, "stamps_ns")[latest]).double()[:, None] * 1e-9 * (not same_rows)
        states.append(state := _carried(pieces, latest, age))
        poses = [state[key].flatten(1) for key in ("rotation", "position") if key in state]
        owners.append(torch.where(seen & torch.cat(poses, 1).isfinite().all(1), piece, -1))
    owner = torch.stack(owners, 1)
    edges = [0, *((owner.diff(dim=0) != 0).any(1).nonzero()[:, 0] + 1).tolist(), len(owner)]
    spans = [(start, stop) for start, stop in pairwise(edges) if stop - start > 1 and (owner[start] >= 0).all()]
    if not spans:
        raise DataError(f"{path}: {listing(bodies)} are never all seen at once. Choose fewer in body.")
    state = {key: torch.stack([one[key] for one in states], 1) for key in states[0]}
    ready = torch.cat([part.flatten(1) for part in state.values()], 1).isfinite().all(1)
    state |= {key: _joined(leads, key) for key in ("inputs", "lines") if getattr(leads[0], key) is not None}
    estimated = dict.fromkeys(key for pieces in bodies.values() for key in pieces[0].estimated)
    return [
        Trajectory(
            (stamps[start:stop] - stamps[start]).double() / 1e9,
            **{key: value[start:stop].clone() for key, value in state.items()},  # type: ignore[arg-type]
            input_names=leads[0].input_names,
            name=name + (f":{number}" if len(spans) > 1 else ""),
            source=leads[int(owner[start, 0])].source if same_rows else str(path.resolve()),
            start_ns=int(stamps[start]),
            estimated=tuple(estimated),
            warmup=int((~ready[start:stop]).sum()),
            up=leads[0].up,
            body_names=tuple(bodies),
            all_inputs=leads[int(owner[start, 0])].all_inputs,
        )
        for number, (start, stop) in enumerate(spans, 1)
    ]


def _joined(pieces: list[Trajectory], key: str) -> Tensor:
    return torch.cat([getattr(piece, key) for piece in pieces])


def _carried(pieces: list[Trajectory], rows: Tensor, age: Tensor) -> dict[str, Tensor]:
    keys = ("rotation", "angular_velocity", "position", "velocity")
    state = {key: _joined(pieces, key)[rows] for key in keys if getattr(pieces[0], key) is not None}
    if age.any():
        state["rotation"] = state["rotation"] @ SO3().exp(torch.where(age > 0, age * state["angular_velocity"], 0))
        if "position" in state:
            state["position"] = state["position"] + torch.where(age > 0, age * state["velocity"], 0)
    return state
