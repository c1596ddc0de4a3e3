from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torch_dpe as dpe
from torch_dpe.cli import main

NAN = np.nan
# Patient 2 is lost at the second visit, and patient 4 at the first.
VISITS = pd.DataFrame(
    {
        "id": [1, 1, 2, 2, 3, 3, 4],
        "x": [1.0, 2, 3, 4, 5, 6, 7],
        "dose": [10, 20, 30, NAN, 50, 60, NAN],
        "outcome": [NAN, 1, NAN, NAN, NAN, 2, NAN],
        "energy": [1, 2, 3, NAN, 5, 6, NAN],
        "people": [2, 2, 3, 3, 4, 4, 9],
        "ward": list("aabbccc"),
    }
)
ROLES = dict(observations="x", actions="dose", rewards="outcome")
STUDY = ROLES | dict(episode="id", costs=["energy"], weights="people", missing={"rewards": "censored"})
ARRAYS = dict(
    observations=np.arange(6.0),
    actions=np.arange(6.0) + 1,
    rewards=np.arange(6.0) + 2,
    costs=np.arange(6.0) * 10,
    wear=np.arange(12.0).reshape(6, 2),
    people=np.array([1, 1, 1, 5, 5, 5]),
    terminals=np.arange(6) % 3 == 2,
)


def assert_study(data):
    assert data.observations[:, 0].tolist() == [1, 2, 3, 5, 6] and data.rewards.tolist() == [0, 1, 0, 0, 2]
    assert data.terminals.tolist() == [0, 1, 0, 0, 1] and data.timeouts.tolist() == [0, 0, 1, 0, 0]
    assert data.next_observations[2, 0] == 4 and data.final_known.tolist() == [False, True, False]
    assert data.cost_names == ("energy",) and data.costs[:, 0].tolist() == [1, 2, 3, 5, 6]
    assert data.weights.tolist() == [2, 3, 4] and data.unfinished_weights.tolist() == [9]
    assert data.unfinished_starts[:, 0].tolist() == [7]


def test_a_lost_episode_is_kept_as_far_as_it_was_seen():
    assert not any("real ending" in note for note in dpe.load(VISITS, **STUDY).notes)
    assert_study(dpe.load(VISITS, **STUDY))
    assert_study(dpe.load(VISITS, **STUDY | {"weights": VISITS.people.to_numpy()}))
    assert_study(dpe.load(VISITS, **STUDY | {"weights": [2, 3, 4, 9]}))


def test_all_survives_saving_history_and_another_precision(tmp_path):
    data = dpe.load(VISITS, **STUDY)
    data.save(tmp_path / "study.npz")
    assert dpe.load(tmp_path / "study.npz").fingerprint == data.fingerprint
    wide = dpe.load(tmp_path / "study.npz", history=1, dtype=torch.float64)
    assert_study(wide)
    assert wide.unfinished_starts.tolist() == [[7, 7, 0]] and wide.costs.dtype == wide.weights.dtype == torch.float64
    assert dpe.load(wide, history=0, dtype=torch.float32).fingerprint == data.fingerprint


def test_version_3_files_stay_readable():
    assert_study(dpe.load(Path(__file__).with_name("version_3.npz")))


def test_a_lost_rows_action_is_kept_through_every_change_of_the_data(tmp_path):
    table = VISITS.assign(dose=[10, 20, 30, 40, 50, 60, 70])
    data = dpe.load(table, **STUDY, groups="ward")
    data.save(tmp_path / "study.npz")
    for same in (
        dpe.load(tmp_path / "study.npz", history=1, dtype=torch.float64),
        dpe.load(Path(__file__).with_name("version_4.npz")),
        dpe.load([data.select([0, 1]), data.select([2])], time_limit=1),
    ):
        assert same.lost_actions.nan_to_num(-1)[:, 0].tolist() == [-1, -1, 40, -1, -1]
        assert same.unfinished_actions.tolist() == [[70]]
    mixed = dpe.load([dpe.load(VISITS, **STUDY, groups="ward"), data])
    assert mixed.unfinished_actions.nan_to_num(-1).tolist() == [[-1], [70]] and mixed.lost_actions[7] == 40


def test_half_of_a_lost_rows_action_is_not_thrown_away():
    with pytest.raises(dpe.InputError, match="'dose', row 3"):
        dpe.load(VISITS.assign(other=1.5), **STUDY | {"actions": ["dose", "other"]})


def test_a_missed_outcome_is_not_read_as_nothing():
    with pytest.raises(dpe.InputError, match="'outcome', row 4.*most episodes have an outcome"):
        dpe.load(VISITS.assign(outcome=[3, 1, 4, NAN, NAN, 2, NAN]), **STUDY)


