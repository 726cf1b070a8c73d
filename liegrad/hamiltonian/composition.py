"""The methods, as the shares of a step that the half steps A, B, A, B, … take."""

from itertools import accumulate

# The six-stage method of Blanes and Moan (J. Comput. Appl. Math. 142, 2002). Its error is far below that of the triple
# jump at equal cost, its half steps are short, and none of them leaves the step's own time interval.
_BLANES_MOAN = (0.0792036964311957, 0.1303114101821663, 0.22286149586760773, -0.36671326904742574, 0.32464818868970624)
_FIRST_HALF = (*_BLANES_MOAN, 0.5 - sum(_BLANES_MOAN))

_SHARES = {1: (1.0,), 2: (0.5, 0.5), 4: _FIRST_HALF + _FIRST_HALF[::-1]}


def shares(order: int) -> tuple[float, ...]:
    """They sum to one. Those at even places are A steps, and the others B steps."""
    if isinstance(order, bool) or order not in (1, 2, 4):
        raise ValueError(f"order must be 1, 2 or 4, got {order!r}.")
    return _SHARES[order]


def nodes(order: int) -> tuple[float, ...]:
    """Where in the step, from 0 to 1, each half step evaluates: A at its start, and B at its end."""
    bounds = [0.0, *accumulate(shares(order)[:-1]), 1.0]
    return tuple(bounds[i + i % 2] for i in range(len(bounds) - 1))
