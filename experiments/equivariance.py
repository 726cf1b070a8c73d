"""What equivariance buys: the tables and figures of docs/results/equivariance.md. Needs torchdiffeq (the bench extra).

python experiments/equivariance.py            train everything, save the results, draw the figures
python experiments/equivariance.py --redraw   the tables and figures from the saved results
"""

import argparse
import copy
import json
import math
import time
from dataclasses import asdict, dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from equivariance_study import report
from equivariance_study.models import MODELS, Learner, build, parameters
from equivariance_study.systems import INTERVAL, SYSTEMS, System

from liegrad import SO3
from liegrad.data.windows import Batch, Windows
from liegrad.training.schedule import Cosine
from liegrad.training.tasks.dynamics.scores import errors

FORMAT = 1
ROOT = Path(__file__).resolve().parents[1]


@dataclass(frozen=True)
class Plan:
    """The same for every model. Lengths are in steps of 0.1 s, and sizes in motions."""

    sizes: tuple[int, ...] = (4, 32, 256)
    seeds: tuple[int, ...] = (0, 1, 2)
    rates: tuple[float, ...] = (0.003, 0.01, 0.03)
    pilot_size: int = 32
    updates: int = 1400
    checks: int = 7
    batch: int = 128
    motion_length: int = 20
    train_length: int = 1
    test_length: int = 10
    long_length: int = 300
    val_size: int = 32
    test_size: int = 256
    long_size: int = 32


