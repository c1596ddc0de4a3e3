"""What the held-out episodes say of the trained policy, and the furthest point on its way that they vouch for."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..data.dataset import Dataset
from ..estimation.logging_value import logging_value
from ..estimation.steps import estimate_values
from ..inference.differences import paired, with_control
from ..inference.records import Logs
from ..inference.results import Comparison, Evaluation
from ..inference.uncertainty import Uncertainty
from ..nuisances.learner import Learner
from ..problem.options import Options
from ..problem.problem import Problem
from ..runtime.cores import meanwhile
from ..settings import thresholds
from .path import Path

TRAINED = "trained"


@dataclass(frozen=True)
class Judgement:
    comparison: Comparison  # of the last round's policy
    safe_round: float  # 0 if no point passed
    safe_comparison: Comparison | None


@dataclass(frozen=True)
class Judge:
    """It scores only the held-out episodes. Its nuisances, and the logging policy's value, come from all of them."""

    learner: Learner
    logs: Logs
    logging: Uncertainty  # on every unit

    @staticmethod
    @contextmanager
    def in_the_making(data: Dataset, options: Options, held_out: Tensor) -> Iterator[Callable[[], Judge]]:
        """No policy changes a judge, so it is fitted while the actor trains. Gives a function that waits for it."""
        learner = Learner(Problem.of(data, options, scored=held_out), brief=True)

        def fit() -> tuple[dict[str, Any], Uncertainty]:
            return learner.prepared(), logging_value(Problem.of(data, options), learner.settings)

        def judge() -> Judge:
            state, logging = fitted()
            learner.networks.load_state_dict(state)
            learner.behavior(learner.problem)
            return Judge(learner, Logs.of(learner.problem, data), logging)

        with meanwhile(fit, learner.parallel) as fitted:
            yield judge

    def __call__(self, policy: nn.Module, path: Path, rounds: int) -> Judgement:
        """The chance of a false claim is shared out: half to the last round, and half among the earlier points.

        So the furthest point that passes may be kept, however many were tried.
        """
        (last,) = self._compared([policy])
        if passes(last, thresholds.FALSE_CLAIMS / 2):
            return Judgement(last, rounds, last)
        with closing(self._compared([path.at(point, policy) for point in path.points])) as comparisons:
            for point, earlier in zip(path.points, comparisons, strict=True):
                if passes(earlier, thresholds.FALSE_CLAIMS / 2 / len(path.points)):
                    return Judgement(last, point, earlier)
        return Judgement(last, 0, None)

    def _compared(self, policies: list[nn.Module]) -> Generator[Comparison, None, None]:
        problem = self.learner.problem
        held = problem.unit[problem.episodes].unique().to(problem.device)
        returns = self.logging.scores[0, held]
        sharpened = partial(with_control, control=returns, mean=self.logging.mean, error=self.logging.stderr)
        logging = Uncertainty(sharpened(returns)[None], problem.unit_folds[None], self.logging.gaps)
        for result, own in estimate_values([self.learner], [problem.policy(x) for x in policies], self.logs):
            errors = replace(own, scores=sharpened(own.scores[0])[None])
            value = result.value + float(errors.mean - own.mean)
            result = replace(result, value=value, stderr=float(errors.stderr))
            yield _against(problem, result, errors, logging)


def passes(comparison: Comparison, chance: float) -> bool:
    """Whether the gain over the logging policy is positive, with at most this `chance` of a false claim."""
    gain = comparison.difference(TRAINED)
    return gain.reliable and gain.interval(1 - 2 * chance)[0] > 0


def _against(problem: Problem, result: Evaluation, errors: Uncertainty, logging: Uncertainty) -> Comparison:
    """Where the policy partly leaves the logs, a lower bound stands in for its value, if that settles the matter."""
    plain = paired({TRAINED: (result, errors)}, logging)
    if result.reliable or result.beyond_logs is None or result.beyond_logs.share > thresholds.MOST_BOUNDED_SHARE:
        return plain
    beyond, rows = result.beyond_logs, problem.rows
    rewards = rows.rewards[rows.usable].double()
    poor = float(rewards.kthvalue(max(1, int(thresholds.POOR_REWARDS * len(rewards)))).values)
    if rows.endings(problem.estimand).any():
        poor = min(poor, 0.0)  # such a step might also have been the end
    charge = max(0.0, beyond.rewards - beyond.steps * poor)
    note = (
        f"This value is a lower bound. For {beyond.share:.0%} of its time the policy is outside what the logs cover. "
        f"Those steps are counted as earning {poor:.3g} each, like a poor logged step, which takes {charge:.3g} off."
    )
    bound = replace(result, value=result.value - charge, reliable=True, warnings=[note, *result.warnings])
    lowered = replace(errors, scores=errors.scores - torch.tensor(charge).to(errors.scores))
    bounded = paired({TRAINED: (bound, lowered)}, logging)
    return bounded if bounded.verdict(TRAINED) == "better" else plain
