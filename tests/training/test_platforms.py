"""What Windows and macOS do otherwise, as far as it can be simulated anywhere."""

import codecs
import io
import os
import shutil
import signal
import subprocess
import sys
import threading
from importlib.machinery import ModuleSpec
from pathlib import Path

import pytest
from filelock import FileLock
from hydra.core.override_parser.overrides_parser import OverridesParser
from lightning.fabric.strategies.launchers.subprocess_script import _basic_subprocess_cmd

from liegrad import portable
from liegrad.cli import console, launch, main
from liegrad.training.run import _label, check_vacant, write_json
from liegrad.training.signals import Signals, Stopped
from tests.training.runs import ROOT, USER, refusal

QUICK = ["train", f"task._target_={USER}.halve", "+task.start=8"]


@pytest.fixture
def windows(monkeypatch):
    for module in ("liegrad.portable", "liegrad.training.run"):
        monkeypatch.setattr(f"{module}.on_windows", lambda: True)
    monkeypatch.setattr(portable, "_WAITS", (0, 0, 0))


@pytest.mark.parametrize(("encoding", "errors"), [("cp1252", "strict"), ("ascii", "surrogateescape")])
def test_a_console_that_lacks_a_character_gets_an_escape(encoding, errors, monkeypatch):
    Path("a.csv").write_text("t,qx,qy,qz,qw,ωx,ωy,ωz\n" + "".join(f"{k},0,0,0,1,0,0,0\n" for k in range(9)), "utf-8")
    streams = {name: io.TextIOWrapper(io.BytesIO(), encoding, errors) for name in ("stdout", "stderr")}
    for name, stream in streams.items():
        monkeypatch.setattr(sys, name, stream)
    assert [main(["inspect", "a.csv"]), main([*QUICK, "run_dir=β"]), main(["inspect", "γ.csv"])] == [0, 0, 1]
    out, err = (stream.buffer.getvalue() for stream in streams.values())
    assert rb"\u03c9x" in out and rb"\u03b2" in out and rb"\u03b3.csv" in err
    assert streams["stdout"].errors == errors


@pytest.mark.parametrize("path", [r"C:\Users\Zoë O'Neil\new (2)\t.csv", "D:\\logs\\", r"\\server\share\a=1,b", r"~\x"])
def test_hydra_gets_a_windows_path_as_it_was_typed(path):
    (override,) = OverridesParser.create().parse_overrides([launch._for_hydra(f"data.path={path}", sweep=False)])
    assert override.value() == path
    assert not launch._is_override(r"~\configs")


def test_the_single_quotes_that_cmd_passes_on_are_removed():
    assert main([*QUICK[:2], "'+task.start=8'", "'run_dir=a'"]) == 0 and Path("a/metrics.json").exists()
    assert console.unquoted("data.read.where='a'") == "data.read.where='a'"


def test_a_printed_command_has_the_quotes_of_windows(windows):
    write_json(Path("my run/run.json"), {})
    with pytest.raises(FileExistsError, match='resume="my run"'):
        check_vacant(Path("my run"))
    assert portable.shell_quoted(Path(r"C:\runs\a")) == r"C:\runs\a"


def test_a_sweeps_folder_has_a_name_that_windows_takes(windows):
    assert _label({"data.path": r"C:\a|b?", "lr": "1."}) == "data.path=C_a_b_,lr=1"
    assert len(_label({"key": "x" * 200})) <= 60


def test_a_file_that_a_reader_holds_is_waited_for_and_never_lost(windows, monkeypatch):
    write_json(path := Path("run/a.json"), {"version": 1})
    replace, refusals = os.replace, [2]

    def held(source, target):
        if refusals[0]:
            refusals[0] -= 1
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", held)
    write_json(path, {"version": 2})
    refusals[0] = 99
    with pytest.raises(PermissionError, match="Close any program"):
        write_json(path, {"version": 3})
    assert "2" in path.read_text() and os.listdir("run") == ["a.json"]


