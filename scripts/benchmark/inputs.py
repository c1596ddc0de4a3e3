"""What a method may see of a job: the task and the logs, with no simulator and no truth."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from .jobs import Job
from .tasks import TASKS, Task

Logs = dict[str, np.ndarray]  # D4RL's keys, with "steps" and each action dimension's "log_densities"


def task_of(job: Job) -> Task:
    return TASKS[job.task].shrunk() if job.quick else TASKS[job.task]


def logs_of(job: Job) -> Logs:
    return dict(np.load(job.folder / "logs.npz"))


def with_clock(task: Task, observations: np.ndarray, steps: np.ndarray | int) -> np.ndarray:
    """The peers have no notion of a horizon, so on a finite task they get the time step as a last observation."""
    if not task.finite:
        return observations
    return np.column_stack([observations, np.broadcast_to(steps, len(observations))]).astype(np.float32)


class Stopwatch:
    """CPU seconds of this process, summed over the `running` blocks."""

    seconds = 0.0

    @contextmanager
    def running(self) -> Iterator[None]:
        start = time.process_time()
        yield
        self.seconds += time.process_time() - start
