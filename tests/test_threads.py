import threading
import time
from dataclasses import replace

import pytest
import torch
from problems import SYSTEM, TINY, linear

import torch_dpe as dpe
from torch_dpe import budgets, threads

DATA = SYSTEM.logs(60, horizon=4)


@pytest.fixture
def cores(monkeypatch):
    """Sets torch's thread count, with small logs counted as large."""
    monkeypatch.setattr(budgets, "THREADED_ROWS", 0)
    monkeypatch.setattr(budgets, "WIDE_NETWORK", 8)
    yield torch.set_num_threads
    torch.set_num_threads(1)


def test_jobs_run_at_once_with_one_thread_each_and_the_count_is_given_back(cores):
    cores(2)
    both = threading.Barrier(2, timeout=10)

    def job():
        both.wait()
        return torch.get_num_threads(), torch.is_grad_enabled()

    with threads.sharing_cores(), torch.no_grad():
        assert list(threads.side_by_side([job, job])) == [(1, False)] * 2
    assert torch.get_num_threads() == 2


def test_a_failure_stops_the_other_jobs(cores):
    def endless():
        for _ in range(10_000):
            threads.heed()
            time.sleep(0.001)

    cores(2)
    start = time.monotonic()
    with pytest.raises(ZeroDivisionError), threads.sharing_cores():
        list(threads.side_by_side([lambda: 1 / 0, endless]))
    assert time.monotonic() - start < 5 and torch.get_num_threads() == 2


def test_a_comparison_is_the_same_on_two_cores_and_calls_one_policy_at_a_time(cores):
    inside, callers = [], set()

    def rule(gain):
        def act(s):
            inside.append(gain)
            callers.add(threading.get_ident())
            time.sleep(1e-4)
            assert inside == [gain]
            inside.clear()
            return gain * s

        return act

    def compared(count):
        cores(count)
        return dpe.compare({"a": rule(0.5), "b": rule(0.7)}, DATA, gamma=0.5, nuisances=TINY, folds=2).to_dict()

    assert compared(1) == compared(2) and len(callers) > 1


def test_a_run_is_the_same_on_two_cores(cores):
    settings = {"rounds": 2, "steps": 2, "clone_steps": 5, "nuisances": replace(TINY, steps=10), "progress": False}

    def trained(count):
        cores(count)
        run = dpe.train(DATA, policy=linear(0.8), **settings)
        return run.policy.weight.item(), run.to_dict()

    assert trained(1) == trained(2)
