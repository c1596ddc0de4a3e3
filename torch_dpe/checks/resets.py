"""Episodes that start again with no flag, so that the jump back to a start passes for dynamics."""

import torch
from torch import Tensor

from ..data.dataset import Dataset
from ..io.findings import Finding
from .regression import curves, standardised
from .sampling import enough, named_steps, sample
from .stray_rows import scales, spread_over

FEWEST_STARTS = 5
LEVELS = 10  # values, up to which a column's ordinary steps are jumps
FINEST = 0.02  # of a column's spread: no density is taken to be narrower
SURE_OF_RESETS = 2  # standard errors, in one of several tests that must all agree


def reset_findings(data: Dataset) -> list[Finding]:
    rows, _ = sample(data, after=1)
    if data.continuing or named_steps(data) or data.num_episodes < FEWEST_STARTS or not enough(data, rows):
        return []
    unit = scales(data)
    starts, landings = ((data.observations[x] / unit).double() for x in (spread_over(data.offsets[:-1]), rows + 1))
    inputs = torch.cat([data.observations[rows], data.actions[rows]], 1)
    centre, spread = starts.mean(0), starts.std(0).clamp(min=FINEST)
    expected, resets = _mixture(inputs, landings, torch.distributions.Normal(centre, spread).log_prob(landings).sum(1))
    count, fewest = int(resets.sum()), max(10, 0.1 * len(rows) * data.num_episodes / len(data))
    if count < fewest or not _against_the_step(inputs, landings, count) > SURE_OF_RESETS:
        return []
    # After a shock, some columns still follow the step. A reset forgets it in all, and lands as the starts do.
    landings, expected = landings[resets], expected[resets]
    forgets = landings.var(0).sum() < 1.05 * (landings - expected).var(0).sum()
    follows = (standardised(landings) * standardised(expected)).mean(0).clamp(min=0) * len(landings) ** 0.5
    follows[(landings - expected).square().mean(0).argmax()] = 0  # the column that picked these rows is biased
    others = len(follows) - 1
    forgets &= follows.square().sum() <= others / 2 + 3 * others**0.5  # by chance, each is half of a χ²
    slack = 0.3 + 3 / min(len(starts), len(landings)) ** 0.5
    ratios = landings.std(0).clamp(min=FINEST) / spread
    alike = ((landings.mean(0) - centre).abs() < slack * spread).all() and (ratios.log().abs() < slack).all()
    # A yes that turns to a no lands among the starts at any ordinary step.
    if not (forgets and alike and _by_amounts(data.observations[rows] / unit, resets, landings)):
        return []
    text = (
        f"In {float(resets.double().mean()):.1%} of the steps, such as row {int(rows[resets][0])}, the observation "
        "jumps back to where episodes start, with no end flag. If those are resets, mark them with timeouts=, "
        "terminals=, episode= or time_limit=. If the process never ends, give continuing=True."
    )
    return [Finding(text, "resets", steps=1, longest=int(data.lengths.max()))]


def _by_amounts(states: Tensor, resets: Tensor, landings: Tensor) -> bool:
    """Whether these steps move some column that has many values, and not only ones with a few levels."""
    moved = (states[resets].double() != landings).double().mean(0) > 0.5
    return any(len(column.unique()) > LEVELS for column in states.T[moved])


def _against_the_step(inputs: Tensor, landings: Tensor, count: int) -> float:
    """In standard errors, how far the `count` largest surprises undo what the step predicted, as resets do.

    The mixture picks rows for looking like starts, which some steps do by chance. These are picked by size alone.
    """
    x, y = standardised(inputs), standardised(landings)
    expected = x @ torch.linalg.solve(x.T @ x + 1e-2 * torch.eye(x.shape[1]), x.T @ y)
    misses = (y - expected).abs()
    largest = (misses / misses.median(0).values.clamp(min=FINEST)).amax(1).topk(count).indices
    undone = (expected * (expected - y))[largest].sum(1)
    return float(undone.sum() / undone.norm())


def _mixture(inputs: Tensor, landings: Tensor, as_start: Tensor) -> tuple[Tensor, Tensor]:
    """Where each step should lead, and which landings are far likelier as starts, whose log density is `as_start`.

    This is EM on a mixture of the two. The steps' noise has heavy tails, so that a mere outlier is no start.
    """
    x = torch.nn.functional.pad(standardised(inputs), (1, 0), value=1.0)
    odds, trust = torch.zeros_like(as_start), torch.ones_like(as_start)
    for turn in range(8):
        if turn == 5:  # bends come late, or they would learn the resets
            x = torch.cat([x, standardised(curves(inputs, 16))], 1)
        weighted = x * trust[:, None]
        expected = x @ torch.linalg.solve(weighted.T @ x + 1e-2 * torch.eye(x.shape[1]), weighted.T @ landings)
        noise = (1.3 * (landings - expected).abs().median(0).values).clamp(min=FINEST)
        misses = ((landings - expected) / noise).square()
        as_step = (-1 - noise.log() - 2 * (misses / 3).log1p()).sum(1)  # Student's t with 3 degrees of freedom
        odds = as_start - as_step + odds.sigmoid().mean().clamp(1e-3, 0.3).logit()
        trust = (-odds).sigmoid() / (3 + misses.mean(1))
    return expected, (odds > 1) & (misses.amax(1) > 16)
