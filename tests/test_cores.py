"""Jobs side by side."""

import threading
import time
from dataclasses import replace

import pytest
import torch
from problems import SYSTEM, TINY, arrays_of, linear

import torch_dpe as dpe
from torch_dpe.networks.fitted import only
from torch_dpe.networks.mlp import MLPs
from torch_dpe.runtime import cores
from torch_dpe.settings import budgets, effort

# The rewards have waves, since a polynomial's truth would leave the threads no network to train.
ARRAYS = arrays_of(SYSTEM.logs(60, horizon=4))
DATA = dpe.load(ARRAYS | {"rewards": ARRAYS["rewards"] + (9 * ARRAYS["actions"][:, 0]).sin()})


@pytest.fixture
def use(monkeypatch):
    """Sets the number of cores, with small logs counted as large."""
    monkeypatch.setattr(budgets, "THREADED_ROWS", 0)
    monkeypatch.setattr(effort, "_LARGE", 0)
    yield torch.set_num_threads
    torch.set_num_threads(1)


def run(*jobs):
    with cores.sharing_cores():
        return list(cores.side_by_side(jobs))


def test_three_jobs_run_at_once_with_one_thread_each_and_the_count_is_given_back(use):
    use(2)
    everyone = threading.Barrier(3, timeout=10)

    def job():
        everyone.wait()
        return torch.get_num_threads(), torch.is_grad_enabled()

    with torch.no_grad():
        assert run(job, job, job) == [(1, False)] * 3
    assert torch.get_num_threads() == 2


def test_more_jobs_than_cores_come_back_in_order(use):
    use(2)
    found = run(
        *(lambda i=i: time.sleep(0.02 * (i % 2 == 0)) or torch.arange(12.0).view(3, 4)[:, i % 4] for i in range(7))
    )
    assert [x.tolist() for x in found] == [[i % 4, i % 4 + 4, i % 4 + 8] for i in range(7)]


def test_a_failure_stops_the_other_jobs(use):
    def endless():
        for _ in range(10_000):
            cores.stop_if_cancelled()
            time.sleep(0.001)

    use(2)
    start = time.monotonic()
    with pytest.raises(ZeroDivisionError):
        run(lambda: 1 / 0, endless)
    assert time.monotonic() - start < 5 and torch.get_num_threads() == 2


def test_one_folds_step_does_not_spoil_the_backward_pass_of_another():
    networks = MLPs()
    networks.start(torch.ones(2, 1, 3), [4, 1], [0])
    first, second = (networks.part(only(k)) for k in range(2))
    first.gates.requires_grad_()
    loss = first(torch.ones(1, 5, 3)).sum()
    second.weight0.add_(1)
    loss.backward()
    assert first.gates.grad is not None and torch.equal(networks.weight0[1:], second.weight0)


def test_a_comparison_is_the_same_on_two_cores_and_calls_one_policy_at_a_time(use):
    inside, calls = [], []

    def rule(gain):
        def act(s):
            inside.append(gain)
            calls.append(len(s))
            time.sleep(1e-4)
            assert inside == [gain]
            inside.clear()
            return gain * s

        return act

    def compared(count):
        use(count)
        calls.clear()
        found = dpe.compare({"a": rule(0.5), "b": rule(0.7)}, DATA, gamma=0.5, nuisances=TINY, folds=2)
        assert found["a"]._record.logs is found["b"]._record.logs
        return found.to_dict(), sorted(calls)

    assert compared(1) == compared(2)


def test_a_policy_that_fails_in_a_job_raises_its_own_error(use):
    def fragile(s):
        if len(s) > 64:
            raise KeyError("mine")
        return s

    use(2)
    with pytest.raises(KeyError, match="mine"):
        dpe.compare({"a": linear(0.5), "b": fragile}, DATA, nuisances=TINY)


@pytest.mark.slow
def test_a_run_is_the_same_on_two_cores(use):
    settings = {"rounds": 2, "steps": 2, "clone_steps": 5, "nuisances": replace(TINY, steps=10), "progress": False}

    def trained(count):
        use(count)
        run = dpe.train(DATA, policy=linear(0.8), **settings)
        return run.policy.weight.item(), run.to_dict()

    assert trained(1) == trained(2)


def test_what_no_policy_changes_is_computed_by_one_job_alone(use):
    use(2)
    pool, calls = dpe.MPGK(DATA).problem.pool, []

    def slowly():
        calls.append(time.sleep(0.05))
        return object()

    first, second = run(*[lambda: pool.once("key", slowly)] * 2)
    assert first is second and len(calls) == 1
