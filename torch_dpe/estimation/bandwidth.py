"""Which bandwidths to try, and which of them to keep."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..errors import InputError
from ..kernels import Kernel
from ..nuisances.behavior import resolution
from ..nuisances.lookahead import Lookahead
from ..policies.wrapping import Policy
from ..scores import Estimator
from .study import Fit, Study
from .sweeps import Sweep, sweep

# Multiples of the logs' exploration noise, so that the choice does not depend on the actions' units.
_LADDERS = {"auto": (1.0, 0.7, 0.5, 0.35, 0.25, 0.17, 0.1, 0.05), "bootstrap": (0.5, 0.25, 0.1, 0.05)}
_WIDE = 3  # the first few of a ladder
FEWEST_EFFECTIVE_ROWS = 30
_SIGNIFICANT = 6.0  # variances, about 2.5 standard errors: many gaps are tested, and their tails are heavy


def effective_size(weights: Tensor) -> float:
    """(Σw)² / Σw²."""
    return float(weights.sum() ** 2 / (weights**2).sum().clamp(min=1e-300))


def standard_error(scores: Tensor) -> Tensor:
    return scores.std(0) / len(scores) ** 0.5


def signal_share(scores: Tensor, variances: float = 2.0) -> float:
    """The share of the squared mean of scores [E, D] that lies beyond so many sampling variances (James-Stein)."""
    noise, size = standard_error(scores).square().sum(), scores.mean(0).square().sum()
    return float((1 - variances * noise / size.clamp(min=1e-300)).clamp(min=0))


def given(study: Study) -> Kernel | None:
    """The user's own bandwidth, if there is one."""
    if isinstance(asked := study.options.bandwidth, str):
        return None
    actions = study.pool.rows.actions
    try:
        bandwidth = torch.as_tensor(asked, dtype=actions.dtype).to(actions.device).expand(actions.shape[1])
    except (RuntimeError, TypeError, ValueError):
        bandwidth = None
    if bandwidth is None or not (bandwidth.isfinite() & (bandwidth > 0)).all():
        raise InputError(
            f"bandwidth is {asked!r}. Give 'auto', one positive number, or one for each of the "
            f"{actions.shape[1]} action dimensions."
        )
    return study.kernel(bandwidth.clone())


def candidates(study: Study, policy: Policy, estimator: Estimator) -> list[Kernel]:
    """From wide to narrow. A given bandwidth comes with its half, which shows its bias."""
    if (kernel := given(study)) is not None:
        return [kernel] if estimator.weights == "none" else [kernel, study.kernel(kernel.bandwidth / 2)]
    rows = study.pool.rows[study.pool.rows.usable]
    floor, actions = resolution(rows.actions) / 2, study.support.clip(policy.act(rows.observations, rows.steps))
    log_density = study.log_density(0)[study.pool.rows.usable]
    kernels: list[Kernel] = []
    for multiple in _LADDERS[study.options.bandwidth]:
        kernel = study.kernel(torch.maximum(multiple * study.noise, floor))
        # With too few rows under the kernel, the estimate and its standard error both collapse.
        few = effective_size((kernel.log_prob(rows.actions, actions) - log_density).softmax(0)) < FEWEST_EFFECTIVE_ROWS
        if len(kernels) > 1 and (few or torch.equal(kernel.bandwidth, kernels[-1].bandwidth)):
            break
        kernels.append(kernel)
    return kernels[:1] if estimator.weights == "none" else kernels


def biases(bandwidths: Tensor, scores: list[Tensor]) -> Tensor:
    """The smoothing bias [H, D] at falling `bandwidths` [H], from the episodes' scores [E, D] at each.

    In the manner of Goldenshluger and Lepski: the largest gap to a narrower bandwidth that sampling noise does not
    explain. Bias goes as h², which turns a gap into a bias and carries it on to the narrower bandwidths. It also
    makes each gap a ceiling, so that one freak estimate at a narrow bandwidth cannot discredit all the others.
    """
    found: list[Tensor] = []
    for wide, own in enumerate(scores):
        signs = [found[-1] * (bandwidths[wide] / bandwidths[wide - 1]) ** 2 if wide else torch.zeros_like(own[0])]
        ceiling = torch.full_like(own[0], torch.inf)
        for narrow in range(wide + 1, len(scores)):
            gap = (own - scores[narrow]) / (1 - (bandwidths[narrow] / bandwidths[wide]) ** 2).clamp(min=0.1)
            signs.append(gap.mean(0).abs() * signal_share(gap, _SIGNIFICANT) ** 0.5)
            ceiling = ceiling.minimum(gap.mean(0).abs() + 2 * standard_error(gap))
        found.append(max(signs, key=lambda bias: float(bias.norm())).minimum(ceiling))
    return torch.stack(found)


@dataclass(frozen=True)
class Choice:
    fit: Fit
    sweep: Sweep
    lookahead: Lookahead | None
    bias: Tensor  # [D]
    tried: list[Sweep]


def choose(study: Study, policy: Policy, estimator: Estimator, directions: Tensor | None, reach: float = 1.0) -> Choice:
    """Fit and score at each candidate bandwidth, for the value or along `directions`, and keep the best."""
    kernels, automatic = candidates(study, policy, estimator), given(study) is None
    if directions is not None and not study.fine:  # narrow kernels would chase the passing errors of a rough q
        kernels = kernels[:_WIDE]
    rule = study.options.bandwidth if automatic else None
    if estimator.smoothing > 0 or hasattr(study.custom, "fit_w"):  # these nuisances depend on the bandwidth
        groups = [(kernel, [kernel]) for kernel in kernels]
    else:
        groups = [(kernels[min(2, len(kernels) - 1) if automatic else 0], kernels)]
    fits, sweeps, lookahead = [], [], None
    for pilot, group in groups:
        fit = study.fit(policy, estimator, pilot, reach)
        lookahead = fit.lookahead() if directions is None else None
        fits += [fit] * len(group)
        sweeps += sweep(fit, group, directions, lookahead, beyond_pool=study.pool is study.first_pool)
    scores = [result.scores for result in sweeps]
    bias = biases(torch.stack([kernel.bandwidth.log().mean().exp() for kernel in kernels]), scores)
    if rule == "bootstrap":  # the bootstrap variance of a mean is its sample variance over n
        risks = torch.stack([standard_error(x) ** 2 for x in scores])
    else:  # the spread of the starts is the same at every bandwidth, and would only blur the choice
        risks = torch.stack([standard_error(result.corrections) ** 2 for result in sweeps]) + bias**2
    best = int(risks.sum(1).argmin()) if automatic else 0
    return Choice(fits[best], sweeps[best], lookahead, bias[best], sweeps)
