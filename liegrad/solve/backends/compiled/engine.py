"""The compiled back end: the eager engine, with each heavy routine as one compiled call."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from torch import Tensor

from liegrad.capture.recording import Evaluation
from liegrad.solve.backends.compiled.compiler import Compiler, Work
from liegrad.solve.backends.compiled.tracing import Tensors
from liegrad.solve.backends.eager import EagerEngine
from liegrad.solve.backends.eager_scope import EagerScope
from liegrad.solve.backends.tracing import flat_of, lengths_of, nested
from liegrad.solve.engine import Evaluate, Inputs, Routine, Scope, Updates
from liegrad.solve.method import Method
from liegrad.solve.problem import Problem
from liegrad.solve.step import Parts
from liegrad.solve.sweeps import Runner

_VECTORS = ("h", "times", "fractions", "limits")  # other variables that the samples share have no axes at all
_GRADIENTS = "gradients"


class _PureScope(Scope):
    """It notes which variables are read, and keeps the gradients that are gathered as one more result."""

    checks = True

    def __init__(
        self, method: Method, variables: Updates, evaluate: Callable[..., Any], own: Parts, leaves: Parts
    ) -> None:
        super().__init__(variables)
        self.method, self._evaluate, self.tensors, self.leaves = method, evaluate, own, leaves
        self.reads: dict[str, None] = {}
        self.gradients: list[Tensor | None] = [None] * len(leaves)

    def __getitem__(self, name: str) -> Any:
        self.reads[name] = None
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Any:
        """What a routine can do without, it computes within its compiled code."""
        return default

    def function(self, which: Any, stage: Any) -> Callable[..., Any]:
        return partial(self._evaluate, which)

    def gather(self, grads: Sequence[Tensor | None], live: Tensor | None = None) -> None:
        pairs = zip(self.gradients, grads, strict=True)
        self.gradients = [b if a is None else a if b is None else a + b for a, b in pairs]

    def run(self, routine: Routine, settings: Sequence[Any]) -> Updates:
        return routine(self, *settings) | {_GRADIENTS: self.gradients}


def _compiled(compiler: Compiler, x: EagerScope, count: int, routine: Routine, settings: Any) -> Callable[..., Updates]:
    """One eager call on the recordings shows which variables the routine reads and sets.

    The first `count` tensors are the scheme's own. They are inputs, since the compiler holds only the recordings'.
    """
    m, own, learns = x.method, x.tensors[:count], "mu" in x
    trial = _PureScope(
        m, x, lambda which, *arguments: x.function(which, None)(*arguments), own, x.leaves if learns else ()
    )
    results, learned = trial.run(routine, settings), [i for i in range(count) if learns and x.learns(i)]
    reads = {name: x[name] for name in trial.reads}
    given, given_lengths, result_lengths = flat_of(reads), lengths_of(reads), lengths_of(results)
    order, names = [*given], [*flat_of(results)]

    def function(recordings: Sequence[Any], leaves: Parts, *inputs: Tensor) -> Tensors:
        variables = nested(given_lengths, dict(zip(order, inputs[count:], strict=True)))
        leaves = [*(inputs[i] for i in learned), *leaves] if learns else ()
        scope = _PureScope(m, variables, m.scheme.compose(recordings), inputs[:count], leaves)
        found = flat_of(scope.run(routine, settings))
        return [found.get(name) for name in names]

    axes = [0 if y.dim() > 2 else None for y in own]
    axes += [0 if y.dim() > (name in _VECTORS) else None for name, y in given.items()]
    work = Work(function, [*(y.detach() for y in own), *given.values()], axes)
    run = compiler.compile((routine, *settings, m, *learned, learns, *order), work)

    def call(x: Scope) -> Updates:
        flat = flat_of({name: x[name] for name in given_lengths})
        found = run(*(y.detach() for y in x.tensors[:count]), *flat.values())
        return nested(result_lengths, dict(zip(names, found, strict=True)))

    return call


class _CompiledEngine(EagerEngine):
    def __init__(self, compiler: Compiler, count: int, programs: dict[Any, Any], *run: Any) -> None:
        super().__init__(*run)
        self._compiler, self._count, self._programs = compiler, count, programs

    def call(self, routine: Routine, *settings: Any) -> None:
        x, key = self.x, (routine, self.method, *settings)
        # Only the eager scope can keep a sample that has stopped out of the gradients.
        if not hasattr(routine, "heavy") or (self.method.per_sample and "mu" in x):
            return super().call(routine, *settings)
        if key not in self._programs:
            self._programs[key] = _compiled(self._compiler, x, self._count, routine, settings)
        updates = self._programs[key](x)
        if gradients := updates.pop(_GRADIENTS):
            x.gather(gradients)
        x.update(updates)

    def pop(self, names: Sequence[str], following: bool = False, ahead: Routine | None = None) -> None:
        super().pop(names, following, ahead if self.method.scheme.composes else None)


class CompiledProblem(Problem):
    """An eager problem, moved to the compiled back end. Second derivatives still go through the recordings.

    Args:
        count: how many of the tensors are the scheme's own.
    """

    def __init__(self, eager: Problem, firsts: Sequence[Evaluation], inputs: Inputs, count: int) -> None:
        super().__init__(eager.options, eager.functions, differentiable=eager.differentiable)
        self.stats.backend, group = "compiled", self.options.group
        batch = group.batch_shape(group.join(inputs.state))
        compiler = Compiler(firsts, batch, inputs.state[0].device)
        self._engine = partial(_CompiledEngine, compiler, count, {}) if batch.numel() else EagerEngine

    def _compiling(self, runner: Any) -> Runner:
        runner.engine = self._engine
        return runner

    def _runner(self, evaluate: Evaluate | None = None, records: bool = False) -> Runner:
        return self._compiling(super()._runner(evaluate, records))

    def _backward_runner(self, needs: Inputs) -> Runner:
        return self._compiling(super()._backward_runner(needs))
