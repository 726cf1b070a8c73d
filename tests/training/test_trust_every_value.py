"""A harmless call goes into each value of a checkpoint's config in turn, and through every route. It never runs.

To keep this quick, a route stops where it has no more use for the config: before it solves, trains or traces. And
the values that no route reads are marked all at once, and each route must then finish. With
LIEGRAD_EVERY_VALUE=1 they too go one by one, which takes minutes.
"""

import copy
import functools
import os
import shutil
import sys
from collections import Counter
from pathlib import Path

import hydra
import pytest
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.utils import instantiate
from lightning.pytorch import Trainer
from omegaconf import OmegaConf

import liegrad
from liegrad.cli import commands, main
from liegrad.training import RolloutModule
from liegrad.training.task_module import TaskModule
from liegrad.training.tasks.dynamics import fit
from tests.training.experiment_data import SMALL_GAUGE
from tests.training.runs import ROOT, train

CALL = {"_target_": "torch.save", "obj": 0, "f": "marker"}
INTERPOLATION = "${oc.create:{_target_:torch.save,obj:0,f:marker}}"
LAST = "run/checkpoints/last.ckpt"
READ = ("model", "loss", "layout", "lattice", "dtype", "data.read", "data.horizon", "optimizer.weight_decay")
FLIGHT = "data/test/flight3.csv"


class Finished(BaseException):
    """The route has done all that it does with the config."""


def finish(*args, **kwargs):
    raise Finished


def restore_and_finish(trainer, module, datamodule=None, ckpt_path=None, **options):
    if ckpt_path is not None:
        for hooks in (module, *trainer.checkpoint_callbacks):
            arguments = () if hooks is module else (trainer, module)
            hooks.on_load_checkpoint(*arguments, torch.load(ckpt_path, weights_only=True))
    finish()


def composing_once(real_main):
    """Hydra's main, which composes the config of each command only once. No checkpoint has a part in that."""
    composed = {}

    def run(job, **options):
        def first(config):
            composed[command] = copy.deepcopy(config), HydraConfig.instance().cfg
            job(config)

        if (command := tuple(sys.argv)) not in composed:
            return real_main(**options)(first)()
        config, HydraConfig.instance().cfg = composed[command]
        return job(copy.deepcopy(config))

    return lambda **options: lambda job: lambda: run(job, **options)


@pytest.fixture
def cut_short(monkeypatch):
    def apply():
        for name in (
            "training.tasks.dynamics.inference.score",
            "training.tasks.dynamics.inference._tiled",
            "training.tasks.density.inference.likelihood_scores",
            "density.Flow.sample",
            "models.export.command._step_of",
            "models.export.command.Trial.of",
            "models.export.command.DiscreteModel",
        ):
            monkeypatch.setattr(f"liegrad.{name}", finish)
        monkeypatch.setattr(Trainer, "fit", restore_and_finish)
        monkeypatch.setattr(RolloutModule, "normalize", lambda *args: None)
        monkeypatch.setattr(commands, "_parsers", functools.cache(commands._parsers))
        monkeypatch.setattr(hydra, "main", composing_once(hydra.main))
        load_sets, sets = fit.load_sets, {}
        monkeypatch.setattr(
            fit, "load_sets", lambda **given: sets.get(repr(given)) or sets.setdefault(repr(given), load_sets(**given))
        )

    return apply


def places(node, path=()):
    """The path of each value, lists and mappings included."""
    for key, value in node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else ():
        yield (*path, key)
        yield from places(value, (*path, key))


def outcome(route):
    try:
        code = main(route) if isinstance(route, list) else route()
    except Finished:
        return "finished"
    except ValueError:
        return "refused"
    return "refused" if code == 1 else "finished"


