"""Each diagnostic fires on logs that call for it, names the cause, and is quiet on sound ones."""

from dataclasses import replace

import pytest
import torch
from problems import QUICK, SYSTEM, TINY, arrays_of, bandit, episodes, linear, noise, one_step

import torch_dpe as dpe

S, Z, LUCK = noise(3, 2000, 1)


def faults(policy, data, **options):
    result = dpe.evaluate(policy, data, **{"nuisances": "sieve"} | options)
    assert result.reliable == (not result.warnings)
    return " ".join(result.warnings)


def test_a_policy_that_leaves_the_logs_in_a_few_states_is_told_where():
    data = bandit(S, Z, 0.3 * Z + LUCK)
    result = dpe.evaluate(lambda s: 7.0 * (s > 1), data, nuisances="sieve")
    assert result.diagnostics["unsupported_actions"] == pytest.approx(0.16, abs=0.04) and not result.reliable
    assert "In those steps action[0] is 7, and in the logs it is mostly -1." in result.warnings[0]
    assert not faults(lambda s: 1.5 * (s > 1), data)


def test_an_ordinary_action_in_the_wrong_state_is_unsupported():
    data = bandit(S, S + 0.15 * Z, LUCK)
    assert "Poor overlap" in faults(linear(-1.0), data) and not faults(linear(1.0, 0.1), data)


def test_an_action_between_the_few_that_were_logged_is_unsupported():
    prices = 20 + 10 * (S + Z).sign() + 25 * (Z > 1)
    data = bandit(S, prices, 0.1 * prices + LUCK)
    assert "Poor overlap" in faults(linear(0.0, 20), data) and "overlap" not in faults(
        lambda s: 20 + 10 * s.sign(), data
    )


def test_actions_are_judged_jointly():
    shares = noise(2000, 3, seed=1).softmax(1)
    data = bandit(S, shares, shares[:, :1] + LUCK)
    assert "Poor overlap" in faults(lambda s: 0 * s + torch.tensor([0.4, 0.4, 0.4]), data)
    assert not faults(lambda s: 0 * s + torch.tensor([0.4, 0.3, 0.3]), data)


def test_only_a_bound_that_was_given_excuses_an_action_beyond_it():
    capped = Z.clamp(max=0.5)
    assert "Poor overlap" in faults(linear(0.0, 4), bandit(S, capped, capped + LUCK))
    assert not faults(linear(0.0, 4), bandit(S, capped, capped + LUCK, action_bounds=(-9, 0.5)))


def test_propensities_that_cannot_be_right_are_set_aside():
    result = dpe.evaluate(linear(0.5), bandit(S, S + 0.03 * Z, LUCK, -(Z**2) / 2 - 0.92), nuisances="sieve")
    assert not result.reliable and "cannot be the logging policy's" in " ".join(result.warnings)


def test_states_are_uncovered_wherever_the_actions_drive_them_whatever_the_rewards_show():
    def logs(column):
        def step(s, a, draw):
            return torch.cat([s[:, :1] + a, draw(1)], 1), s[:, column] + 0.1 * draw(1)[:, 0]

        return episodes(step, lambda draw: 0 * draw(2), 250, 25)

    policies = {"drifts": linear([[0.0, 0.0]], 1.2), "stays": linear([[-0.2, 0.0]])}
    for column in (0, 1):
        drifts, stays = dpe.compare(policies, logs(column), nuisances=QUICK).results.values()
        assert drifts.diagnostics["uncovered_states"] > 0.9 and stays.diagnostics["leaving"] == 0
        assert "in the logs, where the estimate is a guess. In those steps observation[0] is" in drifts.warnings[0]


class Own:
    def __init__(self, w=lambda s, t: 1 + 0 * s[:, 0], q=lambda rows: lambda s, a, t: 0 * s[:, 0]):
        self.fit_w, self.fit_q = (lambda rows, target: w), (lambda rows, target: q(rows))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "folds=1"),
        ({"estimator": "dm"}, "no correction"),
        ({"estimator": "is", "gamma": 0.9}, "after the time limits"),
        ({"estimator": "is", "bandwidth": 0.02}, "weights rest on about"),
        ({"nuisances": Own(w=lambda s, t: 50.0 * (s[:, 0] > 2.6))}, "pile up"),
        ({"nuisances": replace(TINY, model=False, steps=12, learning_rate=0.1), "gamma": 0.999}, "not converged"),
        ({"nuisances": Own(q=lambda rows: lambda s, a, t: 9 + 0 * s[:, 0]), "estimator": "dm"}, "rewards allow"),
        (
            {"nuisances": Own(q=lambda rows: lambda s, a, t: 0 * s[:, 0] - rows.episodes[0] % 97), "estimator": "dm"},
            "disagree",
        ),
    ],
)
def test_each_fault_is_named(options, message):
    assert message in faults(linear(0.6), SYSTEM.logs(300, horizon=4), **options)


def test_few_episodes_or_a_horizon_that_few_reach():
    assert "only 8 episodes" in faults(linear(0.8), SYSTEM.logs(8, horizon=40))
    short, long = (arrays_of(SYSTEM.logs(count, horizon=steps)) for count, steps in ((300, 3), (2, 8)))
    data = dpe.load({key: torch.cat([short[key], long[key]]) for key in short})
    assert "last 62% of the horizon" in faults(linear(0.8), data) and not faults(linear(0.8), data, horizon=3)


def test_what_load_found_reaches_the_result_where_it_bears_on_the_value():
    arrays = arrays_of(SYSTEM.logs(300, horizon=4))
    data = dpe.load(arrays | {"terminals": arrays["timeouts"], "timeouts": arrays["terminals"]})
    assert "time_limit=4" in faults(linear(0.8), data, gamma=0.9) and not faults(linear(0.8), data, horizon=4)


def test_the_best_candidate_has_the_highest_lower_bound_among_those_that_can_be_trusted():
    arrays = arrays_of(one_step(2000))
    data = dpe.load(arrays | {"rewards": 0.05 * arrays["actions"] + LUCK})
    policies = {"near": linear(0.8), "far": linear(0.8, 40.0), "edge": linear(0.8, 2.2)}
    result = dpe.compare(policies, data, nuisances=dpe.Sieve(degree=1))
    assert result.ranking[0] == "far" and result.best == result.to_dict()["best"] != "far"
    assert result[result.best].interval()[0] == max(result[name].interval()[0] for name in ("near", "edge"))
