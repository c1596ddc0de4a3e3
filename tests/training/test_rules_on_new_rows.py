"""A rule never rests on a value that was made up, nor on how a float was rounded."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import torch_dpe as dpe
from torch_dpe.policies.origin import Origin, set_origin
from torch_dpe.training.restricted import Restricted, rules_for

ROLES = dict(observations=["age", "cap"], actions="dose", rewards="outcome")
AGE, DOSE, OUTCOME = np.random.default_rng(0).normal(size=(3, 120))
TABLE = pd.DataFrame(dict(id=np.arange(120) // 4, week=1 + np.arange(120) % 4, age=AGE, dose=DOSE, outcome=OUTCOME))
TABLE["cap"] = np.where(AGE > 0, 2.0, 6.0)
BLANKS = TABLE.assign(cap=TABLE.cap.mask(TABLE.week == 3))


def ruled(allowed, data):
    """A policy that wants far too much."""
    greedy = nn.Linear(data.observations.shape[1], 1)
    greedy.weight.data.zero_(), greedy.bias.data.fill_(1e6)
    set_origin(policy := Restricted(greedy, rules_for(allowed, data)), Origin.of(data))
    return policy


@pytest.mark.parametrize("way", ["fill", "carry"])
@pytest.mark.parametrize("rule", [{"high": "cap"}, {"low": "cap"}, {"high": lambda rows: rows[:, 1] / 2}])
def test_training_refuses_a_bound_that_was_filled_in(way, rule):
    with pytest.raises(dpe.InputError, match="'cap', which has blanks"):
        dpe.train(dpe.load(BLANKS, **ROLES, episode="id", missing=way), allowed=dpe.Allowed(**rule))


def test_a_function_may_say_what_a_blank_means_and_other_columns_may_have_blanks():
    data = dpe.load(BLANKS, **ROLES, missing="fill")
    strictest = ruled(dpe.Allowed(high=lambda rows: rows[:, 1].where(rows[:, 2] == 0, 2)), data)
    new = {"age": [1, 1], "cap": [6, np.nan]}
    assert dpe.predict(strictest, new).dose.tolist() == [6, 2]
    assert dpe.predict(ruled(dpe.Allowed(high="age"), data), new).dose.tolist() == [1, 1]


def test_an_earlier_releases_policy_gives_no_action_under_a_blank_bound():
    policy = ruled(dpe.Allowed(high="age"), dpe.load(BLANKS, **ROLES, missing="fill"))
    policy.rules["high_columns"] = [1]
    assert dpe.predict(policy, {"age": 0, "cap": 2}).dose.tolist() == [2]
    with pytest.raises(dpe.InputError, match="'cap', which has blanks"):
        dpe.predict(policy, {"age": 0, "cap": np.nan})


@pytest.mark.parametrize("weeks", [[3], [2, 3], [1, 3]])
def test_a_change_is_never_measured_from_a_visit_that_is_lacking(weeks):
    policy = ruled(dpe.Allowed(max_change=0.5), dpe.load(TABLE, **ROLES, episode="id", time="week", history=1))
    doses = dpe.predict(policy, TABLE[TABLE.week <= 3]).dose[TABLE.week == 3]
    assert doses.to_numpy() == pytest.approx(DOSE[TABLE.week == 2] + 0.5, abs=1e-5)
    with pytest.raises(dpe.InputError, match="'week'.*rows so far"):
        dpe.predict(policy, TABLE[TABLE.week.isin(weeks)])


def test_nor_in_a_calendar_or_an_unbroken_log():
    dated = TABLE.assign(day=pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * TABLE.week, "D"))
    for keywords in ({"episode": "id", "time": "day"}, {"continuing": True}):
        policy = ruled(dpe.Allowed(max_change=0.5), dpe.load(dated, **ROLES, **keywords, history=1))
        new = dated.astype({"day": str})
        assert dpe.predict(policy, new[2:4]).dose[3] == pytest.approx(DOSE[2] + 0.5)
        with pytest.raises(dpe.InputError, match="rows so far"):
            dpe.predict(policy, new[3:4])


@pytest.mark.parametrize(("step", "most"), [(0.01, 900_000), (0.05, 20_000), (0.001, 50_000), (2.5, 1000)])
def test_a_bound_that_is_a_multiple_of_the_step_is_met_exactly(step, most):
    caps = (np.random.default_rng(0).integers(1, most, 120) * step).round(3)
    data = dpe.load(table := TABLE.assign(cap=caps), **ROLES)
    policy = ruled(dpe.Allowed(low="cap", high="cap", step=step), data)
    assert torch.equal(policy(data.observations)[:, 0], data.observations[:, 1])
    for rows in (table, data):
        assert dpe.predict(policy, rows).dose.tolist() == caps.astype(np.float32).tolist()
    between = data.observations + torch.tensor([0, 0.6 * step])
    assert torch.equal(ruled(dpe.Allowed(high="cap", step=step), data)(between)[:, 0], data.observations[:, 1])
