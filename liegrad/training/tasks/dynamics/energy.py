"""A scorer of a learned Hamiltonian's energy."""

from typing import Any

import torch
from matplotlib.figure import Figure

from liegrad.data.windows import State, Windows
from liegrad.models import HamiltonianModel

_SHOWN = 3


def energy_balance(model: HamiltonianModel, windows: Windows) -> dict[str, Any]:
    """The learned energy along the recorded motions, which should change by just the work of the learned force.

    Returns:
        "imbalance": the root mean square of energy change less work, over that of the kinetic energy's change. The
            work is summed by the trapezoidal rule, which sets a floor where there is a force.
        "inertia": M scaled to a first entry of one, as its own scale cannot be learned.
        "curves": a figure of the first few motions.
    """
    h, inertia, curves = model.field, model.field.inertia(), []
    for one in windows.trajectories:
        state = State(one.rotation, one.angular_velocity, one.position, one.velocity)  # type: ignore[arg-type]
        g, mu = model.to_phase_space(state.map(lambda part, start=one.warmup: part[start:].to(inertia)))  # type: ignore[misc]
        t, xi = one.t[one.warmup :].to(inertia), mu @ h.inverse_inertia()
        total, kinetic, work = h(g, mu), (mu * xi).sum(-1) / 2, torch.zeros_like(t)
        if h.forced:
            held = None if one.inputs is None else one.inputs[one.warmup : -1].to(inertia)
            ends = (slice(None, -1), slice(1, None))
            power = sum((h.force(t[end], g[end], mu[end], held) * xi[end]).sum(-1) for end in ends) / 2
            work[1:] = (power * t.diff()).cumsum(0)
        curves.append(torch.stack([t, kinetic - kinetic[0], total - total[0] - (kinetic - kinetic[0]), work]))
    _, kinetic, potential, work = torch.cat(curves, -1)
    imbalance = (kinetic + potential - work).norm() / kinetic.norm().clamp_min(torch.finfo(kinetic.dtype).tiny)

    shown = curves[:: max(1, len(curves) // _SHOWN)][:_SHOWN]
    figure = Figure(figsize=(3.4 * len(shown) + 0.4, 3.0), layout="constrained")
    row = figure.subplots(1, len(shown), squeeze=False)[0]
    for axes, (t, kinetic, potential, work) in zip(row, shown, strict=True):
        for label, curve in (
            ("kinetic", kinetic),
            ("potential", potential),
            ("total − work", kinetic + potential - work),
        ):
            axes.plot(t, curve, label=label)
        axes.set_xlabel("time (s)")
    row[0].set_ylabel("change of learned energy")
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return {"imbalance": float(imbalance), "inertia": (inertia / inertia[0, 0]).tolist(), "curves": figure}
