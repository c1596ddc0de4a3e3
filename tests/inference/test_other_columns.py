"""Subgroups by a column that is no observation, and by one that is mostly a single value."""

import numpy as np
import pandas as pd
import pytest

import torch_dpe as dpe

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(dict(zip(("age", "dose", "luck"), RANDOM.normal(size=(3, 1500)), strict=True)))
TABLE["region"] = RANDOM.choice(["east", "west", None], 1500)
TABLE["spent"] = (RANDOM.random(1500) > 0.7) * RANDOM.gamma(2, 50, 1500)
TABLE["sick"] = TABLE.dose + RANDOM.normal(size=1500) > 0
TABLE["y"] = TABLE.dose + 3 * (TABLE.region == "east") + 0.3 * TABLE.luck


@pytest.fixture(scope="module", params=["csv", "parquet"])
def result(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("table") / f"logs.{request.param}"
    getattr(TABLE, f"to_{request.param}")(path, index=False)
    data = dpe.load(path, observations="age", actions="dose", rewards="y").split(0.9)[0]
    return dpe.evaluate(0.5, data, nuisances="sieve", folds=2)


def test_each_subgroup_has_its_own_value(result):
    found = result.by("Region")
    values = {label: x.value for label, x in found.items()}
    assert values == pytest.approx({"east": 3.5, "west": 0.5, "(missing)": 0.5}, abs=0.2)
    assert all(x.reliable for x in found.values()) and not found.warnings


def test_a_value_that_most_share_is_a_band_of_its_own(result):
    labels = list(result.by("spent"))
    assert len(labels) == 4 and labels[0] == "0" and labels[1].startswith("over 0 to under")


def test_a_result_of_the_action_gives_no_reliable_subgroup(result):
    found = result.by("sick")
    assert "tied to the logged actions" in found.warnings[0] and not any(x.reliable for x in found.values())
    with pytest.raises(dpe.InputError, match="Outcomes, actions"):
        result.by("y")


def test_columns_that_cannot_divide_episodes_are_passed_over():
    table = TABLE[:30].assign(photo=[b"\xff"] * 30, path=[[1, 2]] * 30, name=[f"P{at}" for at in range(30)])
    data = dpe.load(table, observations="age", actions="dose", rewards="y")
    assert list(data.extras) == ["luck", "region", "spent", "sick"]
