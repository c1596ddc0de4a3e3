"""Jobs side by side, in forked processes and in threads."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from problems import SYSTEM, TINY, linear

import torch_dpe as dpe
from torch_dpe.runtime import cores, forks
from torch_dpe.settings import budgets

DATA = SYSTEM.logs(60, horizon=4)
forking = pytest.mark.skipif(not forks.possible(), reason="this system cannot fork safely")
only_forks = pytest.mark.parametrize("use", [pytest.param(True, marks=forking)], indirect=True)


@pytest.fixture(params=[pytest.param(True, id="forks", marks=forking), pytest.param(False, id="threads")])
def use(request, monkeypatch):
    """Sets the number of cores, with small logs counted as large."""
    monkeypatch.setattr(forks, "possible", lambda: request.param)
    monkeypatch.setattr(budgets, "THREADED_ROWS", 0)
    monkeypatch.setattr(budgets, "FORKED_ROWS", 0)
    monkeypatch.setattr(budgets, "WIDE_NETWORK", 8)
    yield torch.set_num_threads
    torch.set_num_threads(1)


@pytest.fixture
def redone(monkeypatch):
    """The jobs that failed in their own process. The results would not show it, since the caller does them again."""
    found, wait = [], forks.Forks._wait

    def watched(self, job):
        result = wait(self, job)
        found.extend([job.work] * (job.result is job.work))
        return result

    monkeypatch.setattr(forks.Forks, "_wait", watched)
    return found


def run(*jobs):
    with cores.sharing_cores():
        return list(cores.side_by_side(jobs))


def alive(process):
    try:
        return Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def test_three_jobs_run_at_once_with_one_thread_each_and_the_count_is_given_back(use):
    use(2)
    everyone = multiprocessing.Barrier(3, timeout=10)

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
            cores.heed()
            time.sleep(0.001)

    use(2)
    start = time.monotonic()
    with pytest.raises(ZeroDivisionError):
        run(lambda: 1 / 0, endless)
    assert time.monotonic() - start < 5 and torch.get_num_threads() == 2


@only_forks
def test_the_caller_does_a_job_whose_process_was_killed_or_could_not_start(use, monkeypatch):
    use(2)
    home = os.getpid()
    killed, sound = run(lambda: os.getpid() == home or os.kill(os.getpid(), signal.SIGKILL), os.getpid)
    assert killed is True and sound != home and not alive(sound)

    def refuse():
        raise BlockingIOError

    monkeypatch.setattr(os, "fork", refuse)
    assert run(os.getpid, os.getpid) == [home, home]


@only_forks
def test_nothing_is_forked_while_another_thread_is_in_the_library(use):
    use(2)
    found = []
    with cores.sharing_cores():
        other = threading.Thread(target=lambda: found.append(run(cores._forking)))
        other.start()
        other.join()
        assert found == [[False]] and cores._forking()


@forking
def test_a_job_dies_with_its_caller_and_repeats_none_of_its_output():
    program = """
import os, time, torch
from torch_dpe.runtime import cores
torch.set_num_threads(2)
print("once")
with cores.sharing_cores():
    list(cores.side_by_side([int, int]))
    with cores.meanwhile(lambda: os.write(2, b"%d\\n" % os.getpid()) and time.sleep(60)) as result:
        print(end="", flush=True)
        result()
"""
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as caller:
        job, first = int(caller.stderr.readline()), caller.stdout.readline()
        assert alive(job)
        caller.kill()
        assert first + caller.communicate(timeout=20)[0] == b"once\n"
    time.sleep(0.2)
    assert not alive(job)


def test_a_comparison_is_the_same_on_two_cores_and_calls_one_policy_at_a_time_in_this_process(use, redone):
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

    assert compared(1) == compared(2) and not redone


@only_forks
def test_a_policy_that_fails_in_a_job_raises_its_own_error(use):
    def fragile(s):
        if len(s) > 64:
            raise KeyError("mine")
        return s

    use(2)
    with pytest.raises(KeyError, match="mine"):
        dpe.compare({"a": linear(0.5), "b": fragile}, DATA, nuisances=TINY)


def test_a_run_is_the_same_on_two_cores(use, redone):
    settings = {"rounds": 2, "steps": 2, "clone_steps": 5, "nuisances": replace(TINY, steps=10), "progress": False}

    def trained(count):
        use(count)
        run = dpe.train(DATA, policy=linear(0.8), **settings)
        return run.policy.weight.item(), run.to_dict()

    assert trained(1) == trained(2) and not redone
