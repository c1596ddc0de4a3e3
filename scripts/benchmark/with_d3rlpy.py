"""d3rlpy's FQE, TD3+BC and IQL."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import d3rlpy
import numpy as np
import torch
from d3rlpy import preprocessing

from .inputs import Logs, Stopwatch, logs_of, task_of, with_clock
from .jobs import Job, Record, replacing
from .tasks import Policy, Task

CHECKPOINTS = 10
REWARD_SCALE = 0.1  # values in the hundreds take a network many updates to grow into
SPANS = 10  # each new target carries rewards back one step, and FQE gets this many horizons' worth of them


class Problem:
    """The logs as d3rlpy wants them."""

    def __init__(self, task: Task, logs: Logs) -> None:
        actions, bounds = logs["actions"], logs["bounds"]
        # d3rlpy's actors need bounds, so unbounded actions get their logged range.
        self.low, self.high = np.where(np.isfinite(bounds), bounds, [actions.min(0), actions.max(0)])
        self.observations = with_clock(task, logs["observations"], logs["steps"])
        self.actions = actions.clip(self.low, self.high)
        terminals = logs["terminals"] | (logs["timeouts"] & task.finite)
        self.dataset = d3rlpy.dataset.MDPDataset(
            self.observations,
            self.actions,
            logs["rewards"],
            terminals,
            logs["timeouts"] & ~terminals,
            action_space=d3rlpy.ActionSpace.CONTINUOUS,
        )
        self.scaler = preprocessing.StandardObservationScaler(self.observations.mean(0), self.observations.std(0))
        self.action_scaler = preprocessing.MinMaxActionScaler(self.low, self.high)
        self.settings = {"gamma": task.gamma, "observation_scaler": self.scaler, "action_scaler": self.action_scaler}

    def fit(self, algorithm: Any, updates: int, watch: Stopwatch) -> Iterator[int]:
        """Pauses at each checkpoint with the watch stopped, and yields the number of updates so far."""
        every, quiet = updates // CHECKPOINTS, d3rlpy.logging.NoopAdapterFactory()
        epochs = algorithm.fitter(self.dataset, updates, every, show_progress=False, logger_adapter=quiet)
        for _ in range(CHECKPOINTS):
            with watch.running():
                epoch, _ = next(epochs)
            yield epoch * every


@dataclass
class Candidate:
    """A plain policy behind the methods that FQE calls on the algorithm it evaluates."""

    policy: Policy
    problem: Problem
    size: int  # of an observation without the clock

    @property
    def impl(self) -> "Candidate":
        return self

    @torch.no_grad()
    def predict(self, observations: np.ndarray) -> np.ndarray:
        return self.policy(torch.as_tensor(observations[:, : self.size])).numpy()

    @torch.no_grad()
    def predict_best_action(self, scaled: torch.Tensor) -> torch.Tensor:
        observations = self.problem.scaler.reverse_transform(scaled)
        return self.problem.action_scaler.transform(self.policy(observations[:, : self.size]))


def _steady_fqe(task: Task, logs: Logs, problem: Problem, policy: Policy) -> Any:
    """FQE with the usual cures for divergence: layer norm, targets held to what is attainable, and a falling rate."""
    span = task.steps if task.finite else 1 / (1 - task.gamma)
    schedule = d3rlpy.optimizers.CosineAnnealingLRFactory(T_max=task.fqe_updates)
    config = d3rlpy.ope.FQEConfig(
        learning_rate=3e-4,
        optim_factory=d3rlpy.optimizers.AdamFactory(lr_scheduler_factory=schedule),
        encoder_factory=d3rlpy.models.VectorEncoderFactory(use_layer_norm=True),
        target_update_interval=max(1, round(task.fqe_updates / span / SPANS)),
        reward_scaler=preprocessing.MultiplyRewardScaler(REWARD_SCALE),
        **problem.settings,
    )
    model = d3rlpy.ope.FQE(Candidate(policy, problem, logs["observations"].shape[1]), config)
    model.build_with_dataset(problem.dataset)
    low, high = (
        REWARD_SCALE * span * float(x) for x in (logs["rewards"].min(initial=0), logs["rewards"].max(initial=0))
    )
    unbounded = model.impl.compute_target
    model.impl.compute_target = lambda *arguments: unbounded(*arguments).clamp(low, high)
    return model


def fqe(job: Job) -> Iterator[Record]:
    """Also keeps each candidate's last q, at the logged and at its own actions, for SCOPE-RL."""
    task, logs, watch = task_of(job), logs_of(job), Stopwatch()
    d3rlpy.seed(job.seed)
    with watch.running():
        problem = Problem(task, logs)
    models = [_steady_fqe(task, logs, problem, policy) for policy in task.candidates]

    def values(observations: np.ndarray, actions: np.ndarray | None = None) -> np.ndarray:
        chosen = [model.predict(observations) if actions is None else actions for model in models]
        return np.stack([m.predict_value(observations, a) for m, a in zip(models, chosen, strict=True)]) / REWARD_SCALE

    for updates, *_ in zip(*(problem.fit(model, task.fqe_updates, watch) for model in models), strict=True):
        estimates = values(problem.observations[logs["steps"] == 0]).mean(1)
        yield {"budget": f"{updates:,} updates", "seconds": watch.seconds, "estimates": estimates.tolist()}

    with watch.running():
        q, v = values(problem.observations, problem.actions), values(problem.observations)
        next_v = values(with_clock(task, logs["next_observations"], logs["steps"] + 1))
    with replacing(job.file("q.npz")) as partial:
        np.savez(partial, q=q, v=v, next_v=next_v, seconds=watch.seconds)


def td3_plus_bc(job: Job) -> Iterator[Record]:
    scaler = preprocessing.MultiplyRewardScaler(REWARD_SCALE)
    return _learn(job, d3rlpy.algos.TD3PlusBCConfig, task_of(job).td3_updates, reward_scaler=scaler)


def iql(job: Job) -> Iterator[Record]:
    """The reward scaler and the schedule are those of d3rlpy's own reproduction of the IQL paper."""
    updates = task_of(job).iql_updates
    schedule = d3rlpy.optimizers.CosineAnnealingLRFactory(T_max=updates)
    return _learn(
        job,
        d3rlpy.algos.IQLConfig,
        updates,
        reward_scaler=preprocessing.ReturnBasedRewardScaler(multiplier=1000.0),
        actor_optim_factory=d3rlpy.optimizers.AdamFactory(lr_scheduler_factory=schedule),
    )


def _learn(job: Job, config: Any, budget: int, **settings: Any) -> Iterator[Record]:
    task, logs, watch = task_of(job), logs_of(job), Stopwatch()
    d3rlpy.seed(job.seed)
    with watch.running():
        problem = Problem(task, logs)
        algorithm = config(**problem.settings, **settings).create()
    for updates in problem.fit(algorithm, budget, watch):
        algorithm.save_policy(str(file := job.file(f"{updates}.pt")))
        yield {"budget": f"{updates:,} updates", "seconds": watch.seconds, "policy": file.name}
