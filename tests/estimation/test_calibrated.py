"""The default estimator: double robustness, and the kinds of logs on which it used to be wrong."""

import math

import pytest
import torch
from problems import (
    QUICK,
    SYSTEM,
    TINY,
    TWO_ACTIONS,
    arrays_of,
    bandit,
    covers,
    episodes,
    linear,
    noise,
    one_step,
    true_value,
)

import torch_dpe as dpe
from torch_dpe.envs.linear_nuisances import TrueNuisances
from torch_dpe.inference.infer import Diagnosis, Setting, infer_value
from torch_dpe.inference.ladder import Rung
from torch_dpe.inference.scores import Scores
from torch_dpe.model.dynamics import Dynamics

DATA, TRUTH = SYSTEM.logs(3000, horizon=4), float(SYSTEM.value(0.4, horizon=4))


class Spoiled(TrueNuisances):
    def __init__(self, q, w):
        self.spoil_q, self.spoil_w = q, w

    def fit_q(self, rows, target):
        return (lambda s, a, t: (0.5 * s * a - s**2 + a.sin())[:, 0]) if self.spoil_q else super().fit_q(rows, target)

    def fit_w(self, rows, target):
        return (lambda s, t: 3 * (s[:, 0] > 0)) if self.spoil_w else super().fit_w(rows, target)


@pytest.mark.parametrize(("q", "w"), [(True, False), (False, True)])
def test_either_q_or_the_weights_may_be_wrong(q, w):
    result = dpe.evaluate(linear(0.4), DATA, nuisances=Spoiled(q, w))
    assert covers(result, TRUTH, 0.99) and result.stderr < 0.07
    direct = dpe.evaluate(linear(0.4), DATA, nuisances=Spoiled(q, w), estimator="dm")
    assert not direct.reliable and (abs(direct.value - TRUTH) > 0.3) == q


def test_the_weights_cancel_the_error_of_a_model_that_is_wrong_on_purpose(monkeypatch):
    forward = Dynamics.forward

    def wrong(self, observations, actions, *rest):
        prediction = forward(self, observations, 0.5 * actions + 0.5, *rest)
        return prediction - 0.5 * (torch.arange(prediction.shape[-1]) == 0)

    monkeypatch.setattr(Dynamics, "forward", wrong)
    direct, result = (dpe.evaluate(linear(0.4), DATA, nuisances=QUICK, estimator=x) for x in ("dm", "mdr"))
    assert direct.value < TRUTH - 1.5
    assert covers(result, TRUTH, 0.99) and result.value == pytest.approx(TRUTH, abs=0.08)


def test_the_kernel_takes_over_where_the_outcome_has_a_kink_that_no_basis_function_has():
    s, a, luck = noise(3, 20_000, 1)
    result = dpe.evaluate(linear(0.0), bandit(s, a, -a.abs().sqrt() + 0.05 * luck), nuisances="sieve")
    assert result.bandwidth < 0.2 and result.value > result.sensitivity[0][1] + 0.15


def test_one_wild_propensity_cannot_take_the_whole_weight():
    arrays = arrays_of(one_step(2000))
    arrays["log_probs"][7] -= 12
    result = dpe.evaluate(linear(0.8), dpe.load(arrays), nuisances="sieve")
    assert result.diagnostics["effective_transitions"] > 500 and result.value == pytest.approx(-0.04, abs=0.02)


@pytest.mark.slow
def test_where_the_action_does_nothing_few_verdicts_say_that_it_does():
    def verdict(seed):
        s, explore, luck = noise(3, 400, 1, seed=seed)
        options = {"nuisances": "sieve", "bandwidth": 1.0, "folds": 2}
        return dpe.compare({"p": linear(0.5)}, bandit(s, 0.5 * s + explore, 2 * s + luck), **options).verdict("p")

    assert sum(verdict(seed) != "undecided" for seed in range(30)) <= 4


def test_close_policies_share_their_errors():
    result = dpe.compare({"a": linear(0.4), "b": linear(0.402)}, SYSTEM.logs(1500, horizon=4), nuisances=QUICK)
    gain = result.difference("b", "a")
    assert covers(gain, float(SYSTEM.value(0.402, horizon=4)) - TRUTH, 0.99)
    assert math.hypot(gain.stderr, gain.systematic) < result["a"].stderr / 4


