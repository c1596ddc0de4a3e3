"""How often the default intervals cover the truth, and how good the automatic bandwidth is.

    python scripts/calibration.py [--data-sets 100] [--gradients 20] [--log runs/calibration.jsonl]

Each result is appended to the log, so a stopped run goes on where it was.
"""

import argparse
import itertools
import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import torch_dpe as dpe
from torch_dpe.envs.linear import LinearSystem


@dataclass(frozen=True)
class Problem:
    logs: Callable[[int], dpe.Dataset]
    policy: nn.Module
    value: float
    gradient: Tensor


def linear(system: LinearSystem, theta: list[list[float]], gain: list[list[float]], horizon: int) -> Problem:
    policy = nn.Linear(len(theta[0]), len(theta), bias=False)
    policy.weight.data = torch.tensor(theta)
    truth = float(system.value(theta, horizon=horizon)), system.gradient(theta, horizon=horizon).flatten()
    return Problem(lambda seed: system.logs(800, gain=gain, horizon=horizon, seed=seed), policy, *truth)


def dosing() -> Problem:
    """2,000 patients with three covariates. Two schools of doctors dose them, within 0 to 100, and log no odds."""

    def outcome(x: Tensor, dose: Tensor) -> Tensor:
        best = 50 + 20 * torch.tanh(x[:, 0]) + 8 * x[:, 1] * x[:, 2].sigmoid()
        return 3 * (-(((dose - best) / 25) ** 2)).exp() - (dose / 100) ** 2 + torch.sin(2 * x[:, 1])

    def logs(seed: int) -> dpe.Dataset:
        generator = torch.Generator().manual_seed(seed)
        x, (school, habit, luck) = (torch.randn(size, generator=generator) for size in ((2000, 3), (3, 2000)))
        dose = (48 + 10 * x[:, 0] + 16 * school.sign() + 15 * habit).clamp(0, 100)
        arrays = {"observations": x, "actions": dose, "rewards": outcome(x, dose) + 0.5 * luck}
        return dpe.load(arrays | {"terminals": torch.ones(2000)}, action_bounds=(0, 100))

    policy = nn.Linear(3, 1)
    policy.weight.data, policy.bias.data = torch.tensor([[6.0, 0.0, 0.0]]), torch.tensor([42.0])
    x = torch.randn(4_000_000, 3, generator=torch.Generator().manual_seed(10**6))
    value = outcome(x, policy(x)[:, 0].clamp(0, 100)).mean()
    gradient = torch.cat([g.flatten() for g in torch.autograd.grad(value, list(policy.parameters()))])
    return Problem(logs, policy, float(value.detach()), gradient.double())


def simulated(
    start: Callable[..., Tensor],
    step: Callable[..., Any],
    explore: Callable[..., Tensor],
    policy: nn.Module,
    size: tuple[int, int],
) -> Problem:
    """`size` is the episodes and their steps. `draw(width)` gives standard normal noise, through which slopes pass."""

    def play(act: Callable[..., Tensor], count: int, seed: int) -> list[Tensor]:
        generator = torch.Generator().manual_seed(seed)

        def draw(width: int) -> Tensor:
            return torch.randn(count, width, generator=generator)

        state, rows = start(draw), []
        for _ in range(size[1]):
            action = act(state, draw)
            successor, reward = step(state, action, draw)
            rows.append((state, action, reward, successor))
            state = successor
        return [torch.stack(column, 1).flatten(0, 1) for column in zip(*rows, strict=True)]

    def logs(seed: int) -> dpe.Dataset:
        names = ("observations", "actions", "rewards", "next_observations")
        last = torch.arange(size[0] * size[1]) % size[1] == size[1] - 1
        return dpe.load(dict(zip(names, play(explore, size[0], seed), strict=True)) | {"terminals": last})

    value = play(lambda s, draw: policy(s), 200_000, 10**6)[2].sum() / 200_000
    gradient = torch.cat([g.flatten() for g in torch.autograd.grad(value, list(policy.parameters()))])
    return Problem(logs, policy, float(value.detach()), gradient.double())


class Rule(nn.Linear):
    """Linear in the first observation alone."""

    def __init__(self, slope: float, level: float) -> None:
        super().__init__(1, 1)
        self.weight.data.fill_(slope)
        self.bias.data.fill_(level)

    def forward(self, observations: Tensor) -> Tensor:
        return super().forward(observations[:, :1])


def reservoir() -> Problem:
    """Water is released against skewed rain, which is heavier in a wet spell. Floods cost more than releases earn."""

    def step(s: Tensor, a: Tensor, draw: Callable[[int], Tensor]) -> tuple[Tensor, Tensor]:
        level, wet = s.split(1, 1)
        level = 0.8 * level - a + (0.7 * draw(1) + 0.6 * wet - 0.5).exp()
        reward = a.tanh() - nn.functional.softplus(2 * level - 4) - 0.2 * (level - 1).abs()
        return torch.cat([level, (draw(1) < 2 * wet - 1.2).float()], 1), reward[:, 0]

    def explore(s: Tensor, draw: Callable[[int], Tensor]) -> Tensor:
        return 0.4 + 0.2 * s[:, :1] + 0.5 * draw(1)

    return simulated(
        lambda draw: torch.cat([1 + draw(1), (draw(1) > 0).float()], 1), step, explore, Rule(0.4, 0.3), (600, 10)
    )


