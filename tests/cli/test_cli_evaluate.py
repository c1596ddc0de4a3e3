import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torch_dpe as dpe
from torch_dpe.cli import main
from torch_dpe.envs.linear import LinearSystem
from torch_dpe.training.export import read_exported

RULES = """
import numpy as np
import torch
import torch_dpe as dpe

print("a module that talks")
cubic = dpe.Sieve(degree=3)
network = torch.nn.Linear(1, 1, bias=False).requires_grad_(False)
network.weight.fill_(0.6)
wide = torch.nn.Linear(4, 1)
number = None

def good(s): return 1.0 * s
def poor(s): return s.astype(np.float64) * 0.3
def broken(s): return s * {}["gain"]
def logger(s): return torch.distributions.Normal(0.8 * s, 1.0)
"""
QUICK = ["--nuisances", "sieve", "--folds", "2"]


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("rules.py").write_text(RULES)
    Path("unfinished.py").write_text("x = 1\ny = z\n")
    LinearSystem().logs(120, horizon=5).save("logs.npz")
    yield dpe.load("logs.npz")
    sys.modules.pop("rules", None)


def answer(capsys, *arguments):
    assert main([*arguments, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    "arguments",
    [
        ["rules:good", "logs.npz", *QUICK],
        ["rules:good", *QUICK, "logs.npz"],
        ["--data", "logs.npz", *QUICK, "rules.py:good"],
    ],
)
def test_evaluate_gives_what_python_gives(arguments, data, capsys):
    expected = dpe.evaluate(lambda s: 1.0 * s, data, nuisances="sieve", folds=2)
    assert answer(capsys, "evaluate", *arguments) == expected.to_dict()
    assert main(["evaluate", *arguments]) == 0
    assert capsys.readouterr().out == f"{expected}\n"


def test_every_flag_reaches_the_estimator(data, capsys):
    plain = dict(gamma=0.9, horizon=4, estimator="mdrk", smoothing=0.5, bandwidth=0.4, kernel="biweight", folds=4)
    plain |= dict(max_rows=300, seed=3, device="cpu")
    flags = [text for name, value in plain.items() for text in (f"--{name.replace('_', '-')}", str(value))]
    flags += ["--behavior", "rules:logger", "--nuisances", "rules:cubic", "--action-bounds", "-9", "9"]
    found, rules = answer(capsys, "evaluate", "rules:good", "logs.npz", *flags), sys.modules["rules"]
    bounded = dpe.load(data, action_bounds=(-9, 9))
    assert found == dpe.evaluate(rules.good, bounded, behavior=rules.logger, nuisances=rules.cubic, **plain).to_dict()


@pytest.mark.slow
def test_a_run_and_its_exports_have_one_value(data, capsys):
    run = dpe.train(data, out="lr=0.1", rounds=1, steps=2, clone_steps=30, hidden=[8], nuisances="sieve", holdout=0)
    for name in ("policy.onnx", "policy.pt2"):
        assert main(["export", "lr=0.1", name]) == 0
        torch.testing.assert_close(read_exported(name)(data.observations), run.policy(data.observations))
    capsys.readouterr()
    found = answer(capsys, "compare", "lr=0.1", "policy.onnx", "program=policy.pt2", "--data", "logs.npz", *QUICK)
    expected = dpe.evaluate(run.policy, data, nuisances="sieve", folds=2).value
    values = {name: result["value"] for name, result in found["results"].items()}
    assert values == pytest.approx(dict.fromkeys(["lr=0.1", "policy.onnx", "program"], expected), rel=1e-4)


def test_export_takes_the_width_from_data_and_clips(data):
    assert main(["export", "rules:network", "out.pt2", "--data", "logs.npz", "--action-bounds", "-1", "0.5"]) == 0
    torch.testing.assert_close(read_exported("out.pt2")(data.observations), (0.6 * data.observations).clamp(-1, 0.5))


def test_compare_ranks_and_reports(capsys):
    LinearSystem().logs(2000, horizon=5).save("logs.npz")  # enough to tell the two apart
    arguments = ["old=rules:poor", "rules:good", "--data", "logs.npz", "--report", "page.html", *QUICK]
    assert answer(capsys, "compare", *arguments)["ranking"] == ["rules:good", "old"]
    assert "<b>rules:good</b> has the highest" in Path("page.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("evaluate rules:good", "Give the data once"),
        ("evaluate rules:good absent.npz", "no file absent.npz"),
        ("evaluate runs/absent logs.npz", "no policy runs/absent"),
        ("evaluate . logs.npz", "no saved policy"),
        ("evaluate absent.onnx logs.npz", "no file absent.onnx"),
        ("evaluate logs.npz logs.npz", "not a policy"),
        ("evaluate rules.py logs.npz", "rules.py:policy"),
        ("evaluate absent.py:good logs.npz", "no file absent.py"),
        ("evaluate absent:good logs.npz", "No module named 'absent'"),
        ("evaluate rules:god logs.npz", "Did you mean 'good'"),
        ("evaluate rules:number logs.npz", "cannot be called"),
        ("evaluate unfinished:x logs.npz", "unfinished.py, line 2"),
        ("evaluate rules:broken logs.npz", "rules:broken raised KeyError: 'gain'"),
        ("evaluate rules:good logs.npz --estimator mpg", "use 'mdr'"),
        ("evaluate rules:good logs.npz --bandwidth 0.1,0.2", "bandwidth is"),
        ("evaluate rules:good logs.npz --gamma 2", "gamma is"),
        ("evaluate rules:good logs.npz --device abacus", "device"),
        ("evaluate rules:broken logs.npz --report logs.npz", "ends in .html"),
        ("evaluate rules:broken logs.npz --report absent/page.html", "cannot be written"),
        ("compare rules:good rules:good --data logs.npz", "Two policies are called"),
        ("compare rules:good logging=rules:poor --data logs.npz", "another name"),
        ("compare rules:good second=rules:wide --data logs.npz", "second: The policy cannot take"),
        ("export rules:network out.txt", "must end in .onnx"),
        ("export rules:network out.onnx", "--data"),
        ("export rules:network out.onnx --time-limit 3", "Give --data too"),
    ],
)
def test_a_mistake_gives_one_message(command, words, capsys):
    assert main(command.split()) == 2
    out, error = (text.removeprefix("a module that talks\n") for text in capsys.readouterr())
    assert not out and error.count("\n") == 1 and words in error


def test_a_missing_extra_is_named_before_the_work(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "jinja2", None)
    monkeypatch.delitem(sys.modules, "torch_dpe.report.page", raising=False)
    assert main(["evaluate", "rules:broken", "logs.npz", "--report", "page.html"]) == 2
    assert "'report' extra" in capsys.readouterr().err


def test_help_does_not_import_torch():
    code = "import sys; sys.modules['torch'] = None; from torch_dpe.cli import main; main(['compare', '--help'])"
    assert "--report" in subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout


@pytest.mark.slow
def test_under_torchrun_one_worker_prints(capsys):
    arguments = ["evaluate", "rules:good", "logs.npz", *QUICK]
    launch = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr", "127.0.0.1"]
    launch += ["--nproc-per-node", "2", "-m", "torch_dpe"]
    done = subprocess.run([*launch, *arguments, "--json"], check=True, capture_output=True, text=True, timeout=300)
    assert json.loads(done.stdout)["interval"] == pytest.approx(answer(capsys, *arguments)["interval"], rel=1e-4)
