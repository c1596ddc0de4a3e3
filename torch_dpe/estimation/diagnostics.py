"""Whether an estimate can be trusted, judged without ground truth."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..data.transitions import Estimand, Transitions, finished
from ..formulas.score import Shares
from ..formulas.terms import Terms
from ..inference.infer import Diagnosis, Setting
from ..inference.scores import effective_size
from ..networks.tensors import spread
from ..nuisances.interface import Nuisances
from ..problem.pool import Pool
from ..problem.problem import Problem
from ..settings import budgets, thresholds
from . import overlap
from .row_terms import CrossFit


@dataclass(frozen=True)
class Sample:
    """The scored rows of the logs' first part, at one bandwidth."""

    pool: Pool
    nuisances: Nuisances
    departures: Tensor  # [N, A]: a − τ(s), in standard deviations of the logs' exploration
    w: Tensor  # [N]
    weights: Tensor  # [N]
    residuals: Tensor  # [N, O]
    shares: Tensor  # [N, O]

    @staticmethod
    def each(crossed: CrossFit, terms: Terms, shares: Shares) -> list[Sample]:
        pool, nuisances, rows = crossed.pool, crossed.nuisances, terms.rows
        departures = (
            pool.support.clip(rows.actions) - crossed.joined(lambda fold: fold.held.actions)
        ) / nuisances.behavior.noise
        shared = pool, nuisances, departures
        columns = zip(terms.w.T, shares.weights.T, shares.total.unbind(1), strict=True)
        return [Sample(*shared, w, weights, shares.residuals, total) for w, weights, total in columns]

    @property
    def rows(self) -> Transitions:
        return self.pool.scored


def setting_of(problem: Problem, outcome: int) -> Setting:
    rows, estimand, method = problem.rows, problem.estimand, problem.method
    low, high = (rows.outcome_range(estimand)[:, outcome] * float(estimand.remaining(torch.zeros(())))).tolist()

    def sizes() -> Tensor:
        sums = rows.sums_to_go(rows.level(estimand))[rows.usable]
        return torch.stack([spread(sums), sums.amax(0) - sums.amin(0)])

    deviation, extent = problem.pool.once("spread", sizes)[:, outcome].tolist()
    chose_bandwidth = isinstance(problem.options.bandwidth, str)
    return Setting(method.name, method.calibrated, chose_bandwidth, (low, high), deviation, extent)


def tails(problem: Problem) -> Tensor:
    """For each episode, the share of the estimand's discounted steps that a time limit or a drop-out cut off."""
    data, estimand = problem.data, problem.estimand
    lengths = data.lengths.clamp(max=estimand.horizon or len(data)) * (torch.arange(data.num_episodes) < finished(data))
    left = estimand.gamma ** lengths.double() * estimand.remaining(lengths) / estimand.remaining(torch.zeros(()))
    return left * data.timeouts[data.offsets[1:] - 1]


def mean_overlap(sample: Sample) -> float:
    """How often the logs act near the policy where it goes: about 1 if they are centred on it, and 0 if never.

    It is the mean of exp(−distance²/2), relative to what Gaussian exploration around the policy would give.
    """
    visits, departures = sample.w.clamp(min=0) * sample.rows.mass, sample.departures.double()
    near = (-departures.square().sum(1) / 2).exp() * 2 ** (departures.shape[1] / 2)
    return float((visits * near).sum() / visits.sum().clamp(min=1e-300))


def diagnose(problem: Problem, sample: Sample) -> Diagnosis:
    nuisances, rows, estimator = sample.nuisances, sample.rows, problem.estimator
    exits, usual = overlap.Exits.of(problem, sample.pool, nuisances, sample.w), nuisances.behavior.usual
    numbers = {
        "leaving": exits.chance,
        "unsupported_actions": exits.chance * (1 - exits.share_by_state),
        "uncovered_states": exits.chance * exits.share_by_state,
        "action_overlap": mean_overlap(sample),
        "exploration": usual.pool.once((usual, "exploration"), lambda: overlap.exploration(usual)),
    }
    if estimator.weights != "none":
        numbers["effective_transitions"] = effective_size(sample.weights)
    if estimator.weights == "marginal":
        numbers["state_overlap"] = effective_size(sample.w * rows.usable) / float(rows.usable.sum())
    if nuisances.q.drift is not None:
        numbers["drift"] = float(nuisances.q.drift.mean().abs()) / setting_of(problem, 0).spread
    faults = [text.format(numbers[name]) for name, bad, text in _FAULTS if name in numbers and bad(numbers[name])]
    of_leaving = [_of_leaving(problem, exits)] if exits.chance > thresholds.MOST_LEAVING else []
    of_the_logs, remarks = _of_the_problem(problem)
    usable = rows.usable.nonzero()[:, 0]
    shown = usable[:: math.ceil(len(usable) / budgets.PLOTTED_ROWS)]
    weights = sample.weights[shown] / sample.weights[usable].abs().mean().clamp(min=1e-300)
    plotted = (x.float().cpu() for x in (weights, sample.departures[shown].norm(dim=1)))
    leaving = exits.by_episode(problem.data.num_episodes)
    return Diagnosis(
        numbers, of_leaving, faults + of_the_logs, [*remarks, *nuisances.behavior.remarks], leaving, *plotted
    )


