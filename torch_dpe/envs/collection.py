"""`collect`: logs from any gymnasium environment with Box actions."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing
from typing import Any

import gymnasium as gym
import numpy as np
import torch

from ..checks import examine
from ..data.dataset import Dataset
from ..data.history import checked_history, with_history
from ..errors import InputError
from ..io.lags import advance, widen
from ..io.layout import column_names, describe, order_notes
from ..io.log import Log
from ..loading.building import build
from ..policies.wrapping import Policy

_SIDE_BY_SIDE = 16  # copies of a named environment, which share each call of the policy
_LONGEST = 1_000_000  # steps, after which an episode is taken never to end
_KEYS = ("observations", "actions", "rewards", "next_observations", "terminals", "timeouts", "log_probs")


def make(name: str) -> gym.Env:
    try:
        return gym.make(name)
    except (gym.error.Error, ImportError) as error:
        raise InputError(f"The environment {name!r} cannot be made: {error}") from error


def collect(
    env: str | gym.Env, policy: Any = None, *, episodes: int = 100, noise: Any = None, seed: int = 0, history: int = 0
) -> Dataset:
    """Run `policy` plus Gaussian noise of standard deviation `noise`, and log the episodes with their propensities.

    Actions are logged before they are clipped to the bounds. `noise` is in action units, and by default is 15% of
    each action's range, or 1 if it has none. With no policy or `noise`, bounded actions are uniform. A dict observation
    is flattened with its keys sorted. With `history`, the policy and the logs get earlier steps, as from `load`.
    """
    if not (isinstance(episodes, int) and episodes >= 1):
        raise InputError(f"episodes is {episodes!r}. Give a whole number, 1 or more.")
    if hasattr(env, "num_envs"):
        raise InputError(
            f"{type(env).__name__} is a vector environment. Pass one of its environments, such as env.envs[0], or "
            "the environment's name, which runs several copies side by side."
        )
    history = checked_history(history)
    with ExitStack() as stack:
        copies = range(min(episodes, _SIDE_BY_SIDE))
        envs = [stack.enter_context(closing(make(env))) for _ in copies] if isinstance(env, str) else [env]
        space = envs[0].action_space
        if not isinstance(space, gym.spaces.Box) or space.dtype is None or space.dtype.kind != "f":
            raise InputError(
                f"The environment's actions are {space}, but torch_dpe needs continuous ones. "
                "Use an environment whose action space is a Box of floats."
            )
        notes = order_notes(envs[0].observation_space)
        if notes and policy is not None:
            warnings.warn(notes[0], stacklevel=2)
        explorer, rng = _Explorer(space, policy, noise), np.random.default_rng(seed)
        batches = (envs[: episodes - done] for done in range(0, episodes, len(envs)))
        rows = [row for batch in batches for row in _run(batch, explorer, rng, history)]
    arrays: dict[str, Any] = {key: np.array(column) for key, column in zip(_KEYS, zip(*rows, strict=True), strict=True)}
    if not np.isfinite(arrays["log_probs"]).all():  # with no noise there is no density
        del arrays["log_probs"]
    bounds, metadata = (explorer.low, explorer.high), _names(envs[0].observation_space)
    log = Log("collected episodes", **arrays, action_bounds=bounds, notes=notes, metadata=metadata)
    data = with_history(build(log, torch.float32), history)
    return data if data.log_probs is None else examine(data)  # logs with no noise are for their returns alone


def _sorted(space: gym.Space) -> gym.Space:
    """The same space with the keys of its dicts in sorted order, as everywhere else in torch_dpe."""
    if isinstance(space, gym.spaces.Dict):
        return gym.spaces.Dict([(key, _sorted(space[key])) for key in sorted(space.keys(), key=str)])
    return gym.spaces.Tuple(map(_sorted, space.spaces)) if isinstance(space, gym.spaces.Tuple) else space


def _names(space: gym.Space) -> dict[str, Any]:
    """The metadata of a dict or tuple observation, or of frames, as `load` would give them."""
    if isinstance(space, gym.spaces.Box) and len(space.shape) < 2:
        return {}
    try:
        layout = describe(gym.vector.utils.create_empty_array(space, 1), "observations", space)
    except InputError:  # a space of text or graphs, which only gymnasium can flatten
        return {}
    return {"observation_layout": layout, "observation_names": column_names("observation", layout)}


class _Explorer:
    def __init__(self, space: gym.spaces.Box, policy: Any, noise: Any) -> None:
        self.low, self.high = space.low.flatten().astype(float), space.high.flatten().astype(float)
        width = self.high - self.low
        self.policy = None if policy is None else Policy(policy, len(width))
        self.uniform = policy is None and noise is None and bool(np.isfinite(width).all())
        try:
            self.noise = (
                np.where(np.isfinite(width), 0.15 * width, 1) if noise is None else noise + np.zeros_like(width)
            )
            valid = self.noise.shape == width.shape and (np.isfinite(self.noise) & (self.noise >= 0)).all()
        except (TypeError, ValueError):
            valid = False
        if not valid:
            raise InputError(f"noise is {noise!r}. Give a number, 0 or more, or one for each of {len(width)} actions.")

    def __call__(self, observations: np.ndarray, step: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Actions [n, A] and their log densities [n]."""
        shape = (len(observations), len(self.low))
        if self.uniform:
            return rng.uniform(self.low, self.high, shape), np.full(shape[0], -np.log(self.high - self.low).sum())
        center = np.zeros(shape).clip(self.low, self.high)
        if self.policy is not None:
            center = self.policy.act(torch.as_tensor(observations).float(), torch.full(shape[:1], step)).numpy()
        draws = rng.normal(size=shape)
        with np.errstate(divide="ignore"):
            return center + self.noise * draws, -(draws**2 / 2 + np.log(self.noise * math.sqrt(2 * math.pi))).sum(1)


def _run(envs: list[gym.Env], explorer: _Explorer, rng: np.random.Generator, history: int) -> Iterator[tuple[Any, ...]]:
    """One episode in each environment, side by side; the rows come out episode by episode."""
    space, actions = _sorted(envs[0].observation_space), envs[0].action_space
    flatten = gym.spaces.flatten.dispatch(type(space))
    states = {i: flatten(space, env.reset(seed=int(rng.integers(2**31)))[0]) for i, env in enumerate(envs)}
    logs: list[list[tuple[Any, ...]]] = [[] for _ in envs]
    firsts = torch.tensor(np.array(list(states.values()))).double()
    seen = widen(
        firsts, firsts.new_zeros(len(envs), len(explorer.low)), torch.zeros(len(envs), dtype=torch.int64), history
    ).numpy()
    for step in range(_LONGEST):
        running = list(states)
        chosen = explorer(seen[running], step, rng)
        clipped = chosen[0].clip(explorer.low, explorer.high).astype(actions.dtype).reshape(-1, *actions.shape or ())
        for i, applied, action, log_prob in zip(running, clipped, *chosen, strict=True):
            observation, reward, ended, timed_out, _ = envs[i].step(applied)
            successor = flatten(space, observation)
            logs[i].append((states[i], action, reward, successor, ended, timed_out and not ended, log_prob))
            states[i] = successor
            if ended or timed_out:
                del states[i]
        successors = np.array([logs[i][-1][3] for i in running], float)
        if history:
            successors = advance(*map(torch.from_numpy, (seen[running], chosen[0], successors))).numpy()
        seen[running] = successors
        if not states:
            return (row for log in logs for row in log)
    raise InputError(f"An episode ran for {_LONGEST:,} steps. Wrap the environment in gymnasium.wrappers.TimeLimit.")
