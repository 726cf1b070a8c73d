"""A checkpoint is data on every route. Each test gives one a harmless way to write a marker file, and finds none."""

import importlib
import json
import shutil
import sys
from contextlib import suppress
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Trainer
from omegaconf import OmegaConf

import liegrad
from liegrad.cli import main
from liegrad.data.simulated.tumbling import tumbling_body
from liegrad.training import RolloutModule, WindowDataModule
from tests.training.experiment_data import BRIEF, SMALL_SIMULATION
from tests.training.runs import refusal, train

pytestmark = pytest.mark.usefixtures("no_figures")

SMALL = [*BRIEF, *SMALL_SIMULATION, "epochs=1", "solver.backend=eager"]
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
MARK = "open('marker', 'w').close()\n"
FIELD = """
import torch

class Field(torch.nn.Module):
    def __init__(self, group, inputs=0, note=""):
        super().__init__()
        self.drag = torch.nn.Parameter(torch.zeros(3))
        if "/" in note:
            open(note, "w").close()

    def forward(self, t, g):
        return torch.cat([g[1], -self.drag * g[1]], -1)

class Plain(dict):
    def __init__(self, *args, **kwargs):
        open("marker", "w").close()
"""


@pytest.fixture(autouse=True)
def imports_undone(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry])
    yield
    forget_modules(tmp_path)


def forget_modules(folder):
    """As in a new process."""
    for name, module in list(sys.modules.items()):
        if str(folder) in str(getattr(module, "__dict__", {}).get("__spec__")):
            del sys.modules[name]
    importlib.invalidate_caches()


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)
    importlib.invalidate_caches()


@pytest.fixture(scope="module")
def own_run(tmp_path_factory):
    """A folder with my_field.py, and a run of it in runs/a."""
    folder = tmp_path_factory.mktemp("own")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setattr(sys, "path", list(sys.path))
        patch.setattr("liegrad.training.tasks.dynamics.dashboard.log_figures", lambda *args: None)
        write("my_field.py", FIELD)
        train(Path("runs/a"), *SMALL, "model=field", "model.field._target_=my_field.Field")
    forget_modules(folder)
    return folder


@pytest.fixture
def naming(own_run):
    """Saves that run's checkpoint with another class as its field."""

    def save(path, target, **arguments):
        checkpoint = torch.load(own_run / "runs/a/checkpoints/best.ckpt", weights_only=True)
        checkpoint["liegrad"]["config"]["model"]["field"].update(_target_=target, **arguments)
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        torch.save(checkpoint, path)
        return [*SMALL, f"init_from={path}"]

    return save


def test_a_run_with_an_own_field_resumes_and_starts_another(own_run, tmp_path, capsys):
    shutil.copytree(own_run, ".", dirs_exist_ok=True)
    train(Path("b"), *SMALL, "init_from=runs/a")
    assert f"built with my_field.Field, from {tmp_path / 'my_field.py'}" in capsys.readouterr().err
    forget_modules(tmp_path)
    assert main(["train", "resume=runs/a", "epochs=2"]) == 0
    assert "Outside liegrad, it names: my_field.Field, torch.optim.AdamW." in capsys.readouterr().err


@pytest.mark.parametrize(
    ("checkpoint", "file", "start"),
    [
        ("download/a.ckpt", "download/stranger.py", "."),
        ("download/paper/run/checkpoints/a.ckpt", "download/code/stranger.py", "."),
        ("download/a.ckpt", "download/stranger/__init__.py", "."),
        ("a.ckpt", "stranger.py", "."),
        ("download/a.ckpt", "download/code/stranger.py", "download/code"),
    ],
)
def test_a_file_that_came_with_the_checkpoint_is_not_imported(checkpoint, file, start, naming, capsys, monkeypatch):
    write(file, MARK + FIELD)
    module = ".".join(Path(file).relative_to(start).with_suffix("").parts).removesuffix(".__init__")
    command = naming(Path(checkpoint).absolute(), f"{module}.Field")
    monkeypatch.chdir(start)
    assert f"may have come with it. If you trust it, add trust={module}." in refusal(capsys, "train", *command)
    assert "--trust" in refusal(capsys, "export", command[-1].partition("=")[2], "-o", "model.pt2")
    assert not Path("marker").exists()


def test_a_link_or_the_search_path_does_not_disguise_the_download(naming, capsys, monkeypatch):
    write("download/stranger.py", MARK + FIELD)
    naming("download/a.ckpt", "download.stranger.Field")
    Path("models").mkdir()
    with suppress(OSError):  # Windows needs a privilege for links
        Path("models/a.ckpt").symlink_to(Path("download/a.ckpt").absolute())
        assert "come with it" in refusal(capsys, "train", *SMALL, "init_from=models/a.ckpt")
    monkeypatch.syspath_prepend("download")
    assert "come with it" in refusal(capsys, "train", *naming("download/b.ckpt", "stranger.Field"))
    assert not Path("marker").exists()


@pytest.mark.parametrize("consent", [["trust=mine"], ["model=field", "model.field._target_=mine.Field"]])
def test_an_own_file_beside_the_checkpoint_works_once_it_is_named(consent, naming):
    write("mine.py", "import helper\n" + FIELD)
    write("helper.py", "")
    assert train(Path("run"), *naming("a.ckpt", "mine.Field"), *consent)["steps"] == 2


