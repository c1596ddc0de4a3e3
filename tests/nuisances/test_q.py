"""q's targets follow real rewards over many steps."""

import pytest
import torch
from problems import TINY, episodes, linear, noise

import torch_dpe as dpe
from torch_dpe.formulas.scores import traced
from torch_dpe.settings import budgets


@pytest.mark.parametrize("trace", [0.0, 0.6, 1.0])
def test_on_policy_the_traced_return_is_the_textbook_lambda_return(trace):
    (rewards, values), gamma = noise(2, 9).double(), 0.9

    def n_step(n):
        return rewards[:n] @ gamma ** torch.arange(n).double() + gamma**n * values[n]

    wanted = sum((1 - trace) * trace ** (n - 1) * n_step(n) for n in range(1, 8)) + trace**7 * n_step(8)
    residuals = rewards[:8] + gamma * values[1:] - values[:8]
    assert (
        values[0] + traced(residuals[None], torch.full((1, 8), gamma * trace).double())[0, 0]
    ).item() == pytest.approx(wanted)


def fitted_q(data, policy, steps):
    objective = dpe.MPGK(data, bandwidth=1.0, nuisances=dpe.Neural(model=False, steps=steps, ratio_steps=0))
    objective.refit(policy)
    return objective.nuisances(0).q


def test_a_distant_reward_reaches_the_start_in_fewer_targets_than_there_are_steps():
    """The state never changes, and pays only at the 60th step. Thirty one-step targets could not carry that back."""
    step, states = torch.arange(12_000) % 60, noise(200, 1).sign().repeat_interleave(60, 0)
    ends = step == 59
    data = dpe.Dataset(states, noise(12_000, 1, seed=1), states[:, 0] * ends, terminals=ends, timeouts=ends & False)
    q = fitted_q(data, linear(0.0), 30 * budgets.STEPS_PER_TARGET)
    assert q(torch.tensor([[-1.0], [1.0]]), torch.zeros(2, 1), steps=0).tolist() == pytest.approx([-1, 1], abs=0.2)


def test_the_logged_rewards_do_not_make_it_the_logging_policys_q():
    data = episodes(lambda s, a, draw: (draw(1), a[:, 0]), lambda draw: draw(1), 200, 32)
    q = fitted_q(data, linear(0.0, 1.0), 300)
    assert q(noise(50, 1), torch.zeros(50, 1), steps=0).mean().item() == pytest.approx(31, abs=2)


@pytest.mark.parametrize(("agreement", "trace"), [(0.0, budgets.LEAST_TRACE), (1.0, budgets.TRACE)])
def test_q_takes_over_from_the_model_sooner_where_the_folds_slopes_disagree(monkeypatch, agreement, trace):
    monkeypatch.setattr("torch_dpe.nuisances.learner.slope_agreement", lambda *_: torch.tensor(agreement))
    data = episodes(lambda s, a, draw: (s + a, s[:, 0]), lambda draw: draw(1), 60, 4)
    (objective := dpe.MPGK(data, nuisances=TINY, refit_every=10)).refit(linear(0.0))
    assert objective.fit.imagined.trace == pytest.approx(trace)
