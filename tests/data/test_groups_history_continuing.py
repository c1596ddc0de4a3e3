import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torch_dpe as dpe
from torch_dpe.cli import main

TABLE = pd.DataFrame(
    {
        "shop": ["south", "north", "south", "north", "south", "east", "north"],
        "week": ["b", "a", "b", "a", "b", "c", "d"],
        "day": [3, 2, 1, 1, 2, 1, 1],
        "stock": [5.0, 2, 3, 1, 4, 6, 7],
        "order": [50.0, 20, 30, 10, 40, 60, 70],
        "profit": [0.5, 0.2, 0.3, 0.1, 0.4, 0.6, 0.7],
    }
)
COLUMNS = dict(observations="stock", actions="order", rewards="profit")
ROLES = COLUMNS | dict(episode="week", time="day")
ARRAYS = {
    "observations": np.arange(1.0, 8),
    "actions": 10 * np.arange(1.0, 8),
    "rewards": np.arange(1, 8) / 10,
    "terminals": [0, 1, 0, 0, 1, 1, 1],
}
SHOPS = ["north"] * 2 + ["south"] * 3 + ["east", "north"]


def test_groups_come_from_a_column_a_key_or_an_array():
    loaded = [
        dpe.load(TABLE, **ROLES, groups="shop"),
        dpe.load(TABLE, **ROLES, groups=TABLE["shop"]),
        dpe.load(ARRAYS | {"shop": SHOPS}, groups="shop"),
        dpe.load(ARRAYS, groups=SHOPS),
        dpe.load(ARRAYS, groups=torch.tensor([9, 4, 7, 9])),
        dpe.load(dpe.load(ARRAYS), groups=np.array([9.0, 4, 7, 9])),
    ]
    assert all(data.groups.tolist() == [0, 1, 2, 0] and data.groups.dtype == torch.int64 for data in loaded)
    assert len({data.fingerprint for data in loaded}) == 1
    assert loaded[0].fingerprint != dpe.load(ARRAYS).fingerprint


def test_groups_stay_whole_and_keep_their_ids():
    data = dpe.load(ARRAYS, groups=SHOPS)
    assert data.select([2, 3]).groups.tolist() == [1, 0]
    for seed in range(6):
        parts = data.split(0.4, seed=seed)
        assert sorted(parts[0].observations[:, 0].tolist()) in ([1, 2, 7], [3, 4, 5], [6])
        assert parts[1].groups.unique().tolist() == [0, 1]
    halves = [data.select(torch.tensor(episodes)) for episodes in ([0, 1], [2, 3])]
    assert dpe.load(halves).fingerprint == data.fingerprint
    assert dpe.load(data, time_limit=2).groups.tolist() == [0, 1, 1, 2, 0]


def test_a_history_repeats_the_first_observation_with_zero_actions():
    data = dpe.load(ARRAYS | {"next_observations": [2, 2.5, 4, 5, 5.5, 6.5, 7.5]}, history=2)
    assert data.observations[2:5].tolist() == [[3, 3, 0, 3, 0], [4, 3, 30, 3, 0], [5, 4, 40, 3, 30]]
    assert data.next_observations[2:5].tolist() == [[4, 3, 30, 3, 0], [5, 4, 40, 3, 30], [5.5, 5, 50, 4, 40]]
    assert torch.equal(data.encode([3, 4, 5], actions=[30, 40]), data.observations[2:5])
    assert dpe.load(data, history=2) is data and dpe.load(data, history=0).observations.shape == (7, 1)
    assert dpe.load(data, time_limit=2).observations[4].tolist() == [5, 5, 0, 5, 0]
    with pytest.raises(dpe.InputError, match="history=2.*actions=actions"):
        data.encode([3, 4, 5])


def test_a_tables_history_is_built_from_its_episodes_times_and_actions():
    data = dpe.load(TABLE, **ROLES, history=1)
    assert data.columns == ["stock", "stock (t-1)", "order (t-1)"]
    today = TABLE.assign(order=TABLE["order"].mask(TABLE["day"] == 3))
    assert torch.equal(data.encode(today), data.observations[TABLE["stock"].to_numpy(int) - 1])
    assert dpe.load(TABLE, like=data, rewards="profit", episode="week", time="day").fingerprint == data.fingerprint
    with pytest.raises(dpe.InputError, match="history=1.*'week', 'day', 'order'"):
        data.encode([{"stock": 3}])
    with pytest.raises(dpe.InputError, match="later rows need it"):
        data.encode(TABLE.assign(order=np.nan))


def test_an_unbroken_log_is_one_episode_that_is_cut_short():
    table = dpe.load(TABLE.assign(hour=TABLE["stock"]), **COLUMNS, time="hour", continuing=True)
    arrays = dpe.load({key: ARRAYS[key] for key in ("observations", "actions", "rewards")}, continuing=True)
    assert table.continuing and table.timeouts.tolist() == [0] * 6 + [1] and not table.terminals.any()
    assert table.fingerprint == arrays.fingerprint
    several = dpe.load(TABLE, **ROLES, continuing=True)
    assert several.lengths.tolist() == [2, 3, 1, 1] and not several.terminals.any()
    gap = TABLE.assign(profit=TABLE["profit"].mask(TABLE["stock"] == 3), hour=TABLE["stock"])
    assert dpe.load(gap, **COLUMNS, time="hour", continuing=True, missing="drop").lengths.tolist() == [2, 4]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": [1, 2, 3, 3, 3, 4, 5]}, "spans two groups: rows 0 and 1"),
        ({"groups": [1, 2]}, "2 ids, but the data have 7 rows in 4 episodes"),
        ({"groups": [1, np.nan, 2, 3]}, "groups, row 1, is missing"),
        ({"history": -1}, "history is -1"),
        ({"history": 10**6}, "past the limit"),
        ({"continuing": True}, "3 real endings.*timeouts="),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(dpe.InputError, match=message):
        dpe.load(ARRAYS, **options)


def test_the_flags_work_and_saving_keeps_all_three(tmp_path, capsys):
    TABLE.to_csv(tmp_path / "weeks.csv")
    flags = [word for role, name in ROLES.items() for word in (f"--{role}", name)]
    flags += ["--groups", "shop", "--history", "1", "--continuing", "--json", "--save", str(tmp_path / "weeks.npz")]
    assert main(["inspect", str(tmp_path / "weeks.csv"), *flags]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert [summary[key] for key in ("groups", "history", "continuing")] == [3, 1, True]
    data = dpe.load(tmp_path / "weeks.npz")
    assert (data.groups.tolist(), data.history, data.continuing) == ([0, 1, 2, 0], 1, True)
    assert data.fingerprint == summary["fingerprint"]


def test_version_2_files_stay_readable():
    data = dpe.load(Path(__file__).with_name("version_2.npz"))
    assert data.observations.tolist() == [[1, 1, 0], [2, 1, 10], [3, 3, 0], [4, 3, 30]]
    assert (data.groups.tolist(), data.history, data.continuing) == ([0, 1], 1, True)
    assert [finding.bearing(gamma=None, horizon=h) for finding in data.findings for h in (1, 2)] == [
        "warn",
        "unreliable",
    ]
    assert data.fingerprint.startswith("a1a65dcfc3396895")
