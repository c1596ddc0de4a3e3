"""Episodes in gymnasium, without torch_dpe's collector, so that the truth does not rest on the library under test."""

import copy
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import gymnasium as gym
import mujoco
import numpy as np

from .noisy import Simulator

Act = Callable[[np.ndarray, int], np.ndarray]  # observations [n, S] and the time step, to actions [n, A]


@dataclass(frozen=True)
class Episodes:
    """Padded to the longest episode. Actions are kept as chosen, before the environment clips them."""

    observations: np.ndarray  # [n, T + 1, S]
    actions: np.ndarray  # [n, T, A]
    rewards: np.ndarray  # [n, T], zero after the end
    running: np.ndarray  # [n, T]
    terminated: np.ndarray  # [n]

    def returns(self, gamma: float = 1.0) -> np.ndarray:
        return self.rewards @ gamma ** np.arange(self.rewards.shape[1])


def make(name: str, copies: int) -> list[gym.Env]:
    """Without wrappers: they cost time, and `simulate` sets its own time limit."""
    mujoco.set_mju_user_warning(warnings.warn)  # or it leaves a log file in the working directory
    if isinstance(first := gym.make(name).unwrapped, Simulator):  # wanted by the thousand, and a reset renews all of it
        return [copy.copy(first) for _ in range(copies)]
    return [first, *(gym.make(name).unwrapped for _ in range(copies - 1))]


def simulate(envs: Sequence[gym.Env], act: Act, seeds: Sequence[int], steps: int) -> Episodes:
    """One episode for each seed, side by side. The seed fixes the initial state."""
    space = envs[0].action_space
    states = np.stack([env.reset(seed=int(seed))[0] for env, seed in zip(envs, seeds, strict=True)])
    alive, visited, rows = np.ones(len(envs), bool), [states.copy()], []
    for step in range(steps):
        actions, rewards, running = act(states, step), np.zeros(len(envs)), alive.copy()
        applied = actions.clip(space.low, space.high)
        for i in np.flatnonzero(running):
            states[i], rewards[i], ended, _, _ = envs[i].step(applied[i])
            alive[i] = not ended
        visited.append(states.copy())
        rows.append((actions, rewards, running))
        if not alive.any():
            break
    return Episodes(np.stack(visited, 1), *(np.stack(column, 1) for column in zip(*rows, strict=True)), ~alive)
