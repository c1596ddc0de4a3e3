"""The paper's two figures: gradient MSE, and regret after gradient ascent. Needs the `plots` extra.

    python scripts/paper_figures.py [--replications 100] [--out docs/images]

The regret figure takes 200,000 gradients, so the sieve estimators are written out here for many replications at
once. Before anything runs, `check` holds each of them against `torch_dpe.gradient`.
"""

import argparse
import itertools
import json
import math
from pathlib import Path

import torch
from torch import Tensor

import torch_dpe as dpe
from torch_dpe.envs.linear import LinearSystem
from torch_dpe.errors import require

SYSTEM, HORIZON = LinearSystem(), 20
ESTIMATORS = ("dpg", "cpgk", "cpgd", "mpgk", "mpgd")
SIZES, BANDWIDTHS = (200, 400, 600, 800), (0.05, 0.1, 0.25, 0.5)
STEPS, STEP_SIZE, THETA_BOUNDS = 50, 0.05, (0.0, 2.0)
PANELS = ("MSE at θ = 1", "MSE at θ = 0.6", "regret")
SIEVES = {"full quadratic sieve": True, "sieve without s·a": False}
BATCH = 10  # replications at once


def normal(x: Tensor, deviation: Tensor | float) -> Tensor:
    return (-((x / deviation) ** 2) / 2).exp() / (deviation * math.sqrt(2 * math.pi))


def powers(s: Tensor) -> Tensor:
    return torch.stack([torch.ones_like(s), s, s**2], -1)


def ridged(gram: Tensor) -> Tensor:
    return gram + 1e-9 * torch.eye(gram.shape[-1])  # every episode starts at s = 0


class Replications:
    """Data sets as tensors [H, R, 2, n / 2]: step, replication, fold, episode."""

    def __init__(self, folds: list[list[dpe.Dataset]], interactions: bool) -> None:
        def gather(name: str) -> Tensor:
            nested = [torch.stack([getattr(fold, name).view(-1, HORIZON) for fold in pair]) for pair in folds]
            return torch.stack(nested).movedim(-1, 0).contiguous()

        self.s, self.a, self.r = s, a, r = gather("observations"), gather("actions"), gather("rewards")
        self.now, self.then, self.density = powers(s), powers(gather("next_observations")), normal(a - 0.8 * s, 1.0)
        self.terms = torch.cat([self.now, torch.stack([a, s * a * interactions, a**2], -1)], -1)
        # v is quadratic in s′, so one regression of (r, 1, s′, s′²) on q's terms serves every θ.
        targets = torch.cat([r[..., None], self.then], -1)
        self.regression = torch.linalg.solve(ridged(self.terms.mT @ self.terms), self.terms.mT @ targets)
        self.per_logged = torch.linalg.inv(ridged(self.now.mT @ self.now))
        self.products = (self.now[..., None] * torch.cat([self.now, self.then], -1)[..., None, :]).flatten(-2)

    def scores(self, theta: Tensor, h: Tensor, estimator: str) -> Tensor:
        """Each episode's φ, [R, 2, n / 2], for θ and h [R]. `flip` hands each fold's fit to the other fold."""
        kernelised, theta, h = estimator.endswith("k"), theta[:, None, None], h[:, None, None]
        q, v = [], [self.s.new_zeros(len(theta), 2, 3)]
        for regression in self.regression.flip(0):
            q.insert(0, regression[..., 0] + (regression[..., 1:] * v[0][..., None, :]).sum(-1))
            one, s, ss, a, sa, aa = q[0].split(1, -1)
            v.insert(0, torch.cat([one + kernelised * aa * h**2, s + a * theta, ss + (sa + aa * theta) * theta], -1))
        q, v = (torch.stack(x).flip(2)[..., None] for x in (q, v))
        start = (self.now[0] @ v[0])[..., 0]
        if estimator == "dpg":
            return start
        baseline = self.terms @ q if kernelised else self.now @ v[:-1]
        residuals = self.r + (self.then @ v[1:] - baseline)[..., 0]
        kernel = normal(self.a - theta * self.s, h)
        ratios = kernel / (self.density if kernelised else normal((theta - 0.8) * self.s, 1.0))
        if estimator.startswith("c"):
            return start + ((ratios + 1e-300).log().cumsum(0).exp() * residuals).sum(0)
        mass, flow = ((kernel / self.density)[..., None, :] @ self.products).view(*self.s.shape[:3], 3, 6).chunk(2, -1)
        visits = [self.now[0].sum(-2)[..., None]]
        for step in (flow.mT @ torch.linalg.inv(ridged(mass)))[:-1]:
            visits.append(step @ visits[-1])
        w = (self.now @ (self.per_logged @ torch.stack(visits)).flip(2))[..., 0]
        return start + (w * ratios * residuals).sum(0)

    def gradients(self, theta: Tensor, h: Tensor, estimator: str) -> Tensor:
        """Each episode's ψ, [R, n], as the central difference of its score."""
        above, below = (self.scores(theta + step, h, estimator) for step in (1e-6, -1e-6))
        return ((above - below) / 2e-6).flatten(1)

    def bootstrap(self, theta: Tensor, estimator: str) -> tuple[Tensor, Tensor]:
        """The bandwidth of least bootstrap variance, and the gradient there. Both [R]."""
        tried = torch.stack([self.gradients(theta, torch.full_like(theta, h), estimator) for h in BANDWIDTHS])
        best = tried.var(-1).argmin(0)
        return theta.new_tensor(BANDWIDTHS)[best], tried.mean(-1).gather(0, best[None])[0]


