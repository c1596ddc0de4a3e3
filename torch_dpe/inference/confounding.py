"""How far a confounder that was never logged could move a one-step estimate.

After Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, "Long Story Short". The bias is the covariance of what the
confounder adds to the outcome's regression and what it adds to the Riesz representer α, so that

    |bias| ≤ |ρ| · σ ν · √(cf_y · cf_d / (1 − cf_d)),    σ² = E (y − q)²,    ν² = E α².

A single dose has no representer, since ν grows without limit as the kernel narrows. So α is the estimate's own
weights, which represent it on the functions that they balance. It is centred: the 1 in the weights stands for the
logs' own mean, which no confounder biases. A value and its gain over the logs then have one bound.
"""

from __future__ import annotations

import math
import numbers
import textwrap
from collections.abc import Sequence
from dataclasses import astuple, dataclass, field, replace
from typing import Any

import torch
from scipy.optimize import brentq
from torch import Tensor

from ..errors import InputError
from ..problem.units import by_unit
from .benchmarks import Benchmarks, strengths
from .estimates import Estimate, bullets, critical
from .frames import Row, as_frame, as_lines
from .records import Logs, Record
from .scores import standard_error

SEQUENTIAL = (
    "Sensitivity to confounding is only for one-step data. Sequential logs are not covered, since a hidden cause "
    "could act at every step. With horizon=1 it covers the first decision's own reward."
)
_PRINTED = 5  # benchmarks


def strength(cf_y: float, cf_d: float, rho: float) -> float:
    """The bias, as a multiple of σ ν."""
    if cf_y * rho == 0:
        return 0.0
    return abs(rho) * math.sqrt(cf_y * cf_d / (1 - cf_d)) if cf_d < 1 else math.inf


def equal_share(multiple: float) -> float:
    """The cf_y = cf_d whose `strength`, at ρ = 1, is this."""
    return 2 / (1 + math.sqrt(1 + 4 / multiple**2)) if multiple > 0 else 0.0


@dataclass(frozen=True)
class Exposure:
    """An estimate, its σ ν, and the sampling error of that."""

    estimate: Estimate
    scale: float
    variance: float  # of the scale
    covariance: float  # of the scale and the estimate

    @staticmethod
    def of(
        estimate: Estimate, scores: Tensor, representer: Tensor, residuals: Tensor, units: Tensor, share: float = 1.0
    ) -> Exposure:
        """From each row's score, α and y − q, all [N]. These rows are a `share` of those behind the estimate."""
        noise, size = residuals**2, representer**2
        scale = (noise.mean() * size.mean()).sqrt()
        influence = (noise * size.mean() + size * noise.mean()) / (2 * scale).clamp(min=1e-300)
        both = by_unit(torch.stack([scores, influence]), units)
        covariance = torch.cov(both) / both.shape[1]
        return Exposure(estimate, float(scale), float(covariance[1, 1]), share * float(covariance[0, 1]))

    def bound(self, multiple: float, level: float | None = None) -> float:
        """The estimate moved by this signed multiple of σ ν; with a `level`, on to its confidence limit."""
        x = self.estimate
        if math.isinf(multiple):
            return multiple
        variance = x.stderr**2 + x.systematic**2 + 2 * multiple * self.covariance + multiple**2 * self.variance
        margin = 0.0 if level is None else critical(level, x.episodes) * math.sqrt(max(variance, 0.0))
        return x.value + multiple * self.scale + math.copysign(margin, multiple)

    def robustness(self, null: float, rho: float, level: float | None = None) -> float:
        """The least cf_y = cf_d at which the bound, or its confidence limit, reaches `null`."""
        side = math.copysign(1, null - self.estimate.value)

        def short(multiple: float) -> float:
            return side * (null - self.bound(side * multiple, level))

        if short(0.0) <= 0:
            return 0.0
        if self.scale * rho == 0:
            return 1.0
        most = abs(null - self.estimate.value) / self.scale
        return equal_share((most if short(most) >= 0 else brentq(short, 0.0, most, xtol=1e-12 * most)) / abs(rho))


