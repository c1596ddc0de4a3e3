"""Slopes on log-log axes with the true nuisances, against the paper's theorems.

python scripts/rates.py
"""

import numpy as np
import torch
from torch import Tensor

from torch_dpe.envs.linear import LinearSystem
from torch_dpe.envs.linear_nuisances import TrueNuisances
from torch_dpe.estimation.psi import slopes_of
from torch_dpe.estimation.steps import score_ladder
from torch_dpe.nuisances.learner import Learner
from torch_dpe.problem.options import Options
from torch_dpe.problem.problem import Problem

SYSTEM, THETA, HORIZON, REPLICATIONS = LinearSystem(), 0.6, 3, 200
SIZES = np.array([100, 400, 1600, 6400])


def errors(estimator: str, episodes: int, bandwidth: float, horizon: int = HORIZON, seed: int = 0) -> Tensor:
    """Each episode's score less the truth. Nothing is fitted, so any group of episodes is a replication."""
    policy, gradient = torch.nn.Linear(1, 1, bias=False), "pg" in estimator
    torch.nn.init.constant_(policy.weight, THETA)
    options = Options(estimator=estimator, nuisances=TrueNuisances(), folds=2)
    problem = Problem.of(SYSTEM.logs(episodes, horizon=horizon, seed=seed), options, gradient=gradient)
    (learner := Learner(problem)).prepare()
    nuisances = learner.fit(problem, [problem.policy(policy)], [problem.kernel(torch.tensor([bandwidth]))])[0]
    rung = slopes_of(problem, nuisances, torch.ones(1, 1).double())[0].rung if gradient else None
    scores = (rung or score_ladder(problem, nuisances)[0][0]).scores.total[:, 0]
    return scores - (SYSTEM.gradient if gradient else SYSTEM.value)(THETA, horizon=horizon)


def report(name: str, x: np.ndarray, y: list, theory: float) -> None:
    print(f"| {name} | {theory:.2f} | {np.polyfit(np.log(x), np.log(np.abs(y)), 1)[0]:.2f} |", flush=True)


def main() -> None:
    print("| quantity | theory | measured |\n|---|---|---|")
    for estimator, order, constant in (("mdrk", 1, 0.5), ("mpgk", 3, 0.5)):
        wide, narrow = np.array([0.2, 0.3, 0.45, 0.7]), np.array([0.01, 0.02, 0.04, 0.08])
        report(f"{estimator} bias in h", wide, [errors(estimator, 200_000, h).mean() for h in wide], 2)
        report(f"{estimator} variance in h", narrow, [errors(estimator, 200_000, h).var() for h in narrow], -order)
        means = [errors(estimator, n * REPLICATIONS, 0.2, seed=n).view(-1, n).mean(1) for n in SIZES.tolist()]
        report(f"{estimator} variance in n", SIZES, [x.var() for x in means], -1)
        bandwidths = constant * SIZES ** (-1 / (4 + order))
        pairs = zip(SIZES.tolist(), bandwidths, strict=True)
        means = [errors(estimator, n * REPLICATIONS, h, seed=n).view(-1, n).mean(1) for n, h in pairs]
        report(f"{estimator} MSE in n", SIZES, [(x**2).mean() for x in means], -4 / (4 + order))
    horizons, names = (2, 4, 8, 12), ("cdrk", "mdrk", "cpgk", "mpgk")
    print(
        f"\n| variance of one episode's score, h = 0.25 | H = {' | '.join(map(str, horizons))} |\n" + "|---" * 5 + "|"
    )
    for name in names:
        print(f"| {name} | {' | '.join(f'{errors(name, 100_000, 0.25, H).var():.3g}' for H in horizons)} |", flush=True)


if __name__ == "__main__":
    main()
