"""Results as curves of error or return against CPU time, averaged over seeds."""

from dataclasses import dataclass

import numpy as np

from .jobs import METHODS, Record


@dataclass(frozen=True)
class Curve:
    method: str
    seeds: list[int]
    budgets: list[str]
    seconds: np.ndarray  # [points]
    by_seed: np.ndarray  # [seeds, points]

    @property
    def scores(self) -> np.ndarray:
        return self.by_seed.mean(0)

    @property
    def merits(self) -> np.ndarray:
        """The scores, signed so that more is better. A failed estimate is the worst."""
        sign = -1 if METHODS[self.method].measure == "error" else 1
        return np.where(np.isnan(self.scores), -np.inf, sign * self.scores)

    def first_reaching(self, merit: float) -> int | None:
        """The cheapest point that is at least that good."""
        return min(np.flatnonzero(self.merits >= merit), key=lambda i: self.seconds[i], default=None)


def error(estimates: list[float], truth: list[float]) -> float:
    """RMSE over the candidates, divided by the range of their true values."""
    return float(np.sqrt(np.mean(np.subtract(estimates, truth) ** 2)) / np.ptp(truth))


def curve(results: list[Record], task: str, method: str, seeds: list[int] | None = None) -> Curve | None:
    runs = [r for r in results if (r["task"], r["method"]) == (task, method) and (seeds is None or r["seed"] in seeds)]
    if not runs:
        return None
    scores = [[p["return"] if "return" in p else error(p["estimates"], r["truth"]) for p in r["points"]] for r in runs]
    seconds = np.mean([[p["seconds"] for p in r["points"]] for r in runs], 0)
    budgets = [p["budget"] for p in runs[0]["points"]]
    return Curve(method, [r["seed"] for r in runs], budgets, seconds, np.array(scores))


def curves(results: list[Record], task: str, measure: str) -> list[Curve]:
    """Ours first."""
    names = sorted((name for name in METHODS if METHODS[name].measure == measure), key=lambda n: not METHODS[n].ours)
    return [found for name in names if (found := curve(results, task, name))]