def _of_leaving(problem: Problem, exits: overlap.Exits) -> str:
    logged, episodes = problem.rows[problem.rows.usable], "episodes" if problem.pool.sequential else "decisions"
    if exits.share_by_state > 0.5:
        where = overlap.where_they_lie(
            exits.steps.by_state, exits.steps.observations, logged.observations, _names(problem, "observation")
        )
        what = "reaches states unlike any in the logs, where the estimate is a guess"
    else:
        where = overlap.where_they_lie(
            exits.steps.by_action, exits.steps.actions, logged.actions, _names(problem, "action")
        )
        what = "takes an action that the logs hold nothing near, in such a state"
    return (
        f"Poor overlap: in {exits.chance:.0%} of its {episodes} the policy {what}. {where} "
        "Keep the policy nearer the logs, or log more widely."
    )


def _unreached(problem: Problem) -> float:
    """The share of a finite horizon that time limits keep nearly all the scored episodes from reaching."""
    data, estimand, episodes = problem.data, problem.estimand, problem.episodes
    if estimand.horizon is None:
        return 0.0
    lengths, cut = data.lengths[episodes], data.timeouts[data.offsets[1:] - 1][episodes]
    reached = lengths.topk(min(thresholds.FEWEST_AT_A_STEP, len(lengths))).values[-1].clamp(max=estimand.horizon)
    left = estimand.gamma**reached * estimand.remaining(reached) / estimand.remaining(torch.zeros(()))
    return float(left) * bool((cut & (lengths < estimand.horizon)).any())


def _names(problem: Problem, kind: str) -> list[str]:
    count = getattr(problem.data, f"{kind}s").shape[1]
    return problem.data.metadata.get(f"{kind}_names") or [f"{kind} {i}" for i in range(count)]


def _of_the_problem(problem: Problem) -> tuple[list[str], list[str]]:
    """What is amiss whatever the policy: faults, and remarks."""
    options, estimator, faults = problem.options, problem.estimator, []
    if problem.units < thresholds.FEWEST_EPISODES:
        unit = "episodes" if problem.data.groups is None else "groups"
        faults.append(f"There are only {problem.units} {unit}, too few to measure the error. Log more.")
    if options.folds == 1:
        faults.append("With folds=1 the nuisances are scored on their own training data. Use 2 folds or more.")
    if estimator.weights == "none":
        faults.append("This estimator has no correction, so its interval cannot see q's own error. Use the default.")
    if estimator.q_at == "none" and (tail := float(tails(problem).mean())) > thresholds.MOST_LOST_TAIL:
        faults.append(f"Without q, the {tail:.0%} of the sum that lies after the time limits is left out. Use mdr.")
    if (unreached := _unreached(problem)) > thresholds.MOST_UNREACHED:
        faults.append(f"Hardly any scored episode lasts into the last {unreached:.0%} of the horizon. Shorten it.")
    asked = options.gamma if isinstance(options.gamma, Estimand) else options  # training settles it beforehand
    bearings = [(x.text, x.bearing(gamma=asked.gamma, horizon=asked.horizon)) for x in problem.data.findings]
    faults += [text for text, bearing in bearings if bearing == "unreliable"]
    remarks = [text for text, bearing in bearings if bearing == "warn"]
    if problem.method.name == "custom" and estimator.weights == "marginal":
        remarks.append("A custom estimator keeps the paper's weights. Only the default ones are calibrated.")
    return faults, remarks


_FAULTS = (
    (
        "exploration",
        lambda x: x < thresholds.LEAST_EXPLORATION,
        "The logs are nearly deterministic: given the state, an action varies by only {:.1%} of its spread, so they "
        "say little of other actions. Log with exploration noise.",
    ),
    (
        "state_overlap",
        lambda x: x < thresholds.LEAST_STATE_OVERLAP,
        "Poor state coverage: the policy's visits pile up on about {:.1%} of the logged states.",
    ),
    (
        "effective_transitions",
        lambda x: x < thresholds.FEWEST_EFFECTIVE_ROWS,
        "The importance weights rest on about {:.0f} transitions. Widen the bandwidth, or log more data.",
    ),
    (
        "drift",
        lambda x: x > thresholds.MOST_DRIFT,
        "Fitted-Q iteration had not converged: values still moved by {:.0%} of the returns' spread near the end. "
        "Raise effort, or the nuisances' steps.",
    ),
)
