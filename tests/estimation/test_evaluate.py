"""What a user meets: intervals, warnings, bandwidths, comparisons and mistakes."""

import json
import math

import numpy as np
import pytest
import torch
from problems import SYSTEM, TINY, arrays_of, bandit, covers, linear, network, noise, one_step

import torch_dpe as dpe
from torch_dpe.formulas.scores import FAMILY

DATA = SYSTEM.logs(300, horizon=5)
TRUTH = float(SYSTEM.value(0.6, horizon=5))


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["mdr", "mdrk"])
def test_intervals_cover(estimator):
    results = [
        dpe.evaluate(linear(0.3), one_step(1000, seed), estimator=estimator, nuisances="sieve") for seed in range(40)
    ]
    assert sum(covers(result, -0.49) for result in results) >= 35


def test_the_interval_of_a_wide_kernel_takes_in_its_bias():
    result = dpe.evaluate(linear(0.3), one_step(5000), estimator="mdrk", bandwidth=0.6, nuisances="sieve")
    assert result.diagnostics["smoothing_bias"] == pytest.approx(0.36, rel=0.1) and covers(result, -0.49)


def test_the_automatic_bandwidth_sees_bias_and_the_bootstrap_does_not():
    options = {"estimator": "mdrk", "nuisances": "sieve"}
    auto, bootstrap = (dpe.evaluate(linear(0.3), one_step(5000), bandwidth=x, **options) for x in ("auto", "bootstrap"))
    assert abs(auto.value + 0.49) < 0.05 < abs(bootstrap.value + 0.49) and auto.bandwidth < bootstrap.bandwidth / 2


def rescaled(observations, actions, rewards):
    arrays = arrays_of(DATA)
    for key, factor in zip(
        ("observations", "next_observations", "actions", "rewards"),
        (observations, observations, actions, rewards),
        strict=True,
    ):
        arrays[key] *= factor
    arrays["log_probs"] -= math.log(actions)
    return linear(0.6 * actions / observations), dpe.load(arrays)


@pytest.mark.slow
@pytest.mark.parametrize("units", [(1e4, 1e-4, 1), (1e-4, 1e4, 1e4), (1, 1, 1e-4)])
@pytest.mark.parametrize("nuisances", ["sieve", dpe.Neural(steps=60, model_steps=60, ratio_steps=10)])
def test_units_change_nothing(units, nuisances):
    (observations, actions, rewards), tolerance = units, 1e-3 if nuisances == "sieve" else 0.05
    for estimate, factor in ((dpe.evaluate, rewards), (dpe.gradient, rewards * observations / actions)):
        plain, scaled = (estimate(*rescaled(*x), nuisances=nuisances) for x in ((1, 1, 1), units))
        found = [x.value if estimate is dpe.evaluate else x.flat.item() for x in (plain, scaled)]
        assert found[1] / factor == pytest.approx(found[0], abs=tolerance)
        if nuisances == "sieve":
            assert scaled.bandwidth.item() / actions == pytest.approx(plain.bandwidth.item(), rel=1e-3)


@pytest.mark.parametrize("nuisances", ["sieve", "neural"])
def test_constant_columns_and_one_step_episodes_among_long_ones(nuisances):
    long, short = arrays_of(DATA), arrays_of(SYSTEM.logs(300, horizon=1, seed=1))
    arrays = {key: torch.cat([long[key], short[key]]) for key in long}  # the short ones were cut off by a time limit
    for key in ("observations", "next_observations"):
        arrays[key] = torch.nn.functional.pad(arrays[key], (0, 1), value=7e3)
    result = dpe.evaluate(linear([[0.6, 0.0]]), dpe.load(arrays), nuisances=nuisances)
    plain = dpe.evaluate(linear(0.6), DATA, nuisances=nuisances)
    assert result.value == pytest.approx(plain.value, abs=0.05) and covers(result, TRUTH, 0.99)


@pytest.mark.parametrize("column", ["actions", "rewards", "observations"])
def test_a_wholly_constant_field_gives_no_nan(column):
    arrays = {key: x for key, x in arrays_of(DATA).items() if key not in ("log_probs", "next_observations")}
    arrays[column].fill_(2.0)
    value, gradient = (f(linear(0.6), dpe.load(arrays), nuisances=TINY) for f in (dpe.evaluate, dpe.gradient))
    assert all(map(math.isfinite, value.interval())) and gradient.flat.isfinite().all()
    if column == "rewards":
        assert value.value == pytest.approx(10)
    if column == "actions":
        assert not value.reliable


@pytest.mark.slow
@pytest.mark.parametrize("names", FAMILY)
@pytest.mark.parametrize("estimand", [{}, {"gamma": 0.9}])
def test_zero_overlap_is_flagged_and_finite(names, estimand):
    far = linear(0.0, 300.0)
    value = dpe.evaluate(far, DATA, estimator=names[0], nuisances=TINY, **estimand)
    gradient = dpe.gradient(far, DATA, estimator=names[1], nuisances=TINY, **estimand)
    assert all(map(math.isfinite, value.interval())) and gradient.flat.isfinite().all()
    for result in (value, gradient):
        assert not result.reliable and "NOT RELIABLE" in str(result) and "overlap" in " ".join(result.warnings)


