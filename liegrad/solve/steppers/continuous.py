"""The interpolant of a Runge–Kutta method: weights bᵢ(θ) that are found from the order conditions."""

from collections.abc import Sequence

import numpy as np

from liegrad.solve.tableau import trees

_NEGLIGIBLE = 1e-11


def continuous_weights(
    a: np.ndarray,
    b: Sequence[float],
    order: int,
    slopes: tuple[np.ndarray, np.ndarray] | None = None,
    conditions: Sequence[tuple[np.ndarray, int]] = (),
) -> list[list[float]]:
    """For each power of θ from the first, the weights of the stages. At θ = 1 they sum to b.

    They have the highest order that the stages allow, up to `order`, and among those the least error of the next.

    Args:
        slopes: the derivatives that the weights must have at 0 and at 1.
        conditions: further vectors v and powers p, for b(θ)·v = θᵖ. With p = 0 that is to be zero.
    """
    for wanted in range(order, 0, -1):
        degree, known = max(3, wanted), [*trees(a, wanted + 1)]
        powers, unit = np.arange(1, degree + 1), np.eye(len(b))
        exact = [(phi * gamma, nodes) for nodes, gamma, phi in known if nodes <= wanted]
        rows = [(np.outer(powers == p, v), float(p == q)) for v, q in (*exact, *conditions) for p in powers]
        rows += [(np.outer(np.ones(degree), e), value) for e, value in zip(unit, b, strict=True)]
        for factors, slope in zip((powers == 1, powers), slopes or (), strict=False):
            rows += [(np.outer(factors, e), value) for e, value in zip(unit, slope, strict=True)]
        matrix, values = np.array([row.ravel() for row, _ in rows]), np.array([value for _, value in rows])
        weights = np.linalg.lstsq(matrix, values, rcond=_NEGLIGIBLE)[0]
        # A tableau that is given to few digits meets even its own conditions only roughly.
        rough = max(abs(np.dot(b, v) - 1) for v, _ in exact)
        if np.abs(matrix @ weights - values).max() <= max(_NEGLIGIBLE, 100 * rough):
            break
    _, sizes, directions = np.linalg.svd(matrix)
    free = directions[(sizes > _NEGLIGIBLE * sizes[0]).sum() :]
    if len(free):
        points = [(theta, gamma, phi) for theta in np.arange(1, 8) / 8 for n, gamma, phi in known if n > wanted]
        errors = np.array([np.outer(theta**powers, phi).ravel() for theta, _, phi in points])
        targets = np.array([theta ** (wanted + 1) / gamma for theta, gamma, _ in points])
        weights = weights + np.linalg.lstsq(errors @ free.T, targets - errors @ weights, rcond=1e-6)[0] @ free
    table = weights.reshape(degree, len(b))
    table[-1] += np.array(b) - table.sum(0)
    return np.where(np.abs(table) < _NEGLIGIBLE, 0, table).tolist()
