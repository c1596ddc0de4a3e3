"""Episodes that leave a table early: for their missing values, or with no word of why."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..findings import Finding
from ..log import counted
from .ordering import Order

CHANCE = 1e-3  # of a finding, where episodes are left out at random
FEWEST = 5  # episodes on either side
LEVELS = 20  # of a category, the commonest


def early_endings(order: Order, terminals: np.ndarray, rewards: np.ndarray) -> list[Finding]:
    """With no flags, an episode that stops is taken to have ended. That matters only if others go on, and earn."""
    lengths = np.diff(np.flatnonzero(order.last), prepend=-1)
    short = lengths < lengths.max()
    if not terminals.any() or short.sum() < max(FEWEST, 0.02 * len(short)) or not rewards[~order.last].any():
        return []
    text = (
        f"{counted(int(short.sum()), 'episode')} ({short.mean():.0%}) stop before step {lengths.max()}, and no "
        "column says why, so the steps that they miss count as earning 0. If they were lost to follow-up, mark their "
        "last rows with timeouts=. If they really ended, say so with terminals=."
    )
    return [Finding(text, steps=int(lengths.min()), beyond="warn", longest=int(lengths.max()))]


def differing(columns: Sequence[pd.Series], order: Order, dropped: np.ndarray) -> list[Finding]:
    """`dropped` marks the sorted rows of those episodes. Each row is set beside the others of its time step."""
    steps, gone = order.steps, dropped[order.last]
    gaps = [
        (_gap(pd.Series(feature).groupby(order.episodes).mean().to_numpy(), gone), str(column.name))
        for column in columns
        for feature in _features(column.iloc[order.positions], steps)
    ]
    gap, name = max(gaps, default=(0.0, ""))
    if not gaps or gap < -ndtri(CHANCE / 2 / len(gaps)):
        return []
    text = (
        f"Missing values left out {counted(int(gone.sum()), 'episode')} ({gone.mean():.0%}), which differ from the "
        f"rest in {name!r}, so the value is not that of everyone. Keep them: give missing='rewards=censored' where the "
        "outcome is unknown, and 'fill' or 'carry' for observations."
    )
    # Leaving them out moves that column's mean by about this many of its standard errors.
    return [Finding(text, beyond="unreliable" if gap * gone.mean() ** 0.5 > 1 else "warn")]


def _features(column: pd.Series, steps: np.ndarray) -> Iterator[np.ndarray]:
    """A number's rank and its distance from the middle, or each category's mark; all with a mean of 0 at each step."""
    if pd.api.types.is_float_dtype(column):
        ranks = column.groupby(steps).rank() / (column.groupby(steps).transform("count") + 1)
        features = [ranks, (ranks - 0.5).abs()]
    else:
        levels = column.value_counts().index[:LEVELS]
        features = [(column == level).astype(float).where(column.notna()) for level in levels]
    for feature in features:
        yield (feature - feature.groupby(steps).transform("mean")).to_numpy()


def _gap(values: np.ndarray, gone: np.ndarray) -> float:
    """Between the two sides' means, in standard errors. Each is taken to vary at least as the whole does."""
    sides = [values[side & ~np.isnan(values)] for side in (gone, ~gone)]
    if min(map(len, sides)) < FEWEST or (whole := np.nanvar(values)) < 1e-12:
        return 0.0
    return float(abs(sides[0].mean() - sides[1].mean()) / sum(max(x.var(), whole) / len(x) for x in sides) ** 0.5)
