"""Stable-Baselines3's replay buffers: rings of shape `[size, environments, ...]`."""

from typing import Any

import numpy as np

from ...errors import InputError
from ..columns import check_continuous
from ..layout import take
from ..log import Log


def read_stable_baselines(source: Any, /, *, repair: bool = True, normalized_actions: bool | None = None) -> Log:
    """Read a replay buffer, or that of an off-policy agent."""
    buffer = getattr(source, "replay_buffer", source)
    if not hasattr(buffer, "dones"):
        raise InputError(f"A {type(source).__name__} keeps no replay buffer. Pass that of a DDPG, TD3 or SAC agent.")
    space = buffer.action_space
    check_continuous(space)

    slots = np.roll(np.arange(buffer.buffer_size), -buffer.pos) if buffer.full else np.arange(buffer.pos)
    done = buffer.dones[slots].T > 0  # [environments, time]
    keep = np.ones_like(done)
    if buffer.full:
        # The oldest episode may have lost its beginning, and then its first state is no initial state.
        keep = (done.cumsum(1) - done > 0) | ~done[:, :-1].any(1, keepdims=True) | (not repair)
        keep[:, 0] &= not buffer.optimize_memory_usage  # that slot holds the newest successor
    environments, times = keep.nonzero()
    index = slots[times], environments
    terminals = done[keep] & (buffer.timeouts[index] == 0)

    log = Log(
        "Stable-Baselines3 replay buffer",
        observations=take(buffer.observations, index),
        actions=buffer.actions[index],
        rewards=buffer.rewards[index],
        terminals=terminals,
        timeouts=(done[keep] | (times == len(slots) - 1)) & ~terminals,
        next_observations=None if buffer.optimize_memory_usage else take(buffer.next_observations, index),
        observation_space=buffer.observation_space,
        action_bounds=space,
        cut_at_jumps=True,  # each call of `learn` resets the environments without a flag
    )
    log.dropped((~keep).sum(), "the ring is full, so each environment's oldest episode may have lost its beginning")
    if buffer.full and not done[:, :-1].any(1).all():
        log.notes.append("An episode fills the whole ring, so its first row may not be an initial state.")
    if not buffer.handle_timeout_termination:
        log.notes.append("The buffer did not record time limits, so every end flag is read as a real ending.")
    if normalized_actions is False:
        return log
    if space.is_bounded() and (normalized_actions or (np.abs(log.actions) <= 1 + 1e-6).all()):
        log.metadata["normalized_actions"] = True
        low, high = space.low.ravel().astype(float), space.high.ravel().astype(float)
        log.actions = low + (log.actions.astype(float) + 1) / 2 * (high - low)
        log.notes.append("Actions were scaled back from [-1, 1] to the environment's units.")
    elif not normalized_actions:
        log.notes.append(
            "The stored actions are not scaled to [-1, 1] as an agent's are, so they are read as they are."
        )
    return log