def test_unfinished_starts_follow_their_group_through_selecting_cutting_and_joining():
    data = dpe.load(VISITS, **STUDY, groups="ward")
    assert data.select([0, 1]).unfinished_starts is None
    last = data.select([2])
    assert (last.weights.tolist(), last.costs.tolist(), last.unfinished_starts.tolist()) == ([4], [[5], [6]], [[7]])
    cut = dpe.load(data, time_limit=1)
    assert cut.weights.tolist() == [2, 2, 3, 4, 4] and cut.unfinished_hosts.tolist() == [3]
    assert dpe.load([data.select([0, 1]), last]).fingerprint == data.fingerprint


def test_a_split_shares_out_the_single_decisions_that_have_no_outcome():
    x = np.arange(1000.0)
    table = pd.DataFrame(dict(x=x, dose=np.sin(x), outcome=np.where(x < 400, NAN, np.cos(x))))
    small, large = dpe.load(table, **ROLES, missing="censored").split(0.25)
    assert len(small) == 150 and 80 < len(small.unfinished_starts) < 120
    assert sorted(torch.cat([small.unfinished_starts, large.unfinished_starts])[:, 0].tolist()) == x[:400].tolist()


@pytest.mark.parametrize("layout", ["flat", "stacked", "episodes", "out of order"])
def test_costs_and_weights_of_arrays_stay_with_their_rows(layout):
    stacked = {key: x.reshape(2, 3, *x.shape[1:]) for key, x in ARRAYS.items()}
    source = {
        "flat": ARRAYS,
        "stacked": stacked,
        "episodes": [{key: x[at] for key, x in stacked.items()} | {"people": 1 + 4 * at} for at in range(2)],
        "out of order": {key: x[[0, 3, 1, 4, 2, 5]] for key, x in ARRAYS.items()} | {"episode": np.arange(6) % 2},
    }[layout]
    data = dpe.load(source, costs=["wear", "costs"], weights="people")
    assert data.cost_names == ("wear[0]", "wear[1]", "costs") and data.weights.tolist() == [1, 5]
    assert data.costs.tolist() == np.column_stack([ARRAYS["wear"], ARRAYS["costs"]]).tolist()


def test_costs_are_read_only_when_they_are_named():
    data = dpe.load(ARRAYS)
    assert data.costs is None and any("costs=" in note for note in data.notes)
    assert dpe.load(data, weights=[3, 4]).weights.tolist() == [3, 4]


def test_costs_travel_in_minaris_infos(tmp_path, monkeypatch):
    pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    data = dpe.load(ARRAYS, costs="costs")
    assert torch.equal(dpe.load(data.to_minari("costly-v0"), costs="costs").costs, data.costs)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"people": [2, 1, 3, 3, 4, 4, 9]}, "spans two weights"),
        ({"people": [2, 2, -3, -3, 4, 4, 9]}, "'people', row 2.*0 or more"),
        ({"people": 0}, "Every weight is 0"),
        ({"energy": NAN}, "'energy', row 0.*costs=zero"),
        ({"dose": [NAN, 1, 1, 1, 1, 1, 1]}, "'dose', row 0"),
    ],
)
def test_bad_costs_and_weights_are_refused(change, message):
    with pytest.raises(dpe.InputError, match=message):
        dpe.load(VISITS.assign(**change), **STUDY)


def test_the_flags(tmp_path):
    VISITS.to_csv(tmp_path / "visits.csv", index=False)
    flags = "--observations x --actions dose --rewards outcome --episode id --costs energy --weights people"
    flags += " --missing rewards=censored --groups ward id --no-repair --save"
    assert main(["inspect", str(tmp_path / "visits.csv"), *flags.split(), str(tmp_path / "saved.npz")]) == 0
    assert_study(dpe.load(tmp_path / "saved.npz"))


@pytest.mark.parametrize("way", ["last", "drop"])
@pytest.mark.parametrize("cause", ["chance", "illness", "extremes", "site"])
def test_episodes_that_are_left_out_are_doubted_only_if_they_differ(way, cause):
    x, dose, outcome, luck = np.random.default_rng(0).normal(size=(4, 1200))
    table = pd.DataFrame(
        dict(id=np.arange(1200) // 2, x=x, site=np.where(np.arange(1200) % 6 < 2, "a", "b"), dose=dose)
    )
    risk = {"chance": 0, "illness": x, "extremes": 2 * abs(x) - 2, "site": table.site == "a"}[cause]
    table["outcome"] = np.where((risk + luck > 0.7) & (np.arange(1200) % 2 == 1), NAN, outcome)
    data = dpe.load(table, **ROLES | {"observations": ["x", "site"]}, episode="id", missing={"rewards": way})
    found = [x.bearing(gamma=None, horizon=None) for x in data.findings if "censored" in x.text]
    assert found == ["unreliable"] * (cause != "chance")
