"""The tables of docs/results/control.md.

python -m experiments.control speed RUN     # the time of one step and of its Jacobians, by each route
python -m experiments.control files RUN...  # each run's C file: its check, and its size on a Cortex-M4
python -m experiments.control models        # the same for every shipped dynamics model, briefly trained on a simulation
"""

import contextlib
import io
import math
import re
import runpy
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch

import liegrad
from liegrad.cli import main
from liegrad.control import linearize
from liegrad.control.export.contents import flattened
from liegrad.models import DiscreteModel
from liegrad.models.checkpoint import read_checkpoint
from liegrad.models.export.command import export
from liegrad.models.export.step import FieldStep
from liegrad.models.export.trial import Trial
from liegrad.models.toss import TossModel

STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-O2"]
M4 = ["arm-none-eabi-gcc", "-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard", "-DMODEL_DOUBLE=0"]
TIMER = """#include <stdio.h>
#include <time.h>
#include "model.h"
int main(void) {
    model_real x[] = {%s}, u[] = {%s}, next[MODEL_NX], A[MODEL_DIM * MODEL_DIM], B[MODEL_DIM * MODEL_NU];
    for (int both = 0; both < 2; both++) {
        double best = 1e9;
        for (int repeat = 0; repeat < 300; repeat++) {
            struct timespec a, b;
            clock_gettime(CLOCK_MONOTONIC, &a);
            for (int i = 0; i < 20; i++)
                if (both ? model_linearize(x, u, 0, MODEL_DT, next, A, B) : model_step(x, u, 0, MODEL_DT, next))
                    return 1;
            clock_gettime(CLOCK_MONOTONIC, &b);
            double seconds = (b.tv_sec - a.tv_sec + 1e-9 * (b.tv_nsec - a.tv_nsec)) / 20;
            best = seconds < best ? seconds : best;
        }
        printf("%%g\\n", best);
    }
}
"""


def least_times(functions: dict[str, Callable[[], object]], rounds: int = 40) -> dict[str, float]:
    """The quickest call of each. They take turns of 20 ms, so that a busy spell of the machine hits them all."""
    best = dict.fromkeys(functions, math.inf)
    for _ in range(rounds):
        for name, function in functions.items():
            end = time.perf_counter() + 0.02
            while (start := time.perf_counter()) < end:
                function()
                best[name] = min(best[name], time.perf_counter() - start)
    return best


def output_of(*command: object) -> str:
    return subprocess.run([*map(str, command)], check=True, capture_output=True, text=True).stdout


def speed(run: Path, folder: Path) -> None:
    import onnxruntime

    torch.set_num_threads(1)
    entry, model = read_checkpoint(run)["liegrad"], liegrad.load(run).requires_grad_(False)
    dt, layout = entry["step"], entry["config"]["layout"]
    trial, system = Trial.of(model, layout, (1,), dt), DiscreteModel(model, dt)
    u, t = trial.inputs[0], torch.tensor([0, dt])
    g = system.start(trial.first, u, trial.history)

    export(run, folder / "model.onnx")
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    session = onnxruntime.InferenceSession(folder / "model.onnx", options)
    given = {name: x.numpy() for name, x in trial.arguments(FieldStep(model, model.solver)).items()}

    export(run, folder / "model.c")
    numbers = (", ".join(map(str, x.flatten().tolist())) for x in (flattened(system.group, g), u))
    (folder / "timer.c").write_text(TIMER % tuple(numbers))
    output_of("cc", "-O2", folder / "timer.c", folder / "model.c", "-o", folder / "timer", "-lm")
    c_step, c_linearize = map(float, output_of(folder / "timer").split())

    start, controls = model.start(trial.first, u[None], trial.history)
    group, frozen = model.field.group, liegrad.jit(model.field)

    def moved(eta: torch.Tensor, held: torch.Tensor) -> torch.Tensor:
        here = group.compose(start, group.exp(eta))
        states = liegrad.odeint(model.field, here, t, group, controls=held, **model.solver)
        end = tuple(x[-1] for x in states)
        return group.log(group.compose(group.inverse(tuple(x.detach() for x in end)), end))

    method = {key: model.solver[key] for key in ("method", "step_size")}
    steps = {
        "ONNX Runtime": lambda: session.run(None, given),
        "the model's forward": lambda: model(trial.first, t, u[None]),
        "DiscreteModel.step": lambda: system.step(g, u),
        "only copying the state's tensors": lambda: [x.clone() for x in g],
    }
    jacobians = {
        "jacrev through odeint": lambda: torch.func.jacrev(moved, (0, 1))(torch.zeros(1, group.dim), controls),
        "linearize": lambda: linearize(model.field, start, controls[0], dt, group, **method),
        "linearize under jit": lambda: linearize(frozen, start, controls[0], dt, group, **method),
        "DiscreteModel.linearize": lambda: system.linearize(g, u),
    }
    steps, jacobians = least_times(steps, 200) | {"C": c_step}, least_times(jacobians, 200) | {"C": c_linearize}
    for title, times in (("one step", steps), ("with A and B", jacobians)):
        print(f"\n| {title} | µs | times as fast |\n|---|---|---|")
        for name, seconds in times.items():
            print(f"| {name} | {1e6 * seconds:.1f} | {next(iter(times.values())) / seconds:.2f} |")
    many, held = tuple(x.expand(1024, *x.shape[1:]).contiguous() for x in g), u.expand(1024, -1).contiguous()
    each = least_times({"step": lambda: system.step(many, held), "both": lambda: system.linearize(many, held)})
    each = [1e6 / 1024 * seconds for seconds in each.values()]
    print(f"\nAt batch 1024, a sample's step takes {each[0]:.2f} µs, and with A and B {each[1]:.1f} µs.")