def test_a_hundred_covariates_cost_little():
    x, (explore, luck) = noise(1000, 100), noise(2, 1000, 1, seed=1)
    a = 0.5 * x[:, :1] + explore
    result = dpe.evaluate(
        lambda s: 0 * s[:, :1], bandit(x, a, 2 * x[:, :1] + a * x[:, 1:2] + a**2 + luck), nuisances=QUICK
    )
    low, high = result.interval()
    assert result.reliable and covers(result, 0, 0.99) and high - low < 0.4


def test_an_effect_that_shows_only_many_steps_later_is_found():
    def step(s, a, draw):
        return torch.cat([a, s[:, :-1]], 1), 0.5 * s[:, -1] + draw(1)[:, 0]

    result = dpe.evaluate(
        lambda s: 0 * s[:, :1] + 0.4, episodes(step, lambda draw: 0 * draw(6), 600, 12), nuisances=QUICK
    )
    assert covers(result, 1.2, 0.99) and result.interval()[0] > 0.3


def test_a_value_that_is_not_quadratic():
    def step(s, a, draw):
        return a + draw(1), (s[:, 0].abs() < 0.5).float()

    start, policy = (lambda draw: draw(1)), linear(0.0)
    result = dpe.evaluate(policy, episodes(step, start, 1500, 4), nuisances=QUICK)
    assert covers(result, true_value(step, start, policy, 4), 0.99) and result.stderr < 0.05 and result.reliable


def test_a_policy_may_be_better_than_every_logged_reward():
    s, explore = noise(2, 1500, 5)
    result = dpe.evaluate(lambda s: s, bandit(s, s + explore, -explore.square().sum(1)), nuisances="sieve")
    assert result.reliable and result.value == pytest.approx(0, abs=1e-3)


def test_observations_far_from_zero_keep_their_spread():
    arrays = arrays_of(SYSTEM.logs(1000, horizon=4, dtype=torch.float64))
    arrays |= {key: arrays[key] + 1e8 for key in ("observations", "next_observations")}
    result = dpe.evaluate(lambda s: 0.4 * (s - 1e8), dpe.load(arrays, dtype=torch.float64), nuisances="sieve")
    assert result.reliable and result.value == pytest.approx(TRUTH, abs=0.12)


@pytest.mark.parametrize("weights", ["cumulative", "marginal"])
def test_a_shift_of_the_rewards_does_not_change_the_error_of_normalised_weights(weights):
    options = {"estimator": dpe.Estimator(weights=weights, q_at="none", normalize=True), "bandwidth": 0.5}
    arrays = arrays_of(SYSTEM.logs(500, horizon=3) if weights == "cumulative" else one_step(500))
    plain, shifted = (
        dpe.evaluate(linear(0.6), dpe.load(arrays | {"rewards": arrays["rewards"] + x}), **options) for x in (0, 50)
    )
    assert shifted.stderr == pytest.approx(plain.stderr, rel=0.15)


def test_directions_change_only_the_error_bars():
    policy, options = linear(0.4, 0.1), {"nuisances": dpe.Sieve(interactions=False)}
    whole, one = (dpe.gradient(policy, SYSTEM.logs(300, horizon=4), directions=x, **options) for x in (None, [0, 1]))
    torch.testing.assert_close((one.flat, one.stderr), (whole.flat, whole.stderr[1:]))


def test_the_gradient_follows_a_signal_that_q_misses_with_less_noise_than_the_papers():
    class Flat:
        fit_w = dpe.Sieve().fit_w

        def fit_q(self, rows, target):
            return lambda s, a, t: -(s[:, 0] ** 2)

    data = one_step(2000)
    found = {x: dpe.gradient(linear(0.6), data, nuisances=Flat(), estimator=x) for x in ("dpg", "mpg", "mpgk")}
    assert found["dpg"].flat.item() == 0 and found["mpg"].flat.item() == pytest.approx(0.8, abs=0.1)
    assert covers(found["mpg"], 0.8) and found["mpg"].stderr < found["mpgk"].stderr / 2


