"""SO(n) and SU(n): the matrices with gᴴg = I and determinant one."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from liegrad.groups.base import Device, positive_size
from liegrad.groups.exporting import exporting
from liegrad.groups.family import Family
from liegrad.groups.matrix_functions import determinant, eye_like, largest_entry


class _Special(Family):
    def random(
        self,
        *batch: int,
        dtype: torch.dtype | None = None,
        device: Device = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        normal = torch.randn(*batch, *self.shape, dtype=self._element_dtype(dtype), device=device, generator=generator)
        q, r = torch.linalg.qr(normal)
        q = q * r.diagonal(dim1=-2, dim2=-1).sgn().unsqueeze(-2)
        last = q[..., -1:] * torch.linalg.det(q).sgn().conj()[..., None, None]
        return self.renormalize(torch.cat([q[..., :-1], last], -1))

    def _log_value(self, g: Tensor) -> Tensor:
        return self._principal_coordinates(g)

    def defect(self, g: Tensor) -> Tensor:
        self._check_element(g)
        return torch.maximum(largest_entry(g.mH @ g - eye_like(g)), (determinant(g) - 1).abs())

    def _polar(self, g: Tensor) -> Tensor:
        """The nearest unitary matrix, or for a real g the nearest rotation.

        The SVD's own derivative divides by gaps between singular values, which vanish on the group. So it gives the
        value alone, and each Newton step on skew(qᴴg) = 0 makes one more order of derivative exact.
        """
        self._check_element(g)
        u, sigma, vh = torch.linalg.svd(g.detach())
        if not self.is_complex:
            sign = torch.cat([torch.ones_like(sigma[..., 1:]), torch.linalg.det(u @ vh).sign().unsqueeze(-1)], -1)
            u, sigma = u * sign.unsqueeze(-2), sigma * sign
        gaps = sigma.unsqueeze(-1) + sigma.unsqueeze(-2)
        weights = torch.where(gaps > torch.finfo(g.dtype).eps * sigma[..., :1, None], 1 / gaps, 0)
        q, target = u, g @ vh.mH
        for _ in range(3):
            residual = q.mH @ target
            x = (residual - residual.mH) * weights
            q = q + q @ (x + x @ x / 2 + x @ x @ x / 6)
        return q @ vh

    def project(self, g: Tensor) -> Tensor:
        """The nearest rotation. For SU(n), the nearest unitary matrix with its determinant's phase divided out."""
        return self.renormalize(self._polar(g))

    def _settle(self, g: Tensor, defect: float) -> Tensor:
        error = self.shape[0] * defect
        if error > 0.3 and not exporting():
            return self.project(g)
        if error > 0.3:  # a typical error, where the worst would need an SVD
            error, g = 0.3, self.renormalize(self.renormalize(g))
        error, g = 1.5 * error**2, self.renormalize(g)
        while True:  # twice at least, for exact second derivatives
            error, g = 1.5 * error**2, self.renormalize(g)
            if error < torch.finfo(g.dtype).eps:
                return g


def rotation_basis(n: int) -> np.ndarray:
    """The generators of the planes (i, j), i < j, each turning eᵢ towards eⱼ. For n = 3, the cross-product basis."""
    planes = [(1, 2), (2, 0), (0, 1)] if n == 3 else list(itertools.combinations(range(n), 2))
    basis = np.zeros((len(planes), n, n))
    for k, (i, j) in enumerate(planes):
        basis[k, j, i], basis[k, i, j] = 1, -1
    return basis


class SO(_Special):
    """Rotations in n dimensions, as matrices `(*batch, n, n)`. `SO(3)` is `SO3()`.

    For any other n, the coordinates `(*batch, n (n − 1) / 2)` are one angle for each plane (i, j) with i < j, which
    turns the i-th axis towards the j-th.

    Examples:
        >>> from liegrad import SO
        >>> SO(4).random(8).shape, SO(4).dim
        (torch.Size([8, 4, 4]), 6)
    """

    def __init__(self, n: int) -> None:
        n = positive_size(n, "SO(n)", least=2)
        self._set_built_in(f"SO({n})", n, rotation_basis)


class SU(_Special):
    """Complex unitary matrices `(*batch, n, n)` with determinant one.

    The coordinates `(*batch, n² − 1)` are real. Their basis is −iλₐ/2, where λₐ are the generalised Gell-Mann matrices
    in their usual order (Pauli's for n = 2).

    Examples:
        >>> from liegrad import SU
        >>> g = SU(3).exp(torch.randn(5, 8))
        >>> g.shape, g.dtype
        (torch.Size([5, 3, 3]), torch.complex64)
    """

    def __init__(self, n: int) -> None:
        n = positive_size(n, "SU(n)", least=2)
        self._set_built_in(f"SU({n})", n, _gell_mann_basis, has_cayley=n == 2)


def _gell_mann_basis(n: int) -> np.ndarray:
    hermitian = []
    for j in range(1, n):
        for i, entry in itertools.product(range(j), (1, -1j)):
            upper = np.zeros((n, n), complex)
            upper[i, j] = entry
            hermitian.append(upper + upper.conj().T)
        hermitian.append(np.diag([1] * j + [-j] + [0] * (n - j - 1)) * math.sqrt(2 / (j * (j + 1))))
    return -0.5j * np.array(hermitian)
