"""The Runge–Kutta–Munthe-Kaas step and its discrete adjoint, on a tile.

    uᵢ = h Σ aᵢⱼ Kⱼ;   ξᵢ = f(g τ(uᵢ));   Kᵢ = D(uᵢ) ξᵢ;   g⁺ = g τ(h Σ bᵢ Kᵢ)

For exp, D(u) ξ = Σ cₙ ad(u)ⁿ ξ is found by Horner's rule, yₙ = cₙ ξ + [u, yₙ₊₁]. Each stage keeps its y, and K is y₀.
"""

from typing import Any

from liegrad.fused import geometry
from liegrad.fused.arrays import add_scaled, copy, fill, multiply, scale
from liegrad.fused.field import evaluate, pull_field
from liegrad.fused.lanes import pointer, routine
from liegrad.fused.records import POSE, VECTOR, factor_at


@routine
def _combine(job: Any, work: Any, target: Any, terms: int, weights: Any, spacing: int, source: Any, gap: int) -> None:
    """target = h Σ weights[j spacing] source[j gap]."""
    row = job.row
    fill(job.dim * row, target, 0.0)
    for j in range(terms):
        if weights[j * spacing] != 0:
            add_scaled(job.dim * row, target, weights[j * spacing], source + j * gap)
    for i in range(job.dim):
        multiply(row, target + i * row, target + i * row, work + job.h)


@routine
def _increment(job: Any, work: Any, stage: int) -> Any:
    """Form u for a stage or, after the last, for the step."""
    size = job.dim * job.row
    u, weights = work + job.u + stage * size, pointer(job.tableau, 0.0) + stage * job.stages
    _combine(job, work, u, stage, weights, 1, work + job.k, (job.degree + 1) * size)
    return u


@routine
def _retract(job: Any, target: Any, g: Any, u: Any) -> None:
    """target = g τ(u)."""
    for index in range(job.factors):
        factor = factor_at(job.factor_table, index)
        i, j = factor.entry, factor.coordinate
        if factor.kind == VECTOR:
            copy(factor.entries * job.row, target + i, g + i)
            add_scaled(factor.entries * job.row, target + i, 1.0, u + j)
        else:
            geometry.retract(job.row, factor.kind == POSE, job.cayley != 0, target + i, g + i, u + j)


@routine
def _pull_retraction(job: Any, mu: Any, u_bar: Any, u: Any, nu: Any) -> None:
    for index in range(job.factors):
        factor = factor_at(job.factor_table, index)
        j = factor.coordinate
        if factor.kind == VECTOR:
            add_scaled(factor.entries * job.row, mu + j, 1.0, nu + j)
            add_scaled(factor.entries * job.row, u_bar + j, 1.0, nu + j)
        else:
            geometry.pull_retraction(job.row, factor.kind == POSE, job.cayley != 0, mu + j, u_bar + j, u + j, nu + j)


@routine
def add_covector(job: Any, nu: Any, g: Any, gradient: Any) -> None:
    """Add the left-trivialised form of an ambient gradient at g to ν."""
    for index in range(job.factors):
        factor = factor_at(job.factor_table, index)
        i, j = factor.entry, factor.coordinate
        if factor.kind == VECTOR:
            add_scaled(factor.entries * job.row, nu + j, 1.0, gradient + i)
        else:
            geometry.add_covector(job.row, factor.kind == POSE, nu + j, g + i, gradient + i)


@routine
def _correct(job: Any, work: Any, stage: int) -> None:
    """K = D(u) ξ."""
    size, series = job.dim * job.row, pointer(job.series, 0.0)
    u, xi, y = work + job.u + stage * size, work + job.xi + stage * size, work + job.k + stage * (job.degree + 1) * size
    if stage == 0:
        copy(size, y, xi)
        return
    for n in range(job.degree, -1, -1):
        scale(size, y + n * size, series[n], xi)
        for index in range(job.factors):
            factor = factor_at(job.factor_table, index)
            j, rigid = factor.coordinate, factor.kind == POSE
            if factor.kind != VECTOR and job.cayley:
                geometry.add_cayley_terms(job.row, rigid, y + j, u + j, xi + j)
            elif factor.kind != VECTOR and n < job.degree:
                geometry.add_bracket(job.row, rigid, y + n * size + j, u + j, y + (n + 1) * size + j)


