"""Whether two evaluations that made different calls have still recorded the same function of the same tensors."""

from functools import cache
from typing import Any

from liegrad.capture.autograd_graph import same_values
from liegrad.capture.log import Number
from liegrad.capture.recording import Evaluation
from liegrad.capture.selection import Selector


def same_function(first: Evaluation, second: Evaluation) -> bool:
    """Whether the recordings are equal, and their tensors have the same values and the same gradients."""
    ours, theirs = Selector(first.signature), Selector(second.signature)

    @cache
    def same_tensor(i: int, j: int) -> bool:
        a, b = first.log.values[i], second.log.values[j]
        if a is b:
            return True
        if not (a.requires_grad or b.requires_grad):
            return same_values(a, b)
        if i not in ours.maker or j not in theirs.maker or ours.roots[i] in ours.written:
            return False
        k, n = ours.maker[i], theirs.maker[j]
        one, other = ours.lines[k], theirs.lines[n]
        return (
            (one.function, one.keywords, one.mode) == (other.function, other.keywords, other.mode)
            and one.draw is None
            and ours.gives[k].index(i) == theirs.gives[n].index(j)
            and same_values(a, b)
            and same_arguments(one.arguments, other.arguments)
        )

    def same_arguments(these: Any, those: Any) -> bool:
        return len(these) == len(those) and all(map(same_argument, these, those))

    def same_argument(x: Any, y: Any) -> bool:
        if isinstance(x, int) or isinstance(y, int):
            return isinstance(x, int) and isinstance(y, int) and same_tensor(x, y)
        if x[0] is y[0] is Number:
            return first.log.numbers[x[1]] == second.log.numbers[y[1]]
        return same_arguments(x[1], y[1]) if x[0] is y[0] and x[0] in (list, tuple, slice) else x == y

    return (first.recording.code, first.numbers, first.selection.cut) == (
        second.recording.code,
        second.numbers,
        second.selection.cut,
    ) and same_arguments(first.selection.taken, second.selection.taken)
