"""How each of PyTorch's operations is written with those of a graph. An operation in place shares its twin's rule.

`RULES` compute on traced values. `COMPOSITES` are PyTorch code, which is traced in turn; that suits whatever only moves
entries. `SUBSTITUTES` replace a function above autograd, and so its derivative too. A private operator is
given by its name, so that a PyTorch without it still imports them. Only the rules in `ON_COMPLEX` take complex
numbers.

A rule equals PyTorch at zeros, infinities, NaN and ties, and overflows no sooner. Where it cannot for some values, it
has the program refuse those with `Value.require`.
"""

from collections.abc import Callable
from typing import Any

from liegrad.lowering.rules import arrangement, elementwise, lookups, matrices, network, reductions, windows

RULES: dict[str, Callable[..., Any]] = (
    elementwise.RULES | reductions.RULES | arrangement.RULES | lookups.RULES | matrices.RULES | network.RULES
)
COMPOSITES = arrangement.COMPOSITES | matrices.COMPOSITES
SUBSTITUTES = matrices.SUBSTITUTES | windows.SUBSTITUTES | lookups.SUBSTITUTES
ON_COMPLEX = (
    elementwise.ON_COMPLEX | reductions.ON_COMPLEX | {*arrangement.RULES, *lookups.LINEAR} | matrices.ON_COMPLEX
)
