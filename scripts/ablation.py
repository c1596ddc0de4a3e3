"""What each part of MPGK is worth, all else equal.

python scripts/ablation.py gradient [--data-sets 20]   # gradient MSE on the paper's system at θ = 0.6
python scripts/ablation.py halfcheetah [--seed 0]      # returns after training, for any example config
"""

import argparse
from collections import defaultdict

import torch

import torch_dpe as dpe
from torch_dpe.cli.policies import find_policy
from torch_dpe.envs.linear import LinearSystem

SYSTEM, THETA = LinearSystem(), 0.6
GRADIENTS: dict[str, dict] = {
    "DPG": {"estimator": "dpg"},
    "the paper's MPGK": {"estimator": "mpgk", "bandwidth": 0.25},
    "the default": {},
    "the whole correction": {"correction": 1.0},
}
NUISANCES = {"right q (sieve)": dpe.Sieve(), "wrong q (no s·a)": dpe.Sieve(interactions=False), "networks": "neural"}
TRAININGS = {
    "the default": {},
    "DPG": {"estimator": "dpg"},
    "no caution": {"caution": 0.0},
    "logged states only": {"imagined": 0.0},
    "logged states only, DPG": {"imagined": 0.0, "estimator": "dpg"},
}


def gradients(data: dpe.Dataset, nuisances: object, seed: int) -> dict[str, torch.Tensor]:
    policy = torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.constant_(policy.weight, THETA)
    return {name: dpe.gradient(policy, data, nuisances=nuisances, seed=seed, **x).flat for name, x in GRADIENTS.items()}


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
