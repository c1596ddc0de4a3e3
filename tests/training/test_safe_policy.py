"""Which policy a run hands out, and that a verdict stays with the policy and the baseline that it is about."""

import json

import numpy as np
import pytest
import torch
from clinics import BRIEF, ROLES, clinic
from problems import linear
from sklearn.tree import DecisionTreeRegressor

import torch_dpe as dpe
from torch_dpe.cli import main
from torch_dpe.training.verdict import Finding

TABLE, DOSE, WEIGHT = clinic(120), "Dose (mg)", "Weight (kg)"
DATA, NEW = dpe.load(TABLE, **ROLES), clinic(5, seed=1)
QUICK = BRIEF | {"nuisances": "sieve", "folds": 2, "clone_steps": 5, "log_every": 0}
NO_SAFE_POLICY = r"no safe policy.*safe=False \(--no-safe\)"
pytestmark = pytest.mark.filterwarnings("ignore:The run's verdict")


def doses(source, **options):
    return dpe.predict(source, NEW, **options)[DOSE].tolist()


@pytest.fixture
def passing(monkeypatch):
    """Settles what the logs are taken to prove."""
    return lambda passes: monkeypatch.setattr(Finding, "passes", lambda *_: passes)


def test_with_nothing_proved_nothing_is_handed_out(passing, tmp_path, capsys):
    passing(False)
    run = dpe.train(DATA, out=(out := tmp_path / "run"), **QUICK)
    assert run.safe_policy is None and run.to_dict()["safe"]["policy"] is None and "Go on as you are" in str(run)
    for source in (run, out):
        for call in (doses, lambda x: doses(x, safe=True), lambda x: dpe.export(x, tmp_path / "a.pt2")):
            with pytest.raises(dpe.InputError, match=NO_SAFE_POLICY):
                call(source)
        assert doses(source, safe=False) == doses(run.policy)
    with pytest.raises(dpe.InputError, match=NO_SAFE_POLICY):
        dpe.load_policy(out)
    with pytest.raises(dpe.InputError, match="safe=False"):
        doses(run.safe_policy)

    NEW.to_csv(new := tmp_path / "new.csv")
    DATA.save(logs := tmp_path / "logs.npz")
    for command in (["predict", str(out), str(new)], ["export", str(out), str(tmp_path / "a.pt2")]):
        assert main(command) == 2 and "--no-safe" in capsys.readouterr().err and not (tmp_path / "a.pt2").exists()
        assert main([*command, "--no-safe"]) == 0
    assert doses(tmp_path / "a.pt2") == pytest.approx(doses(run.policy))
    studying = ["evaluate", str(out), str(logs), "--nuisances", "sieve"]
    assert main(studying) == 0 and main([*studying, "--safe"]) == 2
    assert main(["train", "--data", str(logs), "--baseline", str(out), "--out", str(tmp_path / "next")]) == 2
    assert "policy.npz" in capsys.readouterr().err


def test_only_a_run_that_was_asked_for_no_verdict_gives_its_last_round(tmp_path):
    unasked = dpe.train(DATA, baseline=25, holdout=0, out=tmp_path / "a", **QUICK)
    too_few = dpe.train(DATA, holdout=0.01, out=tmp_path / "b", **QUICK)
    assert unasked.verdict == too_few.verdict == "untested"
    for source in (unasked, tmp_path / "a"):
        assert doses(source) == doses(unasked.policy) and doses(source, safe=True) == [25] * 5
    for source in (too_few, tmp_path / "b"):
        with pytest.raises(dpe.InputError, match=NO_SAFE_POLICY):
            doses(source)


