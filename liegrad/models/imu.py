"""A calibrated gyroscope and accelerometer, and the motion that their samples imply."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.linalg import cross

from liegrad.groups import SO3, Product, Rn
from liegrad.groups.base import matvec
from liegrad.identify import Constant, RotationConstant
from liegrad.recipes import Described
from liegrad.solve import odeint

SENSORS = ("gyroscope", "accelerometer")
_ROTATIONS, _MOTION = SO3(), Product(SO3(), Rn(3), Rn(3))
_RESIDUAL_SIZE = 0.01  # of the spread of a sensor's readings, for an output of one


class Residual(nn.Module):
    """What a sensor's constants leave, as a function of all six readings: a linear map and a network, from zero."""

    mean: Tensor
    spread: Tensor
    size: Tensor

    def __init__(self, hidden: int) -> None:
        super().__init__()
        self.linear, self.inner, self.outer = nn.Linear(6, 3), nn.Linear(6, hidden), nn.Linear(hidden, 3, bias=False)
        for parameter in (*self.linear.parameters(), self.outer.weight):
            nn.init.zeros_(parameter)
        for name, value in (("mean", torch.zeros(6)), ("spread", torch.ones(6)), ("size", torch.ones(()))):
            self.register_buffer(name, value)

    def normalize(self, readings: Tensor, corrected: Tensor) -> None:
        """Take the units from readings (M, 6), and from the sensor's corrected values (M, 3)."""
        self.mean, self.spread = readings.mean(0), readings.std(0).clamp_min(1e-12)
        self.size = _RESIDUAL_SIZE * corrected.std(0).mean()

    def forward(self, readings: Tensor) -> Tensor:
        x = (readings - self.mean) / self.spread
        return self.size * (self.linear(x) + self.outer(self.inner(x).tanh()))


class Sensor(nn.Module):
    """Three axes whose reading r stands for mounting · (I + S) · (r − bias) / scale, in the frame of the poses.

    S is symmetric with a zero diagonal, and `misalignment` is its entries yz, zx and xy. A sample that is stamped t was
    taken at t − `time_offset` on the clock of the poses.

    Args:
        columns: which of the IMU's six readings are its own.
        unit: of the readings. The others are first guesses.
    """

    def __init__(
        self, columns: slice, unit: str, mounting: Tensor | None = None, scale: float = 1.0, offset: float = 0.0
    ) -> None:
        super().__init__()
        self.columns = columns
        self.scale, self.misalignment = Constant([scale] * 3, lower=0), Constant([0.0] * 3, unit="rad")
        self.bias = Constant([0.0] * 3, unit=unit, scale=scale)
        self.mounting, self.time_offset = RotationConstant(mounting), Constant(offset, unit="s", scale=0.01)
        self.residual: Residual | None = None

    def matrix(self) -> Tensor:
        """(3, 3) from a reading less the bias to the true vector."""
        shear = self.misalignment()
        shear = torch.cat([shear, shear.new_ones(1)])[[3, 2, 1, 2, 3, 0, 1, 0, 3]].view(3, 3)
        return self.mounting() @ shear / self.scale()

    def forward(self, readings: Tensor, matrix: Tensor | None = None) -> Tensor:
        """The true vectors (*batch, 3) for the IMU's readings (*batch, 6). ``matrix`` is `matrix()`, if at hand."""
        true = (readings[..., self.columns] - self.bias()) @ (self.matrix() if matrix is None else matrix).T
        return true if self.residual is None else true + self.residual(readings)


