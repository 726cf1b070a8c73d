"""Physical constants as modules. Each is a function of one dimensionless parameter, `raw`, which starts at zero."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from liegrad.groups import SO3

_LARGEST_LOG_STEP = 2.0  # a longer step in a logarithm can land where the value no longer responds
_FLATTEST = 1e-3  # the least share of an inertia's second moment that lies along any axis, at the start


def _numbers(value: Any, what: str, like: Tensor | None = None) -> Tensor:
    """A tensor of its own. Python numbers get the dtype of `like`, or else PyTorch's default."""
    try:
        x = torch.as_tensor(value) if like is None else torch.as_tensor(value, dtype=like.dtype, device=like.device)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{what} must be a number, a list of numbers or a tensor, got {value!r}.") from None
    if x.is_complex() or not x.numel() or x.isnan().any():
        raise ValueError(f"{what} must hold real numbers, got {value!r}.")
    x = x.detach().clone() if x.is_floating_point() else x.to(torch.get_default_dtype())
    if like is None and not x.isfinite().all():
        raise ValueError(f"{what} must be finite in {x.dtype}, got {value!r}.")
    try:
        return x if like is None else x.expand_as(like).contiguous()
    except RuntimeError:
        raise ValueError(f"{what} must be one number, or one for each entry of the value, got {value!r}.") from None


class Constant(nn.Module):
    """A physical constant: a number, or a tensor of any shape. Calling the module gives its value.

    Its name is that of the attribute which holds it. It is optimised relative to its first guess, so one learning rate
    suits a mass of 1e3 and a coefficient of 1e-8. It never leaves its bounds, and liegrad's training never decays it.
    To hold it fixed, call `requires_grad_(False)`.

    Args:
        value: the first guess, strictly between the bounds.
        unit: shown beside the value.
        lower, upper: bounds, as one number or one for each entry. An optimiser's steps are then relative to the
            distance from the nearer bound, and not to the first guess.
        scale: the size of change to expect in an entry without bounds. By default it is the size of the first guess,
            or 1 where that is zero. It matters to optimisers such as Adam, and not to `least_squares`.

    Example:
        >>> from liegrad.identify import Constant
        >>> mass = Constant(0.045, unit="kg", lower=0)
        >>> weight = 9.81 * mass()
    """

    anchor: Tensor
    span: Tensor
    offset: Tensor
    lower: Tensor
    upper: Tensor

    def __init__(self, value: Any, unit: str = "", lower: Any = None, upper: Any = None, scale: Any = None) -> None:
        value = _numbers(value, "The value of a Constant")
        low = _numbers(-math.inf if lower is None else lower, "lower", value)
        high = _numbers(math.inf if upper is None else upper, "upper", value)
        if not ((low < value) & (value < high)).all():
            raise ValueError(
                f"A Constant must start strictly between its bounds, but {value.tolist()} does not lie between "
                f"lower={lower} and upper={upper}. Start from a rough guess of its size, not from the bound."
            )
        size = torch.where(value == 0, 1, value.abs()) if scale is None else _numbers(scale, "scale", value)
        if not ((size > 0) & size.isfinite()).all():
            raise ValueError(f"The scale of a Constant must be positive and finite, got {scale!r}.")
        bounds = low.isfinite().long() + high.isfinite().long()
        from_low = value - low <= high - value
        near, far = torch.where(from_low, low, high), torch.where(from_low, high, low)
        # A value is a sum that starts at the anchor. A bound that is much larger than the guess would round it away.
        anchor = torch.where((value - near).abs() > 2 * value.abs(), value, near)
        span = torch.where(bounds == 2, far - near, torch.where(bounds == 1, value - near, size))
        offset = torch.where(bounds == 2, ((value - near) / (far - value)).log(), 0)
        self._set_up(unit, torch.zeros_like(value), anchor=anchor, span=span, offset=offset, lower=low, upper=high)
        self._note_distant_bounds()
        self.register_load_state_dict_post_hook(Constant._note_distant_bounds)

    def _distant(self) -> Tensor:
        """Which entries have a bound, and are anchored at their first guess all the same."""
        return (self.lower.isfinite() | self.upper.isfinite()) & (self.lower < self.anchor) & (self.anchor < self.upper)

    def _note_distant_bounds(self, *_: Any) -> None:
        """Most constants have none, and are spared those operations at every call."""
        self._has_distant_bounds = self.anchor.is_meta or bool(self._distant().any())

    def _set_up(self, unit: str, raw: Tensor, **buffers: Tensor) -> None:
        super().__init__()
        if not isinstance(unit, str):
            raise TypeError(f"The unit must be a string such as 'kg', got {unit!r}. Pass bounds by name: lower=0.")
        self.unit, self.raw = unit, nn.Parameter(raw)
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer)

    def forward(self) -> Tensor:
        """The value, in the shape of the first guess."""
        return self._value(self.raw)

    def undecayed(self) -> list[nn.Parameter]:
        """Weight decay would draw the constant towards its first guess."""
        return [self.raw]

    def extra_repr(self) -> str:
        return "" if self.raw.is_meta else f"{self().tolist()}, unit={self.unit!r}"

    def _value(self, raw: Tensor) -> Tensor:
        below, above = self.lower.isfinite(), self.upper.isfinite()
        one_sided, two_sided, odds = below ^ above, below & above, raw + self.offset
        exponent, share = torch.where(one_sided, raw, 0), odds.sigmoid()
        change = torch.where(one_sided, exponent.exp(), torch.where(two_sided, share, raw))
        if self._has_distant_bounds:  # the change since the start, without a subtraction
            gained = (raw / 2).tanh() * (share * (-self.offset).sigmoid() + (-odds).sigmoid() * self.offset.sigmoid())
            change = torch.where(self._distant(), torch.where(one_sided, exponent.expm1(), gained), change)
        value = self.anchor + self.span * change
        value = torch.where(value < self.lower, self.lower, value)  # only rounding can pass a bound
        return torch.where(value > self.upper, self.upper, value)

    def _reported(self, raw: Tensor) -> Tensor:
        """The numbers that are shown in a table."""
        return self._value(raw)

    def _tangent(self) -> Tensor:
        """The derivative `(entries, raw.numel())` of the quantities that get error bars."""
        return torch.autograd.functional.jacobian(self._value, self.raw.detach()).reshape(-1, self.raw.numel())

    def _largest_step(self) -> Tensor:
        """How far `raw` may move in one iteration of a Newton-like method."""
        return torch.where(self.lower.isfinite() | self.upper.isfinite(), _LARGEST_LOG_STEP, math.inf)


