import errno
import json
import os
import shutil
import signal
import warnings
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from filelock import FileLock
from problems import SYSTEM, TINY, linear
from small_runs import DATA, SMALL, large_logs, launch, wait_for_round, weights
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_dpe as dpe
from torch_dpe.data.transitions import Estimand
from torch_dpe.policies.origin import origin_of
from torch_dpe.training import storage
from torch_dpe.training.ascent import Ascent

FIXTURE = Path(__file__).parent / "run-v1"
CHECKPOINT = "checkpoints/round-000001.npz"
FIXTURE_ACTION, FIXTURE_VALUE = 0.088677, -1.9503356975328643  # as it was saved


@pytest.fixture(scope="module")
def undisturbed():
    return dpe.train(DATA, config=SMALL)


def stop_at_save(monkeypatch, count):
    """Fill the disk during the given write."""
    writes, fsync = iter(range(1000)), os.fsync

    def failing(descriptor):
        if next(writes) == count:
            raise OSError(errno.ENOSPC, "No space left on device")
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", failing)


def steps(folder):
    events = EventAccumulator(str(folder), purge_orphaned_data=False).Reload()
    return [event.step for event in events.Scalars("value/estimate")]


@pytest.mark.slow
@pytest.mark.parametrize("write", [0, 4, 5, 13])
def test_a_full_disk_destroys_nothing_and_the_run_resumes_exactly(write, undisturbed, tmp_path, monkeypatch):
    stop_at_save(monkeypatch, write)
    with pytest.raises(OSError, match="No space left.*intact"):
        dpe.train(DATA, config=SMALL, out=tmp_path)
    run = dpe.train(DATA, config=SMALL, out=tmp_path, resume=True)
    assert torch.equal(weights(dpe.load_policy(tmp_path)), weights(undisturbed.policy))
    assert run.history == undisturbed.history and steps(tmp_path) == [0, 2, 4, 6]


@pytest.mark.slow
def test_a_run_on_more_data_than_its_pool_resumes_exactly(tmp_path, monkeypatch):
    config = replace(SMALL, max_rows=100)
    stop_at_save(monkeypatch, 4)
    with pytest.raises(OSError):
        dpe.train(DATA, config=config, out=tmp_path)
    resumed = dpe.train(DATA, config=config, out=tmp_path, resume=True)
    assert torch.equal(weights(resumed.policy), weights(dpe.train(DATA, config=config).policy))


@pytest.mark.slow
def test_understudies_resume_exactly_too(tmp_path):
    config = replace(SMALL, holdout=None, rounds=3)
    dpe.train(DATA, config=config, out=tmp_path, callback=lambda round, *_: round < 2)
    resumed, whole = dpe.train(DATA, config=config, out=tmp_path, resume=True), dpe.train(DATA, config=config)
    assert resumed.comparison.to_dict() == whole.comparison.to_dict()


