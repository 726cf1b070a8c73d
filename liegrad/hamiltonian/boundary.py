"""The Type II boundary problem, by Newton's method on the flow: single or multiple shooting."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from liegrad.capture.modes import full_precision, ordinary, outside_inference_mode
from liegrad.groups import Element, Group
from liegrad.hamiltonian.flow import checked_limits, checked_state, hamiltonian_flow, opaque
from liegrad.hamiltonian.system import partials
from liegrad.solve import SolverError
from liegrad.solve.arguments import checked_controls, checked_times
from liegrad.solve.grid import Grid
from liegrad.solve.options import checked_step_size

_HALVINGS, _MOST_SEGMENTS = 8, 16


@opaque
def solve_type2(
    h: Callable[..., Tensor],
    g0: Element,
    mu1: Tensor,
    t: Tensor | Sequence[float],
    group: Group,
    *,
    guess: Tensor | None = None,
    segments: int | None = None,
    tolerance: float | None = None,
    max_iterations: int = 30,
    controls: Tensor | None = None,
    **options: Any,
) -> tuple[Element, Tensor]:
    """Find the trajectory of `hamiltonian_flow` that starts at the position g0 and ends with the momentum mu1.

    First derivatives are exact, for g0, mu1 and all that the flow is differentiable in. The problem may have several
    solutions, or none. The one that is returned is the one that Newton's method reaches from `guess`.

    Args:
        h, g0, t, group, controls: as for `hamiltonian_flow`.
        mu1: the body momentum at the last time, `(*batch, group.dim)`.
        guess: a guess of the first momentum. By default mu1.
        segments: the number of pieces that are shot from starts of their own. Many are needed where nearby
            trajectories part quickly, as in optimal control. By default one is tried, and then up to 16.
        tolerance: for the mismatch in μ relative to its size, and in g between pieces. By default 4e-11 in float64 and
            2e-5 in float32. One more Newton step follows once it is met.
        max_iterations: the most steps of Newton's method.
        options: the flow's `order`, `retraction`, `step_size`, `force`, `args`, `left_invariant`,
            `backend` and `stats`.

    Returns:
        g `(T, *batch, …)` and μ `(T, *batch, group.dim)`.

    Raises:
        SolverError: if Newton's method does not converge.

    Examples:
        >>> from liegrad import Rn, solve_type2
        >>> def falling(x, p):
        ...     return (p * p / 2 + 10 * x).sum(-1)
        >>> x, p = solve_type2(falling, torch.zeros(1), torch.zeros(1), [0.0, 0.5], Rn(1))
        >>> round(p[0].item(), 3)  # the throw that comes to rest after half a second
        5.0
    """
    g0, mu1 = checked_state(group, g0, mu1, ("g0", "mu1"))
    guess = mu1 if guess is None else checked_state(group, g0, guess, ("g0", "guess"))[1]
    t = checked_times(t, mu1.shape[:-1], mu1)
    controls = checked_controls(controls, t, mu1.shape[:-1], mu1)
    limits = checked_limits(torch.finfo(mu1.dtype).eps ** (2 / 3) if tolerance is None else tolerance, max_iterations)
    grid = Grid.fixed(t, checked_step_size(options.get("step_size")))
    if segments is not None and (not isinstance(segments, Integral) or not 1 <= segments <= max(1, len(grid))):
        raise ValueError(f"segments must be a whole number from 1 to the {len(grid)} steps, got {segments!r}.")

    with full_precision(mu1.device), outside_inference_mode():
        g0, guess = group.join([ordinary(x) for x in group.split(g0)]), ordinary(guess).detach()
        problem = _Shooting(h, group, g0, ordinary(mu1), ordinary(t), ordinary(controls), [0, len(t) - 1], options)
        if segments is None:
            segments = min(len(grid), _MOST_SEGMENTS, max(4, 128 // group.dim))
            try:
                return problem.solve(guess, *limits)
            except SolverError:
                if segments <= 1:
                    raise
        if segments == 1:
            return problem.solve(guess, *limits)
        g, mu = problem.cut(grid, segments).solve(guess, *limits)
        rows = [0, *(step + 1 for step, row in enumerate(grid.output) if row >= 0)]
        return group.join([x[rows] for x in group.split(g)]), mu[rows]


def _joined(pieces: Sequence[Tensor]) -> Tensor:
    return torch.cat([pieces[0], *(piece[1:] for piece in pieces[1:])])


_State = tuple[Element, Tensor]


class _Shot(NamedTuple):
    """The trajectories of S pieces. Both tensors are `(*batch, S, 2 dim)`: the part for g, then that for μ.

    Attributes:
        residual: from each piece's end to the start of the next. For the last, nothing for g and μ − mu1.
        shift: the offsets of the starts, as the pieces were shot from them and as their ends were compared with them.
    """

    pieces: list[_State]
    residual: Tensor
    shift: tuple[Tensor, Tensor]


@dataclass(eq=False)
class _Shooting:
    h: Callable[..., Tensor]
    group: Group
    g0: Element
    mu1: Tensor
    t: Tensor
    controls: Tensor | None
    cuts: Sequence[int]
    options: dict[str, Any]

    def cut(self, grid: Grid, segments: int) -> "_Shooting":
        """The same steps in that many pieces, with an output after every step."""
        t = torch.cat([self.t[:1], grid.times(self.t, 0, len(grid), [1])[:, 0]])
        controls = None if self.controls is None else self.controls[grid.interval.tolist()]
        cuts = [i * len(grid) // segments for i in range(segments + 1)]
        return replace(self, t=t, controls=controls, cuts=cuts, options=self.options | {"step_size": None})

    def solve(self, guess: Tensor, tolerance: float, iterations: int) -> _State:
        """The trajectory, with its derivatives."""
        with torch.enable_grad():
            starts, shot, jacobian = self.newton(self.first_starts(guess), tolerance, iterations)
        if torch.is_grad_enabled():  # a residual whose graph leads to the user's tensors alone
            linearized, shot = shot, self.shoot(starts, torch.zeros_like(shot.residual))
            if shot.residual.requires_grad:
                self._require_independent(linearized, jacobian)
        # One more Newton step, with the Jacobian as a constant: its derivative is the implicit function theorem's.
        pieces = self.shoot(starts, self.step(jacobian, shot.residual)).pieces
        g = [_joined(part) for part in zip(*(self.group.split(g) for g, _ in pieces), strict=True)]
        return self.group.join(g), _joined([mu for _, mu in pieces])

    def _flow(self, piece: int, start: _State) -> _State:
        first, last = self.cuts[piece : piece + 2]
        controls = None if self.controls is None else self.controls[first:last]
        return hamiltonian_flow(self.h, *start, self.t[first : last + 1], self.group, controls=controls, **self.options)

    def _end(self, g: Element) -> Element:
        return self.group.join([x[-1] for x in self.group.split(g)])

    def first_starts(self, guess: Tensor) -> list[_State]:
        """g carries on from piece to piece, while μ goes from the guess to mu1 and so cannot run away."""
        starts, count = [(self.g0, guess)], len(self.cuts) - 1
        for piece in range(1, count):
            # In grad mode, like every other call of h: whatever it caches here must have its graph.
            end = self.group.split(self._end(self._flow(piece - 1, starts[-1])[0]))
            starts.append((self.group.join([x.detach() for x in end]), guess.lerp(self.mu1.detach(), piece / count)))
        return starts

    def _shifted(self, starts: Sequence[_State], shift: Tensor) -> list[_State]:
        group, moves = self.group, (x.chunk(2, -1) for x in shift.unbind(-2))
        return [
            (group.compose(g, group.exp(eta)) if piece else g, mu + change)
            for piece, ((g, mu), (eta, change)) in enumerate(zip(starts, moves, strict=True))
        ]

    def shoot(self, starts: Sequence[_State], shift: Tensor, compared: Tensor | None = None) -> _Shot:
        """The pieces from `starts` moved by `shift`. Their ends are compared with `starts` moved by `compared`."""
        group, compared = self.group, shift if compared is None else compared
        pieces = [self._flow(piece, start) for piece, start in enumerate(self._shifted(starts, shift))]
        gaps = [
            torch.cat([group.log(group.compose(group.inverse(g), self._end(path))), mus[-1] - mu], -1)
            for (path, mus), (g, mu) in zip(pieces, self._shifted(starts, compared)[1:], strict=False)
        ]
        gaps.append(pad(pieces[-1][1][-1] - self.mu1, (group.dim, 0)))
        return _Shot(pieces, torch.stack(gaps, -2), (shift, compared))

    def _linearizable(self, starts: Sequence[_State]) -> _Shot:
        shape = (*self.mu1.shape[:-1], len(starts), 2 * self.group.dim)
        return self.shoot(starts, *(self.mu1.new_zeros(shape, requires_grad=True) for _ in range(2)))

    def _jacobian(self, shot: _Shot) -> Tensor:
        """Of the residual in the shift. A gap sees only two starts, so one pass gives a row for every piece."""
        dim, residual = self.group.dim, shot.residual
        count = residual.shape[-2]
        blocks = residual.new_zeros(2, *residual.shape, 2 * dim)
        for i in range(dim if count == 1 else 0, 2 * dim):
            unit = torch.zeros_like(residual)
            unit[..., i] = 1
            for block, row in zip(blocks, partials([residual], shot.shift, [unit], retain_graph=True), strict=True):
                block[..., i, :] = 0 if row is None else row
        jacobian = residual.new_zeros(*residual.shape, count, 2 * dim)
        for piece in range(count):
            jacobian[..., piece, :, piece, :] = blocks[0, ..., piece, :, :]
        for piece, following in pairwise(range(count)):
            jacobian[..., piece, :, following, :] = blocks[1, ..., following, :, :]
        # g0 is no unknown and the last g has no condition: pairing the two makes the system square.
        jacobian[..., -1, :dim, 0, :dim] = torch.eye(dim, dtype=residual.dtype, device=residual.device)
        return jacobian.flatten(-2).flatten(-3, -2)

    def _require_independent(self, shot: _Shot, jacobian: Tensor) -> None:
        """The Jacobian was taken sample by sample. One more pass, with other weights for each, shows if that holds."""
        residual, dim = shot.residual, self.group.dim
        if residual.shape[:-2].numel() <= 1:
            return
        w = torch.arange(residual.numel(), dtype=residual.dtype, device=residual.device).sin().reshape(residual.shape)
        w[..., -1, :dim] = 0  # the rows that only make the system square
        found = sum(x for x in partials([residual], shot.shift, [w], retain_graph=True) if x is not None)
        terms = w.flatten(-2).unsqueeze(-1) * jacobian
        error = (terms.sum(-2).reshape(w.shape) - found).abs().max()
        if error > torch.finfo(w.dtype).eps ** 0.5 * terms.abs().max():
            raise RuntimeError(
                "h or the force mixes the samples of a batch, so the gradient of solve_type2 would be wrong. Make the "
                "samples independent. For bodies that interact, use Power."
            )

    def step(self, jacobian: Tensor, residual: Tensor) -> Tensor:
        """Newton's shift."""
        step = torch.linalg.solve_ex(jacobian, -residual.flatten(-2).unsqueeze(-1)).result.reshape(residual.shape)
        singular = ~step.isfinite().flatten(-2).all(-1)
        if singular.any():
            raise SolverError(
                f"solve_type2 did not converge{_which(singular)}: the final momentum does not respond to the first, so "
                "there is no solution nearby or it is not isolated. Change the time span or the guess."
            )
        return step

    def _weights(self, shot: _Shot) -> Tensor:
        """`(*batch, 1, 2 dim)`: what makes the residual relative."""
        size = torch.cat([*(mu.detach() for _, mu in shot.pieces), self.mu1.detach()[None]]).abs().amax((0, -1))
        size = torch.where(size > 0, size, 1)
        return torch.stack([torch.ones_like(size), 1 / size], -1).repeat_interleave(self.group.dim, -1).unsqueeze(-2)

    def newton(self, starts: list[_State], tolerance: float, iterations: int) -> tuple[list[_State], _Shot, Tensor]:
        """The starts that solve the problem, with their shot and its Jacobian."""
        shot = self._linearizable(starts)
        for iteration in range(iterations + 1):
            residual, weights = shot.residual.detach(), self._weights(shot)
            error = (residual * weights).abs().amax((-2, -1))
            unsolved = error > tolerance
            if not unsolved.any():
                return starts, shot, self._jacobian(shot)
            if iteration == iterations:
                break
            step = self.step(self._jacobian(shot), residual)
            found = self._line_search(starts, step, weights, (residual * weights).norm(dim=(-2, -1)), unsolved)
            if isinstance(found, Tensor):
                unsolved = found
                break
            starts, shot = found
        raise SolverError(
            f"solve_type2 did not converge{_which(unsolved)}: after {iteration} Newton steps the conditions are "
            f"missed by {float(error[unsolved].max()):.2g} (relative), against tolerance={tolerance:.2g}. "
            "Give a closer `guess`, more `segments` or a shorter time span. There may also be no solution."
        )

    def _line_search(
        self, starts: list[_State], step: Tensor, weights: Tensor, before: Tensor, unsolved: Tensor
    ) -> tuple[list[_State], _Shot] | Tensor:
        """Better starts and their shot, or else which samples have none."""
        length, worse = unsolved.to(step.dtype), unsolved
        for _ in range(_HALVINGS):
            with torch.no_grad():
                moved = self._shifted(starts, length[..., None, None] * step)
            try:
                shot = self._linearizable(moved)
            except SolverError:
                length = length / 4
                continue
            after = (shot.residual.detach() * weights).norm(dim=(-2, -1))
            worse = unsolved & ~(after < (1 - length / 100) * before)
            if not worse.any():
                return moved, shot
            length = torch.where(worse, length / 2, length)
        return worse


def _which(failed: Tensor) -> str:
    return f" for sample {failed.nonzero()[0].tolist()} ({int(failed.sum())} in all)" if failed.dim() else ""