class RotationConstant(Constant):
    """An unknown rotation `(3, 3)`, such as the mounting of a sensor. It always is a rotation.

    Its errors are `(3,)` angles in radians about its own axes: the truth is `value @ SO3().exp(error)`. A table shows
    its rotation vector.

    Args:
        value: the first guess, a rotation matrix. None is the identity.

    Example:
        >>> from liegrad.identify import RotationConstant
        >>> mounting = RotationConstant()
        >>> in_body = mounting() @ torch.tensor([0.0, 0.0, 9.81])
    """

    def __init__(self, value: Any = None) -> None:
        value = torch.eye(3) if value is None else _numbers(value, "The value of a RotationConstant")
        if value.shape != (3, 3):
            raise ValueError(f"A RotationConstant takes one rotation matrix (3, 3), got shape {tuple(value.shape)}.")
        self._set_up("rad", value.new_zeros(3), anchor=SO3().admit(value, "The value of a RotationConstant"))

    def _value(self, raw: Tensor) -> Tensor:
        return SO3().renormalize(self.anchor) @ SO3().exp(raw)  # the anchor may have been rounded to a lower precision

    def _reported(self, raw: Tensor) -> Tensor:
        return SO3().log(self._value(raw))

    def _tangent(self) -> Tensor:
        return SO3().dexp(-self.raw.detach())

    def _largest_step(self) -> Tensor:
        return torch.ones_like(self.raw)


class InertiaConstant(Constant):
    """The unknown inertia of a rigid body. It always is one that some distribution of mass has.

    That is, it is symmetric and positive definite, and no principal moment exceeds the sum of the other two. The
    inertia is tr(Σ) I − Σ, and the Cholesky factor of the second moment of mass Σ is optimised.

    Args:
        value: the first guess. With three principal moments the value is `(3,)`, and with a matrix it is `(3, 3)`.
            A perfectly flat body, such as (1, 1, 2), is thickened by a thousandth of its second moment.
        unit: shown beside the value.

    Example:
        >>> from liegrad.identify import InertiaConstant
        >>> inertia = InertiaConstant([2e-5, 2e-5, 3e-5])
        >>> momentum = inertia() * torch.tensor([0.1, 0.0, 2.0])
    """

    def __init__(self, value: Any, unit: str = "kg m²") -> None:
        value = _numbers(value, "The value of an InertiaConstant")
        if value.shape not in ((3,), (3, 3)):
            raise ValueError(f"An inertia is three principal moments or a matrix (3, 3), got {tuple(value.shape)}.")
        matrix = (value.diag() if value.dim() == 1 else value).double()
        total = matrix.trace() / 2
        moments, axes = torch.linalg.eigh(total * torch.eye(3).to(matrix) - matrix)
        if not (total > 0 and moments[0] > -1e-5 * total and (matrix - matrix.mT).abs().max() < 1e-5 * total):
            raise ValueError(
                f"No body has the inertia {value.tolist()}. It must be symmetric, with positive principal moments of "
                "which none exceeds the sum of the other two."
            )
        factor = torch.linalg.cholesky(axes * moments.clamp_min(_FLATTEST * total) @ axes.mT).to(value.dtype)
        self._set_up(unit, value.new_zeros(3 if value.dim() == 1 else 6), anchor=factor)

    def _value(self, raw: Tensor) -> Tensor:
        change = raw[:3].exp().diag()
        if len(raw) == 6:
            change = change + SO3().hat(raw[3:]).tril()
        factor = self.anchor @ change
        second = factor @ factor.mT
        # Each moment is summed from the other two entries, since a subtraction would lose a small one to rounding.
        moments = second.diagonal().roll(1) + second.diagonal().roll(2)
        return moments if len(raw) == 3 else moments.diag() - second.tril(-1) - second.tril(-1).mT

    def _largest_step(self) -> Tensor:
        return self.raw.new_tensor([_LARGEST_LOG_STEP / 2] * 3 + [math.inf] * (len(self.raw) - 3))


def named_constants(module: nn.Module) -> dict[str, Constant]:
    """The constants in a module, by their dotted names. A module that is itself a constant is named "constant"."""
    return {name or "constant": x for name, x in module.named_modules() if isinstance(x, Constant)}


def holder_of_constants(model: nn.Module) -> nn.Module:
    """The model's field if that holds all its constants, so that they have the names which its author gave them."""
    field = getattr(model, "field", None)
    whole = isinstance(field, nn.Module) and len(named_constants(field)) == len(named_constants(model))
    return field if whole else model  # type: ignore[return-value]
