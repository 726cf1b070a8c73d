"""`hamiltonian_flow` and its reduced form: they check the arguments and apply the Function."""

import math
from collections.abc import Callable, Sequence
from functools import wraps
from numbers import Integral
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from liegrad import groups, internals
from liegrad.capture.modes import full_precision
from liegrad.groups import Element, Group
from liegrad.groups.exporting import exporting
from liegrad.groups.transforms import transforming
from liegrad.hamiltonian import composition
from liegrad.hamiltonian.function import ONLY_FIRST_ORDER, Flow
from liegrad.hamiltonian.implicit import FixedPoint
from liegrad.hamiltonian.mechanical import MechanicalHamiltonian
from liegrad.hamiltonian.routes import first_evaluations, run_recorded
from liegrad.hamiltonian.schedule import Inputs, Schedule
from liegrad.hamiltonian.step import HalfSteps
from liegrad.hamiltonian.system import checked_system
from liegrad.solve.arguments import all_finite, checked_args, checked_controls, checked_times
from liegrad.solve.engine import coordinates_like
from liegrad.solve.grid import Grid
from liegrad.solve.options import SolverStats, check_choice, checked_step_size

_P = ParamSpec("_P")
_R = TypeVar("_R")


def opaque(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Under torch.compile, one call between two graphs: traced, its loops would be unrolled."""

    @wraps(function)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _R:  # torch.compiler.disable itself would import the compiler
        return (torch.compiler.disable(function) if torch.compiler.is_dynamo_compiling() else function)(*args, **kwargs)

    return call


@opaque
def hamiltonian_flow(
    h: Callable[..., Tensor],
    g0: Element,
    mu0: Tensor,
    t: Tensor | Sequence[float],
    group: Group,
    *,
    order: int = 2,
    retraction: str = "exp",
    step_size: float | None = None,
    force: Callable[..., Tensor] | None = None,
    controls: Tensor | None = None,
    args: Sequence[Any] = (),
    left_invariant: bool = False,
    tolerance: float | None = None,
    max_iterations: int = 50,
    backend: str = "auto",
    stats: SolverStats | None = None,
) -> tuple[Element, Tensor]:
    """Integrate the motion that has the energy h(g, μ), where μ is the momentum in the body frame.

        dg/dt = g·hat(ξ),    dμ/dt = ad*_ξ μ − g* D_g h + force,    ξ = D_μ h

    Without a force every step is symplectic and conserves the momentum map of each symmetry of h. First derivatives are
    exact, for the start, t, the controls and every tensor that h and the force compute with. The backward is a
    discrete adjoint that stores states only. Other modes of differentiation raise `NotImplementedError`.

    Args:
        h: `h(g, mu, *args) -> (*batch,)`, twice differentiable. It must not mix the samples of a batch, and may be
            non-separable or degenerate. A `MechanicalHamiltonian` takes a faster path to the same result.
        g0: the start, `(*batch, …)` or a tuple for a product. It is projected onto the group, or refused if far off.
        mu0: the body momentum at the start, `(*batch, group.dim)`.
        t: the output times, `(T,)` or `(T, *batch)`. They may decrease or repeat.
        group: the group of g.
        order: 1 (the method of Tran and Leok), 2 or 4. A step is 1, 2 or 12 implicit half steps.
        retraction: "exp" or "cayley".
        step_size: the largest step. With None there is one step for each interval of t.
        force: `force(t, g, mu, *args) -> (*batch, group.dim)`, in the body frame.
        controls: `(T − 1, *batch, m)`, each row held over its interval. The row goes to the force, as
            `force(t, g, mu, u, *args)`, or if there is no force to h, as `h(g, mu, u, *args)`.
        args: further arguments of both h and the force.
        left_invariant: declares that h does not depend on g. The implicit solves then stay on the dual of the algebra,
            and g is reconstructed from them. A false declaration is an error.
        tolerance: the relative change at which an implicit solve stops. By default that is rounding.
        max_iterations: the most iterations of one implicit solve.
        backend: "eager", "compiled", "fused", or "auto": fused once h has been used enough, if it can be.
        stats: filled with the count of steps, the back end and the reason for it.

    Returns:
        g `(T, *batch, …)` and μ `(T, *batch, group.dim)`, starting with g0 and mu0.

    Raises:
        SolverError: if an implicit solve does not converge, or the state blows up.

    Examples:
        >>> from liegrad import SO3, hamiltonian_flow
        >>> def top(R, mu):
        ...     return (mu * mu / torch.tensor([1.0, 2.0, 3.0])).sum(-1) / 2 + R[..., 2, 2]
        >>> R, mu = hamiltonian_flow(top, SO3().random(8), torch.randn(8, 3), [0.0, 0.1, 0.2], SO3())
        >>> R.shape, mu.shape
        (torch.Size([3, 8, 3, 3]), torch.Size([3, 8, 3]))
    """
    tau = groups.retraction(group, retraction)
    composition.shares(order)
    check_choice("backend", backend, ("auto", "eager", "compiled", "fused"))
    args, backend = checked_args(args), "eager" if internals.unsound() else backend
    g0, mu0 = checked_state(group, g0, mu0)
    batch, like = mu0.shape[:-1], coordinates_like([mu0])
    t = checked_times(t, batch, like)
    controls = checked_controls(controls, t, batch, like)
    solver = FixedPoint(
        *checked_limits(64 * torch.finfo(like.dtype).eps if tolerance is None else tolerance, max_iterations)
    )

    with full_precision(like.device):
        potential, mobility = _mechanical_parts(h, group, mu0, left_invariant)
        mechanical = mobility is not None
        system = checked_system(group, potential if mechanical else h, mechanical, force, args, controls is not None)
        grid = Grid.fixed(t, checked_step_size(step_size))
        sizes = (grid.sizes(t, 0, len(grid)) if len(grid) else t[:0]).to(like.dtype).to(like.device)
        bounds = None
        if force is not None and len(grid):
            bounds = grid.times(t, 0, len(grid), [0, 1]).to(like.dtype).to(like.device)
        schedule = Schedule(grid, order, t.detach(), Inputs(sizes, bounds, controls, mobility, mu0, group.split(g0)))
        steps = HalfSteps(tau, forced=force is not None, invariant=mechanical or bool(left_invariant))
        flow = Flow(steps, solver, schedule, mechanical and potential is not None, left_invariant and not mechanical)
        firsts = first_evaluations(flow, system, h, force, args)
        *g, mu = run_recorded(flow, system, firsts, backend, stats or SolverStats(), h)
    return group.join(g), mu


def reduced_flow(
    h: Callable[..., Tensor], mu0: Tensor, t: Tensor | Sequence[float], group: Group, **options: Any
) -> tuple[Element, Tensor]:
    """Integrate the motion under an energy `h(mu, *args) -> (*batch,)` that does not depend on g, as a free body's.

    The momentum then evolves alone, by μ̇ = ad*_ξ μ with ξ = Dh(μ), from `mu0` `(*batch, group.dim)`. The other
    arguments are those of `hamiltonian_flow`.

    Returns:
        The motion k `(T, *batch, …)` from the identity, and μ `(T, *batch, group.dim)`. From any start g0 the
        reconstructed trajectory is `group.compose(g0, k)`.

    Examples:
        >>> from liegrad import SO3
        >>> from liegrad.hamiltonian import reduced_flow
        >>> motion, mu = reduced_flow(lambda mu: mu.square().sum(-1) / 2, torch.randn(8, 3), [0.0, 0.1], SO3())
        >>> SO3().compose(SO3().random(8), motion).shape
        torch.Size([2, 8, 3, 3])
    """
    if not isinstance(mu0, Tensor) or not mu0.is_floating_point():
        raise TypeError("mu0 must be a floating-point tensor (*batch, group.dim). The order is h, mu0, t, group.")
    groups.retraction(group)
    start = group.identity(*mu0.shape[:-1], dtype=mu0.dtype, device=mu0.device)
    return hamiltonian_flow(lambda g, *rest: h(*rest), start, mu0, t, group, left_invariant=True, **options)


def checked_state(group: Group, g: Element, mu: Any, names: tuple[str, str] = ("g0", "mu0")) -> tuple[Element, Tensor]:
    """A user's point of G × 𝔤*: g projected onto the group, and μ in its precision."""
    if exporting():
        raise NotImplementedError(
            "hamiltonian_flow and solve_type2 iterate until they converge, so they cannot be exported or traced. "
            "Write the Lie–Poisson equations as a field on Product(group, Rn(group.dim)) and use odeint."
        )
    if transforming():
        raise NotImplementedError(ONLY_FIRST_ORDER.format("forward mode or a torch.func transform"))
    groups.retraction(group)
    if not isinstance(mu, Tensor) or mu.is_complex():
        got = mu.dtype if isinstance(mu, Tensor) else type(mu).__name__
        raise TypeError(f"{names[1]} must be a real tensor of coordinates, (*batch, {group.dim}), got {got}.")
    g = group.admit(g, names[0])
    shape, like = (*group.batch_shape(g), group.dim), coordinates_like(group.split(g))
    if mu.shape != shape or mu.device != like.device:
        raise ValueError(
            f"{names[1]} must have the batch shape and device of {names[0]}: shape (*batch, {group.dim}) = {shape} on "
            f"{like.device}. Got {tuple(mu.shape)} on {mu.device}. To broadcast it, use .expand()."
        )
    if not all_finite([mu, *group.split(g)]):
        raise ValueError(f"{names[0]} or {names[1]} has entries that are not finite. Remove or replace those samples.")
    return g, mu.to(like.dtype)


def checked_limits(tolerance: Any, max_iterations: Any) -> tuple[float, int]:
    """The two limits of an iteration."""
    if not 0 <= tolerance < math.inf:
        raise ValueError(f"tolerance must be finite and not negative, got {tolerance!r}.")
    if isinstance(max_iterations, bool) or not isinstance(max_iterations, Integral) or int(max_iterations) < 1:
        raise ValueError(f"max_iterations must be a whole number, at least 1, got {max_iterations!r}.")
    return float(tolerance), int(max_iterations)


def _mechanical_parts(
    h: Any, group: Group, mu: Tensor, left_invariant: bool
) -> tuple[Callable[..., Tensor] | None, Tensor | None]:
    """The potential and the inverse inertia, if calling h is known to give just ½ ⟨μ, M⁻¹μ⟩ + V."""
    if not isinstance(h, MechanicalHamiltonian):
        return None, None
    mobility = h.inverse_inertia()
    shape, matrix = tuple(mobility.shape), (group.dim, group.dim)
    if shape not in (matrix, (*mu.shape[:-1], *matrix)):
        raise ValueError(
            f"The inertia must have shape ({group.dim},), {matrix} or (*batch, {group.dim}, {group.dim}) with batch "
            f"{tuple(mu.shape[:-1])} for {group}, but as a matrix it is {shape}."
        )
    if mobility.dtype != mu.dtype:
        raise TypeError(f"The inertia is {mobility.dtype}, but the state is {mu.dtype}. Convert one with .to().")
    altered = getattr(h.forward, "__func__", None) is not MechanicalHamiltonian.forward
    if altered or any(internals.hook_tables(h)[:2]) or (left_invariant and h.potential is not None):
        return None, None
    return h.potential, mobility
