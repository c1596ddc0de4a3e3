"""All that needs a simulator: the logs, the candidates' true values and the trained policies' returns."""

import math
from pathlib import Path

import numpy as np
import torch

from torch_dpe.envs.linear import LinearSystem

from .inputs import Logs, task_of, with_clock
from .jobs import Job, Record, read, replacing, write
from .simulation import Episodes, make, simulate
from .tasks import TASKS, Policy, Task

_MOST_STARTS = 250
_TRIALS_PER_LOGGED = 25  # so the truth has a fifth of the noise of a real trial as large as the logs
_NEGLIGIBLE_DISCOUNT = 1e-3


def prepare(job: Job) -> Record:
    """Make the logs if they are not there, and return their size, their mean return and the candidates' values."""
    if not (path := job.folder / "truth.json").exists():
        task, rng = task_of(job), np.random.default_rng(job.seed)
        starts = rng.integers(2**31, size=task.episodes)
        logs = _collect(task, starts, rng)
        with replacing(job.folder / "logs.npz") as partial:
            np.savez(partial, **logs)
        facts = {"transitions": len(logs["rewards"]), "logged_return": float(logs["rewards"].sum()) / task.episodes}
        write(path, facts | {"truth": _values(task, starts[:_MOST_STARTS])})
    return read(path)


def score(task: Task, file: Path, clocked: bool) -> Record:
    """The plain return of a TorchScript policy, from starts that no logs have and that all policies share."""
    policy = torch.jit.load(file)
    returns = _roll(task, policy, 2**31 + np.arange(task.rollouts), task.steps, clocked).returns()
    return {"return": returns.mean(), "stderr": returns.std(ddof=1) / len(returns) ** 0.5}


@torch.no_grad()
def _act(policy: Policy, observations: np.ndarray) -> np.ndarray:
    return policy(torch.tensor(observations, dtype=torch.float32)).numpy()


def _roll(task: Task, policy: Policy, starts: np.ndarray, steps: int, clocked: bool = False) -> Episodes:
    def act(states: np.ndarray, step: int) -> np.ndarray:
        return _act(policy, with_clock(task, states, step) if clocked else states)

    return simulate(make(task.env, len(starts)), act, starts, steps)


def _values(task: Task, starts: np.ndarray) -> list[float]:
    """The control tasks are deterministic, so their values are taken from the logged initial states."""
    if task.env == TASKS["linear"].env:
        return [float(LinearSystem().value(gain, horizon=task.steps)) for gain in task.gains]
    if task.finite:
        fresh = 2**32 + np.arange(_TRIALS_PER_LOGGED * task.episodes)
        return [_roll(task, policy, fresh, task.steps).returns().mean() for policy in task.candidates]
    steps = math.ceil(math.log(_NEGLIGIBLE_DISCOUNT, task.gamma))
    return [_roll(task, policy, starts, steps).returns(task.gamma).mean() for policy in task.candidates]


def _collect(task: Task, starts: np.ndarray, rng: np.random.Generator) -> Logs:
    envs = make(task.env, task.episodes)
    space = envs[0].action_space
    draws = rng.normal(size=(task.episodes, task.steps, *space.shape))
    episodes = simulate(envs, lambda s, t: _act(task.behavior, s) + task.noise * draws[:, t], starts, task.steps)
    episode, step = np.nonzero(episodes.running)
    last = step == episodes.running.sum(1)[episode] - 1
    floats = {
        "observations": episodes.observations[episode, step],
        "actions": episodes.actions[episode, step],
        "rewards": episodes.rewards[episode, step],
        "next_observations": episodes.observations[episode, step + 1],
        "log_densities": -(draws[episode, step] ** 2) / 2 - math.log(task.noise * math.sqrt(2 * math.pi)),
        "bounds": np.stack([space.low, space.high]),
    }
    ended = episodes.terminated[episode]
    flags = {"terminals": last & ended, "timeouts": last & ~ended, "steps": step}
    return {key: value.astype(np.float32) for key, value in floats.items()} | flags
