"""Which bandwidths to try, and which of them to keep."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..errors import InputError
from ..formulas.kernels import Kernel
from ..inference.evidence import Evidence, Scores, effective_size, signal_share, standard_error
from ..nuisances.density import Behavior
from ..policies.wrapping import Policy
from ..problem.problem import Problem
from ..problem.support import resolution
from ..settings import budgets, thresholds


def given(problem: Problem) -> Kernel | None:
    """The user's own bandwidth, if there is one."""
    if isinstance(asked := problem.options.bandwidth, str):
        return None
    actions = problem.rows.actions
    try:
        bandwidth = torch.as_tensor(asked, dtype=actions.dtype).to(actions.device).expand(actions.shape[1])
    except (RuntimeError, TypeError, ValueError):
        bandwidth = None
    if bandwidth is None or not (bandwidth.isfinite() & (bandwidth > 0)).all():
        raise InputError(
            f"bandwidth is {asked!r}. Give 'auto', one positive number, or one for each of the "
            f"{actions.shape[1]} action dimensions."
        )
    return problem.kernel(bandwidth.clone())


def candidates(problem: Problem, behavior: Behavior, policy: Policy) -> list[Kernel]:
    """From wide to narrow. A given bandwidth comes with its half, which shows its bias."""
    kernel = given(problem)
    kernels = _ladder(problem, behavior, policy) if kernel is None else [kernel, problem.kernel(kernel.bandwidth / 2)]
    if problem.estimator.weights == "none":
        return kernels[:1]
    return kernels[: budgets.WIDE_RUNGS] if problem.rough else kernels


def _ladder(problem: Problem, behavior: Behavior, policy: Policy) -> list[Kernel]:
    usable = problem.rows.usable
    rows, log_density = problem.rows[usable], behavior.on_pool[0, usable]
    floor = resolution(rows.actions) / 2
    actions = problem.support.clip(policy.act(rows.observations, rows.steps))
    kernels: list[Kernel] = []
    for multiple in budgets.LADDERS[str(problem.options.bandwidth)]:
        kernel = problem.kernel(torch.maximum(multiple * behavior.noise, floor))
        ratios = (kernel.log_prob(rows.actions, actions) - log_density).softmax(0)
        few = effective_size(ratios) < thresholds.FEWEST_EFFECTIVE_ROWS
        if len(kernels) > 1 and (few or torch.equal(kernel.bandwidth, kernels[-1].bandwidth)):
            break
        kernels.append(kernel)
    return kernels


def extrapolated(gap: Tensor, narrowing: Tensor) -> Tensor:
    """The bias at a bandwidth, from the `gap` to a narrower one. Bias goes as h² (Richardson)."""
    return gap / (1 - narrowing**2).clamp(min=0.1)


def halving_bias(evidence: Evidence) -> Tensor:
    """The bias [D] that the half of the bandwidth shows, whether or not it stands out from the noise.

    A slope's scores are so noisy that a bias of twice its standard error would pass the test in `biases`.
    """
    narrowing = _sizes(evidence.tried) / _sizes([evidence.scores])
    half = int((2 * narrowing).log().abs().argmin())
    if narrowing[half] >= 1:
        return evidence.bias
    return extrapolated((evidence.scores.total - evidence.tried[half].total).mean(0), narrowing[half])


def biases(bandwidths: Tensor, scores: list[Tensor]) -> Tensor:
    """The smoothing bias [H, D] at falling `bandwidths` [H], from the episodes' scores [E, D] at each.

    In the manner of Goldenshluger and Lepski: the largest gap to a narrower bandwidth that sampling noise does not
    explain, carried on to the narrower bandwidths as h². Each gap is also a ceiling, so that one freak estimate at a
    narrow bandwidth cannot discredit all the others.
    """
    found: list[Tensor] = []
    for wide, own in enumerate(scores):
        signs = [found[-1] * (bandwidths[wide] / bandwidths[wide - 1]) ** 2 if wide else torch.zeros_like(own[0])]
        ceiling = torch.full_like(own[0], torch.inf)
        for narrow in range(wide + 1, len(scores)):
            gap = extrapolated(own - scores[narrow], bandwidths[narrow] / bandwidths[wide])
            signs.append(gap.mean(0) * signal_share(gap, thresholds.SIGNIFICANT_GAP) ** 0.5)
            ceiling = ceiling.minimum(gap.mean(0).abs() + 2 * standard_error(gap))
        found.append(max(signs, key=lambda bias: float(bias.norm())).clamp(-ceiling, ceiling))
    return torch.stack(found)


def choose(problem: Problem, ladders: Sequence[list[Scores]]) -> list[Evidence]:
    """For each repeat's ladder, the one bandwidth whose squared bias and variance are least, or that was given."""
    rule = problem.options.bandwidth
    if not isinstance(rule, str):
        return at_rung(ladders, 0)
    if rule == "bootstrap":  # the bootstrap variance of a mean is its sample variance over n
        risks = torch.stack([standard_error(x) ** 2 for x in _averaged(ladders, "total")])
    else:  # the spread of the starts is the same at every bandwidth, and would only blur the choice
        risks = torch.stack([standard_error(x) ** 2 for x in _averaged(ladders, "corrections")])
        # A variance that rests on few rows is too often small by luck, so it may not undercut a wider kernel's.
        few = [effective_size(scores.rows["weights"]) < thresholds.ROWS_FOR_A_VARIANCE for scores in ladders[0]]
        risks = risks.cummax(0).values.where(torch.tensor(few, device=risks.device)[:, None], risks)
        risks = risks + _biases(ladders) ** 2
    return at_rung(ladders, int(risks.sum(1).argmin()))


def at_rung(ladders: Sequence[list[Scores]], rung: int) -> list[Evidence]:
    bias = _biases(ladders)[rung]
    return [Evidence(ladder[rung], bias, ladder) for ladder in ladders]


def _averaged(ladders: Sequence[list[Scores]], name: str) -> list[Tensor]:
    return [torch.stack([getattr(scores, name) for scores in rung]).mean(0) for rung in zip(*ladders, strict=True)]


def _biases(ladders: Sequence[list[Scores]]) -> Tensor:
    return biases(_sizes(ladders[0]), _averaged(ladders, "total"))


def _sizes(ladder: Sequence[Scores]) -> Tensor:
    return torch.stack([scores.kernel.bandwidth.log().mean().exp() for scores in ladder])
