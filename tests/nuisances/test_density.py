import pytest
import torch
from problems import bandit, linear, noise, one_step
from torch.distributions import Normal

import torch_dpe as dpe
from torch_dpe.nuisances.learner import Learner
from torch_dpe.problem.options import Options
from torch_dpe.problem.problem import Problem

S, Z, LUCK, COIN = noise(4, 6000, 1)


class NoQ:
    """Leaves the whole estimate to the weights."""

    fit_w = dpe.Sieve(degree=1).fit_w  # with both given, no model audits q

    def fit_q(self, rows, target):
        return lambda s, a, t: torch.zeros(len(s))


def test_the_fitted_density_of_two_modes_is_near_the_truth():
    actions = 0.5 * S + 1.5 * COIN.sign() + 0.3 * Z
    truth = torch.stack([Normal(0.5 * S + mode, 0.3).log_prob(actions) for mode in (-1.5, 1.5)]).exp().mean(0).log()
    problem = Problem.of(bandit(S, actions, LUCK), Options())
    rows = problem.rows[problem.pool.fold == 0]
    assert (truth[rows.episodes, 0] - Learner(problem).prepare().log_density(0, rows)).mean().abs() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("behavior", [None, lambda s: Normal(0.5 * s, 1.0)])
@pytest.mark.parametrize("estimator", ["mdrk", "mdrd"])
def test_a_policy_on_the_bound_of_clipped_logs(behavior, estimator):
    """The logged densities are of the clipped actions, and so wrong for a third of the rows."""
    actions = (0.5 * S + Z).clamp(-1, 1)
    data = bandit(S, actions, 2 + actions, Normal(0.5 * S, 1.0).log_prob(actions), action_bounds=(-1, 1))
    result = dpe.evaluate(
        linear(0.0, 5.0), data, estimator=estimator, bandwidth=0.1, nuisances=NoQ(), behavior=behavior
    )
    assert result.value == pytest.approx(3 - 0.04, abs=0.25)


def test_a_policy_at_the_edge_of_bounded_logs():
    actions = Normal(0, 1).cdf(Z)
    for log_probs in (torch.zeros(6000), None):
        data = bandit(S, actions, 2 + actions, log_probs, action_bounds=(0, 1))
        result = dpe.evaluate(linear(0.0, 0.98), data, bandwidth=0.1, nuisances=NoQ())
        assert result.value == pytest.approx(2.92, abs=0.25)


def test_whole_number_doses_get_a_density_and_a_kernel_wider_than_their_gaps():
    actions = (2 * Z + S).round()
    result = dpe.evaluate(linear(1.0, 0.4), bandit(S, actions, 1 + 0.1 * LUCK), nuisances=NoQ())
    assert result.value == pytest.approx(1, abs=0.1) and result.bandwidth >= 0.5


def test_nearly_deterministic_logs_are_named():
    actions = (2 * S).tanh() + 0.002 * Z
    result = dpe.evaluate(linear(0.5), bandit(S, actions, -(actions**2)))
    assert not result.reliable and any("nearly deterministic" in text for text in result.warnings)


@pytest.mark.parametrize(
    ("behavior", "message"),
    [(lambda s: s, "Distribution"), (lambda s: Normal(s.expand(-1, 2), 1), "shape"), ("gaussian", "behavior is")],
)
def test_a_bad_behavior_is_refused(behavior, message):
    with pytest.raises(dpe.InputError, match=message):
        dpe.evaluate(linear(0.5), one_step(100), behavior=behavior, nuisances="sieve")


def test_doses_that_span_orders_of_magnitude():
    result = dpe.evaluate(linear(0.0, 0.135), bandit(S, (2 * Z).exp(), 2 * Z + 0.5 * S + 0.5 * LUCK), effort=0.25)
    assert result.reliable and result.value == pytest.approx(-2, abs=0.06) and result.stderr < 0.05


def test_a_pile_at_zero_with_a_jump_beside_it():
    doses = Z.abs() * (COIN > -0.25)
    result = dpe.evaluate(linear(0.0, 0.05), bandit(S, doses, 2 * (doses > 0) + 0.2 * doses + 0.5 * LUCK), effort=0.25)
    assert result.reliable and result.value == pytest.approx(2.01, abs=0.06)
