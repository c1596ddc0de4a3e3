"""Whether an estimate can be trusted, judged without ground truth."""

from __future__ import annotations

import torch
from torch import Tensor

from ..nuisances.lookahead import Lookahead
from ..nuisances.stack import spread
from .bandwidth import FEWEST_EFFECTIVE_ROWS, Choice, effective_size, standard_error
from .study import Fit, Study
from .sweeps import Sweep

_DOUBT = 0.4  # the relative error allowed for in the correction, which is only as good as w
_REFERENCE_ROWS, _PROBE_ROWS = 8192, 1024


def disagreement(sweep: Sweep) -> Tensor:
    """The spread [D] between the folds' estimates that their episodes' sampling noise does not explain."""
    scores = sweep.scores
    folds = [scores[sweep.folds == k] for k in sweep.folds.unique()]
    if len(folds) < 2 or min(map(len, folds)) < 2:
        return scores.new_zeros(scores.shape[1])
    noise = torch.stack([standard_error(fold) ** 2 for fold in folds]).mean(0)
    return (torch.stack([fold.mean(0) for fold in folds]).var(0) - 2 * noise).clamp(min=0).sqrt()


def systematic(choice: Choice) -> Tensor:
    """An allowance [D], as a standard deviation, for what sampling error leaves out."""
    parts = [choice.bias, disagreement(choice.sweep)]
    if choice.fit.estimator.weights == "marginal" and choice.fit.estimator.q_at != "none":
        parts.append(_DOUBT * choice.sweep.corrections.mean(0))
    return torch.stack(parts).norm(dim=0)


def attainable(study: Study) -> tuple[float, float]:
    """The least and the most that the logged rewards can add up to."""
    low, high = study.pool.rows.reward_range(study.estimand) * study.estimand.remaining(torch.zeros(()))
    return float(low), float(high)


def tails(study: Study) -> Tensor:
    """For each episode, the share of the estimand's discounted steps that a time limit cut off."""
    data, estimand = study.data, study.estimand
    lengths = data.lengths.clamp(max=estimand.horizon or len(data))
    left = estimand.gamma ** lengths.double() * estimand.remaining(lengths) / estimand.remaining(torch.zeros(()))
    return left * data.timeouts[data.offsets[1:] - 1]


def distances(fit: Fit) -> Tensor:
    """|a − τ(s)| on each row of the pool, in standard deviations of the logs' exploration."""
    study = fit.study
    return ((study.support.clip(study.pool.rows.actions) - fit.actions) / study.noise).norm(dim=-1)


def overlap(fit: Fit, w: Tensor) -> float:
    """How often the logs act near the policy where it goes: about 1 if they are centred on it, and 0 if never.

    It is the mean of exp(−distance²/2), relative to what Gaussian exploration around the policy would give.
    """
    visits = w.clamp(min=0) * fit.study.pool.rows.usable
    near = (-(distances(fit).double() ** 2) / 2).exp() * 2 ** (fit.actions.shape[1] / 2)
    return float((visits * near).sum() / visits.sum().clamp(min=1e-300))


def uncovered(study: Study, lookahead: Lookahead) -> float:
    """The share of the policy's imagined visits that are further from the logs than 99% of held-out states are."""
    pool, path, generator = study.pool, lookahead.path, study.pool.generator("coverage")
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


def diagnose(choice: Choice) -> tuple[dict[str, float], list[str], list[str]]:
    """The diagnostics; the faults that make an estimate unreliable; and lesser remarks."""
    fit, rows, study = choice.fit, choice.sweep.rows, choice.fit.study
    logs = study.pool.rows
    scale = float(spread(logs.returns_to_go()[logs.usable, None]))
    numbers = {
        "action_overlap": overlap(fit, rows["w"]),
        "exploration": float((study.noise / spread(logs.actions)).min()),
    }
    if fit.estimator.weights != "none":
        numbers["effective_transitions"] = effective_size(rows["weights"])
    if fit.estimator.weights == "marginal":
        numbers["state_overlap"] = effective_size(rows["w"] * logs.usable) / float(logs.usable.sum())
    if choice.lookahead is not None:
        numbers["uncovered_states"] = uncovered(study, choice.lookahead)
    if fit.drift is not None and choice.lookahead is None and logs.discounts.any():
        numbers["drift"] = float(fit.drift.mean().abs()) / scale
    faults = [text.format(numbers[name]) for name, bad, text in _FAULTS if name in numbers and bad(numbers[name])]
    if study.data.num_episodes < 10:
        faults.append(f"There are only {study.data.num_episodes} episodes, too few to measure the error. Log more.")
    if study.options.folds == 1:
        faults.append("With folds=1 the nuisances are scored on their own training data. Use 2 folds or more.")
    if fit.estimator.q_at == "none" and (tail := float(tails(study).mean())) > 0.01:
        faults.append(f"Without q, the {tail:.0%} of the sum that lies after the time limits is left out. Use mdr.")
    remarks = []
    if study.data.log_probs is not None and study.options.behavior is None and not study.uses_logged_propensities:
        remarks.append(
            "Some logged actions were clipped onto a bound, where log_probs cannot give their probability, "
            "so the behaviour density was fitted."
        )
    return numbers, faults, remarks


_FAULTS = (
    (
        "exploration",
        lambda x: x < 0.05,
        "The logs are nearly deterministic: given the state, an action varies by only {:.1%} of its spread, so they "
        "say little of other actions. Log with exploration noise.",
    ),
    (
        "action_overlap",
        lambda x: x < 0.3,
        "Poor overlap: the logs seldom act as this policy does (overlap {:.2f}, where 1 is the same). "
        "Keep the policy nearer the logs, or log more widely.",
    ),
    (
        "uncovered_states",
        lambda x: x > 0.1,
        "Poor state coverage: the policy seems to spend {:.0%} of its time in states unlike any in the logs, "
        "where the estimate is a guess.",
    ),
    (
        "state_overlap",
        lambda x: x < 0.02,
        "Poor state coverage: the policy's visits pile up on about {:.1%} of the logged states.",
    ),
    (
        "effective_transitions",
        lambda x: x < FEWEST_EFFECTIVE_ROWS,
        "The importance weights rest on about {:.0f} transitions. Widen the bandwidth, or log more data.",
    ),
    (
        "drift",
        lambda x: x > 0.25,
        "Fitted-Q iteration had not converged: values still moved by {:.0%} of the returns' spread near the end. "
        "Raise the nuisances' steps.",
    ),
)