@routine
def _pull_correction(job: Any, work: Any, stage: int) -> None:
    """From ``k_bar``, which is used up, set ``xi_bar`` and add to the stage's ū."""
    size, series = job.dim * job.row, pointer(job.series, 0.0)
    u, xi, y = work + job.u + stage * size, work + job.xi + stage * size, work + job.k + stage * (job.degree + 1) * size
    u_bar, xi_bar = work + job.u_bar + stage * size, work + job.xi_bar
    y_bar, next_bar = work + job.k_bar, work + job.k_bar_next
    copy(size, xi_bar, y_bar)
    if stage == 0:
        return
    for n in range(1, max(job.degree, job.cayley) + 1):
        fill(size, next_bar, 0.0)
        for index in range(job.factors):
            factor = factor_at(job.factor_table, index)
            j, rigid = factor.coordinate, factor.kind == POSE
            if factor.kind != VECTOR and job.cayley:
                geometry.pull_cayley_terms(job.row, rigid, u_bar + j, xi_bar + j, u + j, xi + j, y_bar + j)
            elif factor.kind != VECTOR:
                geometry.pull_bracket(job.row, rigid, u_bar + j, next_bar + j, u + j, y + n * size + j, y_bar + j)
        if not job.cayley:
            add_scaled(size, xi_bar, series[n], next_bar)
        y_bar, next_bar = next_bar, y_bar


@routine
def take_step(job: Any, work: Any, count: int, record: Any, recording: bool) -> None:
    """Move the state on by h. If ``recording``, the old state, the stages' ξ and h go to ``record``."""
    state = work + job.state
    copy(job.entries * job.row, work + job.stage, state)
    for stage in range(job.stages):
        if stage:
            _retract(job, work + job.stage, state, _increment(job, work, stage))
        evaluate(job, work, count, work + job.xi + stage * job.dim * job.row)
        _correct(job, work, stage)
    if recording:
        copy(job.block, record, state)
    _retract(job, state, state, _increment(job, work, job.stages))


@routine
def pull_step(job: Any, work: Any, count: int, queued: int) -> int:
    """Move μ back over the step whose record is in the workspace, and set ``held_bar``. Returns ``queued``."""
    size, stages = job.dim * job.row, job.stages
    mu, nu, u, u_bar, state = work + job.mu, work + job.nu, work + job.u, work + job.u_bar, work + job.state
    for stage in range(stages):
        _correct(job, work, stage)
        _increment(job, work, stage + 1)
    copy(size, nu, mu)
    fill(size, mu, 0.0)
    fill((stages + 1) * size, u_bar, 0.0)
    fill(job.inputs * job.row, work + job.held_bar, 0.0)
    _pull_retraction(job, mu, u_bar + stages * size, u + stages * size, nu)

    for stage in range(stages - 1, -1, -1):
        weights = pointer(job.tableau, 0.0) + (stage + 1) * stages + stage
        _combine(job, work, work + job.k_bar, stages - stage, weights, stages, u_bar + (stage + 1) * size, size)
        _pull_correction(job, work, stage)
        if stage:
            _retract(job, work + job.stage, state, u + stage * size)
        else:
            copy(job.entries * job.row, work + job.stage, state)
        fill(job.entries * job.row, work + job.stage_bar, 0.0)
        queued = pull_field(job, work, count, queued)
        fill(size, nu, 0.0)
        add_covector(job, nu if stage else mu, work + job.stage, work + job.stage_bar)
        if stage:
            _pull_retraction(job, mu, u_bar + stage * size, u + stage * size, nu)
    return queued
