"""How each of PyTorch's operations is written with those of a graph. An operation in place shares its twin's rule.

`RULES` compute on traced values. `COMPOSITES` are PyTorch code, which is traced in turn; that suits whatever only moves
entries. `SUBSTITUTES` replace a function above autograd, and so its derivative too. A private operator is
given by its name, so that a PyTorch without it still imports them.
"""

from liegrad.lowering.rules import arrangement, elementwise, matrices, network, reductions, windows

RULES = elementwise.RULES | reductions.RULES | arrangement.RULES | matrices.RULES | network.RULES
COMPOSITES = arrangement.COMPOSITES | matrices.COMPOSITES
SUBSTITUTES = matrices.SUBSTITUTES | windows.SUBSTITUTES