def check_every_value(routes, sections, patch):
    checkpoint, counts = torch.load(LAST, weights_only=True), Counter()
    config = checkpoint["liegrad"]["config"]
    # Unpickling would be most of the time, so each route is handed what the file would hold.
    patch.setattr(torch, "load", lambda *_, **__: checkpoint | {"liegrad": copy.deepcopy(checkpoint["liegrad"])})

    def take(routes, paths, marker):
        """The outcome of each route, with the marker at each of the paths."""
        nodes = [functools.reduce(lambda node, key: node[key], path[:-1], config) for path in paths]
        honest = [node[path[-1]] for node, path in zip(nodes, paths, strict=True)]
        for node, path in zip(nodes, paths, strict=True):
            node[path[-1]] = marker
        outcomes = {name: outcome(route) for name, route in routes.items()}
        assert not Path("marker").exists(), paths
        for node, path, value in zip(nodes, paths, honest, strict=True):
            node[path[-1]] = value
        return outcomes

    assert take(routes, [], None) == dict.fromkeys(routes, "finished")
    paths = [path for path in places(config) if sections is None or path[0] in sections]
    unread = [] if os.environ.get("LIEGRAD_EVERY_VALUE") else [path for path in paths if not is_read(path)]
    leaves = [path for path in unread if not any(other[:-1] == path for other in unread)]
    for marker in (CALL, INTERPOLATION):
        for path in (path for path in paths if path not in unread):
            counts.update(take(routes, [path], marker).items())
        assert take(routes, leaves, marker) == dict.fromkeys(routes, "finished")
    assert all(counts[name, "refused"] for name in routes)


def is_read(path):
    """Whether the value is, holds or lies within one of READ."""
    return any(all(map(str.__eq__, map(str, path), key.split("."))) for key in READ)


def own_trainer():
    TaskModule(torch.nn.Identity()).on_load_checkpoint(torch.load(LAST, weights_only=True))


@pytest.mark.parametrize("marker", [CALL, INTERPOLATION])
def test_hydra_would_run_the_markers(marker):
    instantiate(OmegaConf.to_container(OmegaConf.create({"value": marker}), resolve=True))
    assert Path("marker").exists()


def test_a_released_checkpoint_of_dynamics(cut_short, monkeypatch):
    shutil.copytree(ROOT / "tests/release/nanobench", ".", dirs_exist_ok=True)
    cut_short()
    routes = {
        "load": lambda: liegrad.load(LAST),
        "load_from_checkpoint": lambda: RolloutModule.load_from_checkpoint(LAST),
        "ckpt_path": own_trainer,
        "evaluate": ["evaluate", LAST, FLIGHT],
        "predict": ["predict", LAST, FLIGHT, "-o", "predicted.csv"],
        "export": ["export", LAST, "-o", "model.pt2"],
        "export to C": ["export", LAST, "-o", "model.c"],
        "init_from": ["train", f"data.path={FLIGHT}", "data.horizon=4", f"init_from={LAST}", "run_dir=new"],
        "resume": ["train", "resume=run"],
    }
    check_every_value(routes, None, monkeypatch)


def test_a_released_checkpoint_of_a_density(cut_short, monkeypatch):
    shutil.copytree(ROOT / "tests/release/densities/table", ".", dirs_exist_ok=True)
    cut_short()
    routes = {
        "load": lambda: liegrad.load(LAST),
        "evaluate": ["evaluate", LAST, "angles.csv"],
        "sample": ["sample", LAST, "-o", "drawn.csv", "--context", "1"],
        "init_from": ["train", "experiment=density", "data.path=angles.csv", f"init_from={LAST}", "run_dir=new"],
        "resume": ["train", "resume=run"],
    }
    check_every_value(routes, ("layout", "data"), monkeypatch)  # the other sections are used as for dynamics


def test_a_checkpoint_of_a_lattice(cut_short, monkeypatch):
    monkeypatch.setattr("liegrad.training.tasks.density.fit.energy_scores", finish)
    small = ["experiment=gauge", *SMALL_GAUGE, "epochs=1", "solver.step_size=1.0", "solver.backend=eager"]
    with pytest.raises(Finished):
        train("run", *small, "task.train_step_size=1.0", "data.val_points=2")
    cut_short()
    routes = {
        "evaluate": ["evaluate", LAST],
        "sample": ["sample", LAST, "-o", "chain.npz"],
        "init_from": ["train", *small, f"init_from={LAST}", "run_dir=new"],
    }
    check_every_value(routes, ("lattice", "layout"), monkeypatch)