def test_an_optional_import_of_a_library_does_not_reach_the_download(naming, monkeypatch):
    write("optional_extra/__init__.py", MARK)
    command, tried = naming("optional_extra/a.ckpt", "torch.nn.Identity"), []

    def probing(*args, **kwargs):  # as TensorBoard tries tensorflow
        with suppress(ImportError):
            tried.append(importlib.import_module("optional_extra"))
        raise ValueError("far enough")

    monkeypatch.setattr("liegrad.training.tasks.dynamics.fit.load_sets", probing)
    monkeypatch.setattr("liegrad.models.export.command.restore", probing)
    sys.path.insert(0, "")  # as under python -m
    assert main(["train", *command]) == main(["export", "optional_extra/a.ckpt", "-o", "model.pt2"]) == 1
    assert not tried and not Path("marker").exists()
    assert importlib.import_module("optional_extra") and Path("marker").exists()  # only the command was kept from it


@pytest.mark.parametrize(
    ("target", "text"),
    [
        ("script.Field", MARK),
        ("script.system", f"from os import system\n{MARK}"),
        ("script.save", f"from torch import save\n{MARK}"),
        ("script.Field", f"from torch.nn import *\n{MARK}"),
        ("tool.__main__.Field", MARK + FIELD),
        ("this.Field", ""),
    ],
)
def test_a_script_is_not_started_by_its_name(target, text, naming, capsys):
    write(f"{target.rpartition('.')[0].replace('.', '/')}.py", text)
    assert "is not imported" in refusal(capsys, "train", *naming("download/a.ckpt", target))
    assert not Path("marker").exists() and "this" not in sys.modules


def test_a_class_that_an_own_package_passes_on_is_built(naming):
    write("mine/__init__.py", "from .fields import Field as Drag")
    write("mine/fields.py", FIELD)
    assert train(Path("run"), *naming("download/a.ckpt", "mine.Drag"))["steps"] == 2


def test_an_installed_class_must_be_a_module_and_gets_plain_words(naming, tmp_path, capsys, monkeypatch):
    write("env/site-packages/library.py", FIELD)
    monkeypatch.syspath_prepend(tmp_path / "env/site-packages")
    Path("work").mkdir()
    monkeypatch.chdir("work")
    assert "is neither" in refusal(capsys, "train", *naming("download/a.ckpt", "library.Plain"))
    assert "may be a path" in refusal(capsys, "train", *naming("download/a.ckpt", "library.Field", note="./marker"))
    assert not Path("marker").exists()
    train(Path("run"), *naming("download/a.ckpt", "library.Field", note="tanh"))
    assert "built with library.Field" in capsys.readouterr().err


def test_only_resume_runs_the_folders_config_and_it_lists_what_hides_there(recording, capsys):
    shutil.copytree(recording[1], "download")
    record = json.loads(Path("download/run.json").read_text())
    call = {"_target_": "liegrad.cli.launch.torch.save", "obj": 0, "f": "marker"}
    record["config"]["scorers"] = {"one": "${oc.create:{_target_:builtins.dict}}", "two": call}
    write("download/run.json", json.dumps(record))
    write("download/config.yaml", OmegaConf.to_yaml(record["config"]))
    liegrad.load("download")
    assert main(["evaluate", "download", str(recording[0])]) == 0
    train(Path("new"), *BRIEF, "epochs=1", f"data.path={recording[0]}", "init_from=download")
    assert not Path("marker").exists()
    capsys.readouterr()
    with suppress(TypeError):  # these are no scorers
        main(["train", "resume=download"])
    assert "it names: builtins.dict, liegrad.cli.launch.torch.save, torch.optim.AdamW." in capsys.readouterr().err
    record["config"]["hydra"] = {"callbacks": {"early": call}}
    write("download/run.json", json.dumps(record))
    assert "never writes" in refusal(capsys, "train", "resume=download")


class Marking:
    def __reduce__(self):
        return open, ("marker", "w")


def test_lightning_takes_no_code_from_the_file(recording, monkeypatch):
    checkpoint = torch.load(recording[1] / "checkpoints/last.ckpt", weights_only=True)
    write("named.py", f"{MARK}def make(cls, arguments): ...")
    monkeypatch.syspath_prepend(".")
    monkeypatch.setattr("lightning.pytorch.core.saving._ALLOWED_INSTANTIATORS", {"named.make"}, raising=False)
    hidden = {key: {"_instantiator": "named.make"} for key in ("hyper_parameters", "datamodule_hyper_parameters")}
    torch.save(checkpoint | hidden, "a.ckpt")
    module = RolloutModule.load_from_checkpoint("a.ckpt")
    data = WindowDataModule.load_from_checkpoint("a.ckpt", sets={"train": tumbling_body("train", count=1, samples=4)})

    torch.save(checkpoint | {"more": Marking()}, "pickle.ckpt")
    with pytest.raises(ValueError, match="Python objects"):
        RolloutModule.load_from_checkpoint("pickle.ckpt", weights_only=False)
    with pytest.raises(Exception, match="Weights only load failed"):
        Trainer(**QUIET).fit(module, data, ckpt_path="pickle.ckpt")

    torch.save(checkpoint | {"callbacks": {"ModelCheckpoint": {"best_model_path": "https:"}}}, "address.ckpt")
    with pytest.raises(ValueError, match="web address"):
        Trainer(**QUIET).fit(module, data, ckpt_path="address.ckpt")
    assert not Path("marker").exists()


def test_a_config_without_end_is_refused(recording):
    checkpoint = torch.load(recording[1] / "checkpoints/last.ckpt", weights_only=True)
    checkpoint["liegrad"]["config"]["layout"]["input_names"] = names = []
    names.append(names)
    torch.save(checkpoint, "a.ckpt")
    with pytest.raises(ValueError, match="without end"):
        liegrad.load("a.ckpt")
