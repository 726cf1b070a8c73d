"""What a basis `(dim, n, n)` of a matrix Lie algebra says about its group."""

from typing import Any

import numpy as np
import torch

_TOLERANCE = 1e-6  # a basis may have been typed in float32


def checked_basis(basis: Any) -> np.ndarray:
    """A user's basis as an array, refused unless it is independent and closed under the commutator."""
    try:
        matrices = np.array([m.numpy(force=True) if isinstance(m, torch.Tensor) else m for m in basis])
        matrices = matrices.astype(np.result_type(matrices, np.float64))
        valid = matrices.ndim == 3 and matrices.shape[1] == matrices.shape[2] and np.isfinite(matrices).all()
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise ValueError("A basis must be finite square matrices of one size: shape (dim, n, n).")
    if np.linalg.matrix_rank(_real_rows(matrices)) < len(matrices):
        raise ValueError("The basis matrices are linearly dependent over the reals. Drop the redundant ones.")
    dual = dual_basis(matrices)
    for i, e in enumerate(matrices):
        outside = _outside(e @ matrices - matrices @ e, matrices, dual) > _TOLERANCE * np.abs(matrices).max() ** 2
        if outside.any():
            raise ValueError(
                f"The basis does not span a Lie algebra: the commutator of matrices {i} and {outside.argmax()} is "
                "outside its span. Add that commutator to the basis."
            )
    return matrices


def dual_basis(basis: np.ndarray) -> np.ndarray:
    """The matrices Dᵢ in the span of the basis with Re tr(Dᵢᴴ Eⱼ) = δᵢⱼ."""
    rows = _real_rows(basis)
    return np.linalg.solve(rows @ rows.T, basis.reshape(len(basis), -1)).reshape(basis.shape)


def is_skew_hermitian(basis: np.ndarray) -> bool:
    """Whether the group is made of orthogonal or unitary matrices."""
    return bool(np.abs(basis + basis.conj().swapaxes(1, 2)).max() <= _TOLERANCE * np.abs(basis).max())


def is_traceless(basis: np.ndarray) -> bool:
    """Whether the group's determinants are one."""
    return bool(np.abs(np.trace(basis, axis1=1, axis2=2)).max() <= _TOLERANCE * np.abs(basis).max())


def cayley_stays_in_group(basis: np.ndarray) -> bool:
    """cay(x) = exp(2 artanh(x/2)) is in the group when the algebra holds the cube of each of its elements."""
    x = np.tensordot(np.random.default_rng(0).normal(size=(4, len(basis))), basis, 1)
    return bool((_outside(x @ x @ x, basis, dual_basis(basis)) <= _TOLERANCE * np.abs(x).max() ** 3).all())


def _real_rows(matrices: np.ndarray) -> np.ndarray:
    flat = matrices.reshape(len(matrices), -1)
    return np.concatenate([flat.real, flat.imag], 1) if np.iscomplexobj(flat) else flat


def _outside(x: np.ndarray, basis: np.ndarray, dual: np.ndarray) -> np.ndarray:
    inside = np.tensordot(_real_rows(x) @ _real_rows(dual).T, basis, 1)
    return np.abs(x - inside).max((1, 2))
