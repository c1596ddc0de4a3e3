"""An environment that keeps its own record of every step, against which each reader is checked."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

LOW, HIGH = np.float32([0, -3]), np.float32([100, 1])
LIMIT = 6


class Walk(gym.Env):
    """Ends at random or at a time limit. No two observations are alike, so a shifted row shows."""

    def __init__(self, seed=0, shortest=1):
        self.shortest = shortest
        self.observation_space = spaces.Box(-np.inf, np.inf, (3,), np.float32)
        self.action_space = spaces.Box(LOW, HIGH, seed=seed)
        self.random = np.random.default_rng(seed)
        self.started = []

    def reset(self, *, seed=None, options=None):
        self.started.append([])
        self.state = self.random.normal(size=3).astype(np.float32)
        return self.state.copy(), {}

    def step(self, action):
        before, self.state = self.state, self.random.normal(size=3).astype(np.float32)
        reward, length = float(self.random.normal()), len(self.started[-1]) + 1
        terminated = bool(self.random.random() < 0.15 and length >= self.shortest)
        truncated = not terminated and length >= LIMIT
        self.started[-1].append((before, np.array(action, np.float32), reward, self.state, terminated))
        return self.state.copy(), reward, terminated, truncated, {}

    @property
    def episodes(self):
        names = ("observations", "actions", "rewards", "next_observations", "terminals")
        return [
            dict(zip(names, map(np.array, zip(*steps, strict=True)), strict=True)) for steps in self.started if steps
        ]


def play(env, count):
    for _ in range(count):
        env.reset()
        while not any(env.step(env.action_space.sample())[2:4]):
            pass


def some_episodes(count=14, seed=0):
    env = Walk(seed)
    play(env, count)
    return env.episodes


def flat(episodes):
    """D4RL's arrays."""
    arrays = {key: np.concatenate([episode[key] for episode in episodes]) for key in episodes[0]}
    ends = np.concatenate([np.arange(len(episode["rewards"]))[::-1] == 0 for episode in episodes])
    return arrays | {"timeouts": ends & ~arrays["terminals"]}


def assert_holds(data, episodes, *, finals):
    """`data` is exactly these episodes, in order. `finals` says whether its format stores final observations."""
    expected = flat(episodes)
    assert expected["terminals"].any() and expected["timeouts"].any(), "the test should have both kinds of ending"
    assert data.lengths.tolist() == [len(episode["rewards"]) for episode in episodes]
    assert data.final_known.tolist() == [finals] * len(episodes)
    if not finals:
        ends = expected["terminals"] | expected["timeouts"]
        expected["next_observations"][ends] = expected["observations"][ends]
    for key, values in expected.items():
        assert getattr(data, key).numpy() == pytest.approx(values, rel=1e-6, abs=1e-5), key


def noted(data, words):
    return any(words in note for note in data.notes)
