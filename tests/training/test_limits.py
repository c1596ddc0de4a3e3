"""Limits on costs, and rules on the action."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from problems import SYSTEM, arrays_of, linear, noise
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_dpe as dpe
from torch_dpe.training.export import read_exported
from torch_dpe.training.verdict import Finding

S, Z, LUCK, MORE = noise(4, 4000, 1)
TABLE = pd.DataFrame(
    torch.cat([S, 2.2 + (S > 0), 2 + Z, 2 + Z + 0.3 * LUCK, (2 + Z) ** 2 + 0.3 * MORE], 1).numpy(),
    columns=["age", "ceiling", "dose", "benefit", "harm"],
)
DATA = dpe.load(TABLE, observations=["age", "ceiling"], actions="dose", rewards="benefit", costs="harm")
BRIEF = {
    "nuisances": "sieve",
    "hidden": (8,),
    "learning_rate": 0.01,
    "clone_steps": 100,
    "rounds": 6,
    "progress": False,
}


def harm(policy):
    return policy(DATA.observations).square().mean().item()


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "most"), [(7, 7), ("logs", 5)])
def test_the_actor_goes_up_to_its_limit_and_the_logs_vouch_for_both(limit, most, tmp_path):
    """More is better, and the logs' harm is 5."""
    run = dpe.train(DATA, limits={"harm": limit}, out=tmp_path, **BRIEF)
    assert run.verdict == "better" and run.limits == {"harm": "kept"} and most - 0.6 < harm(run.safe_policy) < most
    line = EventAccumulator(str(tmp_path / "curves" / "limit")).Reload().Scalars("0_headline/cost_harm")
    assert line[-1].value == pytest.approx(most, abs=0.2)
    costs = torch.tensor([record["cost_harm/estimate"] for record in run.history])
    assert costs.max() < most and costs.diff().min() > -0.1  # it neither overshoots nor swings


@pytest.mark.slow
def test_where_the_logs_break_a_limit_the_goal_is_the_best_policy_that_keeps_it():
    run = dpe.train(DATA, limits={"harm": 2}, **BRIEF)
    assert run.verdict == "worse" and 1.6 < harm(run.safe_policy) < 2
    assert "The logging policy itself breaks the limit on harm" in str(run)


def test_predict_does_not_warn_of_a_worse_policy_that_is_the_safe_one(tmp_path):
    run = dpe.train(DATA, limits={"harm": 2}, policy=linear([[0.0, 0.0]], 1.0), out=tmp_path, **BRIEF | {"rounds": 0})
    assert run.verdict == "worse" and run.limits == {"harm": "kept"}
    with warnings.catch_warnings(action="error"):
        for source in (run, tmp_path):
            assert (dpe.predict(source, TABLE[:3])["dose"] == 1).all()


@pytest.mark.parametrize("role", ["policy", "baseline"])
@pytest.mark.parametrize(("most", "holdout", "kept"), [(0.5, None, False), (1000, None, True), (1000, 0, False)])
def test_the_users_own_policy_is_safe_only_if_it_is_shown_to_keep_the_limit(role, most, holdout, kept, monkeypatch):
    """Its harm is 1."""
    monkeypatch.setattr(Finding, "passes", lambda *_: False)
    settings = BRIEF | {"rounds": 0, "holdout": holdout, role: linear([[0.0, 0.0]], 1.0)}
    run = dpe.train(DATA, limits={"harm": most}, **settings)
    if kept:
        assert harm(run.safe_policy) == 1
    else:
        assert run.safe_policy is None and "not shown to keep the limit on harm" in " ".join(str(run).split())


def test_a_start_that_breaks_the_limit_is_no_floor_for_one_that_keeps_it():
    """The start earns 3 at a harm of 9, and the logs earn 2 at a harm of 5."""
    run = dpe.train(DATA, limits={"harm": 7}, policy=linear([[0.0, 0.0]], 3.0), **BRIEF | {"rounds": 4})
    assert 4 < harm(run.safe_policy) < 7


