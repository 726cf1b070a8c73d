"""The user's Hamiltonian and force as one function, with their results checked and h differentiated."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from liegrad.groups import Group
from liegrad.solve.replay.caller import tracked

Evaluate = Callable[..., tuple[Tensor, ...]]
"""`evaluate(what, t, u, m, *g)`, as a `System` is called."""


@dataclass(eq=False)
class System:
    """Called as `system(what, t, u, m, *g)`, with one tensor g for each factor of the group. It returns a tuple.

    `what` is one of
        "values":   h, then the force if there is one
        "force":    the force
        "velocity": ξ = D_μ h
        "slope":    g* D_g h
        "both":     ξ and the slope

    In grad mode the derivatives have a graph of their own.

    Attributes:
        energy: h(g, μ, …), or on the mechanical path the potential V(g, …), which a free body does not have.
    """

    group: Group
    energy: Callable[..., Tensor] | None
    mechanical: bool
    force: Callable[..., Tensor] | None
    args: tuple[Any, ...]

    def __call__(self, what: str, t: Tensor | None, u: Tensor | None, m: Tensor, *g: Tensor) -> tuple[Tensor, ...]:
        if what == "force":
            return (self._force(t, u, m, g),)
        if what == "values":
            energy = () if self.energy is None else (self._energy(u, m, g),)
            return energy if self.force is None else (*energy, self._force(t, u, m, g))

        create_graph = torch.is_grad_enabled()
        m, parts = tracked(m), [tracked(x) for x in g]
        wanted = [m] if what == "velocity" else parts if what == "slope" else [m, *parts]
        with torch.enable_grad():
            value = self._energy(u, m, parts)
        found = partials([value], wanted, [torch.ones_like(value)], create_graph=create_graph)
        velocity = () if what == "slope" else (torch.zeros_like(m) if found[0] is None else found[0],)
        if what == "velocity":
            return velocity
        slope = covector(self.group, parts, found[-len(parts) :])
        return (*velocity, torch.zeros_like(m) if slope is None else slope)

    def _energy(self, u: Tensor | None, m: Tensor, g: Sequence[Tensor]) -> Tensor:
        assert self.energy is not None
        state = (self.group.join(g),) if self.mechanical else (self.group.join(g), m)
        value = self.energy(*state, *(() if u is None or self.force is not None else (u,)), *self.args)
        if not isinstance(value, Tensor) or value.shape != m.shape[:-1] or not value.is_floating_point():
            raise ValueError(
                f"{'The potential' if self.mechanical else 'h'} must return one real number for each sample, with "
                f"shape {tuple(m.shape[:-1])}, got {_described(value)}. Sum over the last axes only, use .squeeze(-1) "
                "after a network, and .real after a complex trace."
            )
        return value

    def _force(self, t: Tensor | None, u: Tensor | None, m: Tensor, g: Sequence[Tensor]) -> Tensor:
        assert self.force is not None
        force = self.force(t, self.group.join(g), m, *(() if u is None else (u,)), *self.args)
        if not isinstance(force, Tensor) or force.shape != m.shape or force.is_complex():
            raise ValueError(
                f"The force must return real coordinates of shape (*batch, {self.group.dim}) = {tuple(m.shape)}, got "
                f"{_described(force)}. Nothing is broadcast: use .expand() where that is meant."
            )
        return force.to(m.dtype)

    def check_signatures(self, controlled: bool) -> None:
        """Refuse functions that cannot take what they will be given."""
        extra = [f"args[{i}]" for i in range(len(self.args))]
        held = ["u"] if controlled else []
        name, state = ("potential", ["g"]) if self.mechanical else ("h", ["g", "mu"])
        if self.energy is not None:
            _check_signature(name, self.energy, [*state, *(held if self.force is None else []), *extra])
        if self.force is not None:
            _check_signature("force", self.force, ["t", "g", "mu", *held, *extra])
        elif self.energy is None and controlled:
            raise TypeError("Nothing takes the controls. For torques on a free body, pass force=lambda t, g, mu, u: u.")


def _check_signature(name: str, function: Any, arguments: Sequence[str]) -> None:
    expected = f"{name} must be callable as {name}({', '.join(arguments)})"
    if not callable(function):
        raise TypeError(f"{expected}, got {type(function).__name__}.")
    try:
        signature = inspect.signature(
            function.forward if isinstance(function, nn.Module) else function, follow_wrapped=False
        )
    except (TypeError, ValueError):  # a built-in
        return
    try:
        signature.bind(*arguments)
    except TypeError as error:
        rule = " Controls go to the force, or to h if there is no force." if "u" in arguments else ""
        raise TypeError(f"{expected}: {error}.{rule}") from None


def _described(value: Any) -> str:
    return f"{value.dtype} of shape {tuple(value.shape)}" if isinstance(value, Tensor) else f"a {type(value).__name__}"


def partials(
    outputs: Sequence[Tensor | None],
    inputs: Sequence[Tensor],
    cotangents: Sequence[Tensor | None],
    *,
    create_graph: bool = False,
    retain_graph: bool = False,
) -> Sequence[Tensor | None]:
    """The gradients of Σ ⟨cotangent, output⟩. None stands for zero, among the arguments and among the results."""
    pairs = [
        (y, w) for y, w in zip(outputs, cotangents, strict=True) if not (y is None or w is None) and y.requires_grad
    ]
    if not pairs:
        return [None] * len(inputs)
    ys, ws = zip(*pairs, strict=True)
    # The engine itself: the argument checks of torch.autograd.grad cost as much as a small Hamiltonian.
    return torch.autograd.graph._engine_run_backward(
        ys, ws, retain_graph or create_graph, create_graph, tuple(inputs), True, False
    )


def covector(group: Group, g: Sequence[Tensor], grads: Sequence[Tensor | None]) -> Tensor | None:
    """Ambient gradients, one for each factor, as one covector at g. None stands for zero."""
    if all(grad is None for grad in grads):
        return None
    dense = [torch.zeros_like(x) if grad is None else grad for x, grad in zip(g, grads, strict=True)]
    return group.covector(group.join(g), group.join(dense))
