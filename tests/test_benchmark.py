"""The benchmark's bookkeeping, on made-up results. `scripts/benchmark.sh --quick` runs the methods themselves."""

import math
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from torch_dpe import Config
from torch_dpe.envs import controllers

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))  # the scripts are not installed

from scripts.benchmark import jobs, pace, report, truth  # noqa: E402
from scripts.benchmark.tasks import TASKS  # noqa: E402


def test_a_stopped_run_resumes_at_the_job_it_was_in(tmp_path):
    plan, done = jobs.plan(tmp_path, ["linear"], ["iql", "sndr"], [0, 1]), []

    def perform(job):
        done.append((job.seed, job.method))
        if len(done) == 3:
            with jobs.replacing(job.result) as partial:
                partial.write_text('{"half')
                raise KeyboardInterrupt
        return {"points": []}

    with pytest.raises(KeyboardInterrupt):
        jobs.run(plan, perform)
    assert [result["method"] for result in jobs.results(tmp_path)] == ["fqe", "sndr"]  # sndr needs fqe's q
    jobs.run(plan, perform)
    assert done[2:] == [(0, "iql"), (0, "iql"), (1, "fqe"), (1, "sndr"), (1, "iql")]
    assert len(jobs.results(tmp_path)) == 6


def test_each_method_is_planned_only_for_the_tasks_that_it_suits(tmp_path):
    def planned(task):
        return {job.method for job in jobs.plan(tmp_path, [task], list(jobs.METHODS), [0])}

    assert planned("coupon") - planned("shelf") == {"linear-dml", "forest-dml"}
    assert planned("shelf") - planned("coupon") == {"marginal-dr"}


def test_publishing_replaces_a_job_and_keeps_the_others(tmp_path):
    path = tmp_path / "results.jsonl"
    jobs.publish([result("train", 0, (2, 300)), result("iql", 0, (50, 700))], path)
    merged = jobs.publish([result("train", 0, (2, 400))], path)
    assert [(r["method"], r["points"][0]["return"]) for r in merged] == [("iql", 700), ("train", 400)]
    assert jobs.publish([], path) == merged


def test_the_truth_of_a_noisy_task_agrees_with_its_formula():
    task = replace(TASKS["coupon"], episodes=200, gains=(0, 1.5), family=lambda gain: lambda s: gain + 0 * s[:, :1])
    lift = 4.5 * (1 - math.exp(-1)) - 0.6 * 1.5  # the other terms have a mean of zero
    assert truth._values(task, None) == pytest.approx([0, lift], abs=0.12)


def result(method, seed, *points):
    """Each point is (seconds, score). The true values span 10, so an offset of 10 · score is that error."""
    values, rows = [0.0, 5.0, 10.0], []
    for i, (seconds, score) in enumerate(points):
        estimates = {"estimates": [value + 10 * score for value in values]}
        measured = estimates if jobs.METHODS[method].measure == "error" else {"return": score}
        rows.append({"budget": f"b{i}", "seconds": seconds, **measured})
    facts = {"transitions": 100, "logged_return": 1.0, "truth": values}
    return {"task": "hopper", "method": method, "seed": seed, "points": rows, **facts}


def test_retiming_scales_each_seed_to_the_new_first_checkpoint_and_changes_no_score():
    results = [
        result("fqe", 0, (20, 0.1), (40, 0.2)),
        result("fqe", 1, (10, 0.1), (30, 0.2)),
        result("sndr", 1, (50, 0.3)),  # it rests on that seed's FQE
        result("iql", 0, (50, 700)),
    ]
    expected = [
        result("fqe", 0, (5, 0.1), (10, 0.2)),
        result("fqe", 1, (5, 0.1), (15, 0.2)),
        result("sndr", 1, (25, 0.3)),
    ]
    assert pace.retimed(results, {("hopper", "fqe"): 5}) == expected


def test_the_report_shows_wins_losses_and_seeds_and_keeps_the_prose(tmp_path):
    results = [
        result("compare", 0, (1, 0.5), (4, 0.15), (9, 0.1)),
        result("compare", 1, (1, 0.1), (4, 0.15), (9, 0.3)),  # would win at b0, but no peer has this seed
        result("fqe", 0, (20, 0.12), (40, 0.4)),
        result("sndr", 0, (50, math.nan)),
        result("train", 0, (2, 300), (8, 500)),
        result("td3bc", 0, (50, 100), (100, 400)),
        result("iql", 0, (50, 700), (100, 600)),
    ]
    results[4]["points"][-1] |= {"verdict": "unreliable", "safe_return": 350}
    names = ("tasks", "error", "return", "safe", "race")
    page = tmp_path / "page.md"
    page.write_text("".join(f"About {name}.\n<!-- {name} -->\nstale\n<!-- /{name} -->\n" for name in names))
    report.write(results, page)

    text = page.read_text("utf-8")
    assert "stale" not in text and all(f"About {name}." in text for name in names)
    assert "| hopper | 0.200 ± 0.100 (9 s) | 0.400 (40 s) | nan (50 s) |" in text
    assert "| hopper | error | d3rlpy FQE | 0.120 (20 s) | 0.100 (9 s) | b2, 0.100 (9 s) | 45% |" in text
    assert "| hopper | 500 (8 s) | 400 (100 s) | 600 (100 s) |" in text
    assert "| hopper | unreliable | 500 | 350 |" in text
    assert "| hopper | return | d3rlpy IQL | 700 (50 s) | 500 (8 s) | **not reached** |  |" in text
    assert {path.name for path in tmp_path.glob("images/*")} == {"benchmark-error.png", "benchmark-return.png"}


def test_a_run_of_some_methods_draws_only_the_plots_that_it_has(tmp_path):
    page = Path(shutil.copy(ROOT / "docs/benchmark.md", tmp_path))
    report.write([result("iql", 0, (50, 700), (100, 600))], page)
    assert [path.name for path in tmp_path.glob("images/*")] == ["benchmark-return.png"]
    report.write([result("iql", 0, (50, 700)), result("fqe", 0, (1, 0.1)) | {"task": "linear"}], page)
    assert len(list(tmp_path.glob("images/*"))) == 2


def test_a_page_without_markers_is_left_alone(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(before := "<!-- tasks -->\n<!-- /tasks -->\n")
    with pytest.raises(ValueError, match="<!-- error -->"):
        report.write([result("fqe", 0, (1, 0.1))], page)
    assert page.read_text() == before


@pytest.mark.parametrize("name", ["hopper", "halfcheetah"])
def test_the_example_configs_describe_the_benchmark_tasks(name):
    config, task = Config.read(ROOT / "configs" / f"{name}.toml"), TASKS[name]
    module, attribute = config.collect.policy.split(":")
    assert module == controllers.__name__ and getattr(controllers, attribute) is task.behavior
    assert (config.env, config.gamma) == (task.env, task.gamma)
    assert (config.collect.episodes, config.collect.noise) == (task.episodes, task.noise)