@pytest.mark.parametrize("role", ["policy", "baseline"])
def test_the_users_own_policy_is_safe_only_if_it_obeys_the_rules(role, tmp_path):
    """The logged ceilings are 2.2 and 3.2."""
    settings = BRIEF | {"rounds": 0, "holdout": 0, "allowed": dpe.Allowed(high="ceiling")}
    over, under = (linear([[0.0, 0.0]], x) if role == "policy" else x for x in (2.5, 2.0))
    assert dpe.train(DATA, **{role: over}, **settings).safe_policy is None
    run = dpe.train(DATA, **{role: under}, out=tmp_path, **settings)
    for source in (run, tmp_path):  # a lower ceiling than any in the logs binds it too
        assert dpe.predict(source, {"age": 0, "ceiling": [3, 1.5]}, safe=True)["dose"].tolist() == [2, 1.5]


def test_a_gain_is_not_better_unless_the_limit_is_shown_too():
    run = dpe.train(DATA, limits={"harm": 7}, policy=linear([[0.0, 0.0]], 3.0), **BRIEF | {"rounds": 0})
    assert run.comparison.verdict("trained") == "better" and run.verdict == "worse" and run.limits == {"harm": "broken"}
    assert "but it breaks the limit on harm" in str(run)


@pytest.mark.parametrize(
    ("limits", "message"),
    [({"harm": -9}, "No policy within the logs"), ({"harn": 1}, "Did you mean 'harm'"), ({"harm": "low"}, "or 'logs'")],
)
def test_a_limit_that_cannot_work_is_refused(limits, message):
    with pytest.raises(dpe.InputError, match=message):
        dpe.train(DATA, limits=limits, **BRIEF)


@pytest.mark.slow
@pytest.mark.parametrize("high", ["ceiling", lambda s: s[:, 1:]])
def test_rules_hold_in_the_verdict_in_predict_and_in_exports_on_any_input(high, tmp_path):
    run = dpe.train(DATA, allowed=dpe.Allowed(low=0.5, high=high, step=0.5), out=tmp_path, **BRIEF | {"rounds": 3})
    assert run.comparison["trained"].value == pytest.approx(2.5, abs=0.08)  # of doses 2 and 3, not 2.2 and 3.2
    assert dpe.predict(tmp_path, TABLE, safe=True)["dose"].isin([2, 3]).mean() > 0.95
    wild = torch.cat([100 * S, 0.5 + 3 * Z.abs()], 1)
    files = [read_exported(dpe.export(run.policy, tmp_path / name, observations=DATA)) for name in ("a.onnx", "a.pt2")]
    for policy in (run.policy, dpe.load_policy(tmp_path), *files):
        doses = policy(wild)
        assert (doses >= 0.5).all() and (doses <= wild[:, 1:] + 1e-4).all() and not (doses % 0.5).any()


def test_an_action_moves_only_so_fast():
    data = dpe.load(arrays_of(SYSTEM.logs(200, horizon=5)), history=1)
    policy = dpe.train(data, allowed=dpe.Allowed(max_change=0.4), holdout=0, **BRIEF | {"rounds": 1}).policy
    rows = data.observations[data.steps > 0]
    assert (policy(rows) - rows[:, 2:]).abs().max().item() == pytest.approx(0.4, abs=1e-6)
    with pytest.raises(dpe.InputError, match="history=1"):
        dpe.train(DATA, allowed=dpe.Allowed(max_change=0.4))


def test_rules_that_contradict_each_other_name_the_row():
    row = int(np.flatnonzero(TABLE["ceiling"] < 3)[0])
    with pytest.raises(dpe.InputError, match=f"row {row} of the logs: action 0 must be at least 2.5 and at most 2"):
        dpe.train(DATA, allowed={"low": 2.1, "high": "ceiling", "step": 0.5})
    run = dpe.train(DATA, allowed=dpe.Allowed(low=2, high="ceiling"), holdout=0, **BRIEF | {"rounds": 0})
    with pytest.raises(dpe.InputError, match="row 1 of the table"):
        dpe.predict(run, pd.DataFrame({"age": [0.0, 0.0], "ceiling": [3.0, 1.0]}))
    with pytest.raises(dpe.InputError, match="step is -1"):
        dpe.Allowed(step=-1)
