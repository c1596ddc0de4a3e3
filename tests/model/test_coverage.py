"""Leaving the logs: the mixture that measures it, the chance for an episode, and what a result makes of it."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from problems import QUICK, _play, bandit, covers, episodes, linear, noise
from sklearn.mixture import GaussianMixture

import torch_dpe as dpe
from torch_dpe.model.coverage import ACTION, STATE, coverage_of, edges_of, first_exits
from torch_dpe.networks.fitted import of_fold
from torch_dpe.networks.gaussians import Gaussians
from torch_dpe.nuisances.learner import Learner
from torch_dpe.problem.options import Options
from torch_dpe.problem.problem import Problem

S, Z, LUCK = noise(3, 2000, 1)
SIEVE = {"nuisances": "sieve"}


def test_the_mixture_is_as_likely_as_scikit_learns():
    points = noise(3000, 2).double() * torch.tensor([1, 0.2]) + 5 * (noise(3000, 1, seed=1) > 0.5)
    ours = Gaussians.fit(points[None], 2, torch.zeros(2)).whitened(torch.zeros(2))
    found = ours.log_joint(points[None]).logsumexp(-1).mean() - math.log(2 * math.pi)
    assert found.item() == pytest.approx(GaussianMixture(2, random_state=0).fit(points).score(points), abs=0.005)


def test_with_one_part_rarity_is_the_distance_of_a_regressions_residual():
    points = (noise(5000, 3) @ noise(3, 3, seed=1)).double()
    found = (
        Gaussians.fit(points[None], 1, torch.zeros(3))
        .whitened(torch.zeros(3))
        .rarity(points[None], torch.tensor([2, 3]))[0]
    )
    x, y = (points - points.mean(0)).tensor_split([2], 1)
    residuals = y - x @ torch.linalg.lstsq(x, y).solution
    torch.testing.assert_close(found[:, 1], (residuals / residuals.std())[:, 0].abs(), atol=0.01, rtol=0.01)
    distances = (x * torch.linalg.solve(x.T.cov(), x.T).T).sum(1).sqrt()
    torch.testing.assert_close(found[:, 0], distances, atol=0.01, rtol=0.01)


def test_no_part_is_a_lone_row():
    points = torch.cat([torch.full((1, 2), 40.0), noise(500, 2)])
    assert Gaussians.fit(points[None], 4, torch.full((2,), 0.01)).means.max() < 20


def test_new_episodes_pass_the_edge_as_often_as_is_allowed_for():
    owners = torch.arange(4000) // 10
    found = [edges_of(10 + noise(4000, 1, seed=seed), owners) for seed in range(200)]
    passed = torch.stack([1 - torch.special.ndtr(edge[0] - 10) ** 10 for edge, _ in found]).mean()
    assert passed.item() == pytest.approx(found[0][1].item(), rel=0.15)


def test_an_episode_leaves_only_once():
    leaves, visits = torch.tensor([0, 0.5, 1, 1]), 0.9 ** torch.arange(4)
    assert first_exits(leaves, visits).tolist() == pytest.approx([0, 0.45, 0.405, 0])


def test_a_state_that_the_logs_pass_through_is_inside_them_at_any_time():
    """Everyone moves on from zero, by a dose that follows the clock. The late actions are judged by that clock."""
    step, (explore, luck) = torch.arange(6000) % 10, noise(2, 6000, 1)
    actions = (step % 2)[:, None] + 0.1 * explore
    moves = (actions + 0.1 * luck).view(600, 10)
    states, ends = (moves.cumsum(1) - moves).view(-1, 1) + noise(600, 1, seed=1).repeat_interleave(10, 0) / 3, step == 9
    data = dpe.Dataset(states, actions, states[:, 0], terminals=ends, timeouts=ends & False)
    (learner := Learner(Problem.of(data, Options(nuisances=QUICK)))).prepare()
    leaves = of_fold(coverage_of(learner.networks.usual, learner.networks.model).leaves, 0)
    found = leaves(torch.tensor([[0.0], [30], [4]]), torch.tensor([[0.0], [0], [5]]), torch.full((3,), 8))
    assert found[:2, STATE].tolist() == [0, 1] and found[2, ACTION] == 1


def test_one_untried_step_in_a_quarter_of_the_episodes_counts_as_a_quarter():
    def step(s, a, draw):
        return torch.cat([s[:, :1] + 1, s[:, 1:]], 1), a[:, 0]

    data = episodes(step, lambda draw: torch.cat([0 * draw(1), draw(1)], 1), 400, 10)
    result = dpe.evaluate(lambda s: 9.0 * ((s[:, :1] - 4).abs() < 0.5) * (s[:, 1:] > 0.675), data, nuisances=QUICK)
    assert result.diagnostics["leaving"] == pytest.approx(0.25, abs=0.06) and not result.reliable


def test_the_gap_between_two_protocols_is_outside_however_many_columns_are_idle():
    states, doses = noise(2000, 12, seed=1), 5 + 3 * S.sign() + 0.2 * Z
    data = bandit(states, doses, LUCK)
    found = dpe.compare({str(x): x for x in (2, 3.5, 5, 8.3)}, data, **SIEVE)
    assert [x.reliable for x in found.results.values()] == [True, False, False, True]
    marked = [dpe.predict(x, states[:200], like=data)["unlike_logs"].mean() for x in (2, 5)]
    assert marked[0] < 0.03 and marked[1] == 1


def test_a_small_chance_of_leaving_widens_the_interval_and_does_not_cancel():
    data = bandit(S, Z, Z + 0.3 * LUCK)
    found = dpe.compare({"up": lambda s: 9.0 * (s > 2.1), "down": lambda s: -9.0 * (s < -2.1)}, data, **SIEVE)
    up, down = (x.diagnostics for x in found.results.values())
    assert found["up"].reliable and up["leaving"] == pytest.approx((S > 2.1).double().mean().item(), abs=0.006)
    assert up["error_from_leaving"] == pytest.approx(up["leaving"] * float(data.rewards.max() - data.rewards.min()))
    assert found.difference("up", "down").systematic >= up["error_from_leaving"] + down["error_from_leaving"]
    assert found.verdict("up") == "undecided"


def test_a_subgroup_that_holds_all_who_leave_is_not_reliable():
    data = bandit(S, Z, Z + 0.3 * LUCK)
    result = dpe.evaluate(lambda s: 9.0 * (s > 2.1), data, **SIEVE)
    assert result.reliable
    assert [x.reliable for x in result.by("observation[0]", bins=[1]).results.values()] == [True, False]


def test_products_far_apart_in_price_take_no_exploration_away():
    product, (free, luck) = np.arange(2000) % 20, noise(2, 2000).numpy()
    table = pd.DataFrame({"product": [f"p{x}" for x in product.tolist()], "log price": 0.4 * product + 0.05 * free})
    table["sales"] = product % 3 - 0.2 * free + 0.2 * luck
    data = dpe.load(table, observations="product", actions="log price", rewards="sales")
    found = dpe.compare({"little": dpe.shift(0.025), "much": dpe.shift(0.5)}, data)
    assert found["little"].reliable and covers(found.difference("little"), -0.1, 0.99) and not found["much"].reliable


def test_a_price_that_a_whole_group_shares_still_explores():
    (weather, costs, free), week = noise(3, 40, seed=3).numpy().repeat(30, 1), np.arange(1200) // 30
    table = pd.DataFrame({"week": week, "weather": weather, "costs": costs, "price": 0.4 * weather + free})
    table["sales"] = weather - (0.4 * weather + free) + LUCK[:1200, 0].numpy()
    data = dpe.load(table, observations=["weather", "costs"], actions="price", rewards="sales", groups="week")
    gain = dpe.compare({"up": dpe.shift(0.2)}, data).difference("up")
    assert gain.reliable and covers(gain, -0.2, 0.99)


@pytest.mark.parametrize("rule", [lambda s: s, lambda s: (3 * s).sin() + s])
def test_logs_with_no_noise_are_called_deterministic(rule):
    result = dpe.evaluate(rule, bandit(S, rule(S), LUCK), **SIEVE)
    assert not result.reliable and "nearly deterministic" in " ".join(result.warnings)


def test_slight_noise_vouches_only_for_what_lies_within_it():
    found = dpe.compare({"same": linear(1.0), "more": linear(1.0, 0.2)}, bandit(S, S + 0.02 * Z, LUCK), **SIEVE)
    assert found["same"].reliable and not found["more"].reliable


@pytest.mark.parametrize("rows", [500, 601])
def test_a_shift_of_nothing_gains_nothing(rows):
    gain = dpe.compare({"same": dpe.shift(0)}, bandit(S[:rows], Z[:rows], 5 + (Z + LUCK)[:rows]), effort=0.2)
    assert abs(gain.difference("same").value) < 1e-6 and gain.verdict("same") == "undecided"


def test_logged_propensities_still_serve_where_some_actions_were_clipped():
    """Only they hold the cause of the actions, which have no effect."""
    cause, states, explore, luck = noise(4, 4000, 1, seed=5)
    log_probs = torch.distributions.Normal(0, 1).log_prob(explore)
    actions = (0.5 * cause + explore).clamp(-2.5, 2.5)
    data = bandit(states, actions, 2 * cause + 0.3 * luck, log_probs, action_bounds=(-2.5, 2.5))
    assert dpe.compare({"high": 0.8}, data, effort=0.25).verdict("high") == "undecided"


def test_a_shift_of_doses_that_come_in_levels_is_judged_by_those_levels():
    def step(s, a, draw):
        return 0.7 * s + a + 0.3 * draw(1), -s[:, 0].square()

    logs = _play(step, lambda draw: draw(1), lambda s, draw: (0.7 * draw(1) - 0.6 * s).round().clamp(-1, 1), 300, 8, 0)
    shifts = {"none above": dpe.shift(lambda s, given: given.clamp(max=0)), "between": dpe.shift(0.5)}
    found = dpe.compare(shifts, dpe.load(logs), nuisances=QUICK)
    assert found["none above"].diagnostics["unsupported_actions"] < 0.01 < 0.5 < found["between"].diagnostics["leaving"]
