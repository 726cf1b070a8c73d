"""A continuous normalising flow: a base distribution at t = 0, carried by a field to t = 1."""

import warnings
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from liegrad.capture.declarations import declares
from liegrad.density.base import Base
from liegrad.density.context import Context, Dims, check_dims, common_batch, expanded_to, map_tensors, own_dims
from liegrad.density.distribution import FlowDistribution
from liegrad.density.field_checks import FieldChecks
from liegrad.density.period import check_period, has_angles
from liegrad.density.points import check_space, each, expanded, in_precision
from liegrad.density.transport import Motion, MotionWithDensity, sites_of, solved_on
from liegrad.groups import Element, Product, Rn
from liegrad.groups.sphere import Space
from liegrad.solve import LieODE, odeint
from liegrad.solve.form import is_torus
from liegrad.solve.options import ADAPTIVE_DEFAULTS, check_choice, is_adaptive

_STEP_SIZE = 1 / 20
_NOT_OPTIONS = {"controls", "args", "left_invariant"}


class Flow(nn.Module):
    """A density on a group, the sphere or a lattice. Calling it is `log_prob`.

    Args:
        field: `field(t, x)`, or `field(t, x, context)`. It returns a body velocity `(*batch, group.dim)`, or on the
            sphere a vector `(*batch, 3)` whose tangent part counts. It must treat each point on its own, and be
            differentiable in it. If it has a method `with_divergence` of the same arguments, that is asked for
            (velocity, divergence `(*batch,)`), unless a subclass, a patch or a hook has since changed the field.
        group: any group, `Sphere()` or a `Lattice`. On a lattice a velocity is `(*batch, *size, group.group.dim)`, and
            a divergence has each site's share, `(*batch, *size)`.
        divergence: "exact" differentiates the field once for each dimension. "stochastic" does so once, along a random
            direction, which makes each log-density an unbiased estimate.
        base: an object with `sample(shape)` and `log_prob(x)`, as in `torch.distributions`. None: uniform on compact
            factors, and standard normal on vectors and positions.
        context_dims: how many of a context's last axes are not batch axes, such as 2 for tokens `(*batch, n, c)`. For
            a context that is a dict of tensors, it may be a dict too. None: a tensor is `(*batch, c)`, and the first
            axis of each tensor in a dict is the batch.
        options: those of `odeint`, which each method may override. Fixed steps are 1/20 long by default.
    """

    _like: Tensor
    _periodic = False
    context_dims: Dims = None  # these two stand in where a pickle of an earlier release has none
    _checks = FieldChecks()

    def __init__(
        self,
        field: Callable[..., Tensor],
        group: Space,
        *,
        divergence: str = "exact",
        base: Any = None,
        context_dims: Dims = None,
        **options: Any,
    ) -> None:
        super().__init__()
        check_space(group)
        check_choice("divergence", divergence, ("exact", "stochastic"))
        if not callable(field):
            raise TypeError(f"field must be callable as field(t, x), got {field!r}. The order is field, group.")
        if base is not None and not (hasattr(base, "sample") and hasattr(base, "log_prob")):
            raise TypeError(f"base must have the methods sample(shape) and log_prob(x), got {base!r}.")
        self.field, self.group, self.divergence, self.options = field, group, divergence, options
        check_dims(context_dims)
        self.context_dims, self._checks = context_dims, FieldChecks()
        self.base = Base(group) if base is None else base
        self._periodic = not has_angles(group)  # whether that is known of the field
        self.register_buffer("_like", torch.zeros(()), persistent=False)
        LieODE(field, Motion(field, group).group, **self._settings({}))  # checks the options

    def forward(self, x: Element, context: Context | None = None, **options: Any) -> Tensor:
        return self.log_prob(x, context, **options)

    def log_prob(self, x: Element, context: Context | None = None, **options: Any) -> Tensor:
        """The log-density `(*batch,)` at ``x``. Its batch axes broadcast with those of ``context``."""
        z, change = self._solve(*self.admit(x, context), (1.0, 0.0), None, options)
        return self._base_log_prob(z) - change

    def sample(
        self,
        shape: int | Sequence[int] = (),
        context: Context | None = None,
        *,
        generator: torch.Generator | None = None,
        **options: Any,
    ) -> tuple[Element, Tensor]:
        """Points `(*shape, *context's batch, …)` and their log-densities, both differentiable."""
        z, given = self.admit(self.sample_base(shape, context, generator=generator), context)
        x, change = self._solve(z, given, (0.0, 1.0), generator, options)
        return x, self._base_log_prob(z) + change

    def transport(
        self, x: Element, context: Context | None = None, *, inverse: bool = False, **options: Any
    ) -> Element:
        """Carry points from the base to the density, or back. It needs no divergence, so it is the faster."""
        (x, given), motion = self.admit(x, context), Motion(self.field, self.group)
        times = (1.0, 0.0) if inverse else (0.0, 1.0)
        return self._last(
            motion, odeint(motion, motion.lift(x), times, motion.group, args=given, **self._settings(options))
        )

    def sample_base(
        self,
        shape: int | Sequence[int] = (),
        context: Context | None = None,
        *,
        generator: torch.Generator | None = None,
    ) -> Element:
        """Points of the base distribution, in the shape that `sample` gives."""
        sizes: Any = tuple(shape) if isinstance(shape, Sequence) else (shape,)
        if not all(isinstance(size, Integral) and int(size) >= 0 for size in sizes):
            raise ValueError(f"The number of samples must be a whole number or a tuple of them, got {shape!r}.")
        batch = torch.Size((*sizes, *self.context_batch(context)))
        if isinstance(self.base, Base):
            return self.base.sample(batch, self._like if self._weight is None else self._weight, generator)
        if generator is not None:
            raise ValueError("A base of your own takes no generator. Seed it with torch.manual_seed.")
        return self.base.rsample(batch) if getattr(self.base, "has_rsample", False) else self.base.sample(batch)

    def context_batch(self, context: Context | None) -> torch.Size:
        """The batch shape of a context, which `sample` puts after the shape that it is asked for."""
        return torch.Size() if context is None else common_batch(context, own_dims(context, self.context_dims))

    def on(self, group: Space, **options: Any) -> "Flow":
        """The flow of the same field, and so the same weights, on a lattice of another size or with other options."""
        check_space(group)
        if solved_on(group) != solved_on(self.group):
            raise ValueError(f"The field is for {self.group}, and {group} differs from that in more than its size.")
        if group != self.group and not isinstance(self.base, Base):
            raise ValueError(f"A base of your own is for {self.group} alone. Make a Flow with one for {group}.")
        base = None if isinstance(self.base, Base) else self.base
        own = {"divergence": self.divergence, "base": base, "context_dims": self.context_dims, **self.options}
        flow = Flow(self.field, group, **own | options)
        flow._like, flow._checks = self._like, self._checks
        return flow

    def distribution(self, context: Context | None = None) -> Distribution:
        """This flow as a `torch.distributions.Distribution`, with `sample`, `rsample` and `log_prob`."""
        return FlowDistribution(self, context)

    def admit(self, x: Element, context: Context | None) -> tuple[Element, tuple[Any, ...]]:
        """Checked points in the weights' precision, and the field's further arguments, with one batch shape."""
        x = self.group.admit(x, "x")
        if (weight := self._weight) is not None:
            x = in_precision(x, weight.dtype)
        if context is None:
            return x, ()
        own, dtype = self.group.batch_shape(x), self._coordinates_like(x).dtype
        dims = own_dims(context, self.context_dims, own)
        batch = common_batch(context, dims, own)
        if isinstance(context, Tensor) and self.context_dims is None and dims != 1:
            warnings.warn(
                f"The context {tuple(context.shape)} is taken to have {dims} axes of its own, as it fits the points in "
                f"no other way. Pass context_dims={dims} to Flow, since `sample` and other shapes cannot tell that.",
                stacklevel=3,
            )
        given = map_tensors(lambda part: part.to(dtype) if part.is_floating_point() else part, context)
        return expanded(self.group, x, batch), (expanded_to(given, dims, batch),)

    def extra_repr(self) -> str:
        settings = {"divergence": self.divergence, **self.options}
        return ", ".join([repr(self.group), *(f"{name}={value!r}" for name, value in settings.items())])

    def step_size(self) -> float | None:
        """The length of a fixed step. None for an adaptive method."""
        settings = self._settings({})
        return None if is_adaptive(settings) else settings["step_size"]

    @property
    def _weight(self) -> Tensor | None:
        return next((x for x in self.parameters() if x.is_floating_point()), None)

    def _coordinates_like(self, x: Element) -> Tensor:
        part = solved_on(self.group).split(x)[0]
        return torch.zeros((), dtype=part.dtype.to_real(), device=part.device)

    def _settings(self, options: dict[str, Any]) -> dict[str, Any]:
        # Configs and checkpoints spell out the defaults of adaptive steps, whatever the method.
        settings = {name: x for name, x in self.options.items() if (name, x) not in ADAPTIVE_DEFAULTS.items()} | options
        if refused := sorted(_NOT_OPTIONS & settings.keys()):
            raise TypeError(f"A flow takes no {refused[0]}. Pass what its field needs as the context.")
        if settings.get("step_size") is None and not is_adaptive(settings):
            settings["step_size"] = _STEP_SIZE
        return settings

    def _base_log_prob(self, z: Element) -> Tensor:
        log_p, batch = self.base.log_prob(z), self.group.batch_shape(z)
        if log_p.shape != batch:
            raise ValueError(
                f"base.log_prob gave the shape {tuple(log_p.shape)} for a batch of {tuple(batch)}. It must give one "
                "number for each point: see torch.distributions.Independent."
            )
        return log_p

    def _solve(
        self,
        x: Element,
        given: tuple[Any, ...],
        times: tuple[float, float],
        generator: torch.Generator | None,
        options: dict[str, Any],
    ) -> tuple[Element, Tensor]:
        """Where ``x`` ends, and the change of the log-density on the way."""
        if torch.is_inference_mode_enabled():  # which rules out the divergence's autograd, as its tensors do
            with torch.inference_mode(False), torch.no_grad():
                given = tuple(map_tensors(torch.clone, context) for context in given)
                return self._solve(each(torch.clone, x), given, times, generator, options)
        motion, like, batch = Motion(self.field, self.group), self._coordinates_like(x), self.group.batch_shape(x)
        if not self._periodic:
            self._periodic = check_period(motion, x, given)
        divergence, sites = options.pop("divergence", self.divergence), sites_of(self.group)
        check_choice("divergence", divergence, ("exact", "stochastic"))
        if not (declared := declares(self.field, "with_divergence")):
            self._checks.before_solve(motion, x, given)
        if probed := divergence == "stochastic" and not declared:
            # One for the whole solve, which keeps the field smooth and pure.
            signs = torch.randint(2, (*batch, *sites, motion.group.dim), device=like.device, generator=generator)
            given = 2 * signs.to(like.dtype) - 1, *given
        start, group = (motion.lift(x), like.new_zeros(*batch, *sites, 1)), Product(motion.group, Rn(1))
        settings = self._settings(options)
        g, change = odeint(MotionWithDensity(motion, probed, declared), start, times, group, args=given, **settings)
        return self._last(motion, g), change[-1].flatten(len(batch)).sum(-1)

    def _last(self, motion: Motion, states: Element) -> Element:
        group, end = motion.group, each(lambda part: part[-1], states)
        wrapped = (
            factor.project(part) if is_torus(factor) else part
            for factor, part in zip(group.factors, group.split(end), strict=True)
        )
        return motion.point(group.join([*wrapped]))
