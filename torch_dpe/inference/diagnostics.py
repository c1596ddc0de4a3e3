"""Whether an estimate can be trusted, judged without ground truth."""

from __future__ import annotations

import torch
from torch import Tensor

from .. import thresholds
from ..model.lookahead import Lookahead
from ..networks.tensors import spread
from ..nuisances.interface import Nuisances
from ..problem.problem import Problem
from .evidence import Evidence, Scores, effective_size, standard_error

_DOUBT = 0.4  # the relative error allowed for in the correction, which is only as good as w
_REFERENCE_ROWS, _PROBE_ROWS = 8192, 1024


def disagreement(found: Scores) -> Tensor:
    """The spread [D] between the folds' estimates that their episodes' sampling noise does not explain."""
    scores = found.total
    folds = [scores[found.folds == k] for k in found.folds.unique()]
    if len(folds) < 2 or min(map(len, folds)) < 2:
        return scores.new_zeros(scores.shape[1])
    noise = torch.stack([standard_error(fold) ** 2 for fold in folds]).mean(0)
    return (torch.stack([fold.mean(0) for fold in folds]).var(0) - 2 * noise).clamp(min=0).sqrt()


def systematic(problem: Problem, evidence: Evidence) -> Tensor:
    """An allowance [D], as a standard deviation, for what sampling error leaves out."""
    parts = [evidence.bias, disagreement(evidence.scores)]
    if problem.estimator.weights == "marginal" and problem.estimator.q_at != "none":
        parts.append(_DOUBT * evidence.scores.corrections.mean(0))
    return torch.stack(parts).norm(dim=0)


def attainable(problem: Problem) -> tuple[float, float]:
    """The least and the most that the logged rewards can add up to."""
    low, high = problem.rows.reward_range(problem.estimand) * problem.estimand.remaining(torch.zeros(()))
    return float(low), float(high)


def tails(problem: Problem) -> Tensor:
    """For each episode, the share of the estimand's discounted steps that a time limit cut off."""
    data, estimand = problem.data, problem.estimand
    lengths = data.lengths.clamp(max=estimand.horizon or len(data))
    left = estimand.gamma ** lengths.double() * estimand.remaining(lengths) / estimand.remaining(torch.zeros(()))
    return left * data.timeouts[data.offsets[1:] - 1]


def distances(problem: Problem, nuisances: Nuisances) -> Tensor:
    """|a − τ(s)| on each row of the pool, in standard deviations of the logs' exploration."""
    return ((problem.support.clip(problem.rows.actions) - nuisances.actions) / nuisances.behavior.noise).norm(dim=-1)


def overlap(problem: Problem, nuisances: Nuisances, w: Tensor) -> float:
    """How often the logs act near the policy where it goes: about 1 if they are centred on it, and 0 if never.

    It is the mean of exp(−distance²/2), relative to what Gaussian exploration around the policy would give.
    """
    visits = w.clamp(min=0) * problem.rows.usable
    near = (-(distances(problem, nuisances).double() ** 2) / 2).exp() * 2 ** (nuisances.actions.shape[1] / 2)
    return float((visits * near).sum() / visits.sum().clamp(min=1e-300))


def uncovered(problem: Problem, lookahead: Lookahead) -> float:
    """The share of the policy's imagined visits that are further from the logs than 99% of held-out states are."""
    pool, path, generator = problem.pool, lookahead.path, problem.pool.generator("coverage")
    states, scale = pool.rows.observations, spread(pool.rows.observations)

    def sample(x: Tensor, weights: Tensor, count: int) -> Tensor:
        rows = torch.multinomial(weights.double().cpu(), count, replacement=True, generator=generator)
        return (x[rows] - states[0]) / scale

    reference = sample(states, pool.trains(0), _REFERENCE_ROWS)
    logged = sample(states, pool.fold == 0, _PROBE_ROWS)
    imagined = sample(path.observations[:-1].flatten(0, 2), path.visits().flatten(), _PROBE_ROWS)
    usual, found = (torch.cdist(probe, reference).amin(1) for probe in (logged, imagined))
    # Discrete states match exactly in the logs, and never in a roll-out, so some distance is always allowed.
    return float((found > usual.quantile(0.99).clamp(min=0.1 * len(scale) ** 0.5)).double().mean())


def diagnose(problem: Problem, scores: Scores) -> tuple[dict[str, float], list[str], list[str]]:
    """The diagnostics; the faults that make an estimate unreliable; and lesser remarks."""
    nuisances, rows = scores.nuisances, scores.rows
    logs = problem.rows
    scale = float(spread(logs.returns_to_go()[logs.usable, None]))
    numbers = {
        "action_overlap": overlap(problem, nuisances, rows["w"]),
        "exploration": float((nuisances.behavior.noise / spread(logs.actions)).min()),
    }
    if problem.estimator.weights != "none":
        numbers["effective_transitions"] = effective_size(rows["weights"])
    if problem.estimator.weights == "marginal":
        numbers["state_overlap"] = effective_size(rows["w"] * logs.usable) / float(logs.usable.sum())
    if nuisances.lookahead is not None:
        numbers["uncovered_states"] = uncovered(problem, nuisances.lookahead)
    if nuisances.q.drift is not None and nuisances.lookahead is None and logs.discounts.any():
        numbers["drift"] = float(nuisances.q.drift.mean().abs()) / scale
    faults = [text.format(numbers[name]) for name, bad, text in _FAULTS if name in numbers and bad(numbers[name])]
    if problem.data.num_episodes < thresholds.FEWEST_EPISODES:
        faults.append(f"There are only {problem.data.num_episodes} episodes, too few to measure the error. Log more.")
    if problem.options.folds == 1:
        faults.append("With folds=1 the nuisances are scored on their own training data. Use 2 folds or more.")
    if problem.estimator.q_at == "none" and (tail := float(tails(problem).mean())) > thresholds.MOST_LOST_TAIL:
        faults.append(f"Without q, the {tail:.0%} of the sum that lies after the time limits is left out. Use mdr.")
    remarks = []
    if problem.data.log_probs is not None and problem.options.behavior is None and not nuisances.behavior.logged:
        remarks.append(
            "Some logged actions were clipped onto a bound, where log_probs cannot give their probability, "
            "so the behaviour density was fitted."
        )
    return numbers, faults, remarks


_FAULTS = (
    (
        "exploration",
        lambda x: x < thresholds.LEAST_EXPLORATION,
        "The logs are nearly deterministic: given the state, an action varies by only {:.1%} of its spread, so they "
        "say little of other actions. Log with exploration noise.",
    ),
    (
        "action_overlap",
        lambda x: x < thresholds.LEAST_ACTION_OVERLAP,
        "Poor overlap: the logs seldom act as this policy does (overlap {:.2f}, where 1 is the same). "
        "Keep the policy nearer the logs, or log more widely.",
    ),
    (
        "uncovered_states",
        lambda x: x > thresholds.MOST_UNCOVERED_STATES,
        "Poor state coverage: the policy seems to spend {:.0%} of its time in states unlike any in the logs, "
        "where the estimate is a guess.",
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
