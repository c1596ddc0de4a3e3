"""The one-step model's endings, and the gradient in its roll-outs."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from problems import SYSTEM, TINY, TWO_ACTIONS, flat_grad, linear, network, noise

import torch_dpe as dpe
from torch_dpe.model.columns import Columns
from torch_dpe.model.dynamics import Dynamics
from torch_dpe.model.rollouts import roll
from torch_dpe.model.slopes import action_slopes
from torch_dpe.model.terminal_limits import TerminalLimits
from torch_dpe.networks.fitted import of_fold
from torch_dpe.networks.sampling import seeded
from torch_dpe.nuisances.learner import Learner
from torch_dpe.problem.options import Options
from torch_dpe.problem.problem import Problem
from torch_dpe.problem.target import Target
from torch_dpe.settings import budgets


def test_a_wall_is_an_edge_that_explains_endings():
    states = torch.rand(2000, 3, generator=seeded(0))
    successors = states + 0.05 * noise(2000, 3)
    ended = successors[:, 0] > 1
    successors[:, 1] = torch.where(ended & (states[:, 2] > 0.3), 2, states[:, 1])  # most falls break a second record
    limits, piles = torch.tensor([[[-3.0] * 3, [3.0] * 3]]), torch.tensor([[False, False, True], [False] * 3])
    (walls := TerminalLimits()).fit([(states, ended, successors)], limits, piles)
    probes = torch.tensor([[1.1, 0.5, 0.5], [-0.1, 0.5, 0.5], [0.5, 2, 0.5], [0.5, 0.5, 1.1]])
    assert walls.beyond(probes[None], slice(1))[0].tolist() == [True, False, False, False]
    far = torch.tensor([[0.5, -4, 0.5], [0.5, 0.5, 4], [0.5, 0.5, -4]])
    assert walls.beyond(far[None], slice(1))[0].tolist() == [True, True, False]


def test_a_policy_that_runs_past_a_cliff_collects_nothing_beyond_it():
    """x moves by a / 10 from 0, each step pays 1, and passing 1 ends the episode."""
    rng, rows = np.random.default_rng(0), []
    for _ in range(200):
        x = 0.0
        while x <= 1:
            a = 0.7 + 0.5 * rng.normal()
            rows.append(([x], [a], 1.0, (x := x + a / 10) > 1))
    data = dpe.load(
        dict(
            zip(
                ("observations", "actions", "rewards", "terminals"), map(np.array, zip(*rows, strict=True)), strict=True
            )
        )
    )
    nuisances = dpe.Neural(width=16, steps=100, model_steps=100, behavior_steps=50, ratio_steps=10)
    found = dpe.evaluate(lambda s: 0 * s + 1.2, data, gamma=0.95, estimator="dm", nuisances=nuisances)
    assert found.value == pytest.approx(sum(0.95**t for t in range(9)), abs=0.6)


def test_where_episodes_can_fail_a_roll_out_far_from_the_logs_ends():
    """Each step pays 1, and one in twenty ends. x stays within ±1, but the policy moves it by 1 in each step."""
    rng = np.random.default_rng(0)
    x, ended = rng.uniform(-1, 1, 4000), rng.random(4000) < 0.05
    ended[-1] = True
    logs = {"observations": x[:, None], "actions": (np.roll(x, -1) - x)[:, None], "rewards": 1 + 0 * x}
    nuisances = dpe.Neural(width=16, steps=50, model_steps=50, behavior_steps=50, ratio_steps=10)
    data = dpe.load(logs | {"terminals": ended})
    found = dpe.evaluate(lambda s: 0 * s + 1, data, gamma=0.95, estimator="dm", nuisances=nuisances)
    assert 2 < found.value < 3.5  # it passes 2.2 in under three steps on average, and would otherwise earn 10


def test_the_model_reaches_the_closed_form():
    nuisances = dpe.Neural(width=32, steps=200, model_steps=300, ratio_steps=10)
    found = dpe.evaluate(linear(0.6), SYSTEM.logs(1500, horizon=5), nuisances=nuisances)
    low, high = found.interval()
    assert low < SYSTEM.value(0.6, horizon=5) < high and high - low < 0.3


@pytest.mark.parametrize("trace", [0.5, 1.0])
def test_action_slopes_are_finite_differences_of_the_lambda_return(trace, monkeypatch):
    monkeypatch.setattr(budgets, "LARGEST_COSTATE", 1e9)
    data = TWO_ACTIONS.logs(60, gain=0.5, horizon=4, dtype=torch.float64)
    policy, objective = network(2, 3, 2).double(), dpe.MPGK(data, bandwidth=0.5, nuisances=TINY)
    objective.refit(policy)
    model, q, target = objective.networks.model, objective.networks.q, objective.fit.target
    model.noisiest.zero_()
    starts = noise(3, 5, 2).double() / 4
    path = roll(model.step, target, starts, torch.zeros(3, 5, dtype=torch.int64), 3, seeded(0))

    def backup(t, states, actions):
        after, reward, discount = model.step(states, actions, path.steps[t], path.uniform[t])
        reward, value = reward[..., 0], q(after, policy(after), path.steps[t + 1])[..., 0]
        if t < 2:
            value = (1 - trace) * value + trace * backup(t + 1, after, policy(after))
        return reward + discount * value

    found = action_slopes(model.step, model, q, target, path, 0, trace)
    for t in range(3):
        for a, nudge in enumerate(1e-6 * torch.eye(2).double()):
            up, down = (backup(t, path.observations[t], path.actions[t] + x) for x in (nudge, -nudge))
            torch.testing.assert_close(found[t, ..., a], (up - down) / 2e-6, atol=1e-6, rtol=1e-5)


class Kinked(torch.nn.Linear):
    def forward(self, observations):
        return super().forward(observations + (0 * observations).sqrt())  # its slope in the state is NaN


@pytest.mark.parametrize("caution", [0, 0.5])
def test_imagined_states_point_uphill_even_where_the_policy_has_no_slope_in_the_state(caution):
    policy = Kinked(1, 1, bias=False)
    policy.weight.data.fill_(0.3)
    nuisances = dpe.Neural(width=32, steps=150, model_steps=200, ratio_steps=10)
    objective = dpe.MPGK(SYSTEM.logs(400, horizon=5), bandwidth=0.5, nuisances=nuisances, imagined=10, caution=caution)
    objective(policy).backward()
    assert -flat_grad(policy).item() > 0.3 * SYSTEM.gradient(0.3, horizon=5)
    assert all(p.grad is None for p in objective.parameters())
    with pytest.raises(dpe.InputError, match="imagined is -1"):
        dpe.MPGK(SYSTEM.logs(10), imagined=-1)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_refits_and_the_losss_value_do_not_need_the_callers_gradients(mode):
    found = []
    for context in (torch.enable_grad, mode):
        objective = dpe.MPGK(SYSTEM.logs(60, horizon=4), nuisances=TINY, imagined=1, caution=0.5)
        first, moved = linear(0.5), linear(0.6)
        with context():
            objective.refit(first)
            loss = objective(moved).item()
        objective(moved).backward()
        found.append((loss, moved.weight.grad.item()))
    assert found[0] == found[1]


@pytest.mark.parametrize(("episodes", "horizon", "rows"), [(90, 4, 120), (90, 4, 110), (18, 20, 10)])
def test_refits_take_all_the_logs_a_part_at_a_time(episodes, horizon, rows):
    objective, seen = dpe.MPGK(SYSTEM.logs(episodes, horizon=horizon), nuisances=TINY, refit_rows=rows), []
    for _ in range(3):
        objective.refit(linear(0.5))
        seen += objective.part.pool.rows.episodes.unique().tolist()
    assert sorted(seen) == list(range(episodes))


def test_the_state_holds_all_that_the_next_refit_needs():
    data, policy = SYSTEM.logs(90, horizon=4), linear(0.5)
    first, second = (dpe.MPGK(data, nuisances=TINY, refit_rows=120, imagined=1, caution=1) for _ in range(2))
    first.refit(policy)
    second.load_state_dict(first.state_dict())
    gradients = []
    for objective in (first, second):
        objective.refit(policy)
        gradients += torch.autograd.grad(objective(policy), policy.weight)
    assert torch.equal(*gradients) and gradients[0] != 0


def test_the_slope_through_a_switch_is_the_gap_between_its_levels():
    """The action is the chance that a switch is on next, which pays 2. q is right on the levels, and steep at them."""

    def steep(states, actions, steps):
        return 2 * states + (2 * torch.pi * states).sin()

    def step(states, actions, steps, uniform):
        return columns.snap(actions, uniform[..., None]), 0 * states, 1 + 0 * uniform

    columns = Columns(None, None, torch.tensor([0]), torch.tensor([[0.0, 1.0]]), None)
    model = SimpleNamespace(
        columns=columns, regression=SimpleNamespace(scaler=SimpleNamespace(scale=torch.ones(1, 1, 1)))
    )
    problem = Problem.of(SYSTEM.logs(10, horizon=2), Options())
    target = Target([problem.policy(linear(0.0, 0.5))], problem.kernel(torch.ones(1)), 0, problem.estimand, None)
    path = roll(step, target, torch.zeros(1, 20, 1), torch.zeros(1, 20, dtype=torch.int64), 1, seeded(0))
    found = action_slopes(step, model, steep, target, path, 0, 0.9)
    torch.testing.assert_close(found.float(), torch.full((1, 1, 20, 1), 2.0))


def dosed(count, generator):
    """Each patient answers a dose by their own factor, and a step pays 1 if it leaves the level between 1 and 3."""
    states = torch.cat([torch.randn(count, 2, generator=generator), 0.5 + torch.rand(count, 1, generator=generator)], 1)
    doses = 1 + torch.randn(count, 1, generator=generator)
    return states, doses, lambda a: 0.7 * states[:, 0] + 0.5 * states[:, 1] + states[:, 2] * a[:, 0]


def test_a_reward_for_where_a_step_lands_is_learned_through_the_forecast(monkeypatch):
    generator = seeded(0)
    states, doses, lands = dosed(2000, generator)
    successors = dosed(2000, generator)[0]
    successors[:, 0] = lands(doses) + 0.3 * torch.randn(2000, generator=generator)
    logs = dict(observations=states, actions=doses, next_observations=successors, timeouts=torch.ones(2000).bool())
    data = dpe.load(logs | dict(rewards=((successors[:, 0] - 2).abs() < 1).float()))
    states, doses, lands = dosed(1000, generator)
    truth = torch.special.ndtr((3 - lands(doses)) / 0.3) - torch.special.ndtr((1 - lands(doses)) / 0.3)

    def error():
        learner = Learner(Problem.of(data, Options.of(dict(gamma=0.5))))
        learner.prepare()
        model = learner.networks.model
        found = of_fold(model, 0)(states, doses, torch.zeros(1000).long())[:, 0]
        return model, float((found - truth).square().mean().sqrt())

    model, with_it = error()
    assert model.forecast.columns.tolist() == [0] and model.matters().all()
    monkeypatch.setattr(Dynamics, "_fit_forecast", lambda *_: None)
    assert with_it < 0.8 * error()[1]