@pytest.mark.slow
def test_the_gradients_errors_match_its_spread_over_data_sets():
    options = {"nuisances": "sieve", "bandwidth": 1.0, "correction": 1.0, "folds": 2}
    found = [dpe.gradient(linear(0.6), SYSTEM.logs(200, horizon=3, seed=seed), **options) for seed in range(20)]
    errors = torch.cat([x.flat for x in found]) - SYSTEM.gradient(0.6, horizon=3)
    assert 0.6 < errors.square().mean().sqrt() / torch.cat([x.stderr for x in found]).mean() < 1.6


def test_a_value_needs_no_slopes_of_a_users_own_q():
    class Outside:
        def fit_q(self, rows, target):
            return lambda s, a, t: torch.tensor(-((a.numpy() - s.numpy()) ** 2)[:, 0])

    assert dpe.evaluate(linear(0.3), one_step(2000), nuisances=Outside()).value == pytest.approx(-0.49, abs=0.05)


def test_a_gradient_takes_from_the_model_what_a_rough_q_gets_wrong():
    theta, data = [[0.5, 0.1], [-0.1, 0.7]], TWO_ACTIONS.logs(500, gain=[[0.8, -0.3], [0.0, 1.0]], horizon=8)
    found, truth = dpe.gradient(linear(theta), data, nuisances=QUICK), TWO_ACTIONS.gradient(theta, horizon=8).flatten()
    low, high = found.interval()
    assert (found.flat - truth).norm() < 0.2 * truth.norm() and ((low < truth) & (truth < high)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "nuisances", "errors"),
    [(one_step(3000), dpe.Sieve(degree=1), 1), (DATA, "sieve", 1), (DATA, QUICK, 2)],
)
def test_the_default_gradient_is_the_finite_difference_of_the_default_value(data, nuisances, errors, monkeypatch):
    """The value also moves its basis and refits its networks, so the two agree only within their errors."""
    monkeypatch.setattr("torch_dpe.settings.budgets.LEAST_FOCUS", 1.0)  # the gradient holds the focus still
    options = {"nuisances": nuisances, "bandwidth": 1.0}
    found = dpe.gradient(linear(0.4, 0.2), data, **options)
    for slope, error, step in zip(found.flat, found.stderr, 0.1 * torch.eye(2), strict=True):
        up, down = (
            dpe.evaluate(linear(0.4 + a, 0.2 + b), data, **options).value for a, b in (step.tolist(), (-step).tolist())
        )
        assert slope.item() == pytest.approx((up - down) / 0.2, abs=errors * error.item()) and slope.abs() > 5 * error


def test_the_audit_makes_up_for_a_q_of_zero_where_no_basis_function_has_the_rewards_shape():
    class Blind:
        def fit_q(self, rows, target):
            return lambda s, a, t: 0 * a[:, 0]

    def step(s, a, draw):
        return a + 0.1 * draw(1), (4 * s[:, 0]).cos()

    start, policy = (lambda draw: draw(1)), linear(0.0)
    result = dpe.evaluate(policy, episodes(step, start, 1000, 3), nuisances=Blind(), bandwidth=1.0)
    assert result.value == pytest.approx(true_value(step, start, policy, 3), abs=0.15)


def test_what_the_fit_misses_of_the_state_does_not_pass_for_an_effect_of_the_action(monkeypatch):
    """Demand has quick waves, the action follows it, and the action does nothing."""
    s, (explore, luck) = noise(6000, 2), noise(2, 6000, 1, seed=1)

    def demand(s):
        return s[:, :1].tanh() + (12 * s[:, :1]).sin()

    def gain():
        data = bandit(s, demand(s) + 0.4 * explore, 6 * demand(s) + luck)
        return dpe.compare({"p": lambda s: demand(s) + 0.5}, data, bandwidth=0.4, nuisances="sieve").difference("p")

    found = gain()
    monkeypatch.setattr("torch_dpe.estimation.folds.FoldRows.neighbours", property(lambda x: 0 * x.index[:, None] - 1))
    assert covers(found, 0) and abs(found.value) < 0.85 * abs(gain().value)


def test_the_calibration_fits_best_where_the_policy_acts(monkeypatch):
    s, a, luck = noise(3, 8000, 1)
    data = bandit(s, a, a.abs() + 0.05 * luck)

    def error():
        return dpe.evaluate(linear(0.0, 1.5), data, nuisances=dpe.Sieve(degree=1), bandwidth=0.7).value - 1.5

    focused = error()
    monkeypatch.setattr("torch_dpe.settings.budgets.LEAST_FOCUS", 1.0)
    assert abs(focused) < 0.9 * abs(error())


