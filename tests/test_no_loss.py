"""No command or function overwrites its own input, or a file that it did not write."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from clinics import BRIEF, QUICK, ROLES, clinic
from matplotlib.figure import Figure
from problems import linear

import torch_dpe as dpe
from torch_dpe.cli import main

TABLE = clinic(100)
DATA = dpe.load(TABLE, **ROLES)
TRAIN = BRIEF | QUICK | {"rounds": 1, "clone_steps": 5, "holdout": 0, "log_every": 0}
ESTIMATE = ["--nuisances", "sieve", "--folds", "2"]
COLUMNS = ["--observations", *ROLES["observations"], "--actions", ROLES["actions"], "--rewards", ROLES["rewards"]]
CURVE = ["curve", "logs.npz", "--at", "22", "25", *ESTIMATE]
COMMANDS = {
    "a.csv": [*CURVE, "--out"],
    "b.csv": ["predict", "25", "logs.csv", "--like", "logs.npz", "--out"],
    "a.png": [*CURVE, "--plot"],
    "a.html": ["evaluate", "25", "logs.npz", *ESTIMATE, "--report"],
}
FUNCTIONS = {
    "a.npz": lambda: DATA.save,
    "a.html": lambda: dpe.curve(DATA, actions=[22, 25], **QUICK).to_html,
    **{
        f"a.{form}": lambda: dpe.curve(DATA, actions=[22, 25], **QUICK).plot
        for form in ("png", "svg", "pdf", "jpg", "eps", "tiff", "webp")
    },
    **{
        f"a.{form}": lambda: lambda path: dpe.export(torch.nn.Linear(3, 1), path, observations=DATA.observations)
        for form in ("pt2", "onnx")
    },
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("logs.csv", index=False)
    DATA.save("logs.npz")


def write_their_own(path):
    """A sound file of that format, from another program."""
    if path.suffix == ".npz":
        np.savez(path, observations=np.ones(3))
    elif path.suffix == ".pt2":
        torch.export.save(torch.export.export(torch.nn.Linear(3, 1), (torch.ones(2, 3),)), path)
    elif path.suffix in (".png", ".svg", ".pdf", ".jpg"):
        Figure().savefig(path)
    else:
        path.write_text('{"my": "notes"}\n')
    return path.read_bytes()


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_replaces_only_its_own_output(name, capsys):
    theirs = write_their_own(path := Path(name))
    assert main([*COMMANDS[name], name]) == 2 and "exists already" in capsys.readouterr().err
    assert path.read_bytes() == theirs
    path.unlink()
    assert [main([*COMMANDS[name], name]) for _ in range(2)] == [0, 0]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_replaces_only_its_own_output(name):
    write, theirs = FUNCTIONS[name](), write_their_own(path := Path(name))
    with pytest.raises(dpe.InputError, match="exists already"):
        write(path)
    assert path.read_bytes() == theirs
    path.unlink()
    write(path)
    write(path)


def test_an_input_is_not_replaced_under_any_name_even_if_it_was_an_output(capsys):
    keep = ["--like", "logs.npz", "--keep", *ROLES["observations"], "--out"]
    assert main(["predict", "25", "logs.csv", *keep, "doses.csv"]) == 0
    Path("link.csv").symlink_to("doses.csv")
    Path("same.csv").hardlink_to("doses.csv")
    dpe.export(torch.nn.Linear(3, 1), "a.pt2", observations=DATA)
    before = {file: file.read_bytes() for file in Path().iterdir()}
    for arguments in (
        *(["predict", "20", "doses.csv", *keep, name] for name in ("doses.csv", "link.csv", "same.csv")),
        ["predict", "20", "dose*.csv", *keep, "doses.csv"],
        ["curve", "logs.csv", *COLUMNS, "--out", "logs.csv"],
        ["export", "a.pt2", "a.pt2"],
    ):
        assert main(arguments) == 2 and "overwrite the input" in capsys.readouterr().err
    assert {file: file.read_bytes() for file in Path().iterdir()} == before


def test_an_export_spares_a_file_where_its_encoding_would_go_and_a_runs_own_files():
    theirs = write_their_own(Path("a.pt2.json"))
    with pytest.raises(dpe.InputError, match="a.pt2.json exists"):
        dpe.export(torch.nn.Linear(3, 1), "a.pt2", observations=DATA)
    assert Path("a.pt2.json").read_bytes() == theirs and not Path("a.pt2").exists()
    dpe.train(DATA, policy=linear([[0.3, 0.0, 0.0]], 4.0), out="run", **TRAIN)
    with pytest.raises(dpe.InputError, match="run's own files"):
        dpe.export("run", "run/safe_policy.pt2")


@pytest.mark.parametrize(
    "name",
    ["result.json", "encoding.json", "origin.npz", "policy.npz", "safe_policy.npz", "policy.pt2", "policy.pt2.json"],
)
def test_a_run_does_not_begin_where_it_would_overwrite_a_file(name):
    theirs = write_their_own(Path(name))
    for resume in (False, True):
        with pytest.raises(dpe.InputError, match="another out"):
            dpe.train(DATA, policy=linear([[0.3, 0.0, 0.0]], 4.0), out=".", resume=resume, **TRAIN)
    assert Path(name).read_bytes() == theirs


def test_a_run_leaves_the_users_files_beside_its_own():
    theirs = {"config.toml": "seed = 3  # mine\n", "logs_sample.npz": "mine", ".notes.partial": "mine"}
    for name, text in theirs.items():
        Path(name).write_text(text)
    run = dpe.train(DATA, config="config.toml", out=".", **TRAIN)
    assert {name: Path(name).read_text() for name in theirs} == theirs
    assert dpe.Config.read("config.used.toml") == run.config and dpe.load_policy(".") is not None


def test_a_runs_config_that_starts_another_run_is_an_input():
    dpe.train(DATA, out="first", **TRAIN)
    Path("second").mkdir()
    Path("second/config.toml").write_text(text := Path("first/config.toml").read_text())
    assert main(["train", "second/config.toml", "--data", "logs.npz", "--out", "second"]) == 0
    assert Path("second/config.toml").read_text() == text and dpe.Config.read("second/config.used.toml").out == "second"


def test_collected_logs_go_beside_the_folder_and_over_nothing(capsys):
    settings = 'env = "torch_dpe/LinearSystem-v0"\nnuisances = "sieve"\ncollect.episodes = 12\nholdout = 0\n'
    Path("a.toml").write_text(settings + "rounds = 1\nsteps = 1\nclone_steps = 1\nlog_every = 0\n")
    DATA.save("run.logs.npz")
    for _ in range(2):
        assert main(["train", "a.toml", "--out", "run", "--resume", "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["out"] == "run"
    assert [dpe.load(x).num_episodes for x in sorted(Path().glob("run.logs*"))] == [12, 100]
    assert not Path("run/logs.npz").exists()