def file_row(name: str, write: Callable[[Path], str], folder: Path) -> None:
    """Flash is that of a program that keeps these functions alone, libm included. RAM is the deepest call's stack."""
    source, target = folder / "model.c", folder / "model.o"
    double, single = re.findall(r"\d\.\de[-+]\d+", (report := write(source)).splitlines()[-2])
    output_of("cc", *STRICT, "-DMODEL_CASADI", "-c", source, "-o", target)
    output_of("cc", *STRICT, "-c", source, "-o", target)
    output_of(*M4, *STRICT, "-ffunction-sections", "-fdata-sections", "-fstack-usage", "-c", source, "-o", target)
    stacks = {x[0]: int(x[1]) for x in re.findall(r":(\w+)[.\w]*\t(\d+)", target.with_suffix(".su").read_text())}
    cells = []
    for kept in (["step"], ["step", "linearize"], ["step", "linearize", "retract", "start", "state"]):
        roots = [f"-Wl,-u,model_{x}" for x in kept]
        output_of(
            *M4,
            "-nostartfiles",
            "--specs=nano.specs",
            "-Wl,--gc-sections,-e,model_step",
            *roots,
            target,
            "-lm",
            "-o",
            folder / "elf",
        )
        text, data, zeros = map(int, output_of("arm-none-eabi-size", folder / "elf").splitlines()[1].split()[:3])
        callees = {"step": ["advance"], "linearize": ["advanceTangent", "pushTangent"]}
        stack = max(stacks[f"model_{x}"] + max(stacks.get(y, 0) for y in callees.get(x, [f"{x}Body"])) for x in kept)
        cells.append(f"{(text + data) / 1024:.0f} / {(stack + data + zeros) / 1024:.1f}")
    steps = re.search(r"over (\d+) of them", report)[1]
    method = re.search(r"by (\d+) steps? of (\w+)", source.with_suffix(".h").read_text())
    print(f"| {name} | {method[1]} × {method[2]} | {steps} | {double} | {single} | {' | '.join(cells)} |", flush=True)


def shipped(folder: Path) -> None:
    """Each model at the size that its config gives it, after 60 updates."""
    example = runpy.run_path(str(Path(__file__).parents[1] / "docs" / "examples" / "quadrotor_mpc.py"))
    torch.manual_seed(0)
    (folder / "flights").mkdir()
    for i, one in enumerate(example["record_flights"](5, 6)):
        parts = [
            one.t,
            one.position,
            liegrad.to_quaternion(one.rotation, order="xyzw"),
            one.velocity,
            one.angular_velocity,
        ]
        rows = torch.column_stack([*parts, one.inputs, 4 - one.t / 100]).tolist()
        lines = ["t,px,py,pz,qx,qy,qz,qw,vx,vy,vz,wx,wy,wz,m1,m2,m3,m4,volts", *(",".join(map(str, x)) for x in rows)]
        (folder / "flights" / f"{i}.csv").write_text("\n".join(lines))
    flights = [f"data.path={folder / 'flights'}", "data.read.inputs=[m1,m2,m3,m4]", "data.horizon=20"]
    choices = {
        "`free_body`": ["model=free_body", "solver=rk4"],
        "`mlp`": ["model=mlp", "solver=rk4"],
        "`rigid_body`": [*flights, "model=rigid_body", "solver=midpoint"],
        "`rigid_body`, dopri5": [*flights, "model=rigid_body", "solver=dopri5"],
        "`carried_body`": [*flights, "model=carried_body", "solver=midpoint"],
        "`latent_body`": [*flights, "model=latent_body", "solver=euler", "data.history=0"],
        "`recorded_body`, history 40": [*flights, "model=recorded_body", "solver=euler", "data.history=40"],
        "`quadrotor`": [*flights, "model=quadrotor", "solver=euler", "data.history=0"],
        "`crazyflie`, history 40": [
            *flights,
            "data.read.inputs=[m1,m2,m3,m4,volts]",
            "model=crazyflie",
            "solver=euler",
            "data.history=40",
        ],
        "`quadrotor_plant`, history 20": [*flights, "model=quadrotor_plant", "solver=rk4", "data.history=20"],
        "`hamiltonian`": ["experiment=heavy_top"],
        "`many_body`, 3 bodies": ["experiment=many_body"],
    }
    for i, (name, options) in enumerate(choices.items()):
        run = folder / f"run{i}"
        length = (
            ["epochs=3"] if "hamiltonian" in name else ["epochs=1", "data.batches_per_epoch=60", "data.batch_size=32"]
        )
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as errors:
            failed = main(["train", f"run_dir={run}", *options, *length, "test=false"])
        if failed:
            sys.exit(errors.getvalue())
        file_row(name, partial(export, run, bodies=3 if "many_body" in name else None), folder)
    cube = TossModel(0.1048, 0.37, 8.1e-4, {"method": "midpoint", "step_size": 0.0017}).double()
    file_row("`cube`, with its first guesses", DiscreteModel(cube, 1 / 148).export, folder)


if __name__ == "__main__":
    command, *runs = sys.argv[1:]
    with tempfile.TemporaryDirectory() as scratch:
        if command == "speed":
            speed(Path(runs[0]), Path(scratch))
        else:
            print(
                "| model | a call | steps checked | double | float | step | and linearize | all |\n" + "|---" * 8 + "|"
            )
            for run in runs:
                file_row(Path(run).name, partial(export, Path(run)), Path(scratch))
            if command == "models":
                shipped(Path(scratch))
