"""SCOPE-RL's doubly robust estimators. Its q is d3rlpy's FQE, so they take that job's fit and are charged its time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from scope_rl.ope.continuous import SelfNormalizedDR, StateActionMarginalSNDR
from scope_rl.ope.weight_value_learning import ContinuousDiceStateActionWightValueLearning
from scope_rl.ope.weight_value_learning.function import ContinuousQFunction, ContinuousStateActionWeightFunction

from .inputs import Logs, Stopwatch, logs_of, task_of, with_clock
from .jobs import Job, Record
from .tasks import Task

BANDWIDTH = 0.5  # in standard deviations of the exploration noise


@dataclass(frozen=True)
class Case:
    """One candidate on the logs. Every array has a row for each transition."""

    task: Task
    logs: Logs
    seed: int
    targets: np.ndarray  # the candidate's actions
    q: np.ndarray
    v: np.ndarray
    next_v: np.ndarray  # zero where the episode has ended for good

    @property
    def length(self) -> int:
        return int(self.logs["steps"].max()) + 1

    def pad(self, rows: np.ndarray, fill: float = 0.0) -> np.ndarray:
        """SCOPE-RL needs episodes of one length, so the short ones go on in an absorbing state."""
        episode = np.cumsum(self.logs["steps"] == 0) - 1
        padded = np.full(((episode[-1] + 1) * self.length, *rows.shape[1:]), fill)
        padded[episode * self.length + self.logs["steps"]] = rows
        return padded

    def kernel_inputs(self) -> Record:
        """Actions and per-dimension densities, such that kernel over density is a proper ratio, and 1 in padding."""
        bandwidth, size = BANDWIDTH * self.task.noise, self.targets.shape[1]
        log_normaliser = math.log(bandwidth * math.sqrt(2 * math.pi))
        # SCOPE-RL normalises its kernel for one dimension, so the densities take the other dimensions' share.
        log_densities = self.logs["log_densities"].astype(float) + log_normaliser * (size - 1) / size
        # It multiplies a whole episode's densities. In this unit of action their product does not underflow to 0/0.
        log_unit = -log_densities.sum(1).mean()
        unit = math.exp(log_unit)
        offset = bandwidth * math.sqrt(2 * (log_unit - log_normaliser) / size)  # where the kernel is 1 in that unit
        return {
            "step_per_trajectory": self.length,
            "gamma": self.task.gamma,
            "bandwidth": bandwidth / unit,
            "action": self.pad(self.logs["actions"], offset) / unit,
            "evaluation_policy_action": self.pad(self.targets) / unit,
            "pscore": np.exp(self.pad(log_densities + log_unit / size)),
        }


def self_normalised(job: Job) -> Iterator[Record]:
    def estimate(case: Case) -> float:
        # The estimator stops at the time limit, so the value beyond it goes into the last reward.
        rewards = case.logs["rewards"] + case.task.gamma * case.next_v * case.logs["timeouts"]
        return SelfNormalizedDR().estimate_policy_value(
            reward=case.pad(rewards),
            state_action_value_prediction=case.pad(np.column_stack([case.q, case.v])),
            **case.kernel_inputs(),
        )

    return _each_candidate(job, estimate)


def marginal(job: Job) -> Iterator[Record]:
    def estimate(case: Case) -> float:
        return StateActionMarginalSNDR().estimate_policy_value(
            n_step_pdis=0,
            reward=case.pad(case.logs["rewards"]),
            state_action_marginal_importance_weight=_best_dice(case),
            # It computes r + γ · (second column) − q on one row, so that column has to be the successor's value.
            state_action_value_prediction=case.pad(np.column_stack([case.q, case.next_v])),
            initial_state_value_prediction=case.v[case.logs["steps"] == 0],
            **case.kernel_inputs(),
        )

    return _each_candidate(job, estimate)


def _best_dice(case: Case) -> np.ndarray:
    """Marginal weights from SCOPE-RL's default learner, on standardised inputs."""
    logs = case.logs
    states, actions = with_clock(case.task, logs["observations"], logs["steps"]), logs["actions"]
    absorbed = case.pad(np.zeros((len(states), 1)), 1.0)
    states = np.hstack([case.pad((states - states.mean(0)) / states.std(0)), absorbed])
    actions, targets = (case.pad((x - actions.mean(0)) / actions.std(0)) for x in (actions, case.targets))
    sizes = {"state_dim": states.shape[1], "action_dim": actions.shape[1]}
    torch.manual_seed(case.seed)  # its networks draw from the global generator
    learner = ContinuousDiceStateActionWightValueLearning(
        ContinuousQFunction(**sizes),
        ContinuousStateActionWeightFunction(**sizes, enable_gradient_reversal=True),
        gamma=case.task.gamma,
        device="cpu",
    )
    rewards, updates = case.pad(logs["rewards"] / logs["rewards"].std()), case.task.weight_updates
    learner.fit(case.length, states, actions, rewards, targets, updates, updates, random_state=case.seed)
    return learner.predict_weight(states, actions)


def _each_candidate(job: Job, estimate: Callable[[Case], float]) -> Iterator[Record]:
    task, logs, watch = task_of(job), logs_of(job), Stopwatch()
    fitted = dict(np.load(replace(job, method="fqe").file("q.npz")))
    continues, estimates = ~(logs["terminals"] | (logs["timeouts"] & task.finite)), []
    for policy, q, v, next_v in zip(task.candidates, fitted["q"], fitted["v"], fitted["next_v"], strict=True):
        with watch.running():
            targets = policy(torch.as_tensor(logs["observations"])).detach().numpy()
            estimates.append(float(estimate(Case(task, logs, job.seed, targets, q, v, next_v * continues))))
    yield {"budget": "FQE's last q", "seconds": float(fitted["seconds"]) + watch.seconds, "estimates": estimates}
