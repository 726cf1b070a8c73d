"""What the variational integrator keeps over 10,000 steps, beside ordinary RK4 on the matrix entries.

python experiments/conservation.py    # prints the table in docs/guides/hamiltonian.md and draws its figure
"""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure

from liegrad import SO3
from liegrad.hamiltonian import MechanicalHamiltonian, hamiltonian_flow, momentum_map, symplectic_defect

G = SO3()
MOMENTS = torch.tensor([1.0, 2.0, 2.8], dtype=torch.float64)
LEVER = torch.tensor([0.3, -0.2, 1.5], dtype=torch.float64)
LEVERS = torch.stack([0 * LEVER, LEVER])  # one batch of two: a free body and a heavy top
BODIES = {"free body": ("spatial momentum", slice(0, 3)), "heavy top": ("vertical momentum", slice(2, 3))}
COLOURS = {"variational, order 2": "#0072b2", "variational, order 4": "#009e73", "RK4 on the entries": "#d55e00"}
H = MechanicalHamiltonian(MOMENTS, lambda g: (g[..., 2, :] * LEVERS).sum(-1))


def rk4(g, mu, step, count):
    """The classical method on the twelve numbers of (R, μ)."""

    def rates(x):
        change = torch.linalg.cross(x, x[:, 3:] / MOMENTS)
        change[:, 3] += torch.linalg.cross(x[:, 2], LEVERS)
        return change

    states = [torch.cat([g, mu.unsqueeze(1)], 1)]
    for _ in range(count):
        x = states[-1]
        k1 = rates(x)
        k2 = rates(x + step / 2 * k1)
        k3 = rates(x + step / 2 * k2)
        states.append(x + step / 6 * (k1 + 2 * k2 + 2 * k3 + rates(x + step * k3)))
    path = torch.stack(states)
    return path[:, :, :3], path[:, :, 3]


def errors(g, mu):
    """For each body, the errors (T,) of momentum, energy and group."""
    momentum, energy = momentum_map(g, mu, G), H(g, mu)
    drift, defect = (momentum - momentum[0]).abs(), G.defect(g)
    return [
        (drift[:, i, kept].amax(-1), (energy - energy[0])[:, i].abs(), defect[:, i])
        for i, (_, kept) in enumerate(BODIES.values())
    ]


def draw(results, path):
    figure = Figure(figsize=(10, 5.4), layout="constrained")
    grid = figure.subplots(2, 3, sharex=True, sharey="col")
    for i, (row, (body, (momentum, _))) in enumerate(zip(grid, BODIES.items(), strict=True)):
        for j, (axes, name) in enumerate(zip(row, (momentum, "energy", "distance from the group"), strict=True)):
            for method, found in results.items():
                blocks = found[i][j][1:].tensor_split(min(100, len(found[i][j]) - 1))
                ends = torch.tensor([len(block) for block in blocks]).cumsum(0)
                axes.semilogy(ends, [float(block.max()) for block in blocks], color=COLOURS[method], label=method)
            axes.set_title(f"{body}: {name}", fontsize=10)
            axes.grid(alpha=0.25)
        row[0].set_ylabel("largest error in each stretch")
    for axes in grid[-1]:
        axes.set_xlabel("step")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def non_separable(g, mu):
    return (1 + g[..., 0, 1] / 3) * (mu * mu / MOMENTS).sum(-1) / 2 + g[..., 2, 0]


def print_orders(g0, mu0):
    """For a non-separable h over one second: the order from 8, 16 and 32 steps, and the defect of ten steps."""

    def end(g, mu, count, **options):
        return [x[-1] for x in hamiltonian_flow(non_separable, g, mu, [0, 1], G, step_size=1 / count, **options)]

    print("| order | retraction | measured order | symplectic defect |\n|---|---|---|---|")
    for order in (1, 2, 4):
        for name in ("exp", "cayley"):
            options = {"order": order, "retraction": name}
            ends = torch.stack([torch.cat([x.flatten() for x in end(g0, mu0, n, **options)]) for n in (8, 16, 32)])
            coarse, fine = ends.diff(dim=0).norm(dim=-1)
            defect = symplectic_defect(lambda g, mu, options=options: end(g, mu, 10, **options), g0, mu0, G)
            print(f"| {order} | {name} | {(coarse / fine).log2():.2f} | {defect:.0e} |")


@torch.no_grad()
def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=10_000)
    parser.add_argument("--step-size", type=float, default=0.1)
    parser.add_argument("--figure", type=Path, default=Path(__file__).parents[1] / "docs/figures/conservation.png")
    options = parser.parse_args()

    g0, mu0 = G.exp(MOMENTS.new_tensor([0.6, -0.3, 0.2])), MOMENTS.new_tensor([1.0, 2.0, 3.0])
    print_orders(g0, mu0)
    start, t = (g0.expand(2, 3, 3), mu0.expand(2, 3)), options.step_size * torch.arange(options.steps + 1).double()
    paths = [hamiltonian_flow(H, *start, t, G, order=order) for order in (2, 4)]
    paths.append(rk4(*start, options.step_size, options.steps))
    results = {method: errors(*path) for method, path in zip(COLOURS, paths, strict=True)}
    print("\n| body | method | momentum | energy, first tenth | energy, last tenth | distance from the group |")
    print("|---|---|---|---|---|---|")
    for i, body in enumerate(BODIES):
        for method, found in results.items():
            momentum, energy, defect = found[i]
            cells = momentum, energy.tensor_split(10)[0], energy.tensor_split(10)[-1], defect
            print(f"| {body} | {method} | {' | '.join(f'{cell.max():.1e}' for cell in cells)} |")
    draw(results, options.figure)


if __name__ == "__main__":
    main()
