"""The methods, and the files that let a run stop and resume."""

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .tasks import TASKS

ROOT = Path(__file__).parents[2]
Record = dict[str, Any]


@dataclass(frozen=True)
class Method:
    label: str
    measure: str  # "error" for an estimator, "return" for a learner
    function: str  # module:name in this package. Takes a Job, and yields a point for each checkpoint or budget
    ours: bool = False
    needs: str | None = None
    one_step: bool | None = None  # True if it is only for single decisions, and False if only for sequences


METHODS = {
    "fqe": Method("d3rlpy FQE", "error", "with_d3rlpy:fqe"),
    "sndr": Method("SCOPE-RL self-normalised DR", "error", "with_scope_rl:self_normalised", needs="fqe"),
    "marginal-dr": Method("SCOPE-RL marginal DR", "error", "with_scope_rl:marginal", needs="fqe", one_step=False),
    "linear-dml": Method("EconML linear DML", "error", "with_econml:linear", one_step=True),
    "forest-dml": Method("EconML causal forest DML", "error", "with_econml:forest", one_step=True),
    "td3bc": Method("d3rlpy TD3+BC", "return", "with_d3rlpy:td3_plus_bc"),
    "iql": Method("d3rlpy IQL", "return", "with_d3rlpy:iql"),
    "compare": Method("torch_dpe compare", "error", "with_torch_dpe:compare", ours=True),
    "train": Method("torch_dpe train", "return", "with_torch_dpe:train", ours=True),
}


@dataclass(frozen=True)
class Job:
    out: Path
    task: str
    method: str
    seed: int
    quick: bool = False

    @property
    def folder(self) -> Path:
        """Shared by the methods, which all read the logs in it."""
        return self.out / self.task / f"seed-{self.seed}"

    @property
    def result(self) -> Path:
        return self.folder / f"{self.method}.result.json"

    def file(self, name: str) -> Path:
        return self.folder / f"{self.method}.{name}"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A place to write, moved to `path` once whole. So a file that exists is finished."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_stem(f"{path.stem}.partial")
    yield partial
    partial.replace(path)


def write(path: Path, record: Record) -> None:
    with replacing(path) as partial:
        partial.write_text(json.dumps(record, indent=1))


def read(path: Path) -> Record:
    return json.loads(path.read_text())


def plan(out: Path, tasks: list[str], methods: list[str], seeds: list[int], quick: bool = False) -> list[Job]:
    """Seed by seed, so that a run cut short has whole tables. A method comes after the one it needs."""
    wanted = {*methods, *(METHODS[name].needs for name in methods)}
    return [
        Job(out, task, name, seed, quick)
        for seed in seeds
        for task in tasks
        for name, method in METHODS.items()
        if name in wanted and method.one_step in (None, TASKS[task].steps == 1)
    ]


def run(jobs: Iterable[Job], perform: Callable[[Job], Record]) -> None:
    for job in jobs:
        if not job.result.exists():
            print(f"{job.task}, seed {job.seed}: {METHODS[job.method].label}", flush=True)
            write(job.result, {"task": job.task, "method": job.method, "seed": job.seed, **perform(job)})


def results(out: Path) -> list[Record]:
    return [read(path) for path in sorted(out.glob("*/seed-*/*.result.json"))]


def publish(fresh: list[Record], path: Path) -> list[Record]:
    """Add results to those kept in `path`, each in place of its job's older one. The peers take hours to run again."""
    kept = [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
    by_job = {(r["task"], r["method"], r["seed"]): r for r in kept + fresh}
    merged = [by_job[job] for job in sorted(by_job)]
    with replacing(path) as partial:
        partial.write_text("".join(json.dumps(result) + "\n" for result in merged))
    return merged
