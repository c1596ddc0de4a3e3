"""torch_dpe with its defaults, and with smaller budgets that are the same for every task."""

from collections.abc import Iterator

import torch

from torch_dpe import Dataset, load
from torch_dpe import compare as compare_policies
from torch_dpe import train as train_policy

from .inputs import Logs, Stopwatch, logs_of, task_of
from .jobs import Job, Record

_UNJUDGED = {"holdout": 0, "log_every": 0}  # the peers give no verdict either
COMPARE: dict[str, Record] = {"tiny": {"effort": 0.15}, "small": {"effort": 0.3}, "default": {}}
TRAIN: dict[str, Record] = {
    "tiny": _UNJUDGED | COMPARE["tiny"],
    "small": _UNJUDGED | COMPARE["small"],
    "unjudged": _UNJUDGED,
    "default": {},
}


def compare(job: Job) -> Iterator[Record]:
    logs, policies = logs_of(job), {str(i): policy for i, policy in enumerate(task_of(job).candidates)}
    for budget, options in _runs(job, COMPARE):
        with (watch := Stopwatch()).running():
            comparison = compare_policies(policies, _dataset(logs), **options)
        found = [comparison[name] for name in policies]
        yield {
            "budget": budget,
            "seconds": watch.seconds,
            "estimates": [x.value for x in found],
            "intervals": [x.interval() for x in found],
            "reliable": [x.reliable for x in found],
        }


def train(job: Job) -> Iterator[Record]:
    logs = logs_of(job)
    for budget, options in _runs(job, TRAIN):
        with (watch := Stopwatch()).running():
            run = train_policy(_dataset(logs), progress=False, **options)
        point = {"budget": budget, "seconds": watch.seconds, "verdict": run.verdict}
        for name in ["policy"] if run.safe_policy is None else ["policy", "safe_policy"]:
            file = job.file(f"{budget}.{name}.pt")
            torch.jit.trace(getattr(run, name), torch.as_tensor(logs["observations"][:2])).save(file)
            point[name] = file.name
        yield point


def _runs(job: Job, budgets: dict[str, Record]) -> Iterator[tuple[str, Record]]:
    """Each budget is a run of its own, from nothing."""
    task = task_of(job)
    problem = {"seed": job.seed} | ({"horizon": task.steps} if task.finite else {"gamma": task.gamma})
    for name in ["tiny"] if job.quick else budgets:
        yield name, problem | budgets[name]


def _dataset(logs: Logs) -> Dataset:
    keys = ("observations", "actions", "rewards", "next_observations", "terminals", "timeouts")
    arrays = {key: logs[key] for key in keys} | {"log_probs": logs["log_densities"].sum(1)}
    return load(arrays, action_bounds=tuple(logs["bounds"]))
