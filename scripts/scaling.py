"""Time and peak memory of one job, in this process. Linux only.

    python scripts/scaling.py evaluate 1000000 [--cap-gb 4]   # on a saved, memory-mapped data set
    python scripts/scaling.py gradient 100000                 # for a 256 x 256 actor
    python scripts/scaling.py compare 100000                  # eleven policies against one
    torchrun --nproc-per-node 2 scripts/scaling.py traffic 100000

The data are from a linear system with 17 observations and 6 actions, saved under runs/ on first use.
"""

import argparse
import multiprocessing
import resource
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import nn

import torch_dpe as dpe
from torch_dpe.envs.linear import LinearSystem
from torch_dpe.runtime.workers import launched

STATES, ACTIONS, LENGTH, GAMMA = 17, 6, 100, 0.95
SYSTEM = LinearSystem(torch.eye(STATES, ACTIONS), cost=0.1)


def write(path: Path, rows: int) -> None:
    SYSTEM.logs(rows // LENGTH, spread=0.5, horizon=LENGTH).save(path)


def gain(theta: float) -> Callable[[torch.Tensor], torch.Tensor]:
    return lambda observations: theta * observations[:, :ACTIONS]


def large_actor() -> nn.Module:
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(STATES, 256), nn.ReLU(), nn.Linear(256, 256), nn.ReLU(), nn.Linear(256, ACTIONS))


def timed(job: Callable[[], Any]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def evaluate(data: dpe.Dataset) -> None:
    print(dpe.evaluate(gain(0.9), data, gamma=GAMMA))
    print(f"truth {SYSTEM.value(0.9, horizon=None, gamma=GAMMA):.5g}")


def gradient(data: dpe.Dataset) -> None:
    print(dpe.gradient(large_actor(), data, gamma=GAMMA))


def compare(data: dpe.Dataset) -> None:
    policies = {str(i): gain(0.5 + i / 20) for i in range(11)}
    one, all_ = timed(lambda: evaluate(data)), timed(lambda: dpe.compare(policies, data, gamma=GAMMA))
    print(f"one policy {one:.0f} s, eleven {all_:.0f} s, ratio {all_ / one:.2f}")


def traffic(data: dpe.Dataset) -> None:
    with launched() as group:
        options = {"folds": 2, "reach": 0.5, "batch_size": 512, "bandwidth": 0.3, "distributed": group.size > 1}
        actor = large_actor()
        objective = dpe.MPGK(data, gamma=GAMMA, nuisances=dpe.Neural(steps=10, model_steps=10), **options)
        objective.refit(actor)
        workers = objective.problem.workers
        for name, job in (("a refit", lambda: objective.refit(actor)), ("an actor step", lambda: objective(actor))):
            workers.calls = workers.traffic = 0
            job()
            print(f"{name}: {workers.calls} all-reduces, {workers.traffic / 1e6:.2f} MB")


def main() -> None:
    jobs = {job.__name__: job for job in (evaluate, gradient, compare, traffic)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("job", choices=jobs)
    parser.add_argument("rows", type=int)
    parser.add_argument("--cap-gb", type=float, help="a limit on working memory; mapped files do not count")
    arguments = parser.parse_args()
    if not (path := Path(f"runs/scaling/{arguments.rows}.npz")).exists():
        writer = multiprocessing.Process(target=write, args=(path, arguments.rows))  # its memory is not ours
        writer.start()
        writer.join()
    if arguments.cap_gb:
        resource.setrlimit(resource.RLIMIT_DATA, (int(arguments.cap_gb * 1e9),) * 2)
    seconds = timed(lambda: jobs[arguments.job](dpe.load(path)))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    times = f"{seconds:.0f} s, {time.process_time():.0f} CPU s"
    print(f"{arguments.job} {arguments.rows}: {times}, peak resident {peak:.2f} GB with mapped pages")


if __name__ == "__main__":
    main()
