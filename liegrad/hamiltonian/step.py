"""The two half steps of the discrete Lie–Poisson integrator, each beside its adjoint.

With ξ = D_μ h, the push F = force − g* D_g h, the size s and u = s·ξ:

    A   y = μ + s F(g, m)    m = dτ_u* y    ξ = ξ(g, m)     g⁺ = g τ(u)    μ⁺ = Ad*_τ(u) y
    B   y = μ                m = dτ_u* y    ξ = ξ(g⁺, m)    g⁺ = g τ(u)    μ⁺ = Ad*_τ(u) y + s F(g⁺, m)

A is the integrator of Tran and Leok, and B is A run backwards. Their μ⁺ = (dτ⁻¹_{−u})* m is written with Ad*, which
conserves momentum maps to rounding however roughly m is solved for. On the mechanical path ξ = W m for the inverse
inertia W, and the potential's share of F is a separate kick.

The adjoint carries (ν, η): the covector of the loss at g, and its gradient in μ. Every method here is a pure function
of tensors, with no branch on their values. Autograd sees h, the force and dτ, and never the iterations of a solve.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from liegrad.groups import Group, Retraction
from liegrad.groups.base import matvec
from liegrad.hamiltonian.system import Evaluate, covector, partials

Parts = Sequence[Tensor]


class Stage(NamedTuple):
    """What a half step is given besides the state. `size` is `()` or `(*batch, 1)`, and `inverse_inertia` is W."""

    size: Tensor
    t: Tensor | None
    control: Tensor | None
    inverse_inertia: Tensor | None


class Solved(NamedTuple):
    """What the adjoint needs of a half step, and the force that it saw."""

    m: Tensor
    u: Tensor
    y: Tensor
    force: Tensor | None


class Frame(NamedTuple):
    """The matrices of a half step: dτ_u, ∂(dτ_u* y)/∂u, Ad_τ(u) and its inverse."""

    tangent: Tensor
    bend: Tensor
    forth: Tensor
    back: Tensor


class Needs(NamedTuple):
    """Which parts of a `Stage` need gradients. `t` covers the size."""

    t: bool
    control: bool
    inverse_inertia: bool


class Pulled(NamedTuple):
    """A half step's share of the gradients. None is zero.

    Attributes:
        stage: for each part of the `Stage`, sample by sample.
        leaves: for the tensors that h and the force compute with.
        force: the force as the replay saw it.
        mismatch: the residual of the adjoint's linear system, which is rounding if samples are independent; its scale.
    """

    stage: tuple[Tensor | None, ...]
    leaves: Sequence[Tensor | None]
    force: Tensor | None
    mismatch: Tensor


def _pull(matrix: Tensor, covector: Tensor) -> Tensor:
    """matrixᵀ covector."""
    return covector @ matrix if matrix.dim() == 2 else (covector.unsqueeze(-2) @ matrix).squeeze(-2)


def _eye(x: Tensor) -> Tensor:
    return torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)


def _plus(a: Tensor, b: Tensor | None) -> Tensor:
    return a if b is None else a + b


def _rows(size: Tensor) -> Tensor:
    return size.unsqueeze(-1) if size.dim() else size


@dataclass(frozen=True)
class HalfSteps:
    """A and B for one kind of system. `invariant`: h, or on the mechanical path its kinetic part, ignores g.

    With `taped`, the forward makes every evaluation that the backward will repeat, also where it needs no result.
    """

    tau: Retraction
    forced: bool
    invariant: bool
    taped: bool = False

    @property
    def group(self) -> Group:
        return self.tau.group

    def _velocity(self, evaluate: Evaluate, stage: Stage, g: Parts, m: Tensor) -> Tensor:
        if stage.inverse_inertia is not None:
            return _pull(stage.inverse_inertia.mT, m)
        return evaluate("velocity", stage.t, stage.control, m, *g)[0]

    def rates(
        self, evaluate: Evaluate, stage: Stage, g: Parts, m: Tensor
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """ξ, the push F, and the force's share of it."""
        force = self.force(evaluate, stage, g, m) if self.forced else None
        if self.invariant:
            return self._velocity(evaluate, stage, g, m), force, force
        xi, slope = evaluate("both", stage.t, stage.control, m, *g)
        return xi, -slope if force is None else force - slope, force

    def _moved(self, g: Parts, move: object) -> Parts:
        return self.group.split(self.group.compose(self.group.join(g), move))

    def linear_solution(self, stage: Stage, mu: Tensor) -> tuple[Tensor, Tensor]:
        """On the mechanical path: the inverse Jacobian of m − dτ_u* μ at m = 0, and the m that it predicts.

        Iterating with it squares the rate of convergence. It exists for any step, as the eigenvalues are 1 ± i·real.
        """
        assert stage.inverse_inertia is not None
        twist = self.group.coad(_eye(mu), (0.5 * stage.size * mu).unsqueeze(-2)).mT
        chord = torch.linalg.inv_ex(_eye(mu) - twist @ stage.inverse_inertia).inverse
        return chord, matvec(chord, mu)

    def iterate_a(
        self, evaluate: Evaluate, stage: Stage, g: Parts, mu: Tensor, chord: Tensor | None, m: Tensor
    ) -> Tensor:
        """The map whose fixed point is the m of A."""
        xi, push, _ = self.rates(evaluate, stage, g, m)
        image = _pull(self.tau.tangent(stage.size * xi), mu if push is None else torch.addcmul(mu, stage.size, push))
        return image if chord is None else m + matvec(chord, image - m)

    def finish_a(
        self, evaluate: Evaluate, stage: Stage, g: Parts, mu: Tensor, m: Tensor
    ) -> tuple[Parts, Tensor, Solved]:
        """g⁺ and μ⁺, from the solved m."""
        xi, push, force = self.rates(evaluate, stage, g, m)
        u, y = stage.size * xi, mu if push is None else torch.addcmul(mu, stage.size, push)
        move = self.tau(u)
        return self._moved(g, move), _pull(self.group.Ad(move), y), Solved(m, u, y, force)

    def iterate_b(
        self, evaluate: Evaluate, stage: Stage, g: Parts, mu: Tensor, chord: Tensor | None, x: Tensor
    ) -> Tensor:
        """The map whose fixed point is the u of B, or on the mechanical path the m of any half step with a known y."""
        if chord is not None:
            image = _pull(self.tau.tangent(stage.size * self._velocity(evaluate, stage, g, x)), mu)
            return x + matvec(chord, image - x)
        end = g if self.invariant else self._moved(g, self.tau(x))
        return stage.size * self._velocity(evaluate, stage, end, _pull(self.tau.tangent(x), mu))

    def finish_b(
        self, evaluate: Evaluate, stage: Stage, g: Parts, mu: Tensor, x: Tensor
    ) -> tuple[Parts, Tensor, Solved]:
        """g⁺ and μ⁺, from the fixed point of `iterate_b`."""
        if stage.inverse_inertia is None:
            u, m = x, _pull(self.tau.tangent(x), mu)
        else:
            u, m = stage.size * self._velocity(evaluate, stage, g, x), x
        move = self.tau(u)
        end, carried = self._moved(g, move), _pull(self.group.Ad(move), mu)
        evaluates = self.forced or not self.invariant or self.taped
        _, push, force = self.rates(evaluate, stage, end, m) if evaluates else (None, None, None)
        return end, carried if push is None else torch.addcmul(carried, stage.size, push), Solved(m, u, mu, force)

    def force(self, evaluate: Evaluate, stage: Stage, g: Parts, m: Tensor) -> Tensor:
        """The external force."""
        return evaluate("force", stage.t, stage.control, m, *g)[0]

    def slope(self, evaluate: Evaluate, stage: Stage, g: Parts, mu: Tensor) -> Tensor:
        """g* DV(g), for the kick μ⁺ = μ − s g* DV(g)."""
        return evaluate("slope", None, stage.control, mu, *g)[0]

    def frames(self, u: Tensor, y: Tensor) -> Frame:
        """The frames of any number of half steps at once."""
        with torch.enable_grad():
            leaf = u.detach().requires_grad_()
            tangent = self.tau.tangent(leaf)
        rows = [partials([tangent], [leaf], [y.unsqueeze(-1) * unit], retain_graph=True)[0] for unit in _eye(u)]
        bend = torch.stack([torch.zeros_like(u) if row is None else row for row in rows], -2)
        move = self.tau(u)
        return Frame(tangent.detach(), bend, self.group.Ad(move), self.group.Ad(self.group.inverse(move)))

    def _transport(self, frame: Frame, y: Tensor, nu: Tensor, eta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """(ν, η) pulled back through g⁺ = g τ(u) and μ⁺ = Ad*_τ(u) y, to g, y and u."""
        nu, y_bar = _pull(frame.back, nu), matvec(frame.forth, eta)
        return nu, y_bar, _pull(frame.tangent, nu - self.group.coad(y_bar, y))

    def adjoint_a(
        self,
        evaluate: Evaluate,
        stage: Stage,
        g: Parts,
        m: Tensor,
        y: Tensor,
        frame: Frame,
        nu: Tensor,
        eta: Tensor,
        leaves: Parts,
        needs: Needs,
    ) -> tuple[Tensor, Tensor, Pulled]:
        """(ν, η) before A. The multiplier λ of m = dτ_u* y solves λ = m̄(ū + bendᵀ λ, ȳ + dτ_u λ)."""
        at = _Linearized(self, evaluate, stage, g, m, leaves, needs)
        nu, y_bar, u_bar = self._transport(frame, y, nu, eta)
        offset = at.along_m(u_bar.unsqueeze(-2), y_bar.unsqueeze(-2))
        multiplier = _solved(at.along_m(frame.bend, frame.tangent.mT), offset.squeeze(-2))
        u_bar, y_bar = u_bar + _pull(frame.bend, multiplier), y_bar + matvec(frame.tangent, multiplier)
        at_g, m_bar, for_stage, for_leaves = at.everything(u_bar, y_bar)
        return _plus(nu, at_g), y_bar, Pulled(for_stage, for_leaves, at.force, _mismatch(m_bar, multiplier, y_bar))

    def adjoint_b(
        self,
        evaluate: Evaluate,
        stage: Stage,
        g: Parts,
        m: Tensor,
        y: Tensor,
        frame: Frame,
        nu: Tensor,
        eta: Tensor,
        leaves: Parts,
        needs: Needs,
    ) -> tuple[Tensor, Tensor, Pulled]:
        """(ν, η) before B. The multiplier λ of u = s·ξ solves λ = ū + (what (λ, η) sends to u through g⁺ and m)."""
        at = _Linearized(self, evaluate, stage, g, m, leaves, needs)
        nu, y_bar, u_bar = self._transport(frame, y, nu, eta)

        def to_u(at_g: Tensor | None, m_bar: Tensor) -> Tensor:
            return _plus(m_bar @ frame.bend, None if at_g is None else at_g @ frame.back @ frame.tangent)

        offset = u_bar if at.push is None else u_bar + to_u(*at.along_state(None, eta.unsqueeze(-2))).squeeze(-2)
        multiplier = _solved(to_u(*at.along_state(_eye(y).expand_as(frame.bend), None)), offset)
        at_g, m_bar, for_stage, for_leaves = at.everything(multiplier, eta)
        again = u_bar + to_u(None if at_g is None else at_g.unsqueeze(-2), m_bar.unsqueeze(-2)).squeeze(-2)
        nu = nu if at_g is None else nu + _pull(frame.back, at_g)
        mismatch = _mismatch(again, multiplier, nu.abs() + y.abs() * y_bar.abs().amax(-1, keepdim=True))
        return (
            nu,
            y_bar + matvec(frame.tangent, m_bar),
            Pulled(for_stage, for_leaves, at.force, mismatch),
        )

    def adjoint_kick(
        self,
        evaluate: Evaluate,
        stage: Stage,
        g: Parts,
        nu: Tensor,
        weight: Tensor,
        leaves: Parts,
        needs: Needs,
    ) -> tuple[Tensor, Tensor, Tensor | None, Sequence[Tensor | None]]:
        """ν before a kick, where `weight` is s·η. Then the slope, and the gradients of the control and the leaves."""
        parts, control = [x.detach().requires_grad_() for x in g], stage.control
        held = [control.detach().requires_grad_()] if control is not None and needs.control else []
        with torch.enable_grad():
            (slope,) = evaluate("slope", None, held[0] if held else control, nu, *parts)
        grads = iter(partials([slope], [*parts, *held, *leaves], [-weight]))
        nu = _plus(nu, covector(self.group, g, [next(grads) for _ in g]))
        return nu, slope.detach(), next(grads) if held else None, list(grads)


def _solved(rows: Tensor, offset: Tensor) -> Tensor:
    """λ with λ = offset + rowsᵀ λ."""
    return torch.linalg.solve_ex(_eye(offset) - rows.mT, offset.unsqueeze(-1)).result.squeeze(-1)


def _mismatch(a: Tensor, b: Tensor, terms: Tensor) -> Tensor:
    """‖a − b‖ and what to measure it against. For a loss that is conserved, b is only what is left of `terms`."""
    return torch.linalg.vector_norm(torch.stack([a - b, b.abs() + 0.01 * terms.abs()]).flatten(1), dim=1)


class _Linearized:
    """(s·ξ, s·F) at one state, with the only graph that is alive. Its methods pull cotangents of the two back."""

    def __init__(
        self, steps: HalfSteps, evaluate: Evaluate, stage: Stage, g: Parts, m: Tensor, leaves: Parts, needs: Needs
    ) -> None:
        self.group, self.needs, self.leaves = steps.group, needs, leaves
        self.g, self.m = [x.detach().requires_grad_() for x in g], m.detach().requires_grad_()
        t, control = (
            x.detach().requires_grad_() if x is not None and needed else x
            for x, needed in ((stage.t, needs.t), (stage.control, needs.control))
        )
        self.stage = stage._replace(t=t, control=control)
        with torch.enable_grad():
            self.xi, self.push, force = steps.rates(evaluate, self.stage, self.g, self.m)
        self.force = None if force is None else force.detach()
        self._outputs = [self.xi if stage.inverse_inertia is None else None, self.push]  # W m is transposed by hand

    def _each_row(self, inputs: Parts, u_bar: Tensor | None, y_bar: Tensor | None) -> list[Tensor | None]:
        """For each input, the gradients for rows of cotangents `(*batch, rows, dim)`, along a new first axis."""
        size, found = _rows(self.stage.size), []
        pairs = [
            (y, size * w) for y, w in zip(self._outputs, (u_bar, y_bar), strict=True) if not (y is None or w is None)
        ]
        for cotangents in zip(*(w.unbind(-2) for _, w in pairs), strict=True):
            found.append(partials([y for y, _ in pairs], inputs, cotangents, retain_graph=True))
            if all(grad is None for grad in found[0]):
                break
        columns = zip(*found, strict=True) if found else [[None]] * len(inputs)
        return [None if column[0] is None else torch.stack(column) for column in columns]  # type: ignore[arg-type]

    def _with_kinetic(self, m_bar: Tensor | None, u_bar: Tensor | None, like: Tensor) -> Tensor:
        m_bar = None if m_bar is None else m_bar.movedim(0, -2)
        if self.stage.inverse_inertia is not None and u_bar is not None:
            return _plus(_rows(self.stage.size) * (u_bar @ self.stage.inverse_inertia), m_bar)
        return torch.zeros_like(like) if m_bar is None else m_bar

    def along_m(self, u_bar: Tensor, y_bar: Tensor) -> Tensor:
        """m̄ `(*batch, rows, dim)`, for rows of cotangents."""
        return self._with_kinetic(self._each_row([self.m], u_bar, y_bar)[0], u_bar, u_bar)

    def along_state(self, u_bar: Tensor | None, y_bar: Tensor | None) -> tuple[Tensor | None, Tensor]:
        """The covector at g and m̄, for rows of one of the two cotangents."""
        like = y_bar if u_bar is None else u_bar
        assert like is not None
        m_bar, *grads = self._each_row([self.m, *self.g], u_bar, y_bar)
        at_g = covector(self.group, [x.detach().expand(like.shape[-2], *x.shape) for x in self.g], grads)
        return None if at_g is None else at_g.movedim(0, -2), self._with_kinetic(m_bar, u_bar, like)

    def everything(
        self, u_bar: Tensor, y_bar: Tensor
    ) -> tuple[Tensor | None, Tensor, tuple[Tensor | None, ...], Sequence[Tensor | None]]:
        """The covector at g, m̄, and the gradients for the stage and the leaves. This frees the graph."""
        stage, xi_bar = self.stage, self.stage.size * u_bar
        given = [x for x in (stage.t, stage.control) if x is not None and x.requires_grad]
        cotangents = [xi_bar, None if self.push is None else stage.size * y_bar]
        grads = iter(partials(self._outputs, [self.m, *self.g, *given, *self.leaves], cotangents))
        m, m_bar, inertia_bar, size_bar = self.m.detach(), next(grads), None, None
        at_g = covector(self.group, [x.detach() for x in self.g], [next(grads) for _ in self.g])
        t_bar, control_bar = (
            next(grads) if x is not None and x.requires_grad else None for x in (stage.t, stage.control)
        )
        if stage.inverse_inertia is not None:
            m_bar = _plus(_pull(stage.inverse_inertia, xi_bar), m_bar)
            inertia_bar = xi_bar.unsqueeze(-1) * m.unsqueeze(-2) if self.needs.inverse_inertia else None
        if self.needs.t:
            size_bar = _plus(u_bar * self.xi.detach(), None if self.push is None else y_bar * self.push.detach()).sum(
                -1
            )
        m_bar = torch.zeros_like(m) if m_bar is None else m_bar
        return at_g, m_bar, (size_bar, t_bar, control_bar, inertia_bar), list(grads)
