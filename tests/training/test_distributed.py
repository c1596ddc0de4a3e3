"""Real gloo processes on loopback."""

import os
import signal
import socket
import time
from dataclasses import replace
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from problems import SYSTEM, TINY, TWO_ACTIONS, arrays_of, flat_grad, linear, network
from small_runs import SMALL, launch, wait_for_round, weights

import torch_dpe as dpe

pytestmark = pytest.mark.usefixtures("loopback")


@pytest.fixture
def loopback(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", next(name for _, name in socket.if_nameindex() if name.startswith("lo")))


def estimates(distributed):
    arrays = arrays_of(TWO_ACTIONS.logs(61, gain=0.5, horizon=6, dtype=torch.float64))
    arrays["timeouts"] |= (torch.arange(366) // 6 % 2 == 1) & (torch.arange(366) % 6 == 1)
    keep = (torch.arange(366) // 6 % 2 == 0) | (torch.arange(366) % 6 < 2)  # one worker gets three times the rows
    data, found = dpe.load({key: x[keep] for key, x in arrays.items()}, dtype=torch.float64), []
    for options in (
        {"nuisances": TINY, "gamma": 0.8},
        {"nuisances": TINY, "behavior": "fitted", "max_rows": 150},
        {"nuisances": "sieve", "horizon": 2},
    ):
        policy, options = network(2, 3, 2).double(), options | {"distributed": distributed}
        value, gradient = dpe.evaluate(policy, data, **options), dpe.gradient(policy, data, **options)
        wrapped = torch.nn.parallel.DistributedDataParallel(policy) if distributed else policy
        for batch_size in (None, 33):
            dpe.MPGK(data, batch_size=batch_size, **options)(wrapped).backward()
        found.append(
            [torch.tensor([value.value, *value.interval()]), gradient.flat, gradient.stderr, flat_grad(policy)]
        )
    return found


def grouped_run(distributed):
    arrays = arrays_of(SYSTEM.logs(200, gain=0.3, spread=0.3, horizon=3, dtype=torch.float64))
    data = dpe.load(arrays, groups=torch.arange(600) // 12, dtype=torch.float64)
    config = replace(SMALL, nuisances="sieve", holdout=0.4, log_every=0, rounds=3, steps=10, learning_rate=0.03)
    run = dpe.train(data, config=config, policy=linear(0.3).double(), distributed=distributed)
    assert run.verdict == "better" and run.comparison["trained"].episodes == 20
    gain = torch.tensor(run.comparison.difference("trained").interval())
    return [weights(run.policy), weights(run.safe_policy), gain]


def replica_gradient(rank, wrap):
    policy = network(2, 3, 2)
    dpe.MPGK(TWO_ACTIONS.logs(40, gain=0.5, horizon=3, seed=rank), nuisances="sieve")(wrap(policy)).backward()
    return flat_grad(policy)


def work(rank, folder):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", init_method=f"file://{folder}/store", rank=rank, world_size=2)
    replicated = replica_gradient(rank, torch.nn.parallel.DistributedDataParallel)
    torch.save([estimates(True), grouped_run(True), replicated], folder / f"{rank}.pt")
    dist.destroy_process_group()


@pytest.mark.slow
def test_two_processes_give_the_answers_of_one(tmp_path):
    torch.multiprocessing.spawn(work, (tmp_path,), nprocs=2)
    averaged = (replica_gradient(0, lambda x: x) + replica_gradient(1, lambda x: x)) / 2
    alone = [estimates(False), grouped_run(False), averaged]
    for rank in range(2):
        torch.testing.assert_close(torch.load(tmp_path / f"{rank}.pt"), alone, atol=1e-6, rtol=0)


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="finds the workers through /proc")
def test_a_killed_worker_ends_the_job_and_it_resumes(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    torchrun = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node",
        "2",
        "--master-addr",
        "127.0.0.1",
        "--master-port",
        port,
    ]
    config = replace(SMALL, rounds=20, log_every=10, holdout=0.2)
    job = launch(tmp_path, config, torchrun)
    wait_for_round(job, tmp_path, 2)
    stats = (file for file in Path("/proc").glob("[0-9]*/stat"))
    workers = [int(file.parent.name) for file in stats if parent_of(file) == job.pid]
    os.kill(max(workers), signal.SIGKILL)
    killed = time.monotonic()
    job.communicate(timeout=60)
    assert job.returncode != 0 and time.monotonic() - killed < 20 and not (tmp_path / "run/result.json").exists()
    again = launch(tmp_path, config, torchrun)
    told = again.communicate(timeout=240)[1]
    assert again.returncode == 0, told
    assert (tmp_path / "run/result.json").exists() and sum(
        x.stat().st_size > 0 for x in tmp_path.glob("run/events.*")
    ) == 1


def parent_of(stat):
    try:
        return int(stat.read_text().rpartition(")")[2].split()[1])
    except OSError:  # the process has gone
        return None
