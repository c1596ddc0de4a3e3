"""Whether an estimate can be trusted, judged without ground truth."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..networks.tensors import chunked, spread
from ..nuisances.interface import Nuisances
from ..problem.problem import Problem
from ..settings import thresholds
from . import overlap
from .estimates import BeyondLogs
from .evidence import Scores, effective_size


@dataclass(frozen=True)
class Diagnosis:
    numbers: dict[str, float]
    faults: list[str]  # each makes the estimate unreliable
    remarks: list[str]
    beyond_logs: BeyondLogs | None = None  # set if leaving the logs is the only fault


def attainable(problem: Problem) -> tuple[float, float]:
    """The least and the most that the logged rewards can add up to."""
    low, high = problem.rows.reward_range(problem.estimand) * problem.estimand.remaining(torch.zeros(()))
    return float(low), float(high)


def return_spread(problem: Problem) -> float:
    return float(spread(problem.rows.returns_to_go()[problem.rows.usable, None]))


def tails(problem: Problem) -> Tensor:
    """For each episode, the share of the estimand's discounted steps that a time limit cut off."""
    data, estimand = problem.data, problem.estimand
    lengths = data.lengths.clamp(max=estimand.horizon or len(data))
    left = estimand.gamma ** lengths.double() * estimand.remaining(lengths) / estimand.remaining(torch.zeros(()))
    return left * data.timeouts[data.offsets[1:] - 1]


def distances(problem: Problem, nuisances: Nuisances) -> Tensor:
    """|a − τ(s)| on each row of the pool, in standard deviations of the logs' exploration."""
    return ((problem.support.clip(problem.rows.actions) - nuisances.actions) / nuisances.behavior.noise).norm(dim=-1)


def mean_overlap(problem: Problem, nuisances: Nuisances, w: Tensor) -> float:
    """How often the logs act near the policy where it goes: about 1 if they are centred on it, and 0 if never.

    It is the mean of exp(−distance²/2), relative to what Gaussian exploration around the policy would give.
    """
    visits = w.clamp(min=0) * problem.rows.usable
    near = (-(distances(problem, nuisances).double() ** 2) / 2).exp() * 2 ** (nuisances.actions.shape[1] / 2)
    return float((visits * near).sum() / visits.sum().clamp(min=1e-300))


def diagnose(problem: Problem, scores: Scores) -> Diagnosis:
    nuisances, w, rows, estimator = scores.nuisances, scores.rows["w"], problem.rows, problem.estimator
    visits = overlap.Visits.of(problem, nuisances, w, scores.rows["advantages"])
    unsupported, actions = overlap.unsupported_actions(problem, nuisances, visits)
    deviations = chunked(nuisances.behavior.moments, rows.observations[visits.usual], rows.steps[visits.usual])[:, 1]
    exploration = torch.minimum(deviations.mean(0), nuisances.behavior.noise) / spread(rows.actions)
    numbers = {
        "unsupported_actions": float(unsupported.double().mean()),
        "action_overlap": mean_overlap(problem, nuisances, w),
        "exploration": float(exploration.min()),
    }
    strays = {"unsupported_actions": (unsupported, actions, rows.actions[visits.usual], _names(problem, "action"))}
    if estimator.weights != "none":
        numbers["effective_transitions"] = effective_size(scores.rows["weights"])
    if estimator.weights == "marginal":
        numbers["state_overlap"] = effective_size(w * rows.usable) / float(problem.pool.scored.sum())
    if nuisances.foresight is not None:
        uncovered = overlap.uncovered_states(problem, nuisances, visits)
        numbers["uncovered_states"] = float(uncovered.double().mean())
        logged = rows.observations[visits.usual]
        strays["uncovered_states"] = uncovered, visits.observations, logged, _names(problem, "observation")
    if nuisances.q.drift is not None:
        numbers["drift"] = float(nuisances.q.drift.mean().abs()) / return_spread(problem)
    failed = {name: text for name, bad, text in _FAULTS if name in numbers and bad(numbers[name])}
    places = {name: overlap.where_they_lie(*strays[name]) for name in failed.keys() & strays}
    faults = [text.format(numbers[name], places.get(name)) for name, text in failed.items()]
    found, beyond = _of_the_problem(problem), None
    if failed and failed.keys() <= strays.keys() and not found.faults:
        outside = torch.stack([x[0] for x in strays.values()]).any(0).double()
        share, rewards = float(outside.mean()), float((outside * visits.rewards).mean())
        beyond = BeyondLogs(share, share * visits.length, rewards * visits.length)
    return Diagnosis(numbers, faults + found.faults, [*found.remarks, *nuisances.behavior.remarks], beyond)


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


def _of_the_problem(problem: Problem) -> Diagnosis:
    """What is amiss whatever the policy."""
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
    bearings = [(x.text, x.bearing(gamma=options.gamma, horizon=options.horizon)) for x in problem.data.findings]
    faults += [text for text, bearing in bearings if bearing == "unreliable"]
    return Diagnosis({}, faults, [text for text, bearing in bearings if bearing == "warn"])


_FAULTS = (
    (
        "exploration",
        lambda x: x < thresholds.LEAST_EXPLORATION,
        "The logs are nearly deterministic: given the state, an action varies by only {:.1%} of its spread, so they "
        "say little of other actions. Log with exploration noise.",
    ),
    (
        "unsupported_actions",
        lambda x: x > thresholds.MOST_UNSUPPORTED_ACTIONS,
        "Poor overlap: in {:.0%} of the states that the policy visits, the logs hold no action near its own. {} "
        "Keep the policy nearer the logs, or log more widely.",
    ),
    (
        "uncovered_states",
        lambda x: x > thresholds.MOST_UNCOVERED_STATES,
        "Poor state coverage: the policy seems to spend {:.0%} of its time in states unlike any in the logs, "
        "where the estimate is a guess. {}",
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
        "Raise the nuisances' steps.",
    ),
)