class ImuModel(Described):
    """Integrates an IMU's samples open loop, to the attitude and position of the body whose poses were recorded.

    The readings between samples are a cubic Hermite spline, and every sample ends a step.

    Args:
        solver: keyword arguments of `odeint`.
        hidden: the width of a learned residual.
        residuals: the sensors that have one.
        gravity: its size in m/s². Most motions cannot tell that from the accelerometer's scale, so it is not fitted.

    Attributes:
        gyroscope, accelerometer: called with readings (*batch, 6), they give rad/s and m/s² in the body frame.
        lever_arm: where the accelerometer is in that frame.
        tilt: the angles by which the vertical leans from the first guess, towards the first two axes of `upright`.
    """

    upright: Tensor

    def __init__(
        self,
        solver: Mapping[str, Any] | None = None,
        hidden: int = 16,
        residuals: Sequence[str] = (),
        gravity: float = 9.81,
    ) -> None:
        super().__init__()
        if set(residuals) - set(SENSORS) or not (isinstance(hidden, int) and hidden >= 1):
            raise ValueError(f"residuals are among {SENSORS} and hidden is 1 or more, got {residuals} and {hidden!r}.")
        if not (isinstance(gravity, int | float) and gravity > 0):
            raise ValueError(f"gravity must be a positive number of m/s², got {gravity!r}.")
        self.solver, self.hidden, self.gravity = dict(solver or {}), hidden, gravity
        self.begin()
        for name in residuals:
            getattr(self, name).residual = Residual(hidden)

    def begin(
        self,
        mounting: Tensor | None = None,
        scales: Sequence[float] = (1.0, 1.0),
        offset: float = 0.0,
        upright: Tensor | None = None,
    ) -> None:
        """Make all constants anew, from these first guesses. A scale far from 1 means that the unit is not SI.

        ``upright`` is a rotation whose last column points up in the world of the poses.
        """
        units = [unit if 0.5 < scale < 2 else "as read" for unit, scale in zip(("rad/s", "m/s²"), scales, strict=True)]
        self.gyroscope = Sensor(slice(0, 3), units[0], mounting, scales[0], offset)
        self.accelerometer = Sensor(slice(3, 6), units[1], mounting, scales[1], offset)
        self.lever_arm, self.tilt = Constant([0.0] * 3, unit="m"), Constant([0.0] * 2, unit="rad")
        self.register_buffer("upright", torch.eye(3) if upright is None else upright)

    def free_fall(self) -> Tensor:
        """The acceleration of gravity (3,) in the world of the poses."""
        up = self.upright[:, 2] + self.upright[:, :2] @ self.tilt()
        return -self.gravity * up / up.norm()

    def forward(
        self,
        t: Tensor,
        samples: Tensor,
        times: Tensor,
        rotation: Tensor,
        position: Tensor | None = None,
        velocity: Tensor | None = None,
    ) -> tuple[Tensor, Tensor | None]:
        """The attitudes (T, B, 3, 3) and positions (T, B, 3) at ``times``, from the state at the first of them.

        Args:
            t, samples: the stamps (M,) in seconds, and the readings (M, 6): the gyroscope, then the accelerometer.
            times: (T, B) on the clock of the poses, none earlier than the one before it.
            rotation, position, velocity: (B, ...). Without the last two, there are attitudes alone.
        """
        steps, rows = _merged(times, t - self.gyroscope.time_offset().detach())
        sensors, moves = (self.gyroscope, self.accelerometer), position is not None and velocity is not None
        both = moves or self.gyroscope.residual is not None  # whether the accelerometer's readings count
        splines = [_spline(t, samples[:, x.columns], steps + x.time_offset()) for x in sensors[: 1 + both]]
        splines += [] if both else [(torch.zeros_like(splines[0][0]),) * 2]
        # The mean and the slope of the readings over a step fix its result to fourth order.
        changes = torch.cat([spline[k] for k in (1, 0) for spline in splines], -1).diff(dim=0)
        lengths = steps.diff(dim=0).unsqueeze(-1)
        controls = torch.cat([changes / lengths.clamp_min(1e-9), steps[:-1].unsqueeze(-1) + lengths / 2], -1)
        options = {"controls": controls, "args": (*(x.matrix() for x in sensors), self.free_fall()), **self.solver}
        own = rows, torch.arange(times.shape[1], device=rows.device)
        if not moves:
            return odeint(self._turning, rotation, steps, _ROTATIONS, **options)[own], None  # type: ignore[index]
        states = odeint(self._moving, (rotation, velocity, position), steps, _MOTION, **options)  # type: ignore[arg-type]
        # The solve moves the body's origin as the accelerometer moves. The difference between the two is known.
        attitudes, arm = states[0][own], self.lever_arm().expand_as(states[2][0])
        spin = self.gyroscope(torch.cat([values[0] for values, _ in splines], -1))
        start = matvec(states[0][0], arm + (times - times[0]).unsqueeze(-1) * cross(spin, arm))
        return attitudes, states[2][own] + start - matvec(attitudes, arm)

    def _turning(self, t: Tensor, rotation: Tensor, u: Tensor, *shared: Tensor) -> Tensor:
        return self.gyroscope(_readings(t, u), shared[0])

    def _moving(self, t: Tensor, g: Sequence[Tensor], u: Tensor, *shared: Tensor) -> Tensor:
        readings = _readings(t, u)
        acceleration = matvec(g[0], self.accelerometer(readings, shared[1])) + shared[2]
        return torch.cat([self.gyroscope(readings, shared[0]), acceleration, g[1]], -1)


def _readings(t: Tensor, u: Tensor) -> Tensor:
    """At the time t, from a step's control: the mean readings, their slopes, and the time of its middle."""
    return u[..., :6] + u[..., 6:12] * (t.unsqueeze(-1) - u[..., 12:])


def _merged(times: Tensor, stamps: Tensor) -> tuple[Tensor, Tensor]:
    """Each column of ``times`` (T, B) with the stamps (M,) that lie within it, in order, and the rows of the former."""
    low, high = (torch.searchsorted(stamps, x.contiguous()) for x in (times[0], times[-1]))
    index = low + torch.arange(max(int((high - low).max()), 1), device=low.device).unsqueeze(-1)
    merged, order = torch.cat([times, stamps[index.clamp_max(len(stamps) - 1)].clamp(times[0], times[-1])]).sort(dim=0)
    return merged, order.argsort(0)[: len(times)]


def _spline(t: Tensor, values: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
    """The spline through ``values`` (M, 3) at these times, and its integral up to them. Beyond its ends it is level."""
    (slopes,), inside, h = torch.gradient(values, spacing=[t], dim=0), at.clamp(t[0], t[-1]), t.diff().unsqueeze(-1)
    chord = values.diff(dim=0) / h
    square, cube = (3 * chord - 2 * slopes[:-1] - slopes[1:]) / h, (slopes[:-1] + slopes[1:] - 2 * chord) / h**2
    areas = h * (values[:-1] + values[1:]) / 2 - h**2 * slopes.diff(dim=0) / 12
    k = (torch.searchsorted(t, inside.detach().contiguous(), right=True) - 1).clamp_max(len(t) - 2)
    table = torch.stack([areas.cumsum(0) - areas, values[:-1], slopes[:-1], square, cube])
    s, (before, c0, c1, c2, c3) = (inside - t[k]).unsqueeze(-1), table[:, k]
    value = c0 + s * (c1 + s * (c2 + s * c3))
    return value, before + s * (c0 + s * (c1 / 2 + s * (c2 / 3 + s * c3 / 4))) + value * (at - inside).unsqueeze(-1)
