"""The two algorithms of Tran and Leok: the sensitivity of a terminal cost to the start, and to parameters."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from liegrad.capture.modes import ordinary, outside_inference_mode
from liegrad.groups import Element, Group, retraction
from liegrad.hamiltonian.system import covector, partials
from liegrad.solve import odeint


def initial_sensitivity(
    field: Callable[..., Tensor],
    cost: Callable[[Element], Tensor],
    g0: Element,
    t: Tensor | Sequence[float],
    group: Group,
    *,
    method: Any = "euler",
    **options: Any,
) -> tuple[Tensor, Tensor]:
    """Solve from g0, and return the cost of the last state with its gradient μ₀ for the start.

    The gradient is in the body frame: moving the start to g0·exp(η) changes the cost by ⟨μ₀, η⟩, to first order. It
    takes one sweep forward and one of the discrete adjoint, and is exact for the steps that were taken.

    Args:
        field, g0, t, group, method, options: as for `odeint`. The default method is the paper's.
        cost: a function of the last state that returns `(*batch,)` or a scalar. The gradient is that of its sum.

    Returns:
        The cost and μ₀ `(*batch, group.dim)`, without a graph. No `.grad` is touched.

    Examples:
        >>> from liegrad import Rn
        >>> from liegrad.control import initial_sensitivity
        >>> initial_sensitivity(lambda t, x: -x, torch.sum, torch.tensor([2.0]), [0, 0.5, 1], Rn(1))
        (tensor(0.5000), tensor([0.2500]))
    """
    retraction(group)
    with outside_inference_mode(), torch.enable_grad():
        start = [ordinary(x).detach().requires_grad_() for x in group.split(group.admit(g0, "g0"))]
        value = _terminal_cost(field, cost, group.join(start), t, group, method=method, **options)
        grads = partials([value], start, [torch.ones_like(value)])
    mu = covector(group, [x.detach() for x in start], grads)
    if mu is None:
        raise ValueError(
            "The cost has no graph back to the state. Compute it from its argument with PyTorch operations."
        )
    return value.detach(), mu


def parameter_sensitivity(
    field: Callable[..., Tensor],
    cost: Callable[[Element], Tensor],
    g0: Element,
    t: Tensor | Sequence[float],
    group: Group,
    *,
    parameters: Tensor | Iterable[Tensor],
    method: Any = "euler",
    **options: Any,
) -> tuple[Tensor, Any]:
    """Solve from g0, and return the cost of the last state with its gradient for `parameters`.

    With the paper's method, that gradient is Δt Σⱼ ⟨m_{j+1}, ∂f/∂u(g_j)⟩.

    Args:
        field, g0, t, group, method, options: as for `odeint`. The default method is the paper's.
        cost: a function of the last state that returns `(*batch,)` or a scalar. The gradient is that of its sum.
        parameters: tensors that require gradients: the field's own, ones that it closes over, `args` or `controls`.

    Returns:
        The cost, and a derivative shaped like each parameter: one tensor for one tensor, else a tuple. They have no
        graph, and no `.grad` is touched.

    Examples:
        >>> from liegrad import Rn
        >>> from liegrad.control import parameter_sensitivity
        >>> rate, x0 = torch.tensor(1.0, requires_grad=True), torch.tensor([2.0])
        >>> parameter_sensitivity(lambda t, x: -rate * x, torch.sum, x0, [0, 0.5, 1], Rn(1), parameters=rate)
        (tensor(0.5000), tensor(-1.))
    """
    tensors = (parameters,) if isinstance(parameters, Tensor) else tuple(parameters)
    if not tensors or not all(isinstance(x, Tensor) and x.requires_grad for x in tensors):
        raise ValueError(
            "parameters must be one or more tensors that require gradients. Call .requires_grad_() on them."
        )
    with outside_inference_mode(), torch.enable_grad():
        value = _terminal_cost(field, cost, g0, t, group, method=method, **options)
        found = partials([value], tensors, [torch.ones_like(value)])
    if all(grad is None for grad in found):
        raise ValueError(
            "The cost depends on none of the parameters. Pass the very tensors that the field computes with."
        )
    grads = tuple(torch.zeros_like(x) if grad is None else grad for x, grad in zip(tensors, found, strict=True))
    return value.detach(), grads[0] if isinstance(parameters, Tensor) else grads


def _terminal_cost(
    field: Callable[..., Tensor], cost: Callable[[Element], Tensor], g0: Element, t: Any, group: Group, **options: Any
) -> Tensor:
    retraction(group)
    path = odeint(field, group.join([ordinary(x) for x in group.split(g0)]), ordinary(t), group, **options)
    value = cost(group.join([x[-1] for x in group.split(path)]))
    if not isinstance(value, Tensor) or not value.is_floating_point():
        raise TypeError(f"cost must return a real tensor, got {getattr(value, 'dtype', type(value).__name__)}.")
    return value
