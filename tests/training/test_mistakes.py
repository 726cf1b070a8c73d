"""What people type, and the slips that must not pass in silence."""

import shutil
from pathlib import Path

import pytest

from liegrad.cli import main
from liegrad.data import DataWarning
from liegrad.training.tasks.dynamics.sources import load_sets
from tests.training.experiment_data import BRIEF, flight, write_tum
from tests.training.runs import TINY, refusal, train

pytestmark = pytest.mark.usefixtures("no_figures")


def save(name, seed=0):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    flight(seed).to_csv(name, index=False)


def experiment(name, text):
    Path("mine/experiment").mkdir(parents=True, exist_ok=True)
    Path(f"mine/experiment/{name}.yaml").write_text(text)
    return ["--config-dir", "mine", f"experiment={name}"]


def test_options_and_paths_need_no_quotes_but_the_shells(tmp_path, capsys):
    Path("[1] logs").mkdir()
    for seed, name in enumerate(["a", "größe (2)"]):
        table = flight(seed).rename(columns={"u1": "motor 1"})
        table["t"] = [f"01/02/2024 10:00:00,{k:02}" for k in range(len(table))]
        table.to_csv(f"[1] logs/{name}.csv", sep=";", decimal=",", index=False)
    options = ["date_format=%d/%m/%Y %H:%M:%S,%f", "decimal=,", "delimiter=;", "pattern=*.csv", "where=`motor 1` > 0"]
    assert "%S,%f" in refusal(capsys, "inspect", "[1] logs")
    assert main(["inspect", "data.path=[1] logs", *options]) == 0
    assert "100 Hz" in capsys.readouterr().out
    overrides = ["data.path=[1] logs", "data.test=größe (2).csv", *(f"data.read.{option}" for option in options)]
    assert train(tmp_path / "run", *BRIEF, "data.history=0", *overrides)["test"]["windows"] == 80 - 4


@pytest.mark.parametrize(
    ("arguments", "fix"),
    [
        (["train", "log.csv"], "data.path=FILE"),
        (["train", "data.path="], "is empty"),
        (["train", "data.path=log.csv", "rate=10"], "data.read.rate=10"),
        (["train", "data.path=log.csv", "data.columns.time=t"], "data.read.columns.time=t"),
        (["train", "data.path=log.csv", "+data.horizn=3"], "'horizon'"),
        (["train", "data.path=log.csv", "figures_every=often"], "figures_every"),
        (["train", "data.simulate.count=2", "solver=variational"], "model=hamiltonian"),
        (["train", "data.simulate.count=2", "model=quadrotor"], "data.read.inputs"),
        (["train", "--config", "boat.yaml"], "--config-dir"),
        (["train", "experiment=mine/experiment/boat.yaml"], "--config-dir"),
        (["inspect", "log.csv", "inputs=u1,u2"], "[u1,u2]"),
        (["inspect", "log.csv", "inputs=[u1"], "bracket"),
        (["evaluate", "run", "log.csv", "-o", ".", "--overwrite"], "is a folder"),
    ],
)
def test_the_message_names_the_fix(arguments, fix, capsys):
    save("log.csv")
    assert fix in refusal(capsys, *arguments)


@pytest.mark.parametrize("text", ["epochs: 1", "defaults: [{override /data: tumbling}]"])
def test_an_experiment_without_its_package_line(text, capsys):
    assert "# @package _global_" in refusal(capsys, "train", *experiment("own", text))


def test_keys_and_files_that_nothing_reads_are_reported(tmp_path, capsys):
    experiment("nanobench", "epochs: 1")
    text = "# @package _global_\ndefaults: [{override /data: tumbling}]\nepoch: 3\nrate: 1\noptimizer:\n  lr: ${rate}"
    train(tmp_path / "run", *experiment("own", text), *TINY, "rate=0.01")
    warned = [line for line in capsys.readouterr().err.splitlines() if line.startswith("warning")]
    assert len(warned) == 2
    assert "nanobench.yaml is not read" in warned[0]
    assert "'epoch' has no effect. Did you mean 'epochs'?" in warned[1]


def test_a_folder_of_runs_points_to_one(recording, capsys):
    log, run = recording
    assert str(run) in refusal(capsys, "evaluate", run.parent, log)
    assert str(run) in refusal(capsys, "train", f"resume={run.parent}")


def test_a_run_resumes_on_moved_data_but_not_on_other_data(recording, tmp_path, capsys):
    shutil.copytree(recording[1], "run")
    before = Path("run/checkpoints/last.ckpt").read_bytes(), Path("run/run.json").read_bytes()
    write_tum(tmp_path / "other.txt", seed=1)
    assert "init_from=" in refusal(capsys, "train", "resume=run", "data.path=other.txt", "epochs=3")
    assert (Path("run/checkpoints/last.ckpt").read_bytes(), Path("run/run.json").read_bytes()) == before
    shutil.copy(recording[0], "moved.txt")
    assert main(["train", "resume=run", "data.path=moved.txt", "epochs=3"]) == 0


def test_saved_options_give_way_role_by_role_and_never_overrule_stamps(tmp_path, capsys):
    table = flight().rename(columns={"px": "east", "py": "north", "pz": "up"})
    table.drop(columns="t").to_csv("unstamped.csv", index=False)
    table.to_csv("stamped.csv", index=False)
    table.rename(columns={"t": "tick"}).to_csv("ticks.csv", index=False)
    options = ["data.read.rate=50", "data.read.columns.position=[east,north,up]"]
    train(tmp_path / "run", *BRIEF, "data.path=unstamped.csv", *options)
    assert "rate=null" in refusal(capsys, "evaluate", "run", "stamped.csv")
    for arguments in (["unstamped.csv"], ["stamped.csv", "rate=50"], ["ticks.csv", "rate=null", "columns.time=tick"]):
        assert main(["evaluate", "run", *arguments]) == 0
        assert "position (m)" in capsys.readouterr().out


def test_an_option_that_the_reader_asks_for_is_spelled_for_training(capsys):
    Path("log.csv").write_text("t,roll_deg,pitch_deg,yaw_deg\n" + "".join(f"{k / 10},1,2,{k}\n" for k in range(9)))
    assert "data.read.OPTION" in refusal(capsys, "train", "data.path=log.csv")
    assert "data.read" not in refusal(capsys, "inspect", "log.csv")


def test_only_data_files_name_a_set(tmp_path):
    for seed in range(3):
        save(f"{seed}.csv", seed)
    for name in ("train.py", "test.png", "val.yaml"):
        Path(name).write_text("no data")
    assert [len(part) for part in load_sets(tmp_path).values()] == [1, 1, 1]


def test_data_beside_the_train_folder_is_not_passed_over_in_silence(tmp_path):
    for seed, name in enumerate(["train/a.csv", "validation/b.csv", "test/c.csv"]):
        save(name, seed)
    with pytest.warns(DataWarning, match=r"not read: validation/b\.csv\. "):
        load_sets(tmp_path, with_test=False)


def test_a_held_out_file_may_lie_beside_the_training_file(tmp_path):
    save("a.csv")
    save("b.csv", 1)
    sets = load_sets(tmp_path / "a.csv", val="b.csv", test=0)
    assert {name: [(one.name, len(one)) for one in part] for name, part in sets.items()} == {
        "train": [("a", 80)],
        "val": [("b", 80)],
    }