def check(interactions: bool, estimator: str) -> None:
    data, policy = SYSTEM.logs(200, dtype=torch.float64), torch.nn.Linear(1, 1, bias=False, dtype=torch.float64)
    torch.nn.init.constant_(policy.weight, 0.7)
    options = {"estimator": estimator, "bandwidth": 0.5, "folds": 2, "nuisances": dpe.Sieve(interactions=interactions)}
    options["behavior"] = lambda s: torch.distributions.Normal(0.8 * s, 1.0)
    objective = dpe.MPGK(data, **options)
    objective.refit(policy)
    folds = [data.select(objective.nuisances(k).held_out) for k in range(2)]
    here = Replications([folds], interactions).gradients(policy.weight.detach()[0], torch.tensor([0.5]), estimator)
    torch.testing.assert_close(here.mean(1), dpe.gradient(policy, data, **options).flat, rtol=1e-3, atol=1e-4)


def losses(size: int, seeds: range, interactions: bool) -> dict[str, Tensor]:
    """For each estimator, [panels, R]."""
    pairs = [list(SYSTEM.logs(size, seed=1000 * size + seed, dtype=torch.float64).split(0.5)) for seed in seeds]
    data, results = Replications(pairs, interactions), {}
    draws = [torch.rand((), generator=torch.Generator().manual_seed(seed), dtype=torch.float64) for seed in seeds]
    first = 0.8 + 0.4 * torch.stack(draws)
    for estimator in ESTIMATORS:
        errors = [data.bootstrap(torch.full_like(first, x), estimator)[1] - SYSTEM.gradient(x) for x in (1.0, 0.6)]
        theta, h = first, data.bootstrap(first, estimator)[0]
        for _ in range(STEPS):
            theta = (theta + STEP_SIZE * data.gradients(theta, h, estimator).mean(1)).clamp(*THETA_BOUNDS)
        regret = SYSTEM.value(1.0) - torch.stack([SYSTEM.value(x) for x in theta])
        results[estimator] = torch.stack([errors[0] ** 2, errors[1] ** 2, regret])
    return results


def draw(results: dict, path: Path) -> None:
    """Means over the replications, with 95% bootstrap bands."""
    figure = require("matplotlib.figure", "plots").Figure(figsize=(11, 6.4), layout="constrained")
    generator = torch.Generator().manual_seed(0)
    for row, (sieve, by_size) in zip(figure.subplots(2, 3, sharex=True), results.items(), strict=True):
        for (panel, axes), estimator in itertools.product(enumerate(row), ESTIMATORS):
            values = torch.stack([by_size[size][estimator][panel] for size in SIZES])
            resampled = values[:, torch.randint(values.shape[1], (2000, values.shape[1]), generator=generator)].mean(-1)
            axes.plot(SIZES, values.mean(1), marker="o", label=estimator.upper())
            axes.fill_between(SIZES, resampled.quantile(0.025, 1), resampled.quantile(0.975, 1), alpha=0.2)
            axes.set(yscale="log", xticks=SIZES, title=f"{PANELS[panel]}, {sieve}")
    figure.supxlabel("episodes")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=len(ESTIMATORS))
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--out", type=Path, default=Path("docs/images"))
    arguments = parser.parse_args()
    require("matplotlib", "plots")
    for interactions, estimator in itertools.product(SIEVES.values(), ESTIMATORS):
        check(interactions, estimator)
    results: dict = {sieve: {} for sieve in SIEVES}
    for (sieve, interactions), size in itertools.product(SIEVES.items(), SIZES):
        seeds = range(arguments.replications)
        batches = [losses(size, seeds[i : i + BATCH], interactions) for i in seeds[::BATCH]]
        results[sieve][size] = found = {name: torch.cat([batch[name] for batch in batches], 1) for name in ESTIMATORS}
        for name, values in found.items():
            summary = {"mean": values.mean(1).tolist(), "median": values.median(1).values.tolist()}
            print(json.dumps({"sieve": sieve, "n": size, "estimator": name, "panels": PANELS} | summary), flush=True)
    arguments.out.mkdir(parents=True, exist_ok=True)
    draw(results, arguments.out / "paper-figures.png")


if __name__ == "__main__":
    main()
