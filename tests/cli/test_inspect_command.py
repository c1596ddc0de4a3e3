import json
import subprocess
import sys

import numpy as np
import pytest
import torch
from logged_episodes import flat, some_episodes

import torch_dpe as dpe
from torch_dpe.checks.summary import summarize
from torch_dpe.cli import main

ROWS = 400


def healthy(**changes):
    random = np.random.default_rng(0)
    arrays = {key: random.normal(size=ROWS) for key in ("observations", "actions", "rewards", "log_probs")}
    return arrays | {"terminals": np.zeros(ROWS), "timeouts": np.arange(ROWS) % 10 == 9} | changes


def test_sound_data_draw_no_warning():
    assert summarize(dpe.load(healthy()))["warnings"] == []
    assert summarize(dpe.load(flat(some_episodes(200))))["warnings"] == []
    assert summarize(dpe.load(healthy(terminals=np.ones(ROWS))))["warnings"] == []


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({"terminals": healthy()["timeouts"]}, {}, "Every episode terminates at exactly 10 steps"),
        ({"terminals": healthy()["timeouts"] | (np.arange(ROWS) == 3)}, {}, "39 episodes terminate at exactly 10"),
        ({"timeouts": np.zeros(ROWS)}, {}, "Only 1 episode"),
        ({"timeouts": np.ones(ROWS)}, {}, "shuffled"),
        ({"next_observations": np.zeros(ROWS)}, {}, "In 360 rows, from row 0"),
        ({"actions": healthy()["actions"].clip(-1, 1)}, {}, "exactly -1 or 1 in"),
        ({"actions": np.arange(ROWS) % 3}, {}, "only 3 values"),
        ({"actions": np.ones(ROWS)}, {}, "always 1"),
        ({}, {"action_bounds": (-1, 1)}, "outside its bounds"),
        ({"actions": np.linspace(-1, 1, ROWS)}, {"action_bounds": (-2, 2)}, "may still be scaled"),
        ({"observations": np.ones(ROWS)}, {}, "never change"),
        ({"rewards": np.zeros(ROWS)}, {}, "Every reward is 0"),
        ({"log_probs": np.linspace(0.1, 0.9, ROWS)}, {}, "densities themselves"),
    ],
)
def test_each_likely_mistake_draws_its_own_warning(changes, options, words):
    (warning,) = summarize(dpe.load(healthy(**changes), **options))["warnings"]
    assert words in warning


def test_json_says_what_was_read(tmp_path, capsys):
    actions = np.tile([[-1.0, 5], [0, 6], [0.5, 7], [3, 8]], (100, 1))
    np.savez(tmp_path / "logs.npz", **healthy(actions=actions, terminals=healthy()["timeouts"], rewards=np.ones(ROWS)))
    flags = ["--json", "--action-bounds", "-1,-inf", "1,8", "--time-limit", "10"]
    assert main(["inspect", str(tmp_path / "logs.npz"), *flags]) == 0
    summary = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert [summary[key] for key in ("transitions", "episodes", "endings", "time_limits")] == [400, 40, 0, 40]
    assert summary["returns"] == {"min": 10, "mean": 10, "max": 10, "stderr": 0}
    found = [(column["bounds"], column["share_clipped"], column["share_outside"]) for column in summary["actions"]]
    assert found == [([-1, 1], 0.5, 0.25), ([None, 8], 0.25, 0)]


def test_a_table_is_described_and_saved(tmp_path, capsys):
    (tmp_path / "t.csv").write_text("id;site;dose;outcome\n1;a;1,5;2\n2;b;2;\n3;c;3;4\n")
    command = [
        "inspect",
        str(tmp_path / "t.csv"),
        "--observations",
        "site",
        "--actions",
        "dose",
        "--rewards",
        "outcome",
    ]
    assert main(command) == 2
    assert "'outcome', line 3, is empty" in capsys.readouterr().err

    command += ["--missing", "drop", "--save", str(tmp_path / "t.npz")]
    assert main(command) == 0
    output = capsys.readouterr().out
    for words in ("2 (dropped 1)", "site=c", "1.5 to 3", "not logged", "commas as decimal marks", "Only 2 episodes"):
        assert words in output
    assert dpe.load(tmp_path / "t.npz").rewards.tolist() == [2, 4]
    assert main(command) == 2 and "exists already" in capsys.readouterr().err


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "torch_dpe", "inspect", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "--date-format" in result.stdout and "argparse" in imported and not {"torch", "pandas"} & imported


def test_torchs_own_word_for_too_little_memory_is_explained(monkeypatch, capsys):
    monkeypatch.setattr("torch_dpe.cli.inspect.run", lambda arguments: torch.empty(2**60, dtype=torch.uint8))
    assert main(["inspect", "logs.npz"]) == 2 and "more memory" in capsys.readouterr().err
