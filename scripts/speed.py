"""How much of this machine's matrix-multiply rate the nuisances' fit uses, and what would change that.

python scripts/speed.py [--compile]   # about three CPU minutes; torch.compile needs a C++ compiler
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from scaling import GAMMA, LENGTH, SYSTEM, gain
from torch.utils.flop_counter import FlopCounterMode
from torch_dpe.networks.ensemble import EnsembleMLP

import torch_dpe as dpe
from torch_dpe.networks.sampling import seeded
from torch_dpe.networks.tensors import fast_dtype
from torch_dpe.nuisances.learner import Learner
from torch_dpe.problem.options import Options
from torch_dpe.problem.problem import Problem
from torch_dpe.runtime.workers import Workers

SHORTER = 5  # operations are counted on a fit this many times shorter, since counting is slow


def seconds(job: Callable[[], Any], repeats: int) -> float:
    """The median, after a call to warm up."""
    job()
    times = []
    for _ in range(repeats):
        start = time.process_time()
        job()
        times.append(time.process_time() - start)
    return sorted(times)[repeats // 2]


def peak(dtype: torch.dtype) -> float:
    square = torch.randn(1024, 1024).to(dtype)
    return 2 * 1024**3 / seconds(lambda: square @ square, 21)


def shares() -> None:
    """The model and q of one evaluation on 100,000 transitions, with all their sampling and checks."""
    data = SYSTEM.logs(100_000 // LENGTH, spread=0.5, horizon=LENGTH)

    def fit(part: int) -> tuple[float, int]:
        nuisances = dpe.Neural(model_steps=600 // part, steps=400 // part)
        problem = Problem.of(data, Options(gamma=GAMMA, estimator="dm", nuisances=nuisances))
        learner = Learner(problem)
        policy, kernel, networks = problem.policy(gain(0.9)), problem.kernel(learner.noise), learner.networks
        start = time.process_time()
        learner.fit(problem, policy, [kernel])
        return time.process_time() - start, int(
            networks.dynamics.regression.network.updates + networks.q.network.updates
        )

    with FlopCounterMode(display=False) as counter:
        counted = fit(SHORTER)[1]
    with FlopCounterMode(display=False) as double:
        more = fit(SHORTER // 2)[1]
    taken, steps = fit(1)
    each = (double.get_total_flops() - counter.get_total_flops()) / (more - counted)
    rate = (counter.get_total_flops() + each * (steps - counted)) / taken
    print(f"the fit: {rate / 1e9:.0f} GFLOP/s")
    for dtype in (torch.float32, torch.bfloat16):
        print(f"  {rate / (best := peak(dtype)):.0%} of {best / 1e9:.0f} GFLOP/s in {dtype}")


def step(members: int, batch: int, dtype: torch.dtype, gated: bool, compiled: bool = False) -> float:
    """Microseconds for each row of each member, in one step of the model or of q."""
    x = torch.randn(members, batch, 23)
    sizes, activation = ([128] * 3 + [37], torch.sigmoid) if gated else ([128, 128, 1], torch.nn.functional.silu)
    stack = EnsembleMLP(list(x), sizes, seeded(0), activation, gated=gated, soap=True)

    def loss() -> torch.Tensor:
        return (stack(x, dtype=dtype) - 1).square().mean((1, 2))

    descend = partial(stack.descend, torch.compile(loss) if compiled else loss, 1e-3, Workers())
    return seconds(lambda: [descend() for _ in range(4)], 9) / 4 / members / batch * 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--compile", action="store_true")
    compiling = parser.parse_args().compile
    torch.set_num_threads(1)
    shares()
    for name, gated, batch in (("model", True, 1024), ("q", False, 512)):
        usual = {"members": 3, "batch": batch, "dtype": fast_dtype(torch.zeros(1), 128), "gated": gated}
        changes = {
            "as it is": {},
            "one fold at a time": {"members": 1},
            "five policies at once": {"members": 15},
            "half the batch": {"batch": batch // 2},
            "twice the batch": {"batch": 2 * batch},
            "float32": {"dtype": torch.float32},
        } | ({"torch.compile": {"compiled": True}} if compiling else {})
        print(f"{name}, µs a row: " + "; ".join(f"{k} {step(**usual | v):.1f}" for k, v in changes.items()), flush=True)


if __name__ == "__main__":
    main()
