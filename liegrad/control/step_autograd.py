"""A step and its Jacobians through `odeint` and its backward. This serves any field, method and device."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from liegrad.capture.modes import ordinary, recording_graphs
from liegrad.groups import Element, Group
from liegrad.groups.transforms import transforming
from liegrad.solve import odeint

Advance = Callable[[Element, Tensor | None], Element]


def advance_by(
    field: Any, group: Group, t: Any, dt: Any, options: Mapping[str, Any], remembers: bool = False
) -> Advance:
    """(g, u) ↦ the state after dt. With `remembers`, its last factor is replaced by u."""

    def advance(g: Element, u: Tensor | None) -> Element:
        start: Any = t.double() if isinstance(t, Tensor) and t.is_cpu else t  # so that a late t does not round dt
        states = odeint(field, g, [start, start + dt], group, controls=None if u is None else u[None], **options)
        end = [x[-1] for x in group.split(states)]
        return group.join([*end[:-1], u.clone()] if remembers and u is not None else end)

    return advance


def jacobians_by_backward(
    advance: Advance, group: Group, g: Element, u: Tensor | None
) -> tuple[Element, Tensor, Tensor]:
    """The next state, A and B, with a backward pass for each row. They keep a graph if something requires one."""
    if transforming():
        raise RuntimeError(
            "linearize cannot run in forward mode or under a torch.func transform. It takes a batch as it is, and its "
            "results have gradients by backward()."
        )
    wanted, n = recording_graphs(), group.dim
    with torch.inference_mode(False), torch.enable_grad():
        g = group.admit(group.join([ordinary(x) for x in group.split(g)]))
        like, batch = group.split(g)[0].real, group.batch_shape(g)
        change = like.new_zeros(*batch, n + (0 if u is None else u.shape[-1])).requires_grad_()
        end = advance(group.compose(g, group.exp(change[..., :n])), None if u is None else u + change[..., n:])
        parts = group.split(end)
        keep = wanted and _has_other_leaves(parts, change)

        def row(mu: Tensor, create_graph: bool) -> Tensor:
            cotangents = group.split(group.ambient(end, mu.expand(*batch, n)))
            return torch.autograd.grad(parts, change, cotangents, retain_graph=True, create_graph=create_graph)[0]

        both = torch.stack([row(mu, keep) for mu in torch.eye(n, dtype=like.dtype, device=like.device)], -2)
        if batch.numel() > 1:
            _check_samples_apart(both.detach(), lambda mu: row(mu, False))
        return end if keep else group.join([x.detach() for x in parts]), both[..., :n], both[..., n:]


def _has_other_leaves(outputs: Sequence[Tensor], leaf: Tensor) -> bool:
    nodes: list[Any] = [x.grad_fn for x in outputs]
    seen = {None}
    for node in nodes:  # grows as it is walked
        if node not in seen:
            if getattr(node, "variable", leaf) is not leaf:
                return True
            seen.add(node)
            nodes.extend(following for following, _ in node.next_functions)
    return False


def _check_samples_apart(both: Tensor, row: Callable[[Tensor], Tensor]) -> None:
    """Each backward pass serves all samples at once, which would add in what one sample does to another."""
    mu = torch.arange(1, both[..., 0].numel() + 1, device=both.device).to(both.dtype).sin().view(both.shape[:-1])
    terms = mu.unsqueeze(-1) * both
    allowed = torch.finfo(both.dtype).eps ** 0.5 * both.abs().amax((-1, -2)).unsqueeze(-1)
    if ((row(mu) - terms.sum(-2)).abs() > allowed).any():
        raise ValueError(
            "The field mixes the samples of its batch, as batch normalisation does in training mode, so a sample has "
            "no Jacobians of its own. Call .eval() on it, or make bodies that interact one state with Power."
        )
