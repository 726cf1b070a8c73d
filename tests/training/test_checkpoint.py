"""`liegrad.load`, and what a checkpoint may make it do."""

import copy
import gc
import pickle
import shutil
import subprocess
import sys
import weakref
from fractions import Fraction

import pytest
import torch

import liegrad
from liegrad.data.windows import Windows
from tests.training.runs import ROOT


@pytest.fixture
def altered(recording, tmp_path):
    """Saves the run's checkpoint with some entries of its `liegrad` record or config replaced."""

    def save(version=2, **config):
        checkpoint = torch.load(recording[1] / "checkpoints" / "best.ckpt", weights_only=True)
        checkpoint["liegrad"]["format"] = version
        checkpoint["liegrad"]["config"].update(config)
        torch.save(checkpoint, tmp_path / "altered.ckpt")
        return tmp_path / "altered.ckpt"

    return save


def test_the_checkpoint_alone_is_enough_and_needs_no_lightning(recording, tmp_path):
    shutil.copy(recording[1] / "checkpoints" / "best.ckpt", tmp_path / "alone.ckpt")
    script = (
        "import sys, liegrad; model = liegrad.load(sys.argv[1]); assert not model.training;"
        "assert not {'lightning', 'hydra', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "alone.ckpt"], check=True, cwd=ROOT)


def test_loading_leaves_the_generator_and_default_dtype_alone(altered):
    path, state = altered(dtype="float64"), torch.get_rng_state()
    assert next(liegrad.load(path).parameters()).dtype == torch.float64
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.get_default_dtype() == torch.float32


def test_a_model_copies_and_pickles_and_an_unused_solve_is_freed(recording):
    model = liegrad.load(recording[1])
    batch = Windows(liegrad.data.read(recording[0]), 5).gather(torch.arange(3))
    gc.disable()
    try:
        predicted = model(batch.first, batch.t, None)
        for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
            torch.testing.assert_close(twin(batch.first, batch.t, None), predicted, rtol=0, atol=0)
        references = [weakref.ref(item) for item in (predicted.rotation._base, model.field, model)]
        del predicted, model
        assert [reference() for reference in references] == [None] * 3
    finally:
        gc.enable()


@pytest.mark.parametrize(
    "target", ["os.mkdir", "pathlib.Path", "liegrad.training.run.Path", "liegrad.data.write", "torch.fx.GraphModule"]
)
def test_only_module_and_group_classes_are_called(target, altered, tmp_path):
    with pytest.raises(ValueError, match=r"outside liegrad|is neither"):
        liegrad.load(altered(model={"_target_": target, "_args_": [str(tmp_path / "made")]}))
    assert not (tmp_path / "made").exists()


def test_outside_code_is_imported_only_when_trusted(recording, altered, tmp_path, monkeypatch):
    (tmp_path / "my_body.py").write_text("from liegrad.models import LatentModel\nclass Body(LatentModel): ...")
    monkeypatch.syspath_prepend(tmp_path)
    saved = torch.load(recording[1] / "checkpoints" / "best.ckpt", weights_only=True)["liegrad"]["config"]["model"]
    path = altered(model=saved | {"_target_": "my_body.Body"})
    with pytest.raises(ValueError, match="trust='my_body'"):
        liegrad.load(path)
    assert "my_body" not in sys.modules
    assert type(liegrad.load(path, trust="my_body")).__name__ == "Body"
    assert type(liegrad.load(path)).__name__ == "Body"  # it is the user's own file, and is imported by now
    del sys.modules["my_body"]


def test_other_files_are_refused(recording, altered, tmp_path):
    torch.save({"weight": torch.ones(1)}, tmp_path / "foreign.ckpt")
    torch.save({"liegrad": Fraction(1)}, tmp_path / "objects.ckpt")
    (tmp_path / "cut.ckpt").write_bytes((recording[1] / "checkpoints" / "best.ckpt").read_bytes()[:5000])
    for path in (tmp_path / "foreign.ckpt", tmp_path / "objects.ckpt", tmp_path / "cut.ckpt", recording[0]):
        with pytest.raises(ValueError, match="not a liegrad checkpoint"):
            liegrad.load(path)
    with pytest.raises(ValueError, match="format 3"):
        liegrad.load(altered(version=3))
    with pytest.raises(ValueError, match="another model"):
        liegrad.load(altered(model={"_target_": "torch.nn.Identity"}))
    with pytest.raises(FileNotFoundError, match="no checkpoint"):
        liegrad.load(tmp_path)
