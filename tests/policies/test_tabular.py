import numpy as np
import pandas as pd
import pytest
import torch
from clinics import QUICK, ROLES, clinic
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import torch_dpe as dpe
from torch_dpe.data.decoding import as_written

TABLE = clinic(200)
DATA = dpe.load(TABLE, **ROLES)


def actions(policy, data=DATA):
    return dpe.as_policy(policy, like=data)(data.observations).numpy()


def test_a_rule_a_constant_and_a_model_have_the_values_of_the_same_functions_of_tensors():
    model = LinearRegression().fit(TABLE[["Weight (kg)"]], 0.4 * TABLE["Weight (kg)"])
    written = {"rule": dpe.rule(lambda rows: 0.4 * rows["Weight (kg)"]), "model": model, "flat": 25}
    plain = {"by weight": lambda s: 0.4 * s[:, :1], "constant": lambda s: 25 + 0 * s[:, :1]}
    found = dpe.compare(written | plain, DATA, **QUICK)
    assert found["rule"].value == pytest.approx(found["by weight"].value, abs=1e-4)
    assert found["model"].value == pytest.approx(found["by weight"].value, abs=1e-4)
    assert found["flat"].value == found["constant"].value < found["rule"].value


def test_a_rule_sees_the_table_as_it_was_written():
    table = pd.DataFrame(
        {"x": [0.1, 72.3, None], "Stage": [1, 2, 10], "zip": ["007", "12", "12"], "site": ["a", None, "b"]}
    ).assign(dose=[1, 2, 3], y=0)
    roles = dict(observations=["x", "stage", "zip", "site"], actions="dose", rewards="y")
    seen = []
    data = dpe.load(table, **roles, categorical=["stage", "zip"], missing="fill")
    actions(dpe.rule(lambda rows: seen.append(rows) or 1), data)
    (rows,) = seen
    assert rows["x"].tolist() == [0.1, 72.3, 36.2] and rows["x is missing"].tolist() == [False, False, True]
    assert rows["Stage"].tolist() == [1, 2, 10] and rows["zip"].tolist() == ["007", "12", "12"]
    assert rows["site"].isna().tolist() == [False, True, False] and rows["site"][2] == "b"
    assert list(rows[["Stage", "x"]]) == ["Stage", "x"]


def test_short_decimals_come_back_and_no_number_moves():
    written = np.random.default_rng(0).integers(-999_999, 999_999, 5000) / 10.0 ** np.arange(10).repeat(500)
    assert (as_written(written.astype(np.float32)) == written).all()
    any_at_all = np.float32([0, 1e-40, 3e38, *np.random.default_rng(0).normal(size=1000)])
    assert (as_written(any_at_all).astype(np.float32) == any_at_all).all()


def test_a_rule_reads_the_history_by_name():
    table = pd.DataFrame({"id": [1, 1, 1], "x": [5, 6, 7], "s": list("aba"), "dose": [1, 2, 3], "y": 0})
    data = dpe.load(table, observations=["s", "x"], actions="dose", rewards="y", episode="id", history=1)
    rule = dpe.rule(lambda rows: rows["dose (t-1)"] + 10 * rows["x (t-1)"] + 100 * (rows["s (t-1)"] == "b"))
    assert actions(rule, data)[:, 0].tolist() == [50, 51, 162]


def test_actions_go_by_name_and_rows_by_index():
    data = dpe.load(TABLE.assign(Days=np.arange(200.0)), **ROLES | {"actions": ["Dose (mg)", "Days"]})
    expected = np.column_stack([TABLE["Weight (kg)"], np.full(200, 7)])
    for function in (
        lambda rows: {"days": 7, "Dose (mg)": rows["Weight (kg)"].sort_values()},
        lambda rows: pd.DataFrame({"Days": 7, "Dose (mg)": rows["Weight (kg)"]}),
        lambda rows: (rows["Weight (kg)"], 7),
    ):
        assert np.allclose(actions(dpe.rule(function), data), expected)
    assert actions({"Days": 7, "Dose (mg)": 3}, data)[0].tolist() == actions([3, 7], data)[0].tolist() == [3, 7]


def test_a_model_gets_the_columns_that_it_was_fitted_on():
    raw, dose = TABLE[["Site", "Weight (kg)"]], TABLE["Dose (mg)"]
    encoder = make_column_transformer((OneHotEncoder(), ["Site"]), remainder="passthrough")
    for model, inputs in (
        (make_pipeline(encoder, LinearRegression()), raw),
        (LinearRegression(), pd.get_dummies(raw, drop_first=True)),
        (LinearRegression(), DATA.observations.double().numpy()),
    ):
        assert np.allclose(actions(model.fit(inputs, dose))[:, 0], model.predict(inputs), atol=1e-4)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (dpe.rule(lambda rows: rows["Weight"]), "Did you mean 'Weight .kg.'"),
        (dpe.rule(lambda rows: rows["Site"]), "not numbers"),
        (dpe.rule(lambda rows: None), "returned nothing"),
        (dpe.rule(lambda rows: rows["Site"].map({"North": 3})), "no finite action .*Site=South"),
        (dpe.rule(lambda rows: rows["Weight (kg)"] - rows["Weight (kg)"].mean()), "other rows of its batch"),
        (dpe.rule(lambda rows: 5 if rows["Weight (kg)"] > 70 else 3), "numpy.where"),
        (np.ones(200), "one finite number for each action"),
        (float("nan"), "one finite number for each action"),
        (LinearRegression(), "Fit it first"),
        (LinearRegression().fit(np.eye(2), [0, 1]), "2 unnamed columns"),
        (LinearRegression().fit(TABLE[["Outcome"]], TABLE["Dose (mg)"]), "a column that these data lack"),
    ],
)
def test_mistakes_are_named(policy, message):
    with pytest.raises(dpe.InputError, match=message):
        dpe.evaluate(policy, DATA, **QUICK)


def test_a_rule_has_no_gradient_and_keeps_the_precision():
    with pytest.raises(dpe.InputError, match="no gradient"):
        dpe.gradient(dpe.rule(lambda rows: 1), DATA)
    assert dpe.as_policy(0.1, like=DATA)(DATA.observations.double()).equal(torch.full((200, 1), 0.1, dtype=float))