def survey() -> Problem:
    """One decision on 60 correlated answers, of which three matter."""

    def step(s: Tensor, a: Tensor, draw: Callable[[int], Tensor]) -> tuple[Tensor, Tensor]:
        return s, (s[:, 1:2].abs() + 2 * (a - 0.5 * s[:, :1]).cos() + a * s[:, 2:3] + draw(1))[:, 0]

    def explore(s: Tensor, draw: Callable[[int], Tensor]) -> Tensor:
        return 0.5 * s[:, 1:2] + draw(1)

    return simulated(lambda draw: draw(60) + 0.5 * draw(1), step, explore, Rule(0.2, 0.3), (1500, 1))


def no_effect() -> Problem:
    """The logs act on a state that they cannot change, so every policy is worth the same."""

    def step(s: Tensor, a: Tensor, draw: Callable[[int], Tensor]) -> tuple[Tensor, Tensor]:
        return 0.6 * s + draw(3), (s[:, :1].relu() + draw(1) ** 2 + 0 * a)[:, 0]

    return simulated(
        lambda draw: draw(3), step, lambda s, draw: s[:, :1].tanh() + 0.7 * draw(1), Rule(0.3, 0.3), (1500, 4)
    )


def problems() -> dict[str, Problem]:
    two = LinearSystem([[1.0, 0.3], [0.0, 0.8]], cost=0.1)
    return {
        "paper's system": linear(LinearSystem(), [[0.6]], [[0.8]], 20),
        "two actions": linear(two, [[0.5, 0.1], [-0.1, 0.7]], [[0.8, -0.3], [0.0, 1.0]], 10),
        "dosing": dosing(),
        "reservoir": reservoir(),
        "survey": survey(),
        "no effect": no_effect(),
    }


def trial(problem: Problem, kind: str, seed: int) -> dict:
    if kind == "value":
        comparison = dpe.compare({"policy": problem.policy}, problem.logs(seed), seed=seed)
        result, decided = comparison["policy"], comparison.verdict("policy") in ("better", "worse")
        estimate, truth, (low, high) = result.value, problem.value, result.interval()
        fixed = [value - truth for _, value, _ in result.sensitivity]
    else:
        result = dpe.gradient(problem.policy, problem.logs(seed), seed=seed)
        estimate, truth, (low, high), fixed = result.flat.double(), problem.gradient, result.interval(), []
        decided = False
    error, half = np.atleast_1d(estimate - truth), np.atleast_1d(high - low) / 2
    return {
        "error": error.tolist(),
        "half": half.tolist(),
        "reliable": result.reliable,
        "fixed": fixed,
        "decided": decided,
    }


def row(name: str, problem: Problem, kind: str, trials: list[dict]) -> str:
    errors, halves = (np.array([x[key] for x in trials]) for key in ("error", "half"))
    squares, covered, count = (errors**2).sum(1), (abs(errors) <= halves).mean(), len(trials)
    rmse, truth = math.sqrt(squares.mean()), problem.value if kind == "value" else float(problem.gradient.norm())
    cells = [
        f"{name}, {kind}",
        count,
        f"{truth:.4g}",
        f"{rmse:.3g} ± {squares.std() / 2 / rmse / math.sqrt(count):.1g}",
        f"{covered:.0%} ± {math.sqrt(covered * (1 - covered) / count):.0%}",
        f"{np.linalg.norm(halves, axis=1).mean() / rmse:.2f}",
        f"{np.mean([x['reliable'] for x in trials]):.0%}",
        f"{np.mean([x['decided'] for x in trials]):.0%}" if kind == "value" else "",
    ]
    # The ladder stops early on some data sets, so each rung is judged on those that reached it, if most did.
    rungs = [[x for x in rung if x is not None] for rung in itertools.zip_longest(*(x["fixed"] for x in trials))]
    fixed = [math.sqrt(np.mean(np.square(rung))) for rung in rungs if len(rung) > count / 2]
    return f"| {' | '.join(map(str, cells))} | {f'{rmse / min(fixed):.2f}' if fixed else ''} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data-sets", type=int, default=100)
    parser.add_argument("--gradients", type=int, default=20, help="data sets for the gradient")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--log", type=Path, default=Path("runs/calibration.jsonl"))
    arguments = parser.parse_args()
    arguments.log.parent.mkdir(parents=True, exist_ok=True)
    arguments.log.touch()
    done = {tuple(x["key"]): x for x in map(json.loads, arguments.log.read_text().splitlines())}
    print("| problem | data sets | truth | RMSE | coverage | half-width / RMSE | reliable | decided | RMSE / best h |")
    print("|---" * 9 + "|")
    for kind, count in (("value", arguments.data_sets), ("gradient", arguments.gradients)):
        for name, problem in problems().items() if count else ():
            keys = [(name, kind, arguments.first_seed + i) for i in range(count)]
            for key in (key for key in keys if key not in done):
                done[key] = {"key": key} | trial(problem, kind, key[-1])
                with arguments.log.open("a") as file:
                    print(json.dumps(done[key]), file=file)
            print(row(name, problem, kind, [done[key] for key in keys]), flush=True)


if __name__ == "__main__":
    main()
