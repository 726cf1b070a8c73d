"""From the numbers in a file to rotation matrices."""

import math
import re

import numpy as np
import torch
from torch import Tensor

from liegrad.data.errors import DataError
from liegrad.data.files.names import TURNS, axis_of, parse_name
from liegrad.data.files.options import Options
from liegrad.data.files.table import Floats, Indices, Mask, Table
from liegrad.data.files.units import FACTORS
from liegrad.groups import SO3, from_quaternion

_TOLERANCE = 0.05  # admits numbers rounded to two decimals
_CHUNK = 8192  # keeps the intermediate results in cache
_YAW_ABOUT_Y = ("YXZ", "YZX", "zxy", "xzy")


class Orientation:
    """The convention of a table's orientation columns.

    Attributes:
        description: the convention in words.
        doubts: guesses that the user should check.
    """

    def __init__(self, table: Table, role: str, columns: list[int], options: Options) -> None:
        self.table, self._role, self._columns = table, role, columns
        self._labels = table.labels(columns)
        names = [parse_name(table.names[column]) for column in columns]
        self._unit_stated = bool(options.angle_unit or role in options.scale) or all(
            name.unit in FACTORS["euler"] or table.names[column] in options.scale
            for name, column in zip(names, columns, strict=True)
        )
        ends = "".join(map(axis_of, names))
        self.doubts: list[str] = []
        convention = ""
        if role == "quaternion":
            self._order, convention = self._quaternion_order(ends, options.quaternion_order)
        elif role == "euler":
            self._sequence = convention = self._euler_sequence(options.euler)
            by_axis = sorted(ends) == sorted(convention.lower()) == ["x", "y", "z"]
            # Where yaw is about y, as in Unity, the three words no longer tell the axes, but still tell the order.
            if by_axis and all(name.key.endswith(tuple(TURNS)) for name in names) and convention in _YAW_ABOUT_Y:
                turns = "zyx" if convention.isupper() else "xyz"
                if "euler" in options.columns:
                    by_axis = ends != turns
                else:
                    listed = table.labels([columns[ends.index(axis)] for axis in turns])
                    self.doubts.append(
                        f"roll, pitch and yaw were read as turns about x, y and z. If yaw is about y, list them in "
                        f"the order of the turns: columns.euler=[{listed}]."
                    )
            if not by_axis and sorted(ends) == ["x", "y", "z"] and "euler" not in options.columns:
                raise DataError(
                    f"{table.path}: {self._labels} do not fit euler={convention!r}. "
                    "List them in columns.euler, in the order of the turns."
                )
            self._order = [ends.index(axis) for axis in convention.lower()] if by_axis else [0, 1, 2]
        self.description = f"{role.replace('_', ' ')} {convention}".strip()

    def _quaternion_order(self, ends: str, stated: str | None) -> tuple[list[int], str]:
        if len(set(ends)) == 4 and set(ends) > set("xyz"):  # whatever the fourth is called
            ends = re.sub("[^xyz]", "w", ends)
        named = ends if sorted(ends) == sorted("xyzw") else None
        if not (order := named or stated):
            raise DataError(
                f"{self.table.path}: the names {self._labels} do not say which part of the quaternion is the scalar. "
                "Set quaternion_order to xyzw or wxyz."
            )
        if stated and order != stated:
            raise DataError(
                f"{self.table.path}: quaternion_order is {stated}, but the columns are named {self._labels}. "
                "Leave the option out, or correct the header with names."
            )
        return [order.index(part) for part in "xyzw"], order

    def _euler_sequence(self, sequence: str | None) -> str:
        needs = ["euler (such as ZYX, for yaw, then pitch, then roll about the body's axes)"] * (not sequence)
        needs += ["angle_unit (rad or deg)"] * (not self._unit_stated)
        if needs or not sequence:
            raise DataError(f"{self.table.path}: {self._labels} are Euler angles. Set {' and '.join(needs)}.")
        return sequence

    def is_blank(self, values: Floats) -> Mask:
        """(rows,) Trackers write zeros while they have lost the body."""
        return (np.count_nonzero(values, axis=1) == 0) & (self._role in ("quaternion", "matrix"))

    def is_off_group(self, values: Floats) -> Mask:
        """(rows,) true where the numbers are further from a rotation than rounding explains."""
        with np.errstate(all="ignore"):
            if self._role == "quaternion":
                return ~(np.abs(np.linalg.norm(values, axis=1) - 1) <= _TOLERANCE)
            if self._role == "matrix":
                matrices = values.reshape(-1, 3, 3)
                return ~(np.abs(matrices.mT @ matrices - np.eye(3)).max(axis=(1, 2)) <= _TOLERANCE)
        return np.zeros(len(values), dtype=bool)

    def rotations(self, values: Floats, rows: Indices) -> Tensor:
        """(n, 3, 3) from the (n, columns) finite values, angles in radians, of the given rows of the table."""
        self._check(values, rows)
        return torch.cat([self._convert(chunk) for chunk in torch.from_numpy(values).split(_CHUNK)])

    def _convert(self, numbers: Tensor) -> Tensor:
        group = SO3()
        if self._role == "quaternion":
            numbers = numbers[:, self._order]
            return from_quaternion(numbers / numbers.norm(dim=1, keepdim=True), order="xyzw")
        if self._role == "matrix":
            matrices = numbers.reshape(-1, 3, 3)
            for _ in range(4):  # converges quadratically to the nearest rotation, at a tenth of an SVD's cost
                matrices = group.renormalize(matrices)
            return matrices
        if self._role == "rotation_vector":
            return group.exp(numbers)
        axes = torch.eye(3, dtype=torch.float64, device="cpu")[["xyz".index(axis) for axis in self._sequence.lower()]]
        a, b, c = (group.exp(numbers[:, [column]] * axis) for column, axis in zip(self._order, axes, strict=True))
        return a @ b @ c if self._sequence.isupper() else c @ b @ a

    def _check(self, values: Floats, rows: Indices) -> None:
        def refuse(wrong: Mask, problem: str) -> None:
            if wrong.any():
                shown = ", ".join(f"{value:.4g}" for value in values[wrong.argmax()])
                count = f" ({wrong.sum()} of {len(wrong)} rows)"
                raise self.table.error(rows[wrong.argmax()], f"{self._labels} = {shown}{count}: {problem}")

        what = "not a unit quaternion" if self._role == "quaternion" else "not a rotation matrix"
        refuse(self.is_off_group(values), f"{what}. Check that these are the right columns, or remove the row.")
        if self._role == "matrix":
            refuse(
                (np.cross(values[:, :3], values[:, 3:6]) * values[:, 6:]).sum(axis=1) < 0,
                "a reflection (determinant -1), not a rotation. Convert from left-handed axes by negating one.",
            )
        if self._role == "euler" and len(values):
            sizes = np.sort(np.abs(values).max(axis=0))
            # A heading that is counted on through many turns is sound, and then the other two angles are small.
            if sizes[2] > 2 * math.pi + 0.01 and (sizes[1] > math.pi or 50 < sizes[2] <= 360):
                self.doubts.append(
                    f"{self._labels} reach {sizes[2]:.3g} rad, over a full turn. If they are degrees, set angle_unit "
                    "to deg."
                )
        if self._role == "rotation_vector" and not self._unit_stated:
            refuse(
                np.linalg.norm(values, axis=1) > 2 * math.pi + 0.01, "over a full turn. Set angle_unit to deg or rad."
            )
