import math

import gymnasium as gym
import numpy as np
import pytest
import torch
from problems import SYSTEM, TWO_ACTIONS, linear

import torch_dpe as dpe


def test_the_closed_forms_give_the_known_figures():
    assert float(SYSTEM.value(0.6)) == pytest.approx(-2.015, abs=1e-3)
    assert float(SYSTEM.gradient(0.6)) == pytest.approx(1.798, abs=1e-3)
    assert float(SYSTEM.gradient(1.0)) == 0


def test_the_closed_forms_match_simulation():
    theta = [[0.5, 0.1], [-0.1, 0.7]]
    returns = TWO_ACTIONS.logs(20_000, gain=theta, spread=0.4, horizon=6).returns
    assert float(returns.mean()) == pytest.approx(float(TWO_ACTIONS.value(theta, horizon=6, bandwidth=0.4)), rel=0.01)
    long, endless = (TWO_ACTIONS.value(theta, horizon=h, gamma=0.8, bandwidth=0.4) for h in (200, None))
    assert float(long) == pytest.approx(float(endless))


def test_the_registered_environment_is_the_papers_system():
    data = dpe.collect("torch_dpe/LinearSystem-v0", linear(0.6), episodes=150, noise=0)
    assert data.lengths.unique().tolist() == [20] and not data.terminals.any() and data.log_probs is None
    assert float(data.returns.mean()) == pytest.approx(-2.015, abs=0.2)


def test_collection_logs_unclipped_actions_with_their_density():
    policy = linear([[0.0, 1.0, 0.5]])
    data, again = (dpe.collect("Pendulum-v1", policy, episodes=3, noise=1.5, seed=4) for _ in range(2))
    expected = torch.distributions.Normal(policy(data.observations), 1.5).log_prob(data.actions)[:, 0]
    torch.testing.assert_close(data.log_probs, expected.detach(), atol=1e-4, rtol=0)
    assert data.actions.abs().max() > 2 and [float(x) for x in data.action_bounds] == [-2, 2]
    assert torch.equal(data.next_observations[:199], data.observations[1:200])
    assert data.fingerprint == again.fingerprint


class Corridor(gym.Env):
    observation_space = gym.spaces.Dict({"at": gym.spaces.Box(0, 9, (1,)), "door": gym.spaces.Discrete(2)})
    action_space = gym.spaces.Box(0, 2, (2, 1))

    def reset(self, *, seed=None, options=None):
        self.at = np.zeros(1, np.float32)  # one buffer, written again at each step
        return {"at": self.at, "door": 1}, {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.at += action[0]
        return {"at": self.at, "door": 0}, 1.0, bool(self.at >= 3), False, {}


def test_collection_takes_any_observations_and_keeps_endings_apart():
    data = dpe.collect(gym.wrappers.TimeLimit(Corridor(), 3), episodes=30)
    assert data.terminals.any() and data.timeouts.any() and data.observations.shape[1] == 3
    torch.testing.assert_close(data.next_observations[:, 0], data.observations[:, 0] + data.actions[:, 0])
    torch.testing.assert_close(data.log_probs, torch.full((len(data),), -math.log(4)))


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        ("CartPole-v1", {}, "needs continuous"),
        ("Pendulm-v1", {}, "Pendulum"),
        ("Pendulum-v1", {"noise": -1}, "noise is -1"),
        ("Pendulum-v1", {"episodes": 0}, "episodes is 0"),
    ],
)
def test_bad_collection_is_refused(env, options, message):
    with pytest.raises(dpe.InputError, match=message):
        dpe.collect(env, **options)


class Crane(gym.Env):
    observation_space = gym.spaces.Dict(
        [("speed", gym.spaces.Box(-9, 9, (1,))), ("height", gym.spaces.Box(0, 9, (1,)))]
    )
    action_space = gym.spaces.Box(-9, 9, (1,))

    def reset(self, *, seed=None, options=None):
        self.height = 5
        return {"speed": np.float32([0]), "height": np.float32([5])}, {}

    def step(self, action):
        self.height += 1
        return {"speed": action, "height": np.float32([self.height])}, 0.0, False, self.height == 8, {}


def test_collection_sorts_a_dicts_keys_and_says_so():
    with pytest.warns(UserWarning, match=r"sorted order \(height, speed\)"):
        data = dpe.collect(Crane(), lambda s: s[:, :1], episodes=1, noise=0)
    assert data.observations.tolist() == [[5, 0], [6, 5], [7, 6]] and "sorted order" in data.notes[0]
    assert data.encode({"speed": [[1]], "height": [[2]]}).tolist() == [[2, 1]]


def test_a_collecting_policy_sees_the_history_that_is_logged():
    policy = linear([[0.1, 0, 0, 0, 0.2, 0, 0.5, 0, 0, 0.3, -0.4]])
    data = dpe.collect("Pendulum-v1", policy, episodes=2, noise=0, history=2)
    assert data.history == 2
    torch.testing.assert_close(data.actions, policy(data.observations).detach())


def test_a_vector_environment_is_refused():
    with pytest.raises(dpe.InputError, match=r"vector environment.*env.envs\[0\]"):
        dpe.collect(gym.make_vec("Pendulum-v1", 2))
