"""Shifts, weights, drop-outs and costs."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from problems import QUICK, SYSTEM, TINY, arrays_of, bandit, covers, linear, noise

import torch_dpe as dpe

S, Z, LUCK = noise(3, 3000, 1)


def test_a_shift_of_doses_that_no_fixed_rule_overlaps():
    data = bandit(S, 3 * S + 0.5 * Z, S.sin() - (0.5 * Z - 0.5) ** 2 + 0.3 * LUCK)
    found = dpe.compare({"more": dpe.shift(0.25), "same": dpe.shift(0)}, data, effort=0.3)
    assert found.verdict("more") == "better" and covers(found.difference("more"), 0.1875, 0.99)
    assert found.difference("more").stderr < 0.02 and abs(found.difference("same").value) < 0.005
    assert all(covers(x.difference("more"), 0.1875, 0.999) for x in found.by("observation[0]", bins=2).values())


@pytest.mark.parametrize(
    "options", [{"nuisances": QUICK}, {"nuisances": "sieve"}, {"estimator": "is", "bandwidth": 0.3}]
)
def test_a_trim_on_an_unknown_controller_over_many_steps(options):
    result = dpe.evaluate(dpe.shift(lambda s, given: 0.8 * given + 0.2 * s), SYSTEM.logs(1500, horizon=4), **options)
    assert covers(result, float(SYSTEM.value(0.84, horizon=4, bandwidth=0.8)), 0.99) and result.stderr < (
        0.5 if "estimator" in options else 0.08
    )


def test_a_curve_of_shifts_needs_no_policy():
    found = dpe.curve(bandit(S, S + Z, Z + 0.1 * LUCK), shifts=[-0.5, 0.5], nuisances="sieve")
    assert [x.value - found.logging.value for x in found.results] == pytest.approx([-0.5, 0.5], abs=0.02)


def test_where_a_shift_cannot_act_the_message_says_why(tmp_path):
    data, more = bandit(S[:99], Z[:99], LUCK[:99]), dpe.shift(0.5)
    for attempt in (
        lambda: dpe.predict(more, {"x": [1.0]}, like=data),
        lambda: dpe.export(more, tmp_path / "p.pt2", observations=data),
        lambda: dpe.gradient(more, data),
        lambda: dpe.train(data, baseline=more),
    ):
        with pytest.raises(dpe.InputError, match="cannot act on observations alone"):
            attempt()
    with pytest.raises(dpe.InputError, match="has 2 numbers"):
        dpe.evaluate(dpe.shift([1, 2]), data)


def survey():
    """The old are half of the sample and a tenth of the people. That is not among the observations."""
    old = torch.arange(3000)[:, None] % 2 == 0
    return bandit(S, Z, torch.where(old, 3 - 2 * Z, Z) + 0.5 * LUCK, weights=torch.where(old, 1.0, 9.0)[:, 0])


@pytest.mark.parametrize("nuisances", ["sieve", TINY])
def test_weights_count_in_values_gradients_and_subgroups(nuisances):
    found = dpe.compare({"p": linear(0.0, 1.0)}, survey(), nuisances=nuisances)
    assert covers(found["p"], 1.0, 0.99) and covers(found.logging, 0.3, 0.99) and found["p"].stderr < 0.04
    assert all(covers(x.difference("p"), 0.7, 0.99) for x in found.by("observation[0]", bins=2).values())
    assert found.confounding(cf_y=0, cf_d=0).interval() == pytest.approx(found.difference("p").interval())
    low, high = dpe.gradient(linear(0.0, 0.0), survey(), nuisances=nuisances).interval()
    assert 0.3 < low[1] < 0.7 < high[1]


def test_the_logging_policys_error_is_that_of_a_weighted_mean():
    data = survey()
    weights, rewards = data.weights.double(), data.rewards.double()
    mean, found = weights @ rewards / weights.sum(), dpe.compare({"p": linear(0.0)}, data, nuisances="sieve").logging
    assert (found.value, found.stderr) == pytest.approx(
        (float(mean), float((weights * (rewards - mean)).norm() / weights.sum())), rel=1e-3
    )


def test_training_follows_the_people_and_not_the_sample():
    run = dpe.train(survey(), policy=linear(0.0, 0.0), nuisances="sieve", rounds=2, progress=False)
    assert run.policy.bias > 0.5 and run.verdict == "better"


@pytest.mark.slow
@pytest.mark.parametrize("nuisances", ["sieve", QUICK])
def test_those_with_no_outcome_still_count_in_the_population(nuisances):
    """The sickest are the likeliest to have none, so the rest average about −0.6."""
    outcome = (S + Z + 0.3 * LUCK).where(noise(3000, 1, seed=1) + 0.3 > S, math.nan)
    table = pd.DataFrame(torch.cat([S, Z, outcome], 1).numpy(), columns=["risk", "dose", "y"])
    data = dpe.load(table, observations="risk", actions="dose", rewards="y", missing={"rewards": "censored"})
    found = dpe.compare({"p": linear(0.0, 0.5)}, data, nuisances=nuisances)
    assert found["p"].episodes == 3000 and found["p"].reliable and found["p"].stderr < 0.05
    assert covers(found["p"], 0.5, 0.99) and covers(found.logging, 0, 0.99)


def with_costs():
    arrays = arrays_of(SYSTEM.logs(600, horizon=4))
    return dpe.load(
        arrays | {"wear": -2 * arrays["rewards"], "value": 1 + 0 * arrays["rewards"]}, costs=["wear", "value"]
    )


@pytest.mark.parametrize("nuisances", ["sieve", QUICK])
def test_each_cost_gets_an_interval_from_the_same_fits_and_less_is_better(nuisances):
    found = dpe.compare({"good": linear(1.0), "poor": linear(0.4)}, with_costs(), nuisances=nuisances)
    wear = found.costs["wear"]
    assert covers(wear["poor"], -2 * SYSTEM.value(0.4, horizon=4), 0.99) and wear["poor"].stderr < 0.2
    assert (
        wear.verdict("good") == "better"
        and wear.difference("good").value < 0
        and wear.ranking[0] == wear.best == "good"
    )
    assert found["poor"].costs["wear"].value == wear["poor"].value and found.costs["value"][
        "good"
    ].value == pytest.approx(4)
    frame = found.to_frame().set_index("policy")
    assert frame.loc["poor", "wear_high"] == wear["poor"].interval()[1] and frame.loc["logging", "value (cost)"] == 4
    assert "wear" in str(found) and found.to_dict()["costs"]["wear"]["best"] == "good"


def test_curves_subgroups_and_reports_have_the_costs_too(tmp_path):
    data = dpe.load(
        dict(observations=S, actions=Z, rewards=Z[:, 0], terminals=np.ones(3000), fuel=(Z**2 + (S > 0))[:, 0]),
        costs=["fuel"],
    )
    curve = dpe.curve(data, actions=[0, 1], nuisances="sieve")
    assert (
        list(curve.to_frame()["fuel"])
        == pytest.approx([0.5, 1.5], abs=0.05)
        == [x.value for x in curve.costs["fuel"].results]
    )
    result = dpe.evaluate(linear(0.0, 1.0), data, nuisances="sieve")
    assert list(result.by("observation[0]", bins=[0]).to_frame()["fuel"]) == pytest.approx([1, 2], abs=0.05)
    assert "Cost: <bdi>fuel" in result.to_html(tmp_path / "report.html").read_text("utf-8")
