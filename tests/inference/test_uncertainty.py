"""Each term of the interval, on logs where it is the one that matters."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from problems import QUICK, SYSTEM, TINY, covers, episodes, linear, noise, one_step
from scipy import stats

import torch_dpe as dpe
from torch_dpe.inference.differences import with_control
from torch_dpe.inference.estimates import critical
from torch_dpe.inference.ladder import Rung, gaps_by_halving
from torch_dpe.inference.scores import Scores, toward_the_model
from torch_dpe.settings import budgets

FOLDS = torch.arange(900) % 3


def in_the_interval(result, name):
    """The diagnostic's size, once it is sure that `systematic` is made of it and its like."""
    names = [x for x in result.diagnostics if x.startswith(("error_from", "smoothing", "fold"))]
    assert result.systematic == pytest.approx(math.hypot(*(result.diagnostics[x] for x in names)))
    assert result.interval()[1] - result.value >= 1.96 * math.hypot(result.stderr, result.diagnostics[name])
    return result.diagnostics[name]


@pytest.mark.parametrize("episodes", [2, 3, 10, 1000])
@pytest.mark.parametrize("level", [0.95, 0.999])
def test_the_critical_value_is_students(episodes, level):
    assert critical(level, episodes) == pytest.approx(stats.t.isf((1 - level) / 2, episodes - 1))


def test_folds_that_disagree_widen_the_interval_and_sampling_noise_does_not():
    scores = noise(900, 1).double()
    assert Scores(scores, FOLDS).systematic < 0.05
    assert Scores(scores + FOLDS[..., None], FOLDS).systematic.item() == pytest.approx(3**-0.5, abs=0.06)


def test_what_two_estimates_share_cancels_and_the_rest_adds_up():
    scores, gap = noise(900, 1).double() + FOLDS[..., None], torch.ones(1).double()
    first = Scores(scores, FOLDS, {"shared": 5 * gap, "opposed": gap, "own": 2 * gap})
    difference = first - Scores(scores + 1, FOLDS, {"shared": 5 * gap, "opposed": -gap})
    assert difference.stderr < 1e-9 and difference.systematic.item() == pytest.approx(math.hypot(2, 2))


def test_what_a_heavy_ridge_holds_back_is_in_the_interval(monkeypatch):
    class Flat:
        fit_w = dpe.Sieve().fit_w

        def fit_q(self, rows, target):
            return lambda s, a, t: 0 * s[:, 0]

    monkeypatch.setattr(budgets, "RIDGE", 2.0)
    result = dpe.evaluate(linear(0.8), one_step(5000), nuisances=Flat(), bandwidth=3.0)
    assert in_the_interval(result, "error_from_ridge") > 5 * result.stderr and covers(result, -0.04)


def test_without_noise_the_roll_outs_make_up_for_a_rough_q_and_their_gap_to_the_weights_is_in_the_interval():
    def step(s, a, draw):
        return 0.9 * s + 0.3 * a, -(s[:, 0] ** 2)

    data = episodes(step, lambda draw: 0 * draw(1) + 2, 300, 20)
    result = dpe.evaluate(linear(-0.5), data, nuisances=replace(TINY, width=2))
    assert result.value == pytest.approx(-4 * sum(0.75 ** (2 * t) for t in range(20)), abs=0.05)
    assert in_the_interval(result, "error_from_model") > 3 * result.stderr


def test_the_noise_of_few_roll_outs_is_in_the_interval(monkeypatch):
    monkeypatch.setattr(budgets, "MOST_ROLLOUTS", 128)
    result = dpe.evaluate(linear(0.0), SYSTEM.logs(1500, horizon=4), nuisances=QUICK, estimator="dm")
    returns = SYSTEM.logs(5000, gain=0.0, spread=1e-6, horizon=4).returns
    assert result.stderr == pytest.approx(returns.std() / (3 * 128) ** 0.5, rel=0.5)


