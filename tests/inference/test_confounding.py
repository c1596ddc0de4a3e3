import numpy as np
import pandas as pd
import pytest
import torch
from clinics import QUICK

import torch_dpe as dpe
from torch_dpe.envs.linear import LinearSystem
from torch_dpe.inference.benchmarks import gains
from torch_dpe.inference.confounding import Exposure, equal_share, strength
from torch_dpe.inference.estimates import Estimate

ROWS = 3000
X, IDLE, HIDDEN, *NOISE = np.random.default_rng(0).normal(size=(5, ROWS))
DOSE = 0.4 * X + 0.5 * HIDDEN + NOISE[0]
Y = 0.5 * DOSE + 0.8 * X + 0.6 * HIDDEN + NOISE[1]
TABLE = pd.DataFrame({"x": X, "idle": IDLE, "dose": DOSE, "y": Y})
ROLES = dict(observations=["idle", "x"], actions="dose", rewards="y")


def left(target, *columns):
    design = np.column_stack([np.ones(len(target)), *columns])
    return target - design @ np.linalg.lstsq(design, target)[0]


def partial_r2(target, column, *given):
    return 1 - left(target, column, *given).var() / left(target, *given).var()


SHARES = {"cf_y": partial_r2(Y, HIDDEN, X, DOSE), "cf_d": partial_r2(DOSE, HIDDEN, X)}
SLOPE, LONG_SLOPE = (np.polyfit(left(DOSE, *given), Y, 1)[0] for given in ([X], [X, HIDDEN]))


@pytest.fixture(scope="module")
def comparison():
    return dpe.compare({"up": 0.5, "down": -0.5}, dpe.load(TABLE, **ROLES), **QUICK)


def test_with_least_squares_weights_the_bound_is_the_omitted_variable_bias_itself():
    representer, residuals = left(DOSE, X) / left(DOSE, X).var(), left(Y, X, DOSE)
    estimate = Estimate(value=SLOPE, stderr=0.02, systematic=0, episodes=ROWS)
    found = Exposure.of(estimate, *map(torch.tensor, (representer * residuals, representer, residuals, range(ROWS))))
    assert found.bound(-strength(**SHARES, rho=1)) == pytest.approx(LONG_SLOPE, rel=1e-9)
    f = SLOPE * left(DOSE, X).std() / residuals.std()  # Cinelli and Hazlett's robustness value
    assert found.robustness(0, 1) == pytest.approx(((f**4 + 4 * f**2) ** 0.5 - f**2) / 2)


def test_the_bounds_error_is_its_spread_over_data_sets():
    generator, ends, errors = torch.Generator().manual_seed(0), [], []
    for _ in range(600):
        representer, residuals = torch.randn(2, 400, generator=generator).double()
        scores = representer * residuals + residuals**2  # so that the estimate and its bound move together
        estimate = Estimate(value=float(scores.mean()), stderr=float(scores.std() / 20), systematic=0, episodes=400)
        found = Exposure.of(estimate, scores, representer, residuals, torch.arange(400))
        ends.append([found.bound(x) for x in (-1, 1)])
        errors.append([abs(found.bound(x, 0.95) - found.bound(x)) / 1.966 for x in (-1, 1)])
    assert np.mean(errors, 0) == pytest.approx(np.std(ends, 0), rel=0.08)


def test_on_a_linear_problem_the_bound_is_near_the_closed_form_and_holds_the_truth(comparison):
    found = comparison.confounding("up", "down", **SHARES)
    assert 1 < (found.value - found.bounds[0]) / (SLOPE - LONG_SLOPE) < 1.25  # a linear model's weights vary least
    assert found.interval()[0] < 0.5 < comparison.difference("up", "down").interval()[0]
    assert comparison["up"].confounding(**SHARES).interval()[0] < 0.25


def test_the_robustness_values_are_where_the_verdict_turns(comparison):
    found = comparison.confounding(rho=0.8)
    assert found.subject.endswith("up minus logging") and 0 < found.robustness_value_at_level < found.robustness_value
    for share, ends in (
        (found.robustness_value, lambda x: x.bounds),
        (found.robustness_value_at_level, lambda x: x.interval()),
    ):
        assert ends(comparison.confounding(cf_y=share, cf_d=share, rho=0.8))[0] == pytest.approx(0, abs=1e-9)
    assert comparison.confounding(cf_y=0).interval() == pytest.approx(comparison.difference("up").interval())
    alone = comparison["up"].confounding(rho=0.8)
    assert alone.null == pytest.approx(Y.mean()) and alone.robustness_value == pytest.approx(found.robustness_value)
    assert alone.robustness_value_at_level == pytest.approx(found.robustness_value_at_level, rel=0.1)
    assert equal_share(strength(0.2, 0.2, 1)) == pytest.approx(0.2)


def test_benchmarks_are_the_columns_own_strengths(comparison):
    found = comparison.confounding(null=0.2)
    shares = np.array([partial_r2(Y, X, DOSE), partial_r2(DOSE, X)])
    assert list(found.benchmarks) == ["x", "idle"] and max(found.benchmarks["idle"]) < 0.005
    assert found.benchmarks["x"] == pytest.approx(shares / (1 - shares), abs=0.01)
    frame = found.to_frame()
    assert frame["overturns"].tolist() == (frame["low"] <= 0.2).tolist() == [False, True, False]
    assert "as strong as x could" in found.summary
    assert list(comparison.confounding(benchmarks=[["x", "idle"]]).benchmarks) == ["x + idle"]


def test_a_gain_is_that_of_a_second_fit_even_where_terms_repeat():
    sites = np.eye(3)[np.digitize(HIDDEN, [-0.5, 0.5])]
    terms = torch.tensor(np.column_stack([sites, X, X]))
    blocks = {"site": torch.arange(5) < 3, "copy": torch.arange(5) == 4}
    expected = left(Y, X).var() / (ROWS - 2) / (left(Y, X, sites).var() / (ROWS - 4)) - 1
    found = {name: float(gain) for name, gain in gains(terms, torch.tensor(Y)[:, None], blocks)[0].items()}
    assert found == pytest.approx({"site": expected, "copy": 0})


def test_groups_and_rows_beyond_the_pool_give_the_same_bound_and_their_own_limits(comparison):
    copies = dpe.load(TABLE[:500].loc[np.arange(500).repeat(3)], **ROLES, groups=np.arange(500).repeat(3))
    results = [dpe.evaluate(0.5, copies, **QUICK), dpe.evaluate(0.5, dpe.load(TABLE, **ROLES), max_rows=1000, **QUICK)]
    for result in results:
        found, whole = result.confounding(), comparison["up"].confounding()
        assert np.diff(found.bounds) == pytest.approx(np.diff(whole.bounds), rel=0.35)
        assert found.bounds[0] - found.interval()[0] == pytest.approx(np.diff(result.interval())[0] / 2, rel=0.1)


def test_what_is_not_covered_is_refused(comparison):
    with pytest.raises(dpe.InputError, match="Sequential logs are not covered"):
        dpe.evaluate(0, LinearSystem().logs(30, horizon=2), **QUICK).confounding()
    with pytest.raises(dpe.InputError, match="default estimator"):
        dpe.evaluate(0, dpe.load(TABLE[:60], **ROLES), estimator="dm", **QUICK).confounding()
    for name, value in (("cf_y", 3), ("cf_d", 1), ("rho", 2), ("level", 95), ("null", "0")):
        with pytest.raises(dpe.InputError, match=name):
            comparison.confounding(**{name: value})
