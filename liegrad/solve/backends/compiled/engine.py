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
from liegrad.solve.engine import Evaluate, Functions, Inputs, Routine, Scope, Updates
from liegrad.solve.method import Method
from liegrad.solve.options import Options
from liegrad.solve.problem import Problem
from liegrad.solve.sweeps import Runner

_VECTORS = ("h", "times", "fractions", "limits")  # other variables that the samples share have no axes at all
_GRADIENTS = "gradients"


class _PureScope(Scope):
    """It notes which variables are read, and keeps the gradients that are gathered as one more result."""

    def __init__(
        self, method: Method, variables: Updates, functions: Callable[[int], Any], leaves: Sequence[Tensor]
    ) -> None:
        super().__init__(variables)
        self.method, self._functions, self.leaves = method, functions, leaves
        self.reads: dict[str, None] = {}
        self.gradients: list[Tensor | None] = [None] * len(leaves)

    def __getitem__(self, name: str) -> Any:
        self.reads[name] = None
        return super().__getitem__(name)

    def function(self, which: int, stage: Any) -> Callable[..., Any]:
        return self._functions(which)

    def gather(self, grads: Sequence[Tensor | None], live: Tensor | None = None) -> None:
        pairs = zip(self.gradients, grads, strict=True)
        self.gradients = [b if a is None else a if b is None else a + b for a, b in pairs]

    def run(self, routine: Routine, settings: Sequence[Any]) -> Updates:
        return routine(self, *settings) | {_GRADIENTS: self.gradients}


def _compiled(
    compiler: Compiler, x: EagerScope, routine: Routine, settings: Sequence[Any]
) -> Callable[[Scope], Updates]:
    """One eager call on the recordings shows which variables the routine reads and sets."""
    trial = _PureScope(x.method, x, lambda which: x.function(which, None), x.leaves)
    results = trial.run(routine, settings)
    reads, m = {name: x[name] for name in trial.reads}, x.method
    given, given_lengths, result_lengths, names = (
        flat_of(reads),
        lengths_of(reads),
        lengths_of(results),
        [*flat_of(results)],
    )

    def function(recordings: Sequence[Any], leaves: Sequence[Tensor], *inputs: Tensor) -> Tensors:
        variables = nested(given_lengths, dict(zip(order, inputs, strict=True)))
        found = flat_of(
            _PureScope(m, variables, recordings.__getitem__, leaves if learns else ()).run(routine, settings)
        )
        return [found.get(name) for name in names]

    order, learns = [*given], bool(x.leaves)
    axes = [0 if y.dim() > (name in _VECTORS) else None for name, y in given.items()]
    run = compiler.compile((routine, *settings, m, *order), Work(function, [*given.values()], axes))

    def call(x: Scope) -> Updates:
        flat = flat_of({name: x[name] for name in given_lengths})
        return nested(result_lengths, dict(zip(names, run(*flat.values()), strict=True)))

    return call


class _CompiledEngine(EagerEngine):
    compiler: Compiler
    programs: dict[Any, Callable[[Scope], Updates]]

    def call(self, routine: Routine, *settings: Any) -> None:
        x, key = self.x, (routine, self.method, *settings)
        # Only the eager scope can keep a sample that has stopped out of the gradients.
        if not hasattr(routine, "heavy") or (self.method.per_sample and "mu" in x):
            return super().call(routine, *settings)
        if key not in self.programs:
            self.programs[key] = _compiled(self.compiler, x, routine, settings)
        updates = self.programs[key](x)
        x.gather(updates.pop(_GRADIENTS))
        x.update(updates)

    def pop(self, names: Sequence[str], following: bool = False, ahead: Routine | None = None) -> None:
        super().pop(names, following)


class CompiledProblem(Problem):
    """A solve on the compiled back end. Second derivatives go through the recordings, as on the eager one."""

    def __init__(self, options: Options, functions: Functions | None, firsts: Sequence[Evaluation]) -> None:
        super().__init__(options, functions)
        self.stats.backend = "compiled"
        batch = options.group.batch_shape(options.group.join(firsts[0].inputs[2:]))
        self._compiler = Compiler(firsts, batch, firsts[0].recording.device) if batch.numel() else None
        self._programs: dict[Any, Any] = {}

    def _compiling(self, runner: Any) -> Runner:
        if self._compiler is not None:
            runner.engine = partial(self._engine, self._compiler, self._programs)
        return runner

    @staticmethod
    def _engine(compiler: Compiler, programs: dict[Any, Any], *run: Any) -> EagerEngine:
        engine = _CompiledEngine(*run)
        engine.compiler, engine.programs = compiler, programs
        return engine

    def _runner(self, evaluate: Evaluate | None = None, records: bool = False) -> Runner:
        return self._compiling(super()._runner(evaluate, records))

    def _backward_runner(self, needs: Inputs) -> Runner:
        return self._compiling(super()._backward_runner(needs))