def test_an_input_under_another_name_is_not_overwritten(capsys):
    Path("log.png").write_text("data")
    os.link("log.png", "other.png")  # as LOG.png is where letter case does not count
    assert "is an input" in refusal(capsys, "inspect", "log.png", "-o", "other.png", "--overwrite")


def test_a_run_goes_on_without_locks_and_outside_the_main_thread(monkeypatch, capsys):
    def unsupported(*args, **kwargs):
        raise NotImplementedError

    monkeypatch.setattr(FileLock, "acquire", unsupported)
    codes = []
    thread = threading.Thread(target=lambda: codes.append(main([*QUICK, "run_dir=a"])))
    thread.start()
    thread.join()
    assert codes == [0] and "cannot be locked" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="stands another signal in for Ctrl-Break")
def test_ctrl_break_stops_as_ctrl_c_does_and_slurms_signal_may_be_missing(monkeypatch):
    monkeypatch.setattr(signal, "SIGBREAK", signal.SIGUSR2, raising=False)
    monkeypatch.delattr(signal, "SIGUSR1")
    monkeypatch.setenv("SLURM_JOB_ID", "1")
    signals = Signals()
    signals.install()
    try:
        with signals.deferred():
            signal.raise_signal(signal.SIGBREAK)
            assert signals.received == signal.SIGBREAK
            with pytest.raises(Stopped):
                signal.raise_signal(signal.SIGBREAK)
    finally:
        signals.restore()


def test_ddp_can_start_the_exe_of_windows_again(monkeypatch):
    spec = ModuleSpec("__main__", None, origin=r"C:\work\.venv\Scripts\liegrad.exe\__main__.py")
    monkeypatch.setattr(sys.modules["__main__"], "__spec__", spec)
    with console.restartable():
        assert _basic_subprocess_cmd()[1:3] == ["-m", "liegrad"]
    assert sys.modules["__main__"].__spec__ is spec


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_with_a_byte_order_mark_is_named(encoding, capsys):
    Path("own/experiment").mkdir(parents=True)
    Path("own/experiment/mine.yaml").write_bytes(codecs.encode("# @package _global_\r\nepochs: 1\r\n", encoding))
    assert main(["train", "--config-dir", "own", "experiment=mine"]) == 1
    assert "without a byte order mark" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32" or not shutil.which("bash"), reason="the stand-ins are shell scripts")
@pytest.mark.parametrize("python", [".venv/bin/python", ".venv/Scripts/python.exe"])
def test_the_scripts_find_a_python_and_either_layout_of_an_environment(python, tmp_path):
    shutil.copytree(ROOT / "scripts", "scripts")
    Path("fakes").mkdir()
    folder = Path(python).parent
    making = f"mkdir -p {folder}; cp fakes/noting {folder}/python; cp fakes/noting {python}"  # Bash adds the .exe there
    files = {
        "pyproject.toml": "",
        "constraints.txt": "",
        "fakes/python3": "exit 9",
        "fakes/noting": 'echo "$@" >>calls',
    }
    for name, text in (files | {"fakes/python": f'if [ "$2" = venv ]; then {making}; fi'}).items():
        Path(name).write_text(f"#!/bin/sh\n{text}\n")
        Path(name).chmod(0o755)
    environment = {"PATH": f"{tmp_path / 'fakes'}{os.pathsep}{os.environ['PATH']}", "TORCH_INDEX_URL": "cpu-builds"}
    for command in (["scripts/train"], ["scripts/train", "epochs=1"]):
        subprocess.run(["bash", *command], env=environment, check=True, capture_output=True)
    torch, package, first, second = Path("calls").read_text().splitlines()
    assert torch.endswith("--index-url cpu-builds torch") and package.endswith("--editable .")
    assert first.endswith("train.py") and second.endswith("train.py epochs=1")
