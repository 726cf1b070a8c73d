"""The compiled back end: each method of `HalfSteps`, with h and the force inside, as one compiled call.

The loops around them, which look at values, stay in Python.
"""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from liegrad.capture.recording import Evaluation
from liegrad.hamiltonian.function import Flow
from liegrad.hamiltonian.step import Frame, Needs, Parts, Pulled, Solved, Stage
from liegrad.hamiltonian.system import Evaluate, System
from liegrad.solve.backends.compiled.compiler import Compiler, Work

_STAGE = len(Stage._fields)


class CompiledSteps:
    """Stands in for the flow's steps. Its methods ignore `evaluate` and the leaves: they hold copies of h's tensors.

    Args:
        firsts: the recorded functions of `system`.
        needs: those of the backward, if one may follow.
    """

    def __init__(self, flow: Flow, system: System, firsts: Sequence[Evaluation], needs: Needs | None) -> None:
        steps, inputs = flow.steps, flow.schedule.inputs
        self.steps, self.group, self.forced = steps, steps.group, steps.forced
        self.linear_solution, self.frames = steps.linear_solution, steps.frames
        self._compiler, self._system = Compiler(firsts, inputs.mu.shape[:-1], inputs.mu.device), system
        self._stage, self._g, self._mu = flow.first_stage(), inputs.g, inputs.mu
        self._programs: dict[str, Callable[..., Any]] = {}
        if needs is not None:
            self._prepare_adjoint(flow.schedule.order, flow.potential, needs)

    def _compile(
        self, name: str, function: Callable[..., Any], rest: Sequence[Tensor | None], needs: Needs | None = None
    ) -> Callable[..., Any]:
        """`function(system, leaves, stage, g, *rest)`, compiled to take `(*stage, *g, *rest)`."""
        stage, count = self._stage, len(self._g)
        axes = [0 if stage.size.dim() else None] * 2 + [
            0,
            0 if stage.mobility is None or stage.mobility.dim() > 2 else None,
        ]

        def flat(recordings: Sequence[Any], leaves: Parts, *inputs: Any) -> Any:
            system, g = self._system.with_functions(recordings), inputs[_STAGE : _STAGE + count]
            return function(system, leaves, Stage(*inputs[:_STAGE]), g, *inputs[_STAGE + count :])

        self._programs[name] = self._compiler.compile(
            ("hamiltonian", name, self.steps, needs, self._system.energy is None),
            Work(flat, [*stage, *self._g, *rest], axes + [0] * (count + len(rest))),
        )
        return self._programs[name]

    def _tensor(self, name: str, stage: Stage, g: Parts, *rest: Tensor | None) -> Tensor:
        program = self._programs.get(name) or self._compile(
            name, lambda system, _, *inputs: [getattr(self.steps, name)(system, *inputs)], rest
        )
        return program(*stage, *g, *rest)[0]

    def iterate_a(self, _: Evaluate, stage: Stage, g: Parts, *rest: Tensor | None) -> Tensor:
        return self._tensor("iterate_a", stage, g, *rest)

    def iterate_b(self, _: Evaluate, stage: Stage, g: Parts, *rest: Tensor | None) -> Tensor:
        return self._tensor("iterate_b", stage, g, *rest)

    def force(self, _: Evaluate, stage: Stage, g: Parts, m: Tensor) -> Tensor:
        return self._tensor("force", stage, g, m)

    def slope(self, _: Evaluate, stage: Stage, g: Parts, mu: Tensor) -> Tensor:
        return self._tensor("slope", stage, g, mu)

    def _finish(self, name: str, stage: Stage, g: Parts, *rest: Tensor) -> tuple[Parts, Tensor, Solved]:
        def function(system: System, _: Parts, *inputs: Any) -> list[Tensor | None]:
            end, mu, solved = getattr(self.steps, name)(system, *inputs)
            return [*end, mu, *solved]

        results = (self._programs.get(name) or self._compile(name, function, rest))(*stage, *g, *rest)
        return results[: len(g)], results[len(g)], Solved(*results[len(g) + 1 :])

    def finish_a(self, _: Evaluate, stage: Stage, g: Parts, *rest: Tensor) -> tuple[Parts, Tensor, Solved]:
        return self._finish("finish_a", stage, g, *rest)

    def finish_b(self, _: Evaluate, stage: Stage, g: Parts, *rest: Tensor) -> tuple[Parts, Tensor, Solved]:
        return self._finish("finish_b", stage, g, *rest)

    def _prepare_adjoint(self, order: int, potential: bool, needs: Needs) -> None:
        """Compile the backward now, so that a refusal comes before the flow is run."""
        steps, vector = self.steps, self._mu
        matrix = vector.new_zeros(*vector.shape, vector.shape[-1])
        for name in ("adjoint_a", "adjoint_b")[:order]:

            def half_step(
                system: System, leaves: Parts, stage: Stage, g: Parts, *rest: Tensor, name: str = name
            ) -> list[Tensor | None]:
                m, y, *frame, nu, eta = rest
                nu, eta, pulled = getattr(steps, name)(system, stage, g, m, y, Frame(*frame), nu, eta, leaves, needs)
                return [nu, eta, pulled.force, pulled.mismatch, *pulled.stage, *pulled.leaves]

            self._compile(name, half_step, [vector, vector, *[matrix] * len(Frame._fields), vector, vector], needs)

        def kick(
            system: System, leaves: Parts, stage: Stage, g: Parts, nu: Tensor, weight: Tensor
        ) -> list[Tensor | None]:
            *results, for_leaves = steps.adjoint_kick(system, stage, g, nu, weight, leaves, needs)
            return [*results, *for_leaves]  # type: ignore[list-item]

        if potential:
            self._compile("adjoint_kick", kick, [vector, vector], needs)

    def _adjoint(self, name: str, stage: Stage, g: Parts, *rest: Any) -> tuple[Tensor, Tensor, Pulled]:
        m, y, frame, nu, eta = rest[:-2]
        nu, eta, force, mismatch, *grads = self._programs[name](*stage, *g, m, y, *frame, nu, eta)
        return nu, eta, Pulled(tuple(grads[:_STAGE]), grads[_STAGE:], force, mismatch)

    def adjoint_a(self, _: Evaluate, *inputs: Any) -> tuple[Tensor, Tensor, Pulled]:
        return self._adjoint("adjoint_a", *inputs)

    def adjoint_b(self, _: Evaluate, *inputs: Any) -> tuple[Tensor, Tensor, Pulled]:
        return self._adjoint("adjoint_b", *inputs)

    def adjoint_kick(self, _: Evaluate, stage: Stage, g: Parts, nu: Tensor, weight: Tensor, *rest: Any) -> Any:
        results = self._programs["adjoint_kick"](*stage, *g, nu, weight)
        return *results[:3], results[3:]