@dataclass(frozen=True)
class Scenario:
    cf_y: float  # the share of the outcome's unexplained variance that the confounder explains
    cf_d: float  # likewise for the weights, and so roughly for the action
    rho: float  # the correlation of its two effects; 1 is the worst
    level: float

    def __post_init__(self) -> None:
        for name in ("cf_y", "cf_d"):
            if not (isinstance(share := getattr(self, name), numbers.Real) and 0 <= float(share) < 1):
                raise InputError(f"{name} is {share!r}. Give a share of variance from 0 to below 1, such as 0.03.")
        if not (isinstance(self.rho, numbers.Real) and abs(self.rho) <= 1):
            raise InputError(f"rho is {self.rho!r}. Give a correlation from -1 to 1.")
        critical(self.level, 2)  # which checks it


@dataclass(frozen=True, repr=False)
class Confounding(Scenario):
    """What a hidden confounder of the given strength could do, and how strong it must be to overturn the verdict."""

    subject: str  # what was estimated, in words
    null: float  # the value at which the verdict turns
    benchmarks: dict[str, tuple[float, float]]  # each observed column's (cf_y, cf_d), the strongest first
    warnings: list[str]
    _exposure: Exposure
    _tested: tuple[Exposure, float] = field(repr=False)  # what must reach which number, to overturn the verdict

    @property
    def value(self) -> float:
        return self._exposure.estimate.value

    @property
    def reliable(self) -> bool:
        return self._exposure.estimate.reliable

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the most that the truth could be, sampling error aside."""
        return self._ends(self.cf_y, self.cf_d, None)

    def interval(self, level: float | None = None) -> tuple[float, float]:
        """The bounds' confidence limits. With no confounder they are the estimate's own interval."""
        return self._ends(self.cf_y, self.cf_d, self.level if level is None else level)

    @property
    def robustness_value(self) -> float:
        """The cf_y = cf_d at which the bounds reach `null`."""
        return self._tested[0].robustness(self._tested[1], self.rho)

    @property
    def robustness_value_at_level(self) -> float:
        """The cf_y = cf_d at which their confidence limits do, so that the verdict becomes undecided."""
        return self._tested[0].robustness(self._tested[1], self.rho, self.level)

    def _ends(self, cf_y: float, cf_d: float, level: float | None) -> tuple[float, float]:
        multiple = strength(cf_y, cf_d, self.rho)
        return self._exposure.bound(-multiple, level), self._exposure.bound(multiple, level)

    def rows(self) -> list[Row]:
        needed = self.robustness_value_at_level
        scenarios = [("as given", (self.cf_y, self.cf_d)), *((f"like {x}", y) for x, y in self.benchmarks.items())]
        return [
            {"confounder": name, "cf_y": cf[0], "cf_d": cf[1]}
            | dict(zip(("lower", "upper"), self._ends(*cf, None), strict=True))
            | dict(zip(("low", "high"), self._ends(*cf, self.level), strict=True))
            | {"overturns": strength(*cf, 1) >= strength(needed, needed, 1)}
            for name, cf in scenarios
        ]

    def to_frame(self) -> Any:
        """For the given confounder and one like each observed column: the bounds, and their confidence limits."""
        return as_frame(self.rows())

    def to_dict(self) -> dict[str, Any]:
        names = ("subject", "value", "reliable", "cf_y", "cf_d", "rho", "level", "null", "warnings")
        found = {name: getattr(self, name) for name in (*names, "robustness_value", "robustness_value_at_level")}
        return found | {"bounds": list(self.bounds), "interval": list(self.interval()), "scenarios": self.rows()}

    @property
    def summary(self) -> str:
        needed, start = self.robustness_value_at_level, f"{self.subject} is {self.value:.5g}"
        if needed == 0:
            return f"{start}, which cannot be told from {self.null:.5g} even if nothing is hidden."
        text = (
            f"{start}. To bring it to {self.null:.5g}, a hidden confounder must explain {self.robustness_value:.1%} of "
            f"what is left unexplained of both the outcome and the action; {needed:.1%} leaves the verdict undecided."
        )
        if not self.benchmarks:
            return text
        strong = [name for name, row in zip(self.benchmarks, self.rows()[1:], strict=True) if row["overturns"]]
        more = f" or {len(strong) - _PRINTED} more" * (len(strong) > _PRINTED)
        if strong:
            return f"{text} One as strong as {', '.join(strong[:_PRINTED])}{more} could do that."
        return f"{text} None of the observed columns that were tried is that strong."

    def __repr__(self) -> str:
        head = textwrap.wrap(self.summary, 100)
        legend = f"The truth lies from lower to upper, and with {self.level:.0%} confidence from low to high:"
        return "\n".join([*head, legend, *as_lines(self.rows()[: 1 + _PRINTED]), *bullets(self.warnings)])


def confounding(
    subject: str,
    estimate: Estimate,
    records: Sequence[Record | None],
    scenario: Scenario,
    null: float | None,
    benchmarks: Benchmarks,
) -> Confounding:
    """For one policy's value, or for the difference of two `records`, in which None is the logging policy."""
    logs = next(record.logs for record in records if record is not None)
    if reason := obstacle(logs):
        raise InputError(reason)
    if not (null is None or (isinstance(null, numbers.Real) and math.isfinite(null))):
        raise InputError(f"null is {null!r}. Give the number at which the verdict turns, or leave it out.")
    assert logs.returns is not None
    estimate = _plain(estimate)  # an Evaluation would bring its record along
    masses, first, second = logs.masses / logs.masses.mean(), records[0], records[1] if len(records) > 1 else None
    weights = [logs.masses if x is None else x.weights for x in (first, second)]
    representer = (weights[0] - weights[1]) / logs.masses.clamp(min=1e-300) * masses.sqrt()
    totals = [logs.masses * logs.returns, *(logs.masses * logs.returns if x is None else x.scores for x in records)]
    rewards, *scores = (by_unit(x, torch.arange(len(x)), logs.masses) for x in totals)
    residuals = (masses * torch.stack([x.residuals for x in records if x is not None]).square().mean(0)).sqrt()

    def exposure(estimate: Estimate, scores: Tensor) -> Exposure:
        return Exposure.of(estimate, scores, representer, residuals, logs.units, logs.share)

    own = exposure(estimate, scores[0] if len(scores) == 1 else scores[0] - scores[1])
    if null is None and len(records) == 1:  # the verdict is the gain over the logs, paired by row
        gains, null = scores[0] - rewards, logs.first_reward
        stderr = float(standard_error(by_unit(gains, logs.units))) * logs.share**0.5
        tested = exposure(replace(estimate, stderr=stderr), gains), null
    else:
        tested = own, (null := null or 0.0)
    warnings = ["The estimate itself is not reliable, so neither are these bounds."] * (not estimate.reliable)
    found = dict(sorted(strengths(logs, benchmarks).items(), key=lambda item: -strength(item[1][0], item[1][1], 1)))
    cf_y, cf_d, rho, level = astuple(scenario)
    return Confounding(cf_y, cf_d, rho, level, subject, float(null), found, warnings, own, tested)


def _plain(x: Estimate) -> Estimate:
    return Estimate(value=x.value, stderr=x.stderr, systematic=x.systematic, episodes=x.episodes, reliable=x.reliable)


def obstacle(logs: Logs) -> str | None:
    """Why these logs or this estimator allow no such analysis, if they do not."""
    if logs.actions is None or logs.returns is None or logs.continuing:
        return SEQUENTIAL
    if logs.estimator.weights == "none" or logs.estimator.q_at != "logged":
        return "Sensitivity to confounding needs weights and q at the logged actions. Use the default estimator, mdr."
    return None
