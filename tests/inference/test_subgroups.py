import gc
import pickle
import weakref

import numpy as np
import pandas as pd
import pytest
import torch
from clinics import QUICK, ROLES, clinic

import torch_dpe as dpe
from torch_dpe.envs.linear import LinearSystem

TABLE = clinic(600)


@pytest.fixture(scope="module")
def comparison():
    return dpe.compare({"low": 22, "high": 28}, dpe.load(TABLE, **ROLES), **QUICK)


def test_errors_that_cancel_over_everyone_do_not_bias_a_subgroup():
    """The sites bend opposite ways, which a quadratic q and weights that balance over both cannot see."""
    random = np.random.default_rng(0)
    table = pd.DataFrame({"site": random.choice(["cup", "cap"], 1500), "dose": random.normal(size=1500)})
    table["y"] = np.where(table["site"] == "cup", 1, -1) * table["dose"] ** 3 / 2 + 0.3 * random.normal(size=1500)
    data = dpe.load(table, observations="site", actions="dose", rewards="y")
    found = dpe.evaluate(1, data, bandwidth=1.0, **QUICK).by("site")
    assert [found["cup"].value, found["cap"].value] == pytest.approx([0.5, -0.5], abs=0.06)
    assert found["cup"].reliable and found["cap"].reliable


def test_each_band_has_its_own_value_difference_and_logging_value(comparison):
    bands = comparison.by("weight (kg)", bins=[70])
    assert list(bands) == ["under 70", "70 or more"] and bands.column == "Weight (kg)"
    for within, (_, rows) in zip(bands.values(), TABLE.groupby(TABLE["Weight (kg)"] >= 70), strict=True):
        gain = ((22 - 0.4 * rows["Weight (kg)"]) ** 2 - (28 - 0.4 * rows["Weight (kg)"]) ** 2).mean() / 20
        low, high = within.difference("high", "low").interval(0.99)
        assert low < gain < high < low + 1.5
        assert within.logging.value == pytest.approx(rows["Outcome"].mean())
        assert within.logging.stderr == pytest.approx(rows["Outcome"].sem())
    assert bands["70 or more"].verdict("high", "low") == "better"
    frame = bands.to_frame()
    assert list(frame)[:3] == ["Weight (kg)", "policy", "value"] and frame["episodes"].sum() == 3 * 600


def test_numbers_are_cut_into_quarters_and_a_sliver_is_not_reliable(comparison):
    assert [x.episodes for x in comparison["low"].by("Weight (kg)").values()] == pytest.approx([150] * 4, abs=5)
    found = comparison["low"].by("Weight (kg)", bins=[np.sort(TABLE["Weight (kg)"])[1], 200])
    assert [x.reliable for x in found.values()] == [False, True] and "Too few" in str(found)


def test_a_site_that_never_gets_the_dose_is_not_reliable():
    table = clinic(2000, sites=["North"] * 24 + ["South"])
    table.loc[table["Site"] == "South", "Dose (mg)"] -= 25
    found = dpe.evaluate(25, dpe.load(table, **ROLES), **QUICK).by("Site")
    assert found["North"].reliable and not found["South"].reliable


def test_copies_in_one_group_count_once_and_missing_values_are_a_subgroup():
    table = TABLE[:200].assign(Site=TABLE["Site"].mask(TABLE.index < 40))
    single, copied = (
        dpe.evaluate(25, dpe.load(table.loc[table.index.repeat(n)], **ROLES, groups="Id", missing="fill"), **QUICK)
        for n in (1, 4)
    )
    assert list(copied.by("Site")) == ["North", "South", "(missing)"] and copied.by("Site")["(missing)"].episodes == 40
    assert copied.by("Site")["North"].stderr == pytest.approx(single.by("Site")["North"].stderr, rel=0.25)


def test_beyond_the_pool_it_says_what_it_rests_on():
    found = dpe.evaluate(25, dpe.load(TABLE, **ROLES), max_rows=300, **QUICK).by("Site")
    assert sum(x.episodes for x in found.values()) == 300 and "50% of the episodes" in found.warnings[-1]


def test_sequential_subgroups_go_by_the_first_row():
    table = pd.DataFrame({"id": np.arange(600) // 3, "dose": np.random.default_rng(0).normal(size=600)})
    table["x"] = table["id"] % 2 + table.index % 3
    table["y"] = table["x"] - table["dose"] ** 2
    data = dpe.load(table, observations="x", actions="dose", rewards="y", episode="id")
    found = dpe.evaluate(0.5, data, **QUICK).by("x")
    assert {label: x.value for label, x in found.items()} == pytest.approx({0: 2.25, 1: 5.25}, abs=0.01)


def test_what_cannot_be_split_is_refused(comparison):
    for column, bins, message in (
        ("Id", None, "observations"),
        ("Site", 3, "no bins"),
        ("Weight (kg)", [2, 1], "rising"),
    ):
        with pytest.raises(dpe.InputError, match=message):
            comparison.by(column, bins=bins)
    stream = dpe.load(LinearSystem().logs(1, horizon=200), continuing=True)
    with pytest.raises(dpe.InputError, match="continuing"):
        dpe.evaluate(0, stream, gamma=0.5, **QUICK).by("observation[0]")


def test_a_result_lets_go_of_the_data_and_survives_a_pickle():
    data, policy = dpe.load(TABLE[:100], **ROLES), torch.nn.Linear(3, 1)
    result = dpe.compare({"net": policy, "rule": dpe.rule(lambda rows: 25)}, data, **QUICK)
    alive = [weakref.ref(data), weakref.ref(policy)]
    del data, policy
    gc.collect()
    assert [x() for x in alive] == [None, None]
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()
    assert pickle.loads(pickle.dumps(result.by("Site"))) == result.by("Site")
