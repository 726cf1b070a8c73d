"""A plain interpreter for routines, in NumPy. It defines what a routine means, and tests hold the kernel against it.

results, gradients = run(lowering, routine, tensors, {"x": x})
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from liegrad.lowering.errors import RefusedValue
from liegrad.lowering.graph import SHARED, ZERO, Nodes
from liegrad.lowering.operations import JOINT, MEANINGS
from liegrad.lowering.routine import Lowering, Routine
from liegrad.lowering.totals import NOWHERE, Outer


def run(
    lowering: Lowering, routine: Routine, tensors: Sequence[np.ndarray], inputs: Mapping[str, np.ndarray]
) -> tuple[dict[str, np.ndarray], list[np.ndarray]]:
    """Run a routine on the batch that it was lowered for. A complex array counts as pairs of real numbers.

    Args:
        tensors: the values of the lowering's tensors.
        inputs: each input that the routine reads, as `(*batch, …)`, or without the batch if it is `Common`.

    Returns:
        The results as `(samples, numbers)`, and for each tensor its flat gradient.

    Raises:
        RefusedValue: if a check fails.
    """
    machine = _Interpreter(lowering, tensors)
    rows = {name: machine.numbers(inputs[name]).reshape(-1, routine.inputs[name]).T for name in routine.reads}
    with np.errstate(all="ignore"):
        results = machine.run(routine, rows)
    return {name: x.T for name, x in results.items()}, [machine.gradient(i) for i in range(len(tensors))]


class _Interpreter:
    """Each node's value is a row `(samples,)`, and a list of nodes has the rows `(nodes, samples)`."""

    def __init__(self, lowering: Lowering, tensors: Sequence[np.ndarray]) -> None:
        self.lowering, self.samples = lowering, lowering.samples
        self.real = np.float64 if lowering.dtype.itemsize == 8 else np.float32
        flat = [self.numbers(x) for x in tensors]
        self.shared = np.concatenate([np.zeros(0, self.real), *(flat[i] for i in lowering.starts)])
        self.contexts = {
            i: flat[i].reshape(-1, self.samples, inner).swapaxes(1, 2).reshape(-1, self.samples)
            for i, inner in lowering.contexts.items()
        }
        self.shared_gradient = np.zeros(lowering.size)
        self.context_gradients = {i: np.zeros(x.shape) for i, x in self.contexts.items()}

    def numbers(self, x: np.ndarray) -> np.ndarray:
        return (np.stack([x.real, x.imag], -1) if np.iscomplexobj(x) else x).astype(self.real).ravel()

    def gradient(self, i: int) -> np.ndarray:
        lowering = self.lowering
        if i in lowering.contexts:
            return self.context_gradients[i].reshape(-1, lowering.contexts[i], self.samples).swapaxes(1, 2).ravel()
        return self.shared_gradient[lowering.starts[i] :][: lowering.counts[i]]

    def run(self, routine: Routine, inputs: Mapping[Any, np.ndarray]) -> dict[str, np.ndarray]:
        graph, variables = routine.graph, {**self.contexts, **inputs}
        values: dict[int, np.ndarray] = {}
        joint: dict[tuple[str, int], np.ndarray] = {}

        def rows(nodes: Sequence[int] | Nodes) -> np.ndarray:
            return np.array([values[x] for x in nodes], self.real).reshape(len(nodes), self.samples)

        for number in sorted(routine.live, key=lambda x: x if x < SHARED else -1):
            kind, *rest = graph.nodes[number] if number < SHARED else ("const", self.shared[number - SHARED])
            if kind == "const":
                value = rest[0]
            elif kind == "input":
                value = variables[rest[0]][rest[1]]
            elif kind in JOINT:
                if (kind, rest[0]) not in joint:
                    joint[kind, rest[0]] = self._joint(routine, kind, rest[0], rows(graph.arguments(number)))
                value = joint[kind, rest[0]][rest[1]] if rest[1] >= 0 else 0
            elif kind == "shift":
                axes = tuple(range(-len(rest[1]), 0))
                value = np.roll(values[rest[0]].reshape(graph.grid), [-step for step in rest[1]], axes).ravel()
            elif kind in ("sum", "dot"):
                value = (rows(rest) if kind == "sum" else rows(rest[::2]) * rows(rest[1::2])).sum(0)
            else:
                value = MEANINGS[kind](*rows(rest))
            values[number] = np.broadcast_to(np.asarray(value, self.real), self.samples)

        for node, reason in routine.checks:
            if values[node].any():
                raise RefusedValue(reason)
        for term in routine.shared:
            sums = rows(term.a) @ rows(term.b).T if isinstance(term, Outer) else rows(term.nodes).sum(1)
            np.add.at(self.shared_gradient, term.places[term.places != NOWHERE], sums[term.places != NOWHERE])
        for i, nodes in routine.own:
            self.context_gradients[i] += rows(nodes)
        return {name: rows(nodes) for name, nodes in routine.results.items()}

    def _joint(self, routine: Routine, kind: str, which: int, rows: np.ndarray) -> np.ndarray:
        if kind == "dense":
            _, weights, biases = routine.graph.layers[which]
            added = np.where(biases == ZERO, 0, self.shared[np.maximum(biases - SHARED, 0)])
            return self.shared[weights - SHARED] @ rows + added[:, None]
        if kind == "square":
            times, side = rows[0], round((len(rows) - 1) ** 0.5)
            matrices = rows[1:].T.reshape(-1, side, side)
            while (times > 0).any():
                matrices, times = np.where((times > 0)[:, None, None], matrices @ matrices, matrices), times - 1
            return matrices.reshape(self.samples, -1).T
        called, arguments = routine.graph.calls[which]
        parts = np.split(rows, np.cumsum([len(nodes) for nodes in arguments.values()]))
        results = self.run(called, dict(zip(arguments, parts, strict=False)))
        return np.concatenate([rows[:0], *results.values()])
