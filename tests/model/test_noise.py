"""The one-step model keeps to the states that can occur, and its noise has the logs' shape."""

import math

import pytest
import torch
from problems import episodes, noise
from scipy import stats

import torch_dpe as dpe
from torch_dpe.model.caution import Caution
from torch_dpe.networks.fitted import only
from torch_dpe.networks.sampling import seeded
from torch_dpe.nuisances.learner import Learner
from torch_dpe.problem.options import Options
from torch_dpe.problem.problem import Problem


def model_of(data, steps=100, **options):
    nuisances = dpe.Neural(width=16, model_steps=steps, behavior_steps=0)
    (learner := Learner(Problem.of(data, Options(folds=2, nuisances=nuisances, **options)))).prepare()
    return learner.networks.model


def step_of(model, *columns):
    return [x[0] for x in model.step(*(x[None] for x in columns), only(0))]


def draws(model, state, action, count=4000):
    states, actions = (torch.tensor(x).expand(count, -1) for x in (state, action))
    return step_of(model, states, actions, torch.ones(count).long(), torch.rand(count, generator=seeded(0)))


def test_a_shared_skewed_shock_stays_shared_and_skewed():
    def step(s, a, draw):
        return 0.5 * s + a + draw(1).exp() + 0.05 * draw(2), s[:, 0]

    found = draws(model_of(episodes(step, lambda draw: draw(2), 600, 8)), [3.0, 3.0], [0.0])[0]
    assert found.T.corrcoef()[0, 1] > 0.99 and stats.skew(found[:, 0]) > 2
    assert found[:, 0].median().item() == pytest.approx(2.5, abs=0.25)  # a Gaussian would give 3.15


def test_rare_jumps_keep_their_chance():
    def step(s, a, draw):
        return 0.5 * s + a + 0.1 * draw(1) - 3 * (draw(1) > 1.28), s[:, 0]

    found = draws(model_of(episodes(step, lambda draw: draw(1), 600, 8)), [0.0], [0.0])[0]
    assert (found < -2).float().mean().item() == pytest.approx(0.1, abs=0.04)
    assert ((found > -2) & (found < -1)).float().mean() < 0.01


@pytest.fixture(scope="module")
def partly_exact():
    """The first column follows a curve that a brief fit misses, and the second has real noise."""

    def step(s, a, draw):
        return torch.cat([(2 * s[:, :1] + a).sin() * (s[:, 1:] - a).cos(), 0.5 * s[:, 1:] + a + 0.3 * draw(1)], 1), s[
            :, 0
        ]

    return model_of(episodes(step, lambda draw: draw(2), 300, 8), 200)


def test_misfit_is_not_drawn_as_if_it_were_chance(partly_exact):
    found = draws(partly_exact, [0.3, 0.2], [0.5])[0]
    assert found[:, 0].std() < 1e-6 and found[:, 1].std().item() == pytest.approx(0.3, rel=0.15)


def test_training_disturbs_the_noiseless_columns_by_their_misfit(partly_exact):
    place = torch.full((2, 500, 2), 0.3), torch.zeros(2, 500, 1), torch.ones(2, 500).long()
    luck = torch.rand(2, 500, generator=seeded(0))
    mild, harsh = (Caution(partly_exact, size).step(*place, luck)[0][0].std(0) for size in (1, 2))
    assert mild[0] > 1e-3 and (harsh / mild).tolist() == pytest.approx([2, 1], rel=0.01)


def test_copied_discrete_and_fixed_columns_stay_exact():
    def step(s, a, draw):
        switch = (draw(1) < a).float()
        return torch.cat([a, switch, s[:, 2:3], s[:, :1]], 1), s[:, 0]

    model = model_of(episodes(step, lambda draw: draw(4) * torch.tensor([1, 0, 1, 1]), 600, 8))
    found = draws(model, [0.3, 1.0, -0.7, 2.0], [0.5])[0]
    assert (found[:, [0, 2, 3]] == torch.tensor([0.5, -0.7, 0.3])).all()
    assert found[:, 1].unique().tolist() == [0, 1]
    assert found[:, 1].mean().item() == pytest.approx(stats.norm.cdf(0.5), abs=0.08)


def test_long_roll_outs_stay_on_a_circle():
    def step(s, a, draw):
        angle = torch.atan2(s[:, 1:], s[:, :1]) + 0.3 + 0.2 * a
        return torch.cat([angle.cos(), angle.sin()], 1), s[:, 0]

    model = model_of(episodes(step, lambda draw: torch.nn.functional.normalize(draw(2)), 200, 10), 0, gamma=0.9)
    states = torch.tensor([[1.0, 0.0]]).expand(50, -1)
    for luck in torch.rand(100, 50, generator=seeded(0)):
        states = step_of(model, states, noise(50, 1), torch.zeros(50).long(), luck)[0]
    assert (states.norm(dim=1) - 1).abs().mean() < 0.005


def test_a_prize_stays_tied_to_the_ending_that_brings_it():
    def step(s, a, draw):
        ends = draw(1)[:, 0] > 1.5
        return draw(1), 100.0 * ends, ends

    _, rewards, discounts = draws(model_of(episodes(step, lambda draw: draw(1), 300, 10), gamma=0.5), [0.0], [0.0], 1)
    assert rewards.item() == pytest.approx(100 * (1 - 2 * discounts.item()), abs=0.01)
    assert math.isclose(rewards.item(), 6.7, abs_tol=3)


def test_an_observation_matters_if_it_bears_on_the_reward_however_many_steps_later():
    def step(s, a, draw):
        return torch.cat([s[:, 1:2], 0.5 * s[:, 2:3] + a, 0.5 * s[:, 2:]], 1) + 0.3 * draw(5), s[:, 0]

    assert (
        model_of(episodes(step, lambda draw: draw(5), 300, 6), 10).matters().tolist() == [[True] * 3 + [False] * 2] * 2
    )
