"""Any matrix group, from a basis of its algebra."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from liegrad.groups import algebra
from liegrad.groups.base import Device, Group, matvec
from liegrad.groups.constants import Constant
from liegrad.groups.exporting import exporting
from liegrad.groups.matrix_functions import (
    determinant,
    expm,
    expm_and_mean,
    eye_like,
    invert,
    largest_entry,
    principal_log,
    unitary_log,
)
from liegrad.groups.transforms import (
    as_one_call,
    batchwise,
    differentiated,
    nested_forward_mode,
    refuse_learned,
    values,
)

ADMITTED_DEFECT = 0.03
"""Wide enough for entries that were rounded to two decimals."""


class MatrixGroup(Group):
    """A matrix group of your own, from a basis of its Lie algebra.

    Its elements `(*batch, n, n)` are the products of exponentials of that algebra. The methods of `Group` work for any
    basis, and a subclass can replace them with closed forms.

    Args:
        basis: real or complex matrices `(dim, n, n)`, which must be independent and closed under the commutator.
            Coordinates `(*batch, dim)` are along them. The basis is a constant, and gets no gradient.
        name: what the group is called in messages.

    Examples:
        >>> from liegrad import MatrixGroup
        >>> affine = MatrixGroup([[[1, 0], [0, 0]], [[0, 1], [0, 0]]], name="Aff(1)")  # x ↦ a x + b
        >>> affine.exp(torch.tensor([0.0, 2.0]))
        tensor([[1., 2.],
                [0., 1.]])
    """

    closed_form: bool = False
    """Whether `Ad` and the tangent matrices are cheap. If not, the solver applies them without forming them."""

    def __init__(self, basis: Any, name: str = "MatrixGroup") -> None:
        refuse_learned(basis, "The basis of a MatrixGroup", "learn a change of coordinates in the field")
        matrices = algebra.checked_basis(basis)
        self._set_basis(matrices, name, algebra.cayley_stays_in_group(matrices))
        self._fingerprint: Hashable = (matrices.shape, matrices.tobytes())

    def _set_basis(self, basis: np.ndarray, name: str, has_cayley: bool) -> None:
        self.dim, self.shape = len(basis), basis.shape[1:]
        self.is_complex, self.has_cayley = bool(np.iscomplexobj(basis)), has_cayley
        self._name, self._fingerprint = name, None
        self._unitary, self._traceless = algebra.is_skew_hermitian(basis), algebra.is_traceless(basis)
        flat, dual = basis.reshape(self.dim, -1), algebra.dual_basis(basis).reshape(self.dim, -1)
        self._basis, self._basis_adjoint = Constant(flat), Constant(flat.conj().T)
        self._dual, self._dual_adjoint = Constant(dual), Constant(dual.conj().T)

    def __repr__(self) -> str:
        return self._name

    def _key(self) -> Hashable:
        return self._name, self._fingerprint

    def _element_dtype(self, dtype: torch.dtype | None) -> torch.dtype:
        dtype = dtype or torch.get_default_dtype()
        return torch.promote_types(dtype, torch.complex64) if self.is_complex else dtype

    def _combine(self, coordinates: Tensor, table: Constant) -> Tensor:
        self._check_coordinates(coordinates)
        if self.is_complex:
            coordinates = coordinates.to(self._element_dtype(coordinates.dtype))
        return (coordinates @ table.like(coordinates)).reshape(*coordinates.shape[:-1], *self.shape)

    def _pair(self, x: Tensor, table: Constant) -> Tensor:
        self._check_element(x)
        coordinates = x.reshape(*x.shape[:-2], self.shape[0] ** 2) @ table.like(x)
        return coordinates.real if self.is_complex else coordinates

    def hat(self, xi: Tensor) -> Tensor:
        return self._combine(xi, self._basis)

    def vee(self, x: Tensor) -> Tensor:
        return self._pair(x, self._dual_adjoint)

    def hat_adjoint(self, x: Tensor) -> Tensor:
        """The transpose of `hat`: the covector Re tr(Eᵢᴴ x)."""
        return self._pair(x, self._basis_adjoint)

    def vee_adjoint(self, mu: Tensor) -> Tensor:
        """The transpose of `vee`: the algebra element whose `hat_adjoint` is μ."""
        return self._combine(mu, self._dual)

    def identity(self, *batch: int, dtype: torch.dtype | None = None, device: Device = None) -> Tensor:
        return torch.eye(self.shape[0], dtype=self._element_dtype(dtype), device=device).repeat(*batch, 1, 1)

    def compose(self, a: Tensor, b: Tensor) -> Tensor:
        return a @ b

    def inverse(self, g: Tensor) -> Tensor:
        return g.mH.resolve_conj() if self._unitary else invert(g)

    def exp(self, xi: Tensor) -> Tensor:
        return expm(self.hat(xi))

    @as_one_call
    def log(self, g: Tensor) -> Tensor:
        self._check_element(g)
        if exporting():
            raise NotImplementedError(
                f"The logarithm on {self} branches on values, so log, distance and interpolate cannot be exported or "
                "traced. Compute with the entries of the matrices."
            )
        return _Log.apply(self, g)

    def _principal_coordinates(self, g: Tensor) -> Tensor:
        return self.vee(unitary_log(g, self._traceless) if self._unitary else principal_log(g))

    def _log_value(self, g: Tensor) -> Tensor:
        xi = self._principal_coordinates(g)
        missed = ~(largest_entry(self.exp(xi) - g) <= ADMITTED_DEFECT * largest_entry(g))
        if (missed & largest_entry(g).isfinite()).any():
            raise ValueError(
                f"The principal logarithm of this matrix is not in the algebra of {self}: it is off the group, or too "
                "far from the identity. Use closer elements, or override `log` with a closed form."
            )
        return xi

    def _log_tangent(self, xi: Tensor) -> Tensor:
        if self._unitary:  # where two half turns meet dexp is singular, but the gradient of a distance still exists
            return torch.linalg.pinv(self.dexp(-xi), rtol=100 * torch.finfo(xi.dtype).eps)
        return self.dexp_inverse(-xi)

    def cayley(self, xi: Tensor) -> Tensor:
        require_cayley(self)
        half = self.hat(xi) / 2
        return 2 * invert(eye_like(half) - half) - eye_like(half)

    def _sandwich(self, left: Tensor, right: Tensor) -> Tensor:
        """The matrix of η ↦ vee(left · hat(η) · right)."""
        basis = self._basis.like(left).view(self.dim, *self.shape)
        return self.vee(left.unsqueeze(-3) @ basis @ right.unsqueeze(-3)).mT

    def Ad(self, g: Tensor) -> Tensor:
        return self._sandwich(g, self.inverse(g))

    def ad(self, xi: Tensor) -> Tensor:
        x = self.hat(xi)
        return self._sandwich(x, eye_like(x)) - self._sandwich(eye_like(x), x)

    def bracket(self, a: Tensor, b: Tensor) -> Tensor:
        x, y = self.hat(a), self.hat(b)
        return self.vee(x @ y - y @ x)

    def coad(self, xi: Tensor, mu: Tensor) -> Tensor:
        x, m = self.hat(xi).mH, self.vee_adjoint(mu)
        return self.hat_adjoint(x @ m - m @ x)

    def dexp(self, xi: Tensor) -> Tensor:
        return expm_and_mean(self.ad(xi))[1]

    def dexp_inverse(self, xi: Tensor) -> Tensor:
        return invert(self.dexp(xi))

    def dcayley(self, xi: Tensor) -> Tensor:
        forth, back = self.cayley(xi), self.cayley(-xi)
        return self._sandwich(forth + eye_like(forth), back + eye_like(back)) / 4

    def dcayley_inverse(self, xi: Tensor) -> Tensor:
        require_cayley(self)
        half = self.hat(xi) / 2
        return self._sandwich(eye_like(half) - half, eye_like(half) + half)

    def tangent(self, g: Tensor, eta: Tensor) -> Tensor:
        return g @ self.hat(eta)

    def trivialize(self, g: Tensor, dg: Tensor) -> Tensor:
        return self.vee(self.inverse(g) @ dg)

    def covector(self, g: Tensor, grad: Tensor) -> Tensor:
        return self.hat_adjoint(g.mH @ grad)

    def ambient(self, g: Tensor, mu: Tensor) -> Tensor:
        return self.inverse(g).mH @ self.vee_adjoint(mu)

    def _offset(self, h: Tensor, g: Tensor) -> Tensor:
        return self.inverse(h) @ g - eye_like(g)

    def _locate(self, g: Tensor) -> Tensor:
        """A group element near g, by Newton's method from the logarithm at the identity or, failing that, elsewhere."""
        best = start = self.identity(dtype=g.dtype, device=g.device).expand_as(g)
        error = largest_entry(self._offset(best, g))
        generator = torch.Generator().manual_seed(0)
        for _ in range(24):
            h = start @ self.exp(self._principal_coordinates(self.inverse(start) @ g).nan_to_num(0, 0, 0))
            for _ in range(40):
                step = self.vee(self._offset(h, g))
                size = largest_entry(self.hat(step)).unsqueeze(-1)
                h = h @ self.exp(step / (2 * size).clamp_min(1))
                if not (size > 1e-4).any():
                    break
            found = largest_entry(self._offset(h, g))
            best, error = torch.where((found < error)[..., None, None], h, best), torch.fmin(found, error)
            if not (error > ADMITTED_DEFECT).any():
                break
            start = self.exp(torch.randn(step.shape, dtype=step.dtype, generator=generator, device="cpu").to(g.device))
        return best

    @as_one_call
    def project(self, g: Tensor) -> Tensor:
        """The element h near g for which h⁻¹g − I is orthogonal to the algebra."""
        self._check_element(g)
        h = batchwise(self._locate, g)
        # Newton's steps. At the root they leave the value, and make seven orders of derivative exact.
        for _ in range(3):
            offset = self._offset(h, g)
            slope = self._sandwich(eye_like(g), offset + eye_like(g))
            step = matvec(invert(slope), self.vee(offset))
            h = h @ self.exp(torch.where(step.abs().amax(-1, keepdim=True) < 1, step, 0))
        return h

    def defect(self, g: Tensor) -> Tensor:
        return largest_entry(self._offset(self.project(g), g))

    def renormalize(self, g: Tensor) -> Tensor:
        if not self._unitary:
            return g
        g = torch.sub(1.5 * g, g @ (g.mH @ g), alpha=0.5)  # Newton–Schulz
        if self.is_complex and self._traceless:
            phase = determinant(g).angle() / self.shape[0]
            g = g * torch.polar(torch.ones_like(phase), -phase)[..., None, None]
        return g

    def _settle(self, g: Tensor, defect: float) -> Tensor:
        """`project`, for elements that are known to be within `defect` of the group."""
        return self.project(g)

    def _admit_in_graph(self, g: Tensor, name: str) -> Tensor:
        """`admit` in an exported graph. The general projection is a search, so g is taken as it is."""
        return g

    @as_one_call
    def admit(self, g: Tensor, name: str = "g") -> Tensor:
        self._check_element(g, name)
        self._check_dtype(g, name)
        if exporting():
            return self._admit_in_graph(g, name)
        defect = float(values(self.defect(g.detach())).max()) if g.numel() else 0.0
        if math.isnan(defect) or (math.isinf(defect) and not values(g).isfinite().all()):
            raise ValueError(f"{name} has entries that are not finite. Remove or replace those samples.")
        if defect > ADMITTED_DEFECT:
            flipped = not self.is_complex and bool((values(torch.linalg.det(g.detach())) < 0).any())
            hint = " Its determinant is negative, so it is a reflection." if flipped else ""
            raise ValueError(
                f"{name} is far from the group {self}: its defect is {defect:.3g}, and up to {ADMITTED_DEFECT} is "
                f"taken for rounding.{hint} Check how it was built, or call group.project() on it if the nearest "
                "element is what you want."
            )
        if defect > 16 * torch.finfo(g.dtype).eps:
            return self._settle(g, defect)
        if not differentiated(g):
            return g
        settled = self._settle(g, defect)
        return g.detach() + (settled - settled.detach())  # the same bits, with the derivatives of the projection


