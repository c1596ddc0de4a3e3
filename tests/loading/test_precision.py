"""Columns that float32 would blur."""

import numpy as np
import pandas as pd
import pytest
import torch

import torch_dpe as dpe

HOUR, NOISE, LUCK = np.random.default_rng(5).normal(size=(3, 1000))
STAMPS = 1_800_000_000 + 8 * HOUR
ARRAYS = dict(obs=HOUR, actions=NOISE, rewards=LUCK, wear=LUCK, people=np.ones(1000), terminals=np.ones(1000))


@pytest.mark.parametrize("key", ["obs", "actions", "rewards", "wear", "people"])
def test_any_column_keeps_its_differences(key):
    data = dpe.load(ARRAYS | {key: STAMPS}, costs="wear", weights="people")
    kept = getattr(data, {"obs": "observations", "wear": "costs", "people": "weights"}.get(key, key))
    assert kept.flatten().tolist() == STAMPS.tolist()


@pytest.mark.parametrize(
    "column",
    [
        STAMPS.astype(np.int64),
        np.append(0, STAMPS[1:]),
        STAMPS + 3e7 * (np.arange(1000) // 100),
        51.5 + 1e-6 * HOUR,
        np.full(1000, 1_800_000_001),
    ],
)
def test_in_any_form_and_in_any_part(column, tmp_path):
    np.savez(tmp_path / "late.npz", **ARRAYS | {"obs": column})
    np.savez(tmp_path / "early.npz", **ARRAYS)
    assert dpe.load(tmp_path).observations[1000:, 0].tolist() == column.tolist()


@pytest.mark.parametrize("column", [1000 + HOUR, 1e9 * HOUR, np.where(HOUR > 0, 0.1 + 0.2, 0.3), np.tanh(3 * HOUR)])
def test_ordinary_columns_stay_float32(column):
    assert dpe.load(ARRAYS | {"obs": column}).observations.dtype == torch.float32


def test_a_clock_confounds_nothing_and_policies_see_it_as_it_was_logged():
    table = pd.DataFrame(dict(stamp=STAMPS, dose=HOUR + NOISE, outcome=3 * HOUR + 0.2 * LUCK))
    roles = dict(observations="stamp", actions="dose", rewards="outcome")
    data, rule = dpe.load(table, **roles), dpe.rule(lambda rows: (rows["stamp"] - 1_800_000_000) / 8 + 0.5)
    result = dpe.evaluate(rule, data, effort=0.25, progress=False)
    assert result.reliable and result.value == pytest.approx(3 * HOUR.mean(), abs=0.1)
    assert dpe.predict(rule, table, like=data).dose.to_numpy() == pytest.approx(HOUR + 0.5, abs=1e-5)
    for source, keywords in ((table, roles), (data, {})):
        with pytest.raises(dpe.InputError, match="float32 cannot hold.*'stamp'"):
            dpe.load(source, **keywords, dtype=torch.float32)


def test_a_trained_policy_reads_the_clock_and_is_not_exported_without_it(tmp_path):
    data = dpe.load(ARRAYS | {"obs": STAMPS, "rewards": -((NOISE - HOUR) ** 2) + 0.2 * LUCK})
    run = dpe.train(data, out=tmp_path / "run", effort=0.25, progress=False)
    for source in (run, tmp_path / "run"):
        actions = dpe.predict(source, 1_800_000_000 + np.array([[-8.0], [8.0]]))
        assert actions.iloc[:, 0].tolist() == pytest.approx([-1, 1], abs=0.35)
    with pytest.raises(dpe.InputError, match="float32"):
        dpe.export(run.policy, tmp_path / "policy.pt2")