def test_a_policy_that_drifts_out_of_the_logged_states_is_flagged():
    """Each action is an ordinary one, but 30 in a row on the same side lead where no log has been."""
    actions, jolts = noise(2, 300, 30)
    states = torch.nn.functional.pad((actions + 0.05 * jolts).cumsum(1), (1, 0))
    arrays = {"observations": states[:, :-1], "next_observations": states[:, 1:], "actions": actions}
    arrays |= {
        "rewards": states[:, :-1].cos(),
        "terminals": 0 * actions,
        "timeouts": (torch.arange(30) == 29).expand(300, 30),
    }
    data = dpe.load(
        {key: x.flatten() for key, x in arrays.items()}
        | {"log_probs": torch.distributions.Normal(0, 1).log_prob(actions).flatten()}
    )
    result = dpe.compare({"drifts": linear(0.0, 1.2), "stays": linear(-0.1)}, data)
    assert "states unlike any" in " ".join(result["drifts"].warnings) and not result["drifts"].reliable
    assert result["stays"].reliable and result.verdict("drifts") == "unreliable"


def test_compare_ranks_and_pairs():
    s, explore, luck = noise(3, 4000, 1)
    data = bandit(
        s, 0.8 * s + explore, 5 * s - (explore - 0.2 * s) ** 2 + 0.1 * luck, -(explore**2 + math.log(2 * math.pi)) / 2
    )
    policies = {"poor": linear(0.3), "best": linear(1.0), "twin": linear(1.0), "fair": linear(0.8)}
    result = dpe.compare(policies, data, nuisances="sieve")
    gain = result.difference("best", "fair")
    assert result.ranking == ["best", "twin", "fair", "poor"]
    assert covers(gain, 0.04) and gain.stderr < result["best"].stderr / 10
    assert covers(result.difference("poor"), 1.04 - 0.49) and result.logging.value == pytest.approx(data.returns.mean())
    assert [result.verdict(*pair) for pair in (("best",), ("poor", "fair"), ("best", "twin"))] == [
        "better",
        "worse",
        "undecided",
    ]
    assert json.loads(json.dumps(result.to_dict()))["ranking"] == result.ranking
    with pytest.raises(dpe.InputError, match="Did you mean 'best'"):
        result.difference("bets")


def test_compare_gives_each_policy_the_result_that_it_gets_alone():
    together = dpe.compare({"a": linear(0.2), "b": linear(0.6)}, DATA, nuisances=TINY)
    assert together["b"].to_dict() == dpe.evaluate(linear(0.6), DATA, nuisances=TINY).to_dict()


def test_the_logging_policys_value_goes_on_past_the_time_limit():
    result = dpe.compare({"a": linear(0.6)}, SYSTEM.logs(1000, horizon=8), gamma=0.9, nuisances="sieve")
    truth = float(SYSTEM.value(0.8, horizon=None, gamma=0.9, bandwidth=1.0))
    assert covers(result.logging, truth) and result.logging.value == pytest.approx(truth, rel=0.07)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_the_callers_state_is_left_alone(mode):
    policy, before = network(1, 4, 1).train(), DATA.observations.clone()
    random = torch.get_rng_state(), np.random.get_state()[1].copy()
    with mode():
        results = [dpe.evaluate(policy, DATA, nuisances=TINY, seed=seed).value for seed in (0, 0, 1)]
        assert dpe.gradient(policy, DATA, nuisances=TINY).flat.abs().max() > 0
    assert results[0] == results[1] != results[2]
    assert (
        policy.training and all(p.grad is None for p in policy.parameters()) and torch.equal(DATA.observations, before)
    )
    assert torch.equal(random[0], torch.get_rng_state()) and (random[1] == np.random.get_state()[1]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gama": 0.9}, "Did you mean 'gamma'"),
        ({"gamma": 1.5}, "gamma is 1.5"),
        ({"gamma": math.nan}, "gamma is nan"),
        ({"horizon": 6}, "longest logged episode has 5"),
        ({"horizon": 0}, "horizon is 0"),
        ({"estimator": "mpgk"}, "use 'mdrk'"),
        ({"estimator": "mdrr"}, "Did you mean"),
        ({"kernel": "gauss"}, "Did you mean 'gaussian'"),
        ({"bandwidth": 0}, "bandwidth is 0"),
        ({"bandwidth": [0.1, 0.2]}, "1 action dimensions"),
        ({"smoothing": 2}, "smoothing is 2"),
        ({"folds": 301}, "300 episodes, too few for folds=301"),
        ({"nuisances": object()}, "neither fit_q nor fit_w"),
        ({"device": "cuda:99"}, "cannot be used"),
        ({"distributed": True}, "process group"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(dpe.InputError, match=message):
        dpe.evaluate(linear(0.6), DATA, **options)


@pytest.mark.parametrize(
    ("policy", "message"),
    [(lambda s: s[:, 0], "shape"), (lambda s: s.repeat(1, 2), "shape"), (lambda s: s / 0, "finite")],
)
def test_a_bad_policy_is_refused(policy, message):
    with pytest.raises(dpe.InputError, match=message):
        dpe.evaluate(policy, DATA)


def test_a_users_nuisance_of_the_wrong_shape_is_refused():
    class Column:
        def fit_q(self, rows, target):
            return lambda s, a, t: s * a

    with pytest.raises(dpe.InputError, match="fit_q.*shape"):
        dpe.evaluate(linear(0.6), DATA, nuisances=Column())
