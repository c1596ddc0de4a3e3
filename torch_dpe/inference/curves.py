"""The values of a family of policies, with a band that holds for all of them at once."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..networks.sampling import seeded
from ..report import page
from ..settings import budgets
from .estimates import Estimate, bullets, cost_lines, costs_of, critical
from .frames import Row, as_frame, as_lines
from .records import About
from .results import Evaluation
from .scores import Scores


def correlation(errors: Sequence[Scores], results: Sequence[Estimate]) -> Tensor:
    """Of the points' whole errors, [G, G]. Systematic ones with no sign count as independent."""
    scores = torch.stack([x.total[:, 0] for x in errors]).cpu()
    systematic = scores.new_tensor([x.systematic for x in results])
    gaps = scores.new_tensor([[float(gap) for gap in x.gaps.values()] for x in errors])
    unsigned = (systematic.square() - gaps.square().sum(1)).clamp(min=0)
    covariance = torch.cov(scores).view(len(scores), -1) / scores.shape[1] + gaps @ gaps.T + unsigned.diag()
    sizes = covariance.diag().sqrt().clamp(min=1e-150)
    return covariance / sizes / sizes[:, None]


def simultaneous_level(correlation: Tensor, level: float) -> float:
    """The level that each interval needs, for all of them to hold at `level`.

    This is the Gaussian multiplier bootstrap of the largest |t|. Given the scores, its draws are normal with their
    covariance, so they are made from that, at a cost that does not grow with the data.
    """
    variances, axes = torch.linalg.eigh(correlation)
    root = (axes * variances.clamp(min=0).sqrt()) @ axes.T
    draws = torch.randn(budgets.BAND_DRAWS, len(root), generator=seeded("band"), dtype=root.dtype) @ root
    quantile = draws.abs().amax(1).quantile(level)
    return level if len(root) == 1 else max(level, float(torch.erf(quantile / 2**0.5)))


@dataclass(frozen=True, repr=False)
class Curve:
    """The value at each point of a grid of constant actions, or of shifts to a policy's actions."""

    grid: dict[str, list[float]]  # under each action's name, its value or its shift at each point
    shifted: bool
    results: list[Evaluation]
    logging: Estimate
    _correlation: list[list[float]] = field(repr=False)
    _about: About = field(repr=False, compare=False)
    costs: dict[str, Curve] = field(default_factory=dict)  # the same for each cost

    @property
    def axes(self) -> dict[str, list[float]]:
        """The grid under its columns' names."""
        if not self.shifted:
            return self.grid
        return {"shift" if len(self.grid) == 1 else f"{name} shift": x for name, x in self.grid.items()}

    @property
    def labels(self) -> list[str]:
        return [
            ", ".join(f"{name} {x:.6g}" for name, x in zip(self.axes, point, strict=True))
            for point in zip(*self.grid.values(), strict=True)
        ]

    def interval(self, level: float = 0.95) -> list[tuple[float, float]]:
        """Each point's own (low, high)."""
        return [result.interval(level) for result in self.results]

    def band(self, level: float = 0.95) -> list[tuple[float, float]]:
        """Wider intervals, which hold at all the points together."""
        critical(level, 2)  # which checks it
        return self.interval(simultaneous_level(torch.tensor(self._correlation, dtype=torch.float64), level))

    @property
    def warnings(self) -> list[str]:
        """Those of every point, and then the first of the points that are not reliable."""
        shared = [text for text in self.results[0].warnings if all(text in x.warnings for x in self.results)]
        own = {label: [x for x in y.warnings if x not in shared] for label, y in self._points() if not y.reliable}
        if not (own := {label: texts for label, texts in own.items() if texts}):
            return shared
        which = " At the first of these:" * (len(own) > 1)
        return [*shared, f"Not reliable at {'; '.join(own)}.{which} {next(iter(own.values()))[0]}"]

    def _points(self) -> list[tuple[str, Evaluation]]:
        return list(zip(self.labels, self.results, strict=True))

    def rows(self, level: float = 0.95) -> list[Row]:
        """With both kinds of interval."""
        return [
            result.rows(level)[0] | {"band_low": low, "band_high": high}
            for result, (low, high) in zip(self.results, self.band(level), strict=True)
        ]

    def to_frame(self, level: float = 0.95, *, simultaneous: bool = False) -> Any:
        """The action or `shift`, `value`, `low`, `high` and `reliable`. The ends are pointwise, or the band's."""
        ends = self.band(level) if simultaneous else self.interval(level)
        rows = [x.rows()[0] | {"low": low, "high": high} for x, (low, high) in zip(self.results, ends, strict=True)]
        return as_frame(rows, self.axes)

    def to_dict(self) -> dict[str, Any]:
        points = [x.to_dict() | {"band": list(ends)} for x, ends in zip(self.results, self.band(), strict=True)]
        return {
            "grid": self.grid,
            "shifted": self.shifted,
            "points": points,
            "logging": self.logging.to_dict(),
            "warnings": self.warnings,
        } | costs_of(self)

    def plot(self, path: str | os.PathLike[str] | None = None, *, ax: Any = None) -> Any:
        """Draw on matplotlib's `ax` or on a new figure, save that to `path` if one is given, and return the figure."""
        from ..report.curve_plot import plot  # needs matplotlib

        return plot(self._plotted(), path, ax)

    def to_html(self, path: str | os.PathLike[str]) -> Path:
        """Write a self-contained page."""
        return page.write(path, self._page())

    def _page(self, **more: Any) -> str:
        return page.render(asdict(self._about), curve=self._plotted(), **more)

    def _plotted(self) -> dict[str, Any]:
        return self.to_dict() | {"axes": list(self.axes), "about": asdict(self._about)}

    def __repr__(self) -> str:
        what = ("shift to " if self.shifted else "constant ") + ", ".join(self.grid)
        head = f"The value of each {what}, with its 95% interval and the band that holds for all:"
        table = as_lines(self.rows(), self.axes)
        return "\n".join(
            [head, *table, f"The logging policy: {self.logging}", *cost_lines(self.logging), *bullets(self.warnings)]
        )
