import csv
import json
import sys
from pathlib import Path

import pytest
from clinics import QUICK, ROLES, clinic

import torch_dpe as dpe
from torch_dpe.cli import main

TABLE = clinic(150).rename(columns={"Dose (mg)": "=Dose $\\frac{$"})
DATA = dpe.load(TABLE, **ROLES | {"actions": TABLE.columns[3]})
FLAGS = ["--observations", *ROLES["observations"], "--actions", TABLE.columns[3], "--rewards", "Outcome"]
FLAGS += ["--nuisances", "sieve", "--folds", "2"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    TABLE.to_csv("logs.csv", index=False)
    Path("guide.py").write_text('import torch_dpe as dpe\nrule = dpe.rule(lambda rows: 0.4 * rows["Weight (kg)"])\n')
    yield
    sys.modules.pop("guide", None)


def test_compare_takes_a_rule_and_a_constant_and_goes_further(capsys):
    arguments = ["rule=guide:rule", "25", "--data", "logs.csv", "--by", "site", "--confounding", "0.1", "0.2"]
    assert main(["compare", *arguments, *FLAGS, "--json"]) == 0
    expected = dpe.compare({"rule": sys.modules["guide"].rule, "25": 25}, DATA, **QUICK)
    more = {"by": expected.by("Site").to_dict(), "confounding": expected.confounding(cf_y=0.1, cf_d=0.2).to_dict()}
    assert json.loads(capsys.readouterr().out) == expected.to_dict() | more


def test_curve_writes_its_points_its_plot_and_its_page(capsys):
    files = ["--out", "curve.csv", "--plot", "curve.svg", "--report", "curve.html"]
    assert main(["curve", "logs.csv", "--at", "22", "26", *files, *FLAGS]) == 0
    expected = dpe.curve(DATA, actions=[22, 26], **QUICK)
    assert capsys.readouterr().out == f"{expected}\n"
    header, first, _ = csv.reader(Path("curve.csv").read_text().splitlines())
    assert header[0] == f"'{TABLE.columns[3]}" and float(first[header.index("band_low")]) == expected.band()[0][0]
    assert Path("curve.svg").stat().st_size and 'alt="Curve"' in Path("curve.html").read_text("utf-8")


def test_curve_shifts_a_policy(capsys):
    assert main(["curve", "logs.csv", "--policy", "guide:rule", "--shifts", "-2", "0", "--json", *FLAGS]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["shifted"] and list(found["grid"].values()) == [[-2, 0]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("curve logs.csv --plot curve.doc", ".png"),
        ("curve logs.csv --out nowhere/curve.csv", "cannot be written"),
        ("evaluate 25 logs.csv --by Sight", "Did you mean 'Site'"),
        ("evaluate 25 logs.csv --confounding 3 3", "cf_y"),
        ("evaluate 25,1 logs.csv", "one finite number for each action"),
    ],
)
def test_mistakes_are_found_before_the_work(arguments, message, capsys):
    assert main([*arguments.split(), *FLAGS]) == 2
    printed = capsys.readouterr()
    assert message in printed.err and not printed.out