def test_a_fitted_tail_of_the_logging_policys_value_has_errors_of_its_own():
    def logging(steps):
        options = {"gamma": 0.9, "nuisances": replace(TINY, steps=steps), "estimator": "is", "bandwidth": 1.0}
        return dpe.compare({"a": linear(0.6)}, SYSTEM.logs(500, horizon=4), **options).logging

    truth = float(SYSTEM.value(0.8, horizon=None, gamma=0.9, bandwidth=1.0))
    unfinished, fitted = logging(1), logging(500)
    assert unfinished.systematic > 4 * unfinished.stderr
    assert fitted.systematic > 2.5 * fitted.stderr and covers(fitted, truth, 0.99)


def test_the_correction_that_a_gradient_leaves_out_is_in_its_interval():
    result = dpe.gradient(linear(0.3), one_step(3000), nuisances=dpe.Sieve(interactions=False), correction=0)
    assert abs(result.flat.item() - 1.4) > 10 * result.stderr and covers(result, 1.4)


def test_a_control_gives_the_regression_estimator_and_its_textbook_error():
    rng = np.random.default_rng(0)
    control = rng.normal(size=12)
    scores, mean, error = 2 * control + rng.normal(size=12), 0.3, 0.05
    design = np.column_stack([np.ones(12), control - mean])
    (level, slope), (squares,) = np.linalg.lstsq(design, scores, rcond=None)[:2]
    variance = squares / 10 * np.linalg.inv(design.T @ design)[0, 0] + (slope * error) ** 2

    found = with_control(*(torch.tensor(x, dtype=torch.float64).view(-1, 1) for x in (scores, control, mean, error)))
    assert float(found.mean()) == pytest.approx(level) and float(found.var()) / 12 == pytest.approx(variance)
    assert torch.equal(with_control(found, torch.ones_like(found), found[0], found[1]), found)


def test_the_model_gets_half_of_the_weight_at_most_and_none_if_the_logs_disagree():
    modelled, luck = noise(2, 400, 1).double()
    luck, folds = (luck - luck.mean()) / luck.std() * 20, torch.zeros(400)  # its standard error is 1
    for gap, share in ((0.0, 1 / 2), (1.0, 2 / 3), (30.0, 901 / 902)):
        found = toward_the_model(Scores(modelled + gap + luck, folds), modelled)
        assert float(found.mean - modelled.mean()) == pytest.approx(share * gap, abs=1e-9)
        assert float((found.total - modelled).std()) == pytest.approx(20 * share**0.5)
        assert float(found.gaps["weighing"]) == pytest.approx((share - 1) * gap, abs=1e-9)


def test_weighing_against_a_good_model_narrows_the_interval(monkeypatch):
    def result():
        return dpe.evaluate(linear(0.6), SYSTEM.logs(200, horizon=10, seed=1), nuisances=QUICK)

    weighed = result()
    monkeypatch.setattr("torch_dpe.inference.infer.toward_the_model", lambda scores, modelled: scores)
    assert covers(weighed, SYSTEM.value(0.6, horizon=10)) and weighed.stderr < 0.9 * result().stderr


def rung(bandwidth, scores, gap):
    return Rung(torch.tensor([bandwidth]), Scores(scores, torch.zeros(400), {"model": torch.tensor([gap])}), scores)


@pytest.mark.parametrize(("narrow", "kept"), [(-1.0, -1.0), (9.0, -4.0)])
def test_what_a_narrower_kernel_closes_of_the_gap_to_the_model_is_not_counted(narrow, kept):
    ladder = [rung(h, noise(400, 1), gap) for h, gap in ((1.0, -4.0), (0.7, 0.0), (0.5, narrow), (0.35, 0.0))]
    assert float(gaps_by_halving(ladder, 0)["model"]) == kept


def test_a_smoothing_bias_that_noise_would_hide_is_allowed_for():
    wide, luck = noise(2, 400, 1).double()
    ladder = [rung(1.0, wide, 0.0), rung(0.5, wide + luck, 0.0)]
    assert float(gaps_by_halving(ladder, 0)["unseen_smoothing"]) == pytest.approx(float(luck.std()) / 20 / 2)
    assert dpe.evaluate(linear(0.6), one_step(500), nuisances="sieve").diagnostics["error_from_unseen_smoothing"] > 0