def fit(model: Learner, training: Windows, val: Batch, rate: float, plan: Plan, seed: int) -> float:
    """Adam with a cosine schedule. Leaves `model` at its best validation check, and returns that check's loss."""
    batch = training.gather(training.spread(None))
    pose, velocity = model.to_group(batch.states)
    truth, val_truth = model.entries((pose, velocity)), model.entries(model.to_group(val.states))
    # Each vector's error is measured against how much that vector changes over a window.
    units = (truth[1:] - truth[0]).unflatten(-1, (-1, 3)).square().mean((0, 1, 3)).sqrt().repeat_interleave(3)

    def loss(predicted: torch.Tensor, recorded: torch.Tensor) -> torch.Tensor:
        return torch.linalg.vector_norm((predicted - recorded)[1:] / units, dim=-1).mean()

    optimizer = torch.optim.Adam(model.parameters(), rate, betas=(0.9, 0.99), fused=True)
    draws = torch.randint(len(training), (plan.updates, plan.batch), generator=torch.Generator().manual_seed(seed))
    best, weights = math.inf, copy.deepcopy(model.state_dict())
    for update, index in enumerate(draws):
        optimizer.param_groups[0]["lr"] = rate * Cosine()(update / plan.updates)
        optimizer.zero_grad()
        loss(model.roll_out((pose[0, index], velocity[0, index]), batch.t), truth[:, index]).backward()
        optimizer.step()
        if (update + 1) % (plan.updates // plan.checks) == 0:
            with torch.no_grad():
                score = float(loss(model.entries(model.to_group(model(val.first, val.t))), val_truth))
            if score < best:
                best, weights = score, copy.deepcopy(model.state_dict())
    model.load_state_dict(weights)
    return best


@torch.no_grad()
def final_errors(model: Learner, batch: Batch) -> dict[str, float]:
    """Mean errors at the last step. A matrix that has left the group is scored by its nearest rotation."""
    last, truth = (one.map(lambda part: part[-1].double()) for one in (model(batch.first, batch.t), batch.states))
    last = last._replace(rotation=SO3().project(last.rotation))
    return {name: float(error.mean()) for name, error in errors(last, truth).items()}


@torch.no_grad()
def drift(model: Learner, system: System, batch: Batch) -> dict[str, list[float]]:
    """Once a second: medians over the motions, and the percentage of them that has run away."""
    states = model(batch.first, batch.t)
    held = (states.angular_velocity.diff(dim=0) == 0).all(-1)[round(1 / INTERVAL) - 1 :: round(1 / INTERVAL)]
    states, truth = (one.map(lambda part: part[:: round(1 / INTERVAL)].double()) for one in (states, batch.states))
    curves = {
        "rotation": SO3().distance(SO3().project(states.rotation), truth.rotation),
        "energy": (system.energy(states) - system.energy(truth)).abs(),
        "defect": SO3().defect(states.rotation),
    }
    medians = {name: curve[1:].quantile(0.5, dim=-1).tolist() for name, curve in curves.items()}
    return medians | {"runaway": (100 * held.double().mean(-1)).tolist()}


def study(key: str, plan: Plan) -> list[dict[str, Any]]:
    """One record for each seed, size and model of a system. A seed draws the training set, weights and batches."""
    system = SYSTEMS[key]

    def scored(count: int, stream: int, length: int, window: int, **moves: bool) -> Batch:
        windows = Windows(system.simulate(system.starts(count, (stream,), **moves), length), window)
        return windows.gather(windows.spread(2 * plan.test_size))

    val = scored(plan.val_size, 1, plan.motion_length, plan.test_length)
    moves = {"test": {}, "turned": {"turned": True}, **({"shifted": {"shifted": True}} if system.positions else {})}
    tests = {
        name: scored(plan.test_size, 2, plan.motion_length, plan.test_length, **how) for name, how in moves.items()
    }
    long = scored(plan.long_size, 3, plan.long_length, plan.long_length)
    pools = {
        seed: system.simulate(system.starts(max(plan.sizes), (4, seed)), plan.motion_length) for seed in plan.seeds
    }

    def trained(name: str, size: int, seed: int, rate: float) -> tuple[float, Learner]:
        training = Windows(pools[seed][:size], plan.train_length)
        model = build(name, training, seed)
        return fit(model, training, val, rate, plan, seed), model

    records = []
    for name in MODELS:
        pilot = {rate: trained(name, plan.pilot_size, plan.seeds[0], rate) for rate in plan.rates}
        losses = {rate: loss for rate, (loss, _) in pilot.items()}
        rate = min(losses, key=losses.__getitem__)
        print(f"{key}, {name}: validation loss by rate", {r: round(loss, 4) for r, loss in losses.items()}, flush=True)
        for seed in plan.seeds:
            for size in plan.sizes:
                repeat = (size, seed) == (plan.pilot_size, plan.seeds[0])
                loss, model = pilot[rate] if repeat else trained(name, size, seed, rate)
                record = {"model": name, "size": size, "seed": seed, "rate": rate, "parameters": parameters(model)}
                record |= {"val": loss} | {test: final_errors(model, batch) for test, batch in tests.items()}
                if repeat:
                    record["val_by_rate"] = list(losses.values())
                if size == max(plan.sizes):
                    record["drift"] = drift(model, system, long)
                records.append(record)
    return records


def run(plan: Plan, path: Path) -> None:
    """Every system. Each is saved as it ends, beside `path`, which is replaced only when all are done."""
    results: dict[str, Any] = {"format": FORMAT, "plan": asdict(plan), "systems": {}}
    partial, start = path.with_suffix(".partial"), time.process_time()
    path.parent.mkdir(parents=True, exist_ok=True)
    for key in SYSTEMS:
        results["systems"][key] = study(key, plan)
        results["cpu_seconds"] = time.process_time() - start
        rounded = json.loads(json.dumps(results), parse_float=lambda text: float(f"{float(text):.4g}"))
        partial.write_text(json.dumps(rounded, separators=(",", ":")).replace('{"model"', '\n{"model"') + "\n")
    partial.replace(path)


def main(arguments: list[str] | None = None, plan: Plan | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--redraw", action="store_true", help="use the saved results, and train nothing")
    parser.add_argument("--results", type=Path, default=ROOT / "experiments" / "results" / "equivariance.json")
    parser.add_argument("--figures", type=Path, default=ROOT / "docs" / "figures", help="a folder")
    options = parser.parse_args(arguments)
    if not options.redraw:
        if find_spec("torchdiffeq") is None:
            parser.error("the study needs torchdiffeq: pip install torchdiffeq")
        run(plan or Plan(), options.results)
    elif not options.results.is_file():
        parser.error(f"there are no results at {options.results}: run without --redraw")
    results = json.loads(options.results.read_text())
    if results.get("format") != FORMAT:
        parser.error(f"{options.results} is not a results file of format {FORMAT}")
    print(report.tables(results))
    report.draw(results, options.figures)


if __name__ == "__main__":
    torch.set_num_threads(1)  # the batches are too small to gain from more, and results then repeat
    main()