def require_cayley(group: Group) -> None:
    """Refuse the Cayley map where it would leave the group."""
    if not group.has_cayley:
        raise ValueError(f"The Cayley map leaves {group}, which is not a quadratic group. Use retraction='exp'.")


class _Log(torch.autograd.Function):
    """log with the derivative δξ = dexp(−ξ)⁻¹ g⁻¹δg, which stays smooth where eigenvalues coincide."""

    @staticmethod
    def forward(group: MatrixGroup, g: Tensor) -> Tensor:
        return group._log_value(g).clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[MatrixGroup, Tensor], output: Tensor) -> None:
        ctx.group = inputs[0]
        ctx.save_for_backward(inputs[1], output)
        ctx.save_for_forward(inputs[1], output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor]:
        g, xi = ctx.saved_tensors
        return None, ctx.group.ambient(g, matvec(ctx.group._log_tangent(xi).mT, grad))

    @staticmethod
    def jvp(ctx: Any, _: None, dg: Tensor) -> Tensor:
        with nested_forward_mode(ctx.saved_tensors) as (g, xi):
            return matvec(ctx.group._log_tangent(xi), ctx.group.trivialize(g, dg))

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], group: MatrixGroup, g: Tensor) -> tuple[Tensor, int]:
        return _Log.apply(group, g.movedim(in_dims[1], 0)), 0
