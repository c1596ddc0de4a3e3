"""Train the tasks' controllers by augmented random search (Mania, Guy and Recht, 2018).

`python -m scripts.benchmark.search` rewrites torch_dpe/envs/controller_weights.py, which changes the tasks.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from torch_dpe.envs import controllers

from .simulation import make, simulate


@dataclass(frozen=True)
class Search:
    env: str
    budget: int  # environment steps in all
    steps: int  # of one episode
    directions: int
    kept: int
    spread: float
    rate: float
    repeats: int = 1  # episodes behind each return
    alive_bonus: float = 0.0  # taken off, or the search settles for standing still
    quadratic: bool = False


SEARCHES = {
    "pendulum": Search("Pendulum-v1", 1_500_000, 150, 16, 8, 0.2, 0.1, repeats=4, quadratic=True),
    "hopper": Search("Hopper-v5", 700_000, 400, 8, 4, 0.025, 0.02, alive_bonus=1.0),
    "halfcheetah": Search("HalfCheetah-v5", 1_600_000, 200, 16, 4, 0.03, 0.02),
}


def train(search: Search, seed: int = 0) -> np.ndarray:
    """Weights [F + 1, A] on the raw features, the last row being the intercept."""
    rng, shape = np.random.default_rng(seed), (2, search.directions, search.repeats)
    envs = make(search.env, int(np.prod(shape)))
    space = envs[0].action_space

    def features(states: np.ndarray) -> np.ndarray:
        return controllers.features(torch.from_numpy(states), search.quadratic).numpy()

    size = features(envs[0].reset(seed=seed)[0]).size
    weights, mean, scale = np.zeros((size, *space.shape)), np.zeros(size), np.ones(size)
    count, moments = 0, np.zeros((2, size))
    while count < search.budget:
        directions = rng.normal(size=(search.directions, *weights.shape))
        trials = (weights + search.spread * np.concatenate([directions, -directions])).repeat(search.repeats, 0)

        def act(states: np.ndarray, _: int, trials: np.ndarray = trials, scaling: tuple = (mean, scale)) -> np.ndarray:
            return space.high * np.einsum("nf,nfa->na", (features(states) - scaling[0]) / scaling[1], trials)

        # Every trial starts from the same states, so that returns differ by the weights alone.
        seeds = np.broadcast_to(rng.integers(2**31, size=search.repeats), shape).ravel()
        episodes = simulate(envs, act, seeds, search.steps)
        returns = (episodes.returns() - search.alive_bonus * episodes.running.sum(1)).reshape(shape).mean(2)
        best = np.argsort(-returns.max(0))[: search.kept]
        gains = (returns[0, best] - returns[1, best]) / returns[:, best].std()
        weights = weights + search.rate * np.tensordot(gains, directions[best], 1) / search.kept

        seen = features(episodes.observations[:, :-1][episodes.running])
        count, moments = count + len(seen), moments + [seen.sum(0), (seen**2).sum(0)]
        mean = moments[0] / count
        scale = np.sqrt(moments[1] / count - mean**2)
        print(f"{search.env}: {count:,} steps, return {episodes.returns().mean():.0f}", flush=True)
    return np.vstack([weights / scale[:, None], -(mean / scale) @ weights])


def main() -> None:
    lines = [
        '"""Written by scripts/benchmark/search.py. One row a feature, then the intercept; one column an action."""'
    ]
    for name, search in SEARCHES.items():
        rows = [f"    {[float(f'{x:.4g}') for x in row]}," for row in train(search)]
        lines += ["", f"{name.upper()} = [", *rows, "]"]
    Path(controllers.__file__).with_name("controller_weights.py").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
