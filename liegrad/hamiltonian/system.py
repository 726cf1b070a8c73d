"""The user's Hamiltonian and force as one function, with their results checked and h differentiated."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from liegrad import internals
from liegrad.capture.modes import tracked
from liegrad.groups import Group

Evaluate = Callable[..., tuple[Tensor, ...]]
"""`evaluate(what, t, u, m, *g)`, as a `System` is called."""


@dataclass(frozen=True, eq=False)
class System:
    """Called as `system(what, t, u, m, *g)`, with one tensor g for each factor of the group. It returns a tuple.

    `what` is one of
        "force":    the force
        "velocity": ξ = D_μ h
        "slope":    g* D_g h
        "both":     ξ and the slope

    In grad mode the derivatives have a graph of their own.

    Attributes:
        energy: `energy(t, u, m, *g)` is h, or on the mechanical path the potential, which a free body does not have.
            Its t is None.
        force: `force(t, u, m, *g)`.
    """

    group: Group
    energy: Callable[..., Tensor] | None
    mechanical: bool
    force: Callable[..., Tensor] | None

    def __call__(self, what: str, t: Tensor | None, u: Tensor | None, m: Tensor, *g: Tensor) -> tuple[Tensor, ...]:
        if what == "force":
            assert self.force is not None
            return (self.force(t, u, m, *g),)

        assert self.energy is not None
        create_graph = torch.is_grad_enabled()
        m, parts = tracked(m), [tracked(x) for x in g]
        wanted = [m] if what == "velocity" else parts if what == "slope" else [m, *parts]
        with torch.enable_grad():
            value = self.energy(None, u if self.force is None else None, m, *parts)
        found = partials([value], wanted, [torch.ones_like(value)], create_graph=create_graph)
        velocity = () if what == "slope" else (torch.zeros_like(m) if found[0] is None else found[0],)
        if what == "velocity":
            return velocity
        slope = covector(self.group, parts, found[-len(parts) :])
        return (*velocity, torch.zeros_like(m) if slope is None else slope)


def checked_system(
    group: Group, h: Any, mechanical: bool, force: Any, args: tuple[Any, ...], controlled: bool
) -> System:
    """The user's functions, refused if they cannot take what they will be given or return something else."""
    extra, held = [f"args[{i}]" for i in range(len(args))], ["u"] if controlled else []
    name, state = ("potential", ["g"]) if mechanical else ("h", ["g", "mu"])
    if h is not None:
        _check_signature(name, h, [*state, *(held if force is None else []), *extra])
    if force is not None:
        _check_signature("force", force, ["t", "g", "mu", *held, *extra])
    elif h is None and controlled:
        raise TypeError("Nothing takes the controls. For torques on a free body, pass force=lambda t, g, mu, u: u.")

    def energy(t: None, u: Tensor | None, m: Tensor, *g: Tensor) -> Tensor:
        value = h(group.join(g), *(() if mechanical else (m,)), *(() if u is None else (u,)), *args)
        if not isinstance(value, Tensor) or value.shape != m.shape[:-1] or not value.is_floating_point():
            raise ValueError(
                f"{'The potential' if mechanical else 'h'} must return one real number for each sample, with "
                f"shape {tuple(m.shape[:-1])}, got {_described(value)}. Sum over the last axes only, use .squeeze(-1) "
                "after a network, and .real after a complex trace."
            )
        return value

    def push(t: Tensor, u: Tensor | None, m: Tensor, *g: Tensor) -> Tensor:
        value = force(t, group.join(g), m, *(() if u is None else (u,)), *args)
        if not isinstance(value, Tensor) or value.shape != m.shape or value.is_complex():
            raise ValueError(
                f"The force must return real coordinates of shape (*batch, {group.dim}) = {tuple(m.shape)}, got "
                f"{_described(value)}. Nothing is broadcast: use .expand() where that is meant."
            )
        return value.to(m.dtype)

    return System(group, None if h is None else energy, mechanical, None if force is None else push)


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
    if torch.overrides.has_torch_function(ys):  # a recording has to see the call
        return torch.autograd.grad(ys, inputs, ws, retain_graph or create_graph, create_graph, allow_unused=True)
    return internals.run_backward(ys, tuple(inputs), ws, retain_graph or create_graph, create_graph)


def covector(group: Group, g: Sequence[Tensor], grads: Sequence[Tensor | None]) -> Tensor | None:
    """Ambient gradients, one for each factor, as one covector at g. None stands for zero."""
    if all(grad is None for grad in grads):
        return None
    dense = [torch.zeros_like(x) if grad is None else grad for x, grad in zip(g, grads, strict=True)]
    return group.covector(group.join(g), group.join(dense))
