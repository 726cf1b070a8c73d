"""The `liegrad` command."""

import argparse
import math
import os
import re
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from hydra.errors import HydraException, InstantiationException, MissingConfigException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

import liegrad.data
from liegrad.cli.console import plain_messages, restartable, unquoted
from liegrad.cli.downloads import Download
from liegrad.cli.mistakes import reworded
from liegrad.data.files.options import LITERAL_OPTIONS
from liegrad.models.checkpoint import read_checkpoint
from liegrad.portable import same_file
from liegrad.solve import SolverError
from liegrad.solve.backends.cache import lowering_at_once
from liegrad.training.signals import Stopped
from liegrad.training.tasks.density import inference as densities
from liegrad.training.tasks.density import lattice_commands as lattices

_MISTAKES = (
    ValueError,
    OSError,
    MemoryError,
    FloatingPointError,
    SolverError,
    HydraException,
    OmegaConfBaseException,
    YAMLError,
)
_OPTION = re.compile(r"\b[Ss]et (?!data\.)[a-z]| in columns")  # a message that asks for an option of the reader
_OPTIONS_HELP = "options of liegrad.data.read, such as rate=10, 'inputs=[u1,u2]' or columns.time=stamp"


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. A user's mistake prints one message and returns 1; HYDRA_FULL_ERROR=1 shows its traceback.

    A run that a signal stopped returns 128 plus the signal's number.
    """
    arguments = [unquoted(argument) for argument in (sys.argv[1:] if arguments is None else arguments)]
    with plain_messages(), restartable():
        try:
            _dispatch(arguments)
        except KeyboardInterrupt:
            return 130
        except Stopped as stop:
            return 128 + stop.signal
        except Exception as error:
            message = _explain(error)
            if message is None or os.environ.get("HYDRA_FULL_ERROR") == "1":
                raise
            if arguments[:1] == ["train"] and isinstance(error, liegrad.data.DataError) and _OPTION.search(message):
                message += " In training, such an option is written data.read.OPTION=VALUE."
            print(f"error: {message}", file=sys.stderr)
            return 1
    return 0


def _dispatch(arguments: list[str]) -> None:
    if arguments[:1] == ["train"]:
        from liegrad.cli.launch import train

        _import_from_working_directory()
        return train(arguments[1:])
    parser, commands = _parsers()
    if not arguments or arguments[0] not in commands:
        parser.parse_args(arguments)  # prints the help, the version or the mistake, and exits
    command, parsed = arguments[0], commands[arguments[0]].parse_intermixed_args(arguments[1:])
    if "checkpoint" not in parsed:
        return _run(command, parsed)
    if parsed.trust:
        _import_from_working_directory()
    with Download(parsed.checkpoint).out_of_reach(parsed.trust):
        return _run(command, parsed)


def _import_from_working_directory() -> None:
    """A config, or --trust, may name a module there."""
    if "" not in sys.path and os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())


def _run(command: str, parsed: argparse.Namespace) -> None:
    if command == "export":
        from liegrad.models.export.command import export
        from liegrad.training.tasks.imu import inference as imus

        header = [parsed.output.with_suffix(".h")] if parsed.output.suffix == ".c" else []
        _check_outputs([parsed.output, *header], [parsed.checkpoint], parsed.overwrite)
        if densities.holds_flow(checkpoint := read_checkpoint(parsed.checkpoint)):
            raise ValueError("This checkpoint holds a density, and export writes a step of dynamics. Use sample.")
        if imus.holds_imu(checkpoint):
            raise ValueError("This checkpoint holds an IMU's calibration, whose constants are in metrics.json.")
        return print(export(parsed.checkpoint, parsed.output, parsed.dt, parsed.bodies, parsed.tolerance, parsed.trust))
    if command == "sample" or (command == "evaluate" and parsed.data is None):
        with lowering_at_once():
            return _draw(command, parsed)
    if command == "evaluate" and (parsed.size or parsed.step_size or parsed.count):
        raise ValueError("--size, --step-size and --count are for a run of experiment=gauge, which takes no data.")
    options = _read_options(parsed.config, parsed.options)
    outputs = [] if parsed.output is None else [parsed.output]
    if command == "inspect":
        return _inspect(parsed, options)

    from liegrad.training.tasks.dynamics import inference
    from liegrad.training.tasks.imu import inference as imus

    if command == "predict":
        if parsed.output.suffix.lower() not in (".csv", ".tum", ".txt"):
            raise ValueError(f"{parsed.output} must end in .csv for CSV, or in .tum or .txt for TUM.")
        outputs.append(inference.plot_path(parsed.output))
        outputs += inference.sample_paths(parsed.output) if parsed.samples else ()
    _check_outputs(outputs, [parsed.data, parsed.checkpoint], parsed.overwrite)
    if densities.holds_flow(checkpoint := read_checkpoint(parsed.checkpoint)):
        if command == "predict" or parsed.horizon is not None:
            raise ValueError("This checkpoint holds a density, which has no rollouts. Use sample, or plain evaluate.")
        with lowering_at_once():
            return densities.evaluate(checkpoint, parsed.data, options, parsed.trust, parsed.output)
    if imus.holds_imu(checkpoint):
        if command == "predict" and parsed.samples:
            raise ValueError("This checkpoint holds an IMU's calibration, which has no noise. Drop --samples.")
        with lowering_at_once():
            run = imus.evaluate if command == "evaluate" else partial(imus.predict, start=parsed.start)
            return run(checkpoint, parsed.data, options, parsed.trust, parsed.horizon, output=parsed.output)
    trained = inference.Trained.open(parsed.checkpoint, parsed.data, options, parsed.trust)
    with lowering_at_once():
        if command == "evaluate":
            return inference.evaluate(trained, parsed.horizon, parsed.output)
        parsed.output.parent.mkdir(parents=True, exist_ok=True)
        return inference.predict(trained, parsed.horizon, parsed.start, parsed.output, parsed.samples, parsed.seed)


def _draw(command: str, parsed: argparse.Namespace) -> None:
    """The commands that take fresh samples of a flow, and no data."""
    _check_outputs([parsed.output] if parsed.output else [], [parsed.checkpoint], parsed.overwrite)
    if lattices.holds_lattice(checkpoint := read_checkpoint(parsed.checkpoint)):
        if command == "sample" and parsed.context:
            raise ValueError("This flow takes no --context.")
        flow, action = lattices.reopen(checkpoint, parsed.size, parsed.step_size, parsed.seed, parsed.trust)
        run = lattices.write_chain if command == "sample" else lattices.evaluate
        return run(flow, action, parsed.count or 2048, parsed.output)
    if command == "evaluate":
        raise ValueError("Give the data to score this checkpoint on: liegrad evaluate CHECKPOINT DATA.")
    if parsed.size or parsed.step_size:
        raise ValueError("--size and --step-size are for a run of experiment=gauge.")
    return densities.sample(checkpoint, parsed.count, parsed.seed, parsed.context, parsed.trust, parsed.output)


def _inspect(parsed: argparse.Namespace, options: dict[str, Any]) -> None:
    if parsed.output is not None:
        if parsed.output.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise ValueError(f"{parsed.output} is a picture, so it must end in .png, .pdf or .svg.")
        _check_outputs([parsed.output], [parsed.data], parsed.overwrite)
    print(report := liegrad.data.inspect(parsed.data, **options))
    if parsed.output is not None:
        parsed.output.parent.mkdir(parents=True, exist_ok=True)
        liegrad.data.draw(report).savefig(parsed.output, dpi=110)
        print(f"\nPlot: {parsed.output}")


def _check_outputs(outputs: list[Path], inputs: list[Path], overwrite: bool) -> None:
    for output in (output for output in outputs if output.exists()):
        if any(same_file(output, path) for path in inputs):
            raise FileExistsError(f"{output} is an input of this command. Choose another --output.")
        if output.is_dir():
            raise IsADirectoryError(f"{output} is a folder. Give --output the name of a file.")
        if not overwrite:
            raise FileExistsError(f"{output} exists. Choose another --output, or pass --overwrite.")


def _parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    parser = argparse.ArgumentParser(prog="liegrad", description="Learn rigid-body dynamics from recorded motion.")
    parser.add_argument("--version", action="version", version=f"liegrad {version('liegrad')}")
    subparsers = parser.add_subparsers(metavar="COMMAND", required=True)
    subparsers.add_parser("train", help="Train an experiment, or a model of your own log.")
    summaries = {
        "inspect": "Show what is read from a data file or folder: columns, rate, gaps and broken tracking.",
        "evaluate": "Score a checkpoint on other data, or a flow on a lattice on fresh samples.",
        "predict": "Write a checkpoint's prediction as CSV or TUM, with a plot.",
        "sample": "Write samples of a checkpoint's density, with their log-densities; on a lattice, a Markov chain.",
        "export": "Write one step of a checkpoint's model for ONNX Runtime, torch.export or C, and check it.",
    }
    commands = {name: subparsers.add_parser(name, help=text, description=text) for name, text in summaries.items()}
    for name, command in commands.items():
        add = command.add_argument
        if name != "inspect":
            add("checkpoint", type=_path, help="a .ckpt file, or a run folder for its best checkpoint")
            add("--trust", action="append", default=[], metavar="MODULE", help="let the checkpoint import this module")
        add("--overwrite", action="store_true", help="replace the output if it exists")
        if name in ("sample", "export"):
            continue
        optional: Any = {"nargs": "?"} if name == "evaluate" else {}
        add("data", type=_data_path, help="a data file or a folder of them", **optional)
        add("options", nargs="*", default=[], metavar="KEY=VALUE", help=_OPTIONS_HELP)
        add("--config", type=_path, metavar="YAML", help="a data or experiment config to take `read` options from")
        if name != "inspect":
            add("--horizon", type=_count, metavar="STEPS", help="steps in a rollout (default: as in training)")
    add = commands["sample"].add_argument
    add("-o", "--output", type=_path, required=True, help="a .csv or .npz file")
    add("-n", "--count", type=_count, default=1000, metavar="N", help="how many (default: 1000)")
    add("--context", type=float, nargs="+", default=[], metavar="X", help="a value for each input of the flow")
    commands["evaluate"].add_argument("-n", "--count", type=_count, metavar="N", help="on a lattice (default: 2048)")
    for add in (commands[name].add_argument for name in ("sample", "evaluate")):
        add("--seed", type=int, default=0, help="the same seed gives the same samples (default: 0)")
        add("--size", type=_count, nargs="+", default=[], metavar="L", help="of a lattice (default: the run's)")
        add("--step-size", type=_positive, metavar="H", help="of the solver on a lattice (default: the run's)")
    add = commands["export"].add_argument
    add("-o", "--output", type=_path, required=True, help="an .onnx, .pt2 or .c file")
    add("--dt", type=_positive, metavar="SECONDS", help="the step size to check at (default: the training data's)")
    add("--bodies", type=_count, metavar="N", help="how many, for a model of many bodies")
    add("--tolerance", type=_positive, default=1e-4, help="how far the file may be from the model (default: 1e-4)")
    commands["inspect"].add_argument("-o", "--output", type=_path, metavar="PNG", help="also draw the data, with marks")
    commands["evaluate"].add_argument("-o", "--output", type=_path, metavar="JSON", help="also write the scores here")
    add = commands["predict"].add_argument
    add("-o", "--output", type=_path, required=True, help="a .csv, .tum or .txt file; the plot goes beside it as .png")
    add(
        "--start",
        type=_start,
        metavar="SECONDS|end",
        help="make one rollout from this time after the first sample (default: cover the data with rollouts, each "
        "from the recorded state where the last one ended)",
    )
    add("--samples", type=_count, metavar="N", help="of a stochastic model: also write N samples and their quantiles")
    add("--seed", type=int, default=0, help="the same seed gives the same samples (default: 0)")
    return parser, commands


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _data_path(text: str) -> Path:
    return _path(text.removeprefix("data.path="))


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number, 1 or more, got {text!r}")
    return int(text)


def _positive(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a number above 0, got {text!r}")


def _start(text: str) -> str:
    try:
        if text == "end" or 0 <= float(text) < math.inf:
            return text
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected seconds from the first sample, or 'end', got {text!r}")


def _read_options(file: Path | None, assignments: Sequence[str]) -> dict[str, Any]:
    if stray := [assignment for assignment in assignments if "=" not in assignment]:
        raise ValueError(f"Expected KEY=VALUE, got {stray[0]!r}. For several files, give their folder.")
    options = OmegaConf.create()
    for assignment in assignments:
        key, _, value = assignment.lstrip("+").removeprefix("data.read.").partition("=")
        in_yaml = value in ("", "null") or value[0] + value[-1] in ("[]", "''", '""')
        if key in LITERAL_OPTIONS and not in_yaml:
            options[key] = value
            continue
        try:
            options.merge_with_dotlist([f"{key}={value}"])
        except YAMLError:
            example = """\"inputs=['motor_?', '*_cmd']\""""
            raise ValueError(f"Cannot read {assignment!r}. Close every bracket, and quote names: {example}") from None
    if file is not None:
        config = OmegaConf.load(file)
        saved = OmegaConf.select(config, "data.read", default=OmegaConf.select(config, "read"))
        if saved is None:
            raise ValueError(f"{file} has neither `read` nor `data.read`.")
        options = OmegaConf.merge(saved, options)  # type: ignore[assignment]
    return OmegaConf.to_container(options, resolve=True)  # type: ignore[return-value]


def _explain(error: BaseException) -> str | None:
    """The message for a user's mistake; None for what looks like a bug, which keeps its traceback."""
    if isinstance(error, InstantiationException):
        return str(error.__cause__) if isinstance(error.__cause__, _MISTAKES) else str(error).split("\nfull_key")[0]
    if isinstance(error, MissingConfigException):
        return str(error).split("\nConfig search path")[0].strip()
    # Lightning is matched by name, so that the commands that do without it need not import it.
    if isinstance(error, _MISTAKES) or type(error).__name__ == "MisconfigurationException":
        return reworded(str(error).strip()) or str(error.__cause__)
    return None
