"""`hamiltonian_flow` and its reduced form: they check the arguments and describe the problem."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from liegrad import groups, internals
from liegrad.capture.modes import full_precision
from liegrad.groups import Element, Group, Product, Rn
from liegrad.groups.exporting import exporting
from liegrad.groups.transforms import transforming
from liegrad.hamiltonian import composition
from liegrad.hamiltonian.implicit import FixedPoint
from liegrad.hamiltonian.mechanical import MechanicalHamiltonian
from liegrad.hamiltonian.plan import FlowPlan
from liegrad.hamiltonian.stepper import ONLY_FIRST_ORDER, Variational
from liegrad.hamiltonian.system import System, checked_system
from liegrad.solve.arguments import all_finite, checked_args, checked_controls, checked_times
from liegrad.solve.backends import admission
from liegrad.solve.dispatch import UserFunction, solved
from liegrad.solve.engine import Inputs, coordinates_like
from liegrad.solve.frontend import opaque
from liegrad.solve.method import Method, interned
from liegrad.solve.options import ADAPTIVE_DEFAULTS, Options, SolverStats, check_choice, checked_step_size
from liegrad.solve.step import Parts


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
        potential, inverse_inertia = _mechanical_parts(h, group, mu0, left_invariant)
        mechanical = inverse_inertia is not None
        system = checked_system(group, potential if mechanical else h, mechanical, force, args, controls is not None)
        kind = mechanical, system.energy is not None, force is not None, bool(left_invariant) and not mechanical
        options = _options(Variational(tau, order, solver, *kind), retraction, checked_step_size(step_size), backend)
        inputs = Inputs(t, controls, (*group.split(g0), mu0), [inverse_inertia] * mechanical)
        problem, (*g, mu) = solved(_functions(system, h, force, args), inputs, options, h)
    if stats is not None:
        vars(stats).update(vars(problem.stats), steps=problem.stats.steps // options.method.scheme.parts, evaluations=0)
    return group.join(g), mu


@lru_cache(maxsize=64)
def _options(scheme: Variational, retraction: str, step_size: float | None, backend: str) -> Options:
    method = interned(Method(Product(scheme.tau.group, Rn(scheme.tau.group.dim)), retraction, scheme))
    limits = ADAPTIVE_DEFAULTS.values()  # which a flow does not read
    return Options(method, step_size, *limits, "symplectic", None, backend, planner=FlowPlan)  # type: ignore[call-arg,arg-type,misc]


def _functions(system: System, h: Any, force: Any, args: Sequence[Any]) -> list[UserFunction]:
    """Each takes `(t, u, μ, *g)`. The energy gets no t, and the controls only if there is no force."""

    def of_energy(t: Tensor, u: Tensor | None, state: Parts) -> Sequence[Any]:
        return None, u if force is None else None, state[-1], *state[:-1]

    def of_force(t: Tensor, u: Tensor | None, state: Parts) -> Sequence[Any]:
        return t, u, state[-1], *state[:-1]

    given = (system.energy, h, "h", of_energy), (system.force, force, "the force", of_force)
    return [
        UserFunction(f, owner, args, role, arguments=arguments) for f, owner, role, arguments in given if f is not None
    ]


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
    g = g if admission.needless(group, g) else group.admit(g, names[0])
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
    inverse_inertia = h.inverse_inertia()
    shape, matrix = tuple(inverse_inertia.shape), (group.dim, group.dim)
    if shape not in (matrix, (*mu.shape[:-1], *matrix)):
        raise ValueError(
            f"The inertia must have shape ({group.dim},), {matrix} or (*batch, {group.dim}, {group.dim}) with batch "
            f"{tuple(mu.shape[:-1])} for {group}, but as a matrix it is {shape}."
        )
    if inverse_inertia.dtype != mu.dtype:
        raise TypeError(f"The inertia is {inverse_inertia.dtype}, but the state is {mu.dtype}. Convert one with .to().")
    altered = getattr(h.forward, "__func__", None) is not MechanicalHamiltonian.forward
    if altered or any(internals.hook_tables(h)[:2]) or (left_invariant and h.potential is not None):
        return None, None
    return h.potential, inverse_inertia
