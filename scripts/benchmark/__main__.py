"""Run the jobs that have no result yet, or report on those that have one."""

import argparse
import shutil
import subprocess
import sys
from pathlib import Path

from . import jobs, pace, report, truth
from .inputs import task_of
from .jobs import METHODS, ROOT, Job, Record
from .tasks import TASKS

PAGE = ROOT / "docs/benchmark.md"
PUBLISHED = ROOT / "scripts/benchmark/results.jsonl"


def in_a_worker(job: Job, kept: str) -> list[Record]:
    """All of the method's "points", or only the "first"."""
    if not (file := job.file(f"{kept}.json")).exists():
        python = sys.executable if METHODS[job.method].ours else ROOT / ".venv-peers/bin/python"
        command = [python, "-m", f"{__package__}.worker", job.out, job.task, job.method, job.seed, job.quick, kept]
        with job.file("log").open("w") as log:
            if subprocess.run(list(map(str, command)), cwd=ROOT, stdout=log, stderr=log).returncode:
                sys.exit(f"That job failed: see {log.name}. The finished ones are kept.")
    return jobs.read(file)["points"]


def retime(out: Path, tasks: list[str]) -> None:
    published, firsts = jobs.publish([], PUBLISHED), {}
    for task, method in sorted({pace.timed(result) for result in published}):
        if task in tasks and not METHODS[method].ours:
            truth.prepare(job := Job(out, task, method, 0))
            firsts[task, method] = in_a_worker(job, "first")[0]["seconds"]
            print(
                f"{task}: {METHODS[method].label} takes {firsts[task, method]:.1f} s to its first checkpoint",
                flush=True,
            )
    report.write(jobs.publish(pace.retimed(published, firsts), PUBLISHED), PAGE)


def perform(job: Job) -> Record:
    """The method runs in a worker. Its policies are rolled out here, afterwards, so roll-outs cannot steer it."""
    facts, ours = truth.prepare(job), METHODS[job.method].ours
    points = in_a_worker(job, "points")
    for point in points:
        if "policy" in point:
            point |= truth.score(task_of(job), job.folder / point["policy"], clocked=not ours)
        if "safe_policy" in point:
            point["safe_return"] = truth.score(task_of(job), job.folder / point["safe_policy"], clocked=False)["return"]
    return facts | {"points": points}


def main() -> None:
    parser = argparse.ArgumentParser("scripts/benchmark.sh", description=__doc__)
    parser.add_argument("step", nargs="?", choices=["run", "report", "retime"], default="run")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, help="default: all, or three with --quick")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS), help="default: all")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0], help="default: 0")
    parser.add_argument("--quick", action="store_true", help="tiny logs and budgets, to check that everything runs")
    parser.add_argument("--out", type=Path, default=ROOT / "runs/benchmark", help="default: runs/benchmark")
    arguments = parser.parse_args()
    quick = arguments.quick
    out = arguments.out.resolve() / "quick" if quick else arguments.out.resolve()

    if arguments.step == "retime":
        if quick:
            parser.error("retime needs the full logs, so it does not go with --quick")
        retime(out, arguments.tasks or list(TASKS))
        return
    if arguments.step == "run":
        tasks = arguments.tasks or (["shelf", "coupon", "hopper"] if quick else list(TASKS))
        try:
            jobs.run(jobs.plan(out, tasks, arguments.methods, arguments.seeds, quick), perform)
        except KeyboardInterrupt:
            sys.exit("Stopped. Run the same command to resume.")
    if not (results := jobs.results(out)):
        sys.exit(f"There are no results in {out}. Run scripts/benchmark.sh first.")
    # Only `report` and `retime` touch the docs, and never with a quick run's figures.
    if arguments.step == "report" and not quick:
        page, results = PAGE, jobs.publish(results, PUBLISHED)
    else:
        page = Path(shutil.copy(PAGE, out))
    report.write(results, page)
    print(f"The tables are in {page}.")


if __name__ == "__main__":
    main()