@pytest.mark.slow
@pytest.mark.parametrize(
    "damage", [lambda x: x[: len(x) // 2], lambda x: b"", lambda x: x[:900] + bytes(20_000) + x[20_900:]]
)
def test_a_damaged_checkpoint_falls_back_to_the_one_before(damage, undisturbed, tmp_path, monkeypatch):
    stop_at_save(monkeypatch, 8)
    with pytest.raises(OSError):
        dpe.train(DATA, config=SMALL, out=tmp_path)
    newest = max((tmp_path / "checkpoints").iterdir())
    newest.write_bytes(damage(newest.read_bytes()))
    with pytest.warns(UserWarning, match="damaged"):
        run = dpe.train(DATA, config=SMALL, out=tmp_path, resume=True)
    assert torch.equal(weights(run.policy), weights(undisturbed.policy)) and steps(tmp_path) == [0, 2, 4, 6]


@pytest.mark.slow
def test_signals_save_and_a_kill_loses_nothing(tmp_path):
    config = replace(SMALL, rounds=30, log_every=10)
    for count, number in ((2, signal.SIGTERM), (8, signal.SIGINT), (14, signal.SIGKILL)):
        process = launch(tmp_path, config)
        wait_for_round(process, tmp_path, count)
        process.send_signal(number)
        told = process.communicate()[1]
        assert number == signal.SIGKILL or (process.returncode == 130 and "Resume" in told and "Traceback" not in told)
    resumed = dpe.train(DATA, config=config, out=tmp_path / "run", resume=True)
    assert torch.equal(weights(resumed.policy), weights(dpe.train(DATA, config=config).policy))
    assert steps(tmp_path / "run") == [0, 10, 20, 30]


def test_a_folder_is_not_shared_overwritten_or_resumed_with_changes(tmp_path):
    dpe.train(DATA, config=SMALL, rounds=1, out=tmp_path)
    before = {file: file.read_bytes() for file in tmp_path.rglob("*.*") if file.name != ".lock"}
    same = {"config": SMALL, "rounds": 1, "out": tmp_path, "resume": True}
    for data, changes, message in (
        (DATA, {"resume": False}, "already holds a run"),
        (DATA, {"learning_rate": 0.5}, "learning_rate was 0.001 and is now 0.5"),
        (DATA, {"gamma": 0.5}, "gamma was None"),
        (DATA, {"nuisances": {"width": 4}}, "nuisances.width was 16"),
        (DATA, {"behavior": lambda s: torch.distributions.Normal(s, 1)}, "behavior was"),
        (SYSTEM.logs(60, horizon=5), {}, "data's fingerprint"),
    ):
        with pytest.raises(dpe.InputError, match=message):
            dpe.train(data, **same | changes)
    with FileLock(tmp_path / ".lock"), pytest.raises(dpe.InputError, match="Another run"):
        dpe.train(DATA, **same)
    assert all(file.read_bytes() == content for file, content in before.items())


def test_a_version_1_run_opens_and_resumes(tmp_path):
    shutil.copytree(FIXTURE, tmp_path, dirs_exist_ok=True)
    assert dpe.load_policy(tmp_path)(torch.ones(1, 1)).item() == pytest.approx(FIXTURE_ACTION, abs=1e-5)
    with pytest.raises(dpe.InputError, match="no safe policy"):
        dpe.load_policy(tmp_path, safe=True)
    with pytest.warns(UserWarning, match="fitted again from the logs"):
        run = dpe.train(dpe.load(tmp_path / "logs.npz"), config=tmp_path / "config.toml", out=tmp_path, resume=True)
    assert [record["round"] for record in run.history] == [0, 2] and run.history[0]["value/estimate"] == FIXTURE_VALUE


def test_a_version_1_run_on_large_logs_resumes(tmp_path):
    shutil.copytree(FIXTURE.with_name("run-v1-large"), tmp_path, dirs_exist_ok=True)
    saved = storage.read(tmp_path / "checkpoints/round-000001.npz", "checkpoint")
    assert all(any(part in name for name in saved["learner"]["objective"]) for part in ("trend", "walls", "bases"))
    with pytest.warns(UserWarning, match="fitted again from the logs"):
        run = dpe.train(large_logs(), config=tmp_path / "config.toml", out=tmp_path, resume=True)
    assert [record["round"] for record in run.history] == [0, 2]
    assert run.history[0] == {"round": 0, **saved["history"][0]["scalars"]}


@pytest.mark.parametrize(
    ("name", "checkpoint"), [("run-v1", CHECKPOINT), ("run-v2-defaults", "checkpoints/round-000002.npz")]
)
def test_an_old_state_keeps_all_but_the_networks_whose_design_changed(name, checkpoint):
    folder, data = FIXTURE.with_name(name), dpe.load(FIXTURE / "logs.npz")
    config, saved = dpe.Config.read(folder / "config.toml"), storage.read(folder / checkpoint, "checkpoint")["learner"]
    ascent = Ascent(data, config, None, False, Estimand.of(data, None, None), nuisances=config.nuisances, folds=2)
    with pytest.warns(UserWarning, match="new design"):
        ascent.load_state_dict(saved, 1)
    found = ascent.state_dict()
    torch.testing.assert_close(found["policy"], saved["policy"], atol=0, rtol=0)
    torch.testing.assert_close(found["path"][0], saved["clone"], atol=0, rtol=0)
    torch.testing.assert_close(found["optimizer"]["state"], saved["optimizer"]["state"], atol=0, rtol=0)
    kept = [name for name in saved["objective"] if "." not in name or "frontier" in name or "imagination" in name]
    assert len(kept) == 5
    for name in kept:
        assert torch.equal(found["objective"][name.replace("frontier", "imagination")], saved["objective"][name])


def test_a_version_2_run_resumes(tmp_path):
    shutil.copytree(FIXTURE.with_name("run-v2"), tmp_path, dirs_exist_ok=True)
    saved = storage.read(tmp_path / CHECKPOINT, "checkpoint")
    with pytest.warns(UserWarning, match="fitted again from the logs"):
        run = dpe.train(dpe.load(FIXTURE / "logs.npz"), config=tmp_path / "config.toml", out=tmp_path, resume=True)
    assert run.history[0] == {"round": 0, **saved["history"][0]["scalars"]} and run.history[-1]["round"] == 2


def test_a_run_that_began_with_an_earlier_releases_defaults_goes_on_with_them(tmp_path):
    shutil.copytree(FIXTURE.with_name("run-v2-defaults"), tmp_path, dirs_exist_ok=True)
    assert dpe.load_policy(tmp_path, safe=False)(torch.ones(1, 1)).item() == pytest.approx(0.0941, abs=1e-4)
    began = dpe.Config.read(tmp_path / "config.toml")
    given = {name: getattr(began, name) for name in ("nuisances", "hidden", "rounds", "steps", "progress")}
    with pytest.warns(UserWarning, match="fitted again from the logs"):
        run = dpe.train(dpe.load(FIXTURE / "logs.npz"), **given, out=tmp_path, resume=True)
    assert (run.config.holdout, run.config.batch_size) == (0.2, 512) and run.history[-1]["round"] == 4


@pytest.mark.parametrize(("name", "horizon"), [("sequential", None), ("one step", 1)])
def test_a_version_2_objective_loads(name, horizon):
    saved = storage.read(FIXTURE.with_name("objectives-v2.npz"), "checkpoint")[name]
    objective = dpe.MPGK(dpe.load(FIXTURE / "logs.npz"), nuisances=TINY, folds=2, horizon=horizon)
    with pytest.warns(UserWarning, match="fitted again from the logs"):
        objective.load_state_dict(saved)
    assert objective(linear(0.5)).isfinite() and torch.equal(objective.bandwidth, saved["bandwidth"])
    assert objective.refits == saved["refits"] + 1


def test_a_version_3_run_resumes_as_it_is(tmp_path):
    shutil.copytree(FIXTURE.with_name("run-v3"), tmp_path, dirs_exist_ok=True)
    saved = storage.read(tmp_path / CHECKPOINT, "checkpoint")
    with warnings.catch_warnings(action="error", category=UserWarning):
        run = dpe.train(dpe.load(FIXTURE / "logs.npz"), config=tmp_path / "config.toml", out=tmp_path, resume=True)
    assert run.history[0] == {"round": 0, **saved["history"][0]["scalars"]} and run.verdict != "untested"


CLINIC = FIXTURE.with_name("clinic-logs.npz")
SOUTHERNER = torch.tensor([[70.0, 0, 1]])


def test_a_finished_version_3_run_opens_whole_and_its_unproved_fallback_is_round_0(tmp_path):
    shutil.copytree(FIXTURE.with_name("run-v3-finished"), tmp_path, dirs_exist_ok=True)
    data = dpe.load(CLINIC)

    def check():
        for path in (tmp_path, tmp_path / "safe_policy.npz")[: 1 + (tmp_path / "safe_policy.npz").exists()]:
            with pytest.raises(dpe.InputError, match="no safe policy.*safe=False"):
                dpe.load_policy(path)
        last, first = dpe.load_policy(tmp_path, safe=False), dpe.load_policy(tmp_path, round=0)
        assert [x(SOUTHERNER).item() for x in (last, first)] == pytest.approx([28.974403, 29.805679])  # as they were
        with pytest.warns(UserWarning, match="unreliable"):
            assert not dpe.predict(last, {"Site": "South", "Weight (kg)": 70})["unlike_logs"][0]
        assert "coverage.means" in origin_of(last).summaries  # in place of its sample of the logs
        assert any("100% of these rows" in x for x in dpe.evaluate(last, data, nuisances="sieve").warnings)

    check()
    run = dpe.train(data, config=tmp_path / "config.toml", out=tmp_path, resume=True)
    assert run.safe_policy is None and len(run.history) == 2 and not (tmp_path / "logs_sample.npz").exists()
    check()


def test_a_version_3_run_keeps_what_it_proved_and_remembers_that_it_had_a_baseline(tmp_path):
    shutil.copytree(FIXTURE.with_name("run-v3-finished"), tmp_path, dirs_exist_ok=True)
    result = json.loads((tmp_path / "result.json").read_text())
    result["comparison"]["results"]["baseline"] = {}
    result["safe"] |= {"comparison": result["comparison"], "is_last": True}
    (tmp_path / "result.json").write_text(json.dumps(result))
    assert dpe.load_policy(tmp_path)(SOUTHERNER).item() == pytest.approx(29.805679)
    with pytest.warns(UserWarning, match="untested"):  # the last round has moved on since
        dpe.predict(tmp_path, {"Site": "South", "Weight (kg)": 70}, safe=False)
    with pytest.raises(dpe.InputError, match="began with a baseline"):
        dpe.train(dpe.load(CLINIC), config=tmp_path / "config.toml", out=tmp_path, resume=True)


def test_a_version_4_run_opens_and_resumes(tmp_path):
    """It has a sealed checkpoint, policies of version 2 and an origin of version 1."""
    shutil.copytree(FIXTURE.with_name("run-v4"), tmp_path, dirs_exist_ok=True)
    last = dpe.load_policy(tmp_path, safe=False)
    assert dpe.load_policy(tmp_path)(SOUTHERNER).item() == 27 and origin_of(last).trained
    run = dpe.train(dpe.load(CLINIC), baseline=27, config=tmp_path / "config.toml", out=tmp_path, resume=True)
    assert torch.equal(weights(run.policy), weights(last))


def test_a_later_format_is_refused_by_name(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(storage.VERSIONS, "policy", 3)
        storage.write(tmp_path / "policy.npz", "policy", {})
    with pytest.raises(dpe.InputError, match="version 3"):
        dpe.load_policy(tmp_path)
