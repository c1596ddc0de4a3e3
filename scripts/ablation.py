"""What each part of MPGK is worth, all else equal.

python scripts/ablation.py gradient [--data-sets 20]   # gradient MSE on the paper's system at θ = 0.6
python scripts/ablation.py halfcheetah [--seed 0]      # returns after training, for any example config
"""

import argparse
from collections import defaultdict
from dataclasses import replace

import torch

import torch_dpe as dpe
from torch_dpe.cli.policies import find_policy
from torch_dpe.envs.linear import LinearSystem
from torch_dpe.estimation.coefficients import linearise, term_gradients, term_shares
from torch_dpe.estimation.episode_scores import episode_scores
from torch_dpe.inference.evidence import signal_share
from torch_dpe.nuisances.interface import FittedQ, Nuisances
from torch_dpe.nuisances.learner import Learner
from torch_dpe.problem.options import Options
from torch_dpe.problem.problem import Problem

SYSTEM, THETA, BANDWIDTH = LinearSystem(), 0.6, 0.25
NUISANCES = {"right q (sieve)": dpe.Sieve(), "wrong q (no s·a)": dpe.Sieve(interactions=False), "networks": "neural"}
ESTIMATOR_ALONE = {"imagined": 0.0, "correction": 1.0}
TRAININGS = {
    "the default": {},
    "the whole correction": {"correction": 1.0},
    "DPG": {"estimator": "dpg"},
    "no caution": {"caution": 0.0},
    "logged states only": {"imagined": 0.0},
    "logged, DPG": {"imagined": 0.0, "estimator": "dpg"},
    "logged, the whole correction": ESTIMATOR_ALONE,
    "and reach 0": ESTIMATOR_ALONE | {"reach": 0.0},
    "and reach 1": ESTIMATOR_ALONE | {"reach": 1.0},
    "and no cross-fitting": ESTIMATOR_ALONE | {"folds": 1},
}


def fit(data: dpe.Dataset, policy: torch.nn.Module, options: Options) -> tuple[Problem, Nuisances]:
    problem = Problem.of(data, options, gradient=True)
    kernel = problem.kernel(torch.tensor([BANDWIDTH]))
    return problem, Learner(problem).fit(problem, problem.policy(policy), [kernel])[0]


def terms(problem: Problem, fitted: Nuisances) -> torch.Tensor:
    """The direct, kernel, q and w terms of the gradient."""
    linearisation = linearise(problem, fitted, fitted.target.kernel)
    return term_gradients(problem, fitted.target.policy, linearisation, torch.eye(4).double())[:, 0]


def gradients(data: dpe.Dataset, nuisances: object, seed: int) -> dict[str, torch.Tensor]:
    policy = torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.constant_(policy.weight, THETA)
    problem, fitted = fit(data, policy, Options(nuisances=nuisances, seed=seed))
    uncrossed = fit(data, policy, Options(nuisances=nuisances, seed=seed, folds=1))
    bare = FittedQ([q.__call__ for q in fitted.q.folds])  # a bare function has no d^q
    whole, no_d_q = terms(problem, fitted), terms(problem, replace(fitted, q=bare))
    kept = signal_share(episode_scores(problem, fitted, torch.ones(1, 1).double())[0].corrections)
    return {
        "DPG": whole[0],
        "MPG": whole.sum(),
        "MPG, shrunk": term_shares(kept) @ whole,
        "no d^q": no_d_q.sum(),
        "no d^w": whole[:3].sum(),
        "neither": no_d_q[:3].sum(),
        "no cross-fitting": terms(*uncrossed).sum(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what")
    parser.add_argument("--data-sets", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if arguments.what == "gradient":
        for name, nuisances in NUISANCES.items():
            squares: dict[str, float] = defaultdict(float)
            for seed in range(arguments.seed, arguments.seed + arguments.data_sets):
                for variant, found in gradients(SYSTEM.logs(800, seed=seed), nuisances, seed).items():
                    squares[variant] += float(found - SYSTEM.gradient(THETA)) ** 2 / arguments.data_sets
            print(f"{name}: " + "; ".join(f"{variant} {x:.2g}" for variant, x in squares.items()), flush=True)
        return
    config = dpe.Config.read(
        arguments.what,
        out=None,
        imagined=dpe.Config().imagined,
        holdout=0,
        log_every=1000,
        progress=False,
        seed=arguments.seed,
    )
    logger = config.collect.policy and find_policy(config.collect.policy)
    data = dpe.collect(
        config.env, logger, episodes=config.collect.episodes, noise=config.collect.noise, seed=config.seed
    )
    for name, changes in TRAININGS.items():
        history = dpe.train(data, config=config, **changes).history
        print(
            f"{name}: clone {history[0]['rollout/return']:.0f}, trained {history[-1]['rollout/return']:.0f}", flush=True
        )


if __name__ == "__main__":
    main()
