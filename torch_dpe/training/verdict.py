"""What the logs say of the trained policy, and the furthest point on its way that they vouch for."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any

from torch import Tensor, nn

from ..data.dataset import Dataset
from ..estimation.logging_value import logging_value
from ..estimation.recording import logs_of
from ..estimation.steps import Valued, estimate_value
from ..estimation.valuing import checked
from ..inference.differences import paired, with_control
from ..inference.estimates import LOGGING, Estimate
from ..inference.results import Comparison, Evaluation
from ..inference.scores import Scores, signal_in_the_mean
from ..nuisances.learner import Learner
from ..policies.wrapping import Policy
from ..problem.options import Options
from ..problem.problem import Problem
from ..runtime.cores import side_by_side
from ..settings import thresholds
from .exploitation import exploitable, unshared
from .limits import LOGS

TRAINED, BASELINE, START = "trained", "baseline", "start"


@dataclass(frozen=True)
class Finding:
    """One policy against the logging policy or the baseline, and against the limits."""

    comparison: Comparison
    limits: Mapping[str, Any]

    @property
    def rival(self) -> str:
        return BASELINE if BASELINE in self.comparison.results else LOGGING

    @property
    def gain(self) -> Estimate:
        return self.comparison.difference(TRAINED, self.rival)

    def keeps(self, name: str, who: str = TRAINED, chance: float = 0.025) -> str:
        """Whether a limit is 'kept', 'broken' or 'undecided', each with at most this `chance` of a false claim."""
        costs, limit = self.comparison.costs[name], self.limits[name]
        cost = costs.difference(who) if limit == LOGS else costs.logging if who == LOGGING else costs[who]
        (low, high), most = cost.interval(1 - 2 * chance), 0 if limit == LOGS else limit
        return "undecided" if not cost.reliable else "kept" if high <= most else "broken" if low > most else "undecided"

    def unkept(self, who: str = TRAINED) -> list[str]:
        """The limits that a policy is not shown to keep."""
        return [name for name in self.limits if self.keeps(name, who) != "kept"]

    @property
    def broken_already(self) -> list[str]:
        """The limits that the rival itself is shown to break."""
        return [name for name in self.limits if self.keeps(name, self.rival) == "broken"]

    @property
    def verdict(self) -> str:
        verdict, kept = self.comparison.verdict(TRAINED, self.rival), [self.keeps(name) for name in self.limits]
        if verdict == "better" and set(kept) - {"kept"}:
            return "worse" if "broken" in kept and not self.broken_already else "undecided"
        return verdict

    def passes(self, chance: float) -> bool:
        """Whether every limit is shown to hold, and a gain too unless the rival breaks one.

        All must be shown, so each test may take the whole `chance` of a false claim.
        """
        gains = self.gain.reliable and (self.gain.interval(1 - 2 * chance)[0] > 0 or bool(self.broken_already))
        return gains and all(self.keeps(name, chance=chance) == "kept" for name in self.limits)


@dataclass(frozen=True)
class Judgement:
    last: Finding
    safe_round: float  # 0 if no point passed
    safe: Finding | None
    # If no point passed: the limits that the baseline, and the user's start, are not shown to keep.
    unkept: dict[str, list[str]] = field(default_factory=dict)


class Judge:
    """It scores the episodes that were `held_out`, or all of them.

    An actor finds the mistakes of whatever it climbs, so every fit here is new, from other draws, and has no caution.
    """

    def __init__(
        self,
        data: Dataset,
        options: Options,
        held_out: Tensor | None,
        trained: Learner,
        limits: Mapping[str, Any],
        baseline: Any,
    ) -> None:
        problem = Problem.of(data, options, scored=held_out)  # in the same folds, which the understudies never saw
        self.problem = replace(problem, pool=replace(problem.pool, seed=-1 - options.seed))
        self.limits, self.unshared = limits, unshared(trained)
        self.partial = held_out is not None
        self.learner, self.logs = Learner(self.problem), logs_of(self.problem, data)
        whole = Problem.of(data, options) if self.partial else trained.problem
        self.everyone = logging_value(whole, trained.settings)
        self.baseline = None if baseline is None else checked(self.problem, baseline)

    def __call__(
        self,
        at: Callable[[float], Sequence[nn.Module]],
        rounds: int,
        stretches: Sequence[Sequence[float]],
        start: nn.Module | None,
    ) -> Judgement:
        """`at` gives the actor and its understudies at a point on their way.

        Without a baseline, none may fall below the user's `start`, provided that it keeps the limits itself.

        Half of the chance of a false claim goes to the last round, and half is shared among the earlier `stretches`.
        Along one of those, a point that passes hands its chance on to the next, so the furthest may be kept.
        """
        started = cache(lambda: self._valued([start]))
        start_unkept = cache(lambda: self._finding(started()).unkept() if self.limits else [])

        def floor() -> float:
            counts = start is not None and self.baseline is None and rounds and not start_unkept()
            return started().result.value if counts else -math.inf

        def tried(point: float, chance: float) -> tuple[Finding, bool]:
            (policy, *understudies), final = at(point), point == rounds
            jobs = [partial(self._valued, x) for x in ([policy], understudies) if x]
            values = side_by_side(jobs, self.learner.parallel and final)
            found = self._finding(own := next(values))
            if understudies and (final or found.passes(chance)):
                found = self._finding(less_hopeful(own, next(values), self._rival))
            return found, found.passes(chance) and own.result.value >= floor()

        self.learner.prepare()
        last, passed = tried(rounds, thresholds.FALSE_CLAIMS / 2)
        judgement = Judgement(last, rounds, last) if passed else Judgement(last, 0, None)
        for points in stretches:
            for point in points if judgement.safe is None else ():
                found, passed = tried(point, thresholds.FALSE_CLAIMS / 2 / len(stretches))
                if not passed:
                    break
                judgement = Judgement(last, point, found)
        if judgement.safe is not None:
            return judgement
        unkept = {} if self.baseline is None else {BASELINE: last.unkept(BASELINE)}
        return replace(judgement, unkept=unkept if start is None else unkept | {START: start_unkept()})

    def _valued(self, policies: Sequence[Any]) -> Valued:
        wrapped = [x if isinstance(x, Policy) else self.problem.policy(x) for x in policies]
        found = estimate_value(self.problem, self.learner, wrapped, self.logs)
        errors = exploitable(self.learner.networks, wrapped, self.baseline).double()
        results, scores = [], []
        for outcome, (result, before) in enumerate(zip(_outcomes(found.result), found.scores, strict=True)):
            after, error = self._sharpened(before, outcome) if self.partial else before, errors[outcome, None]
            value, systematic = result.value + float(after.mean - before.mean), math.hypot(result.systematic, error)
            results.append(replace(result, value=value, stderr=float(after.stderr), systematic=systematic))
            scores.append(replace(after, gaps=after.gaps | {"exploited": error}))
        return _joined(results, scores)

    def _sharpened(self, scores: Scores, outcome: int) -> Scores:
        """If the held-out episodes were luckier than the rest, their scores are corrected for that."""
        everyone = self.everyone[outcome]
        return replace(
            scores, total=with_control(scores.total, everyone.total[self._held], everyone.mean, everyone.stderr)
        )

    @cached_property
    def _held(self) -> Tensor:
        return self.problem.unit[self.problem.episodes].unique().to(self.problem.device)

    @cached_property
    def _rivals(self) -> tuple[dict[str, Valued], list[Scores]]:
        logging = self.everyone
        if self.partial:
            logging = [
                self._sharpened(Scores(x.total[self._held], self.problem.unit_folds, x.gaps), i)
                for i, x in enumerate(logging)
            ]
        return {} if self.baseline is None else {BASELINE: self._valued([self.baseline])}, logging

    @property
    def _rival(self) -> Scores:
        others, logging = self._rivals
        return others[BASELINE].scores[0] if others else logging[0]

    def _finding(self, valued: Valued) -> Finding:
        others, logging = self._rivals
        (result, *costs), (scores, *rest) = _outcomes(valued.result), valued.scores
        error = self.unshared * (result.value - self._rival.mean).abs() / 2  # so that the interval takes in all of it
        result = replace(result, systematic=math.hypot(result.systematic, error))
        valued = _joined([result, *costs], [replace(scores, gaps=scores.gaps | {"unshared": error}), *rest])
        results = {name: (x.result, x.scores) for name, x in ({TRAINED: valued} | others).items()}
        return Finding(paired(Comparison, results, logging), self.limits)


def less_hopeful(own: Valued, understudies: Valued, rival: Scores | None = None) -> Valued:
    """For each outcome, the worse of the actor's estimate and its understudies'.

    The actor's has seen the episodes that trained it. Theirs has not, but each fold's luck both trained the others and
    scores its own, which adds about twice the variance of the gap between the two. When all the folds were lucky
    alike there is no gap, so as far as luck could explain a gain over the `rival`, its variance counts twice.
    """
    results, scores = [], []
    for outcome, (first, second) in enumerate(zip(_outcomes(own.result), _outcomes(understudies.result), strict=True)):
        its, theirs = own.scores[outcome], understudies.scores[outcome]
        result, chosen = (second, theirs) if (second.value < first.value) == (outcome == 0) else (first, its)
        shared = 2**0.5 * (theirs - its).stderr
        if rival is not None and outcome == 0:
            gain = chosen - rival
            shared = shared.maximum(gain.stderr * (1 - signal_in_the_mean(gain.total, thresholds.LUCKY_GAIN)) ** 0.5)
        verdicts = {name: getattr(first, name) for name in ("reliable", "warnings")}
        results.append(replace(result, systematic=math.hypot(result.systematic, shared), **verdicts))
        scores.append(replace(chosen, gaps=chosen.gaps | {"shared_luck": shared}))
    return _joined(results, scores)


def _outcomes(result: Evaluation) -> list[Evaluation]:
    return [result, *result.costs.values()]


def _joined(results: Sequence[Evaluation], scores: list[Scores]) -> Valued:
    return Valued(replace(results[0], costs=dict(zip(results[0].costs, results[1:], strict=True))), scores)