@pytest.mark.parametrize(
    ("baseline", "expected"),
    [
        (26.5, 26.5 + 0 * NEW[WEIGHT]),
        ({DOSE: 24}, 24 + 0 * NEW[WEIGHT]),
        (lambda s: 0.4 * s[:, :1], 0.4 * NEW[WEIGHT]),
        (lambda s: np.minimum(0.4 * s[:, :1].astype(float), 28), np.minimum(0.4 * NEW[WEIGHT], 28)),
        (dpe.rule(lambda x: np.where(x["Site"] == "North", 20, 30)), np.where(NEW["Site"] == "North", 20, 30)),
        (linear([[0.3, 0.0, 0.0]], 4.0), 0.3 * NEW[WEIGHT] + 4),
    ],
    ids=["number", "named", "function", "numpy", "rule", "module"],
)
def test_a_baseline_comes_back_from_the_folder_and_from_an_export(baseline, expected, passing, tmp_path):
    passing(False)
    run = dpe.train(DATA, baseline=baseline, out=tmp_path / "run", **QUICK | {"rounds": 0})
    exports = [dpe.export(source, tmp_path / f"{at}.pt2") for at, source in enumerate((run, tmp_path / "run"))]
    for source in (run, tmp_path / "run", *exports):
        assert doses(source) == pytest.approx(list(expected))
    found = dpe.evaluate(dpe.load_policy(tmp_path / "run"), DATA, nuisances="sieve")
    assert not any("trained this policy" in text for text in found.warnings)


def test_a_baseline_that_cannot_be_saved_is_not_replaced_by_another_policy(passing, tmp_path):
    passing(False)
    tree = DecisionTreeRegressor(max_depth=2).fit(TABLE[[WEIGHT]], TABLE[DOSE])
    with pytest.warns(UserWarning, match="only in the Run"):
        run = dpe.train(DATA, baseline=tree, out=tmp_path, **QUICK | {"rounds": 0})
    assert doses(run) == pytest.approx(tree.predict(NEW[[WEIGHT]]))
    with pytest.raises(dpe.InputError, match="Go on with that baseline"):
        doses(tmp_path)


@pytest.mark.parametrize("start", [None, linear([[0.3, 0.0, 0.0]], 4.0)], ids=["actor", "module"])
def test_a_run_that_goes_on_loses_the_verdict_of_where_it_stopped(start, passing, tmp_path):
    def interrupt(round, *_):
        if round == 2:
            raise KeyboardInterrupt

    passing(True)
    settings = QUICK | {"out": tmp_path, "rounds": 3, "policy": start}
    stopped = dpe.train(DATA, callback=lambda round, *_: round < 1, **settings)
    assert doses(tmp_path) == pytest.approx(doses(stopped))
    with pytest.raises(KeyboardInterrupt):
        dpe.train(DATA, resume=True, callback=interrupt, **settings)
    with pytest.raises(dpe.InputError, match=NO_SAFE_POLICY):
        doses(tmp_path)
    assert not [*tmp_path.glob("safe_policy*"), *tmp_path.glob("*.pt2*"), *tmp_path.glob("result.json")]
    with pytest.warns(UserWarning, match="'untested'"):
        moved = doses(dpe.load_policy(tmp_path, safe=False, into=start and linear([[0.0] * 3], 0.0)))
    assert moved != doses(stopped.policy)


def test_an_earlier_round_does_not_carry_the_verdict_on_the_last(passing, tmp_path):
    passing(True)
    dpe.train(DATA, out=tmp_path, keep="all", **QUICK)
    with pytest.warns(UserWarning, match="'untested'"):
        doses(dpe.load_policy(tmp_path, round=1))


def test_a_resumed_run_has_the_baseline_that_it_began_with(tmp_path):
    def guideline(rows):
        return 0.4 * rows[WEIGHT]

    settings = QUICK | {"rounds": 1, "resume": True}
    first = dpe.train(DATA, baseline=dpe.rule(guideline), out=tmp_path / "with", **settings)
    dpe.train(DATA, out=tmp_path / "without", **settings)
    but_for_one = dpe.rule(lambda rows: guideline(rows) + (rows[WEIGHT] == TABLE[WEIGHT].max()))
    for out, baseline in (("with", None), ("with", 28), ("with", but_for_one), ("without", 28)):
        with pytest.raises(dpe.InputError, match="same baseline"):
            dpe.train(DATA, baseline=baseline, out=tmp_path / out, **settings)
    again = dpe.train(DATA, baseline=lambda s: torch.mul(s[:, :1], 0.4), out=tmp_path / "with", **settings)
    assert again.verdict == first.verdict == json.loads((tmp_path / "with/result.json").read_text())["verdict"]
