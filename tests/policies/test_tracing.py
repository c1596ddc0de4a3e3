"""Functions and rules, as a run's folder keeps them."""

import numpy as np
import pytest
import torch
from clinics import ROLES, clinic

import torch_dpe as dpe
from torch_dpe.policies.functions import as_module
from torch_dpe.training.export import read_exported

TABLE = clinic(200).assign(grade=np.arange(200) % 3)
TABLE.loc[::9, "Weight (kg)"] = np.nan
DATA = dpe.load(
    TABLE, **ROLES | {"observations": [*ROLES["observations"], "grade"]}, categorical="grade", missing="fill"
)
WEIGHT, ON_THE_EDGE = "Weight (kg)", TABLE["Weight (kg)"][1]
RULES = {
    "arithmetic": lambda rows: (0.4 * rows["weight (kg)"] + rows.grade).clip(upper=30).round(1),
    "threshold": lambda rows: np.where((rows[WEIGHT] > ON_THE_EDGE) & (rows["Site"] != "North"), 28.1, 20),
    "levels": lambda rows: {"Dose (mg)": rows["Site"].map({"North": 22, "South": 26}) + rows.Site.isin(["South"])},
    "bands": lambda rows: np.select([rows[f"{WEIGHT} is missing"], rows[WEIGHT].between(60, 75)], [18, 25], 30),
    "tablets": lambda rows: np.minimum(np.floor(rows[WEIGHT] / 2.5), 30).where(rows["grade"] == 1, 0),
    "flat": lambda rows: 25,
}
FUNCTIONS = {
    "torch": lambda s: torch.where(s[:, :1] > 70, 0.4 * s[:, :1], 20.0),
    "sized": lambda s: torch.full((len(s), 1), 25.0),
    "joined": lambda s: torch.cat([s[:, :1], s[:, 1:2]], 1).sum(1, keepdim=True),
    "numpy": lambda s: np.clip(np.tanh(s[:, :1].astype(float) / 70) * 30, 20, None),
    "matrix": lambda s: np.maximum(s.astype(float) @ np.linspace(0.3, 1, s.shape[1]), 25).reshape(-1, 1),
    "filled": lambda s: np.full((len(s), 1), 25.0),
}


@pytest.mark.parametrize("name", [*RULES, *FUNCTIONS])
def test_the_export_acts_as_the_original(name, tmp_path):
    policy = dpe.as_policy(dpe.rule(RULES[name]), like=DATA) if name in RULES else as_module(FUNCTIONS[name], False)
    exported = read_exported(dpe.export(policy, tmp_path / "policy.pt2", observations=DATA.observations[:4]))
    torch.testing.assert_close(exported(DATA.observations), policy(DATA.observations))


def test_a_rule_goes_into_onnx_too(tmp_path):
    policy = dpe.as_policy(dpe.rule(RULES["threshold"]), like=DATA)
    exported = read_exported(dpe.export(policy, tmp_path / "policy.onnx", observations=DATA))
    torch.testing.assert_close(exported(DATA.observations), policy(DATA.observations))


def test_a_rule_that_cannot_be_followed_is_refused(tmp_path):
    rule = dpe.rule(lambda rows: rows.apply(lambda row: 20 if row["Site"] == "North" else 30, axis=1))
    with pytest.raises(dpe.InputError, match="cannot be exported"):
        dpe.export(dpe.as_policy(rule, like=DATA), tmp_path / "policy.pt2", observations=DATA)
