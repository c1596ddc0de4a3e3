"""The scores at each bandwidth that was tried, and which of them to keep."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..settings import thresholds
from .scores import Scores, signal_in_the_mean, standard_error


@dataclass(frozen=True)
class Rung:
    bandwidth: Tensor  # [A]
    scores: Scores
    corrections: Tensor  # [E, D]: the part of the scores that the kernel's weights carry
    modelled: Tensor | None = None  # [E, D]: the scores by the model's roll-outs alone

    def column(self, at: int | slice) -> Rung:
        one = slice(at, at + 1) if isinstance(at, int) else at
        modelled = None if self.modelled is None else self.modelled[:, one]
        return Rung(self.bandwidth, self.scores.column(one), self.corrections[:, one], modelled)


def biases(ladder: Sequence[Rung]) -> Tensor:
    """The smoothing bias [H, D] at falling bandwidths.

    In the manner of Goldenshluger and Lepski: the largest gap to a narrower bandwidth that sampling noise does not
    explain, carried on to the narrower bandwidths as h². Each gap is also a ceiling, so that one freak estimate at a
    narrow bandwidth cannot discredit all the others.
    """
    sizes = [rung.bandwidth.log().mean().exp() for rung in ladder]
    found: list[Tensor] = []
    for wide, own in enumerate(rung.scores.total for rung in ladder):
        signs = [found[-1] * (sizes[wide] / sizes[wide - 1]) ** 2 if wide else torch.zeros_like(own[0])]
        ceiling = torch.full_like(own[0], torch.inf)
        for narrow in range(wide + 1, len(ladder)):
            gap = (own - ladder[narrow].scores.total) / (1 - (sizes[narrow] / sizes[wide]) ** 2).clamp(min=0.1)
            signs.append(gap.mean(0) * signal_in_the_mean(gap, thresholds.SIGNIFICANT_GAP) ** 0.5)
            ceiling = ceiling.minimum(gap.mean(0).abs() + 2 * standard_error(gap))
        found.append(max(signs, key=lambda bias: float(bias.norm())).clamp(-ceiling, ceiling))
    return torch.stack(found)


def choose(ladder: Sequence[Rung], rule: object) -> int:
    """The bandwidth whose squared bias and variance are least, or the one that was given."""
    if not isinstance(rule, str):
        return 0
    if rule == "bootstrap":  # the bootstrap variance of a mean is its sample variance over n
        return int(torch.stack([rung.scores.stderr.square().sum() for rung in ladder]).argmin())
    # The spread of the starts is the same at every bandwidth, and would only blur the choice.
    variances = torch.stack([standard_error(rung.corrections) ** 2 for rung in ladder])
    return int((variances + biases(ladder) ** 2).sum(1).argmin())


def with_bias(ladder: Sequence[Rung], at: int) -> Scores:
    return replace(ladder[at].scores, gaps=ladder[at].scores.gaps | {"smoothing": biases(ladder)[at]})


def gaps_by_halving(ladder: Sequence[Rung], at: int) -> dict[str, Tensor]:
    """What half of the bandwidth tells of a calibrated value's errors.

    A smoothing bias of half the standard error between the two would go unseen. And what closes of the gap to the model
    was the smoothing of its prediction, which the value does not suffer.
    """
    sizes = torch.stack([rung.bandwidth.log().mean() for rung in ladder])
    own, half = ladder[at].scores, ladder[int((sizes - sizes[at] + math.log(2)).abs().argmin())].scores
    wide, narrow = own.gaps["model"], half.gaps["model"]
    return {"unseen_smoothing": (own - half).stderr / 2, "model": narrow.where(narrow.abs() < wide.abs(), wide)}
