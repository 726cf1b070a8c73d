"""The three ways to train a flow. Each loss is a mean over its batch."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from liegrad.density.base import Base
from liegrad.density.context import Context, Dims, expanded_to, map_tensors, own_dims
from liegrad.density.field import EnsembleField, checked_closing, checked_paths
from liegrad.density.flow import Flow
from liegrad.density.points import each, entries, in_precision, without_sites
from liegrad.density.transport import checked_velocity, solved_on
from liegrad.groups import Element, Group, Sphere

_SPREAD = 2.7  # radians. Wrapped round a circle, a normal this wide is within 0.001 nats of uniform.


def likelihood_loss(flow: Flow, x: Element, context: Context | None = None, **options: Any) -> Tensor:
    """The negative log-likelihood of the points ``x``, in nats a point. ``options`` are those of `log_prob`."""
    return -flow.log_prob(x, context, **options).mean()


def flow_matching_loss(
    flow: Flow, x: Element, context: Context | None = None, *, closing: float | None = None, paths: str | None = None
) -> Tensor:
    """The squared error of the field against the velocity of geodesics from points of the base to ``x``.

    It solves nothing. The field is called once, with a time for each point. From a uniform base each point has two
    paths, from opposite sides, which are one more leading batch axis. For an `EnsembleField` it is the mean of the
    members' losses, each on paths of its own.

    Args:
        flow, x, context: as for `Flow.log_prob`.
        closing: with 0, paths run at a constant speed. Otherwise the share of a path that is left is exp(−closing·t),
            and errors are relative to that speed, so that each scale of detail counts the same. Sharp densities need
            this. The data is then blurred by exp(−closing) of the base's width. None: the field's `closing`, or 0.
        paths: "base" takes the shortest way from a point of the base. "normal", on a torus with its uniform base,
            starts a wide normal step from ``x``, and may wind round. The data is then blurred by a normal in place of a
            box, whose edges make the field harder to learn. None: the field's `paths`, or "base".
    """
    rate = checked_closing(getattr(flow.field, "closing", 0.0) if closing is None else closing)
    paths = checked_paths(getattr(flow.field, "paths", "base") if paths is None else paths, flow.group)
    if paths == "normal" and not isinstance(flow.base, Base):
        raise ValueError("paths='normal' starts from the uniform base. With a base of your own, use paths='base'.")
    x, given = flow.admit(x, context)
    fields = flow.field.members if isinstance(flow.field, EnsembleField) else [flow.field]
    return torch.stack([_matching_error(flow, field, x, given, rate, paths) for field in fields]).mean()


def reverse_kl_loss(
    flow: Flow,
    energy: Callable[..., Tensor],
    n: int,
    context: Context | None = None,
    *,
    path_gradient: bool = False,
    **options: Any,
) -> Tensor:
    """KL(flow ‖ exp(−energy) / Z) − log Z, from ``n`` fresh samples for each row of ``context``.

    ``energy(x)``, or ``energy(x, context)``, gives one number for each point. ``options`` are those of `Flow.sample`.

    ``path_gradient`` gives the path derivative (Vaitl et al., 2022), in which log q varies through the samples
    alone. The term that this leaves out has mean zero, and is all the noise that remains as the flow becomes exact.
    It costs a second solve, and has no second derivative.
    """
    if path_gradient:
        z = flow.sample_base(n, context, generator=options.pop("generator", None))
        x = flow.transport(z, context, **{key: value for key, value in options.items() if key != "divergence"})
        log_q = _through_points(lambda fixed: flow.log_prob(fixed, context, **options), solved_on(flow.group), x)
    else:
        x, log_q = flow.sample(n, context, **options)
    energies = energy_of(energy, x, context, log_q.shape, flow.context_dims)
    if log_q.requires_grad and not energies.requires_grad and len(energies.unique()) > 1:
        raise ValueError(
            "The energy has no gradient, and the reverse KL needs one. Compute it with PyTorch's operations, without "
            "NumPy, detach or no_grad."
        )
    return (log_q + energies).mean()


def _through_points(log_prob: Callable[[Element], Tensor], group: Group, x: Element) -> Tensor:
    """``log_prob(x)``, with its derivative in ``x`` and no other."""
    if not any(part.requires_grad for part in group.split(x)):
        return log_prob(x).detach()
    fixed = each(lambda part: part.detach().requires_grad_(), x)
    log_q = log_prob(fixed)
    slopes = torch.autograd.grad(log_q.sum(), group.split(fixed))
    total = log_q.detach()
    for slope, part in zip(slopes, group.split(x), strict=True):
        total = total + (slope.conj() * (part - part.detach())).real.flatten(log_q.dim()).sum(-1)
    total.register_hook(_refuse_graph)
    return total


def _refuse_graph(gradient: Tensor) -> None:
    if torch.is_grad_enabled():
        raise RuntimeError("The path derivative cannot be differentiated again. Pass path_gradient=False.")


def energy_of(
    energy: Callable[..., Tensor], x: Element, context: Context | None, batch: torch.Size, dims: Dims = None
) -> Tensor:
    """The user's energy at points of the shape ``batch``. ``dims`` is the flow's `context_dims`."""
    found = energy(x) if context is None else energy(x, expanded_to(context, own_dims(context, dims), batch))
    if not isinstance(found, Tensor) or found.shape != batch or found.is_complex():
        got = f"{found.dtype} of shape {tuple(found.shape)}" if isinstance(found, Tensor) else type(found).__name__
        raise ValueError(f"The energy must give one real number for each point, of shape {tuple(batch)}, got {got}.")
    return found


def _matching_error(
    flow: Flow, field: Callable[..., Tensor], x: Element, given: tuple[Any, ...], rate: float, paths: str
) -> Tensor:
    like = entries(space := without_sites(flow.group, "Flow matching"), x)
    batch, paired = space.batch_shape(x), isinstance(flow.base, Base) and flow.base.is_uniform
    if paths == "normal":
        away = _SPREAD * torch.randn(*batch, space.dim, dtype=like.dtype, device=like.device)
        away = torch.stack([away, -away])
    else:
        z = in_precision(flow.sample_base(batch), like.dtype)
        if paired:  # The mirror image of z in x is as likely as z, and most of the noise of the two paths cancels.
            z = each(lambda *pair: torch.stack(pair), z, _mirrored(space, x, z))
    t = _times(batch, like)
    if paired:
        t, given = t.expand(2, *t.shape), tuple(map_tensors(lambda c: c.expand(2, *c.shape), one) for one in given)
    left, speed = _schedule(t, rate)
    if isinstance(space, Sphere):
        point, away = space.arc(x, z, left)
    else:
        away = away if paths == "normal" else space.log(space.compose(space.inverse(x), z))
        point = space.compose(x, space.exp(left.unsqueeze(-1) * away))
    error = checked_velocity(field(t, point, *given), space, point) / speed.unsqueeze(-1) + away
    if isinstance(space, Sphere):
        error = error - point * (error * point).sum(-1, keepdim=True)
    return error.square().sum(-1).mean()


def _mirrored(space: Group | Sphere, x: Element, z: Element) -> Element:
    if isinstance(space, Sphere):
        return 2 * (x * z).sum(-1, keepdim=True) * x - z
    return space.compose(space.compose(x, space.inverse(z)), x)


def _times(batch: torch.Size, like: Tensor) -> Tensor:
    """Each is uniform, and together they are evenly spaced, which takes noise out of the loss."""
    count = batch.numel()
    shift = torch.rand((), dtype=like.dtype, device=like.device)
    return ((torch.randperm(count, device=like.device) + shift) / count).reshape(batch)


def _schedule(t: Tensor, rate: float) -> tuple[Tensor, Tensor]:
    """The share of the way that is left, and how fast it falls."""
    if not rate:
        return 1 - t, torch.ones_like(t)
    left = torch.exp(-rate * t)
    return left, rate * left