def test_w_does_not_blow_up_where_a_long_horizon_leaves_few_rows_for_each_step():
    policy, data = linear(0.6), SYSTEM.logs(12, horizon=150)
    objective = dpe.MPGK(data, nuisances=TINY, bandwidth=0.05)
    objective.refit(policy)
    w = objective.nuisances(0).w(data.observations, data.steps)
    assert w.min() >= 0 and w.mean() == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(("size", "reliable"), [(5.0, True), (50.0, False)])
def test_a_correction_that_is_noisier_than_one_episode_is_left_out_and_not_reliable(size, reliable):
    corrections, folds = 1 + size * torch.tensor([[-1.0], [1.0]]).repeat(50, 1).double(), torch.arange(100) // 50
    rung = Rung(torch.ones(1), Scores(3 + corrections, folds, {"model": torch.zeros(1)}), corrections)
    sound = Diagnosis({"leaving": 0.0}, [], [], [], torch.zeros(100, 2), torch.ones(1), torch.ones(1))
    result, _ = infer_value([rung], 0, sound, Setting("mdr", True, True, (-100, 100), spread=2.0, extent=8.0))
    assert result.reliable == reliable and result.value == pytest.approx(4 if reliable else 3)
    assert any("less than one episode" in x for x in result.warnings) != reliable


def test_no_row_pulls_much_harder_than_the_rest():
    s, a, luck = noise(3, 500, 1)

    def hardest(**options):
        objective = dpe.MPGK(bandit(s, a, a * s**2 + luck), nuisances=dpe.Sieve(degree=3), **options)
        objective.refit(linear(0.0))
        return objective.solution.forces.coefficients.abs()

    free = hardest()
    assert hardest(max_coefficient=2).max() == pytest.approx(2 * free.mean()) and free.max() > 5 * free.mean()


def test_a_constant_in_the_rewards_changes_no_interval():
    arrays = arrays_of(SYSTEM.logs(200, horizon=6))
    plain, raised = (
        dpe.evaluate(linear(0.6), dpe.load(arrays | {"rewards": arrays["rewards"] + x}), nuisances=QUICK)
        for x in (0, 1e4)
    )
    assert [x - 6e4 for x in raised.interval()] == pytest.approx(plain.interval(), abs=plain.stderr / 2)


@pytest.mark.slow
def test_the_jackknife_removes_the_bias_of_weights_that_saw_their_own_successors(monkeypatch):
    def step(s, a, draw):
        return 0.9 * s + 0.3 * a + 0.3 * draw(4), s[:, 0]

    def mean_error():
        logs = (episodes(step, lambda draw: 0 * draw(4), 16, 12, seed) for seed in range(12))
        options = {"nuisances": dpe.Sieve(degree=1), "bandwidth": 1.0, "folds": 2}
        return sum(dpe.evaluate(lambda s: 0 * s[:, :1] + 0.5, x, **options).value for x in logs) / 12 - truth

    truth = sum(1.5 * (1 - 0.9**t) for t in range(12))
    corrected = mean_error()
    monkeypatch.setattr("torch_dpe.formulas.calibration.jackknife", lambda estimates, sizes: estimates[0])
    assert abs(corrected) < abs(mean_error()) / 2


def test_effort_scales_the_steps_of_every_fit(monkeypatch):
    steps = []
    monkeypatch.setattr("torch_dpe.networks.descent.stop_if_cancelled", lambda: steps.append(1))
    totals = [dpe.evaluate(linear(0.6), SYSTEM.logs(60, horizon=4), effort=x) and len(steps) for x in (0.1, 0.3)]
    assert totals[1] / totals[0] == pytest.approx(4, rel=0.1)
    with pytest.raises(dpe.InputError, match="effort is 0"):
        dpe.evaluate(linear(0.6), DATA, effort=0)


def test_little_effort_does_not_cut_a_discounted_value_short():
    """The logs are worth −20, and so brief a fit of q is still near that."""
    result = dpe.evaluate(linear(0.6), SYSTEM.logs(200, horizon=10), gamma=0.95, effort=0.1, estimator="dm")
    assert result.value == pytest.approx(float(SYSTEM.value(0.6, horizon=None, gamma=0.95)), abs=1)
