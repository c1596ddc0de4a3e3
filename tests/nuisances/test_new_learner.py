"""The recipe of docs/architecture.md: a new way to learn q is one file, and one line in KINDS."""

import re
from pathlib import Path

import pytest
from problems import linear, one_step

import torch_dpe as dpe
from torch_dpe import nuisances
from torch_dpe.nuisances import settings


def test_a_new_kind_works_by_name_in_every_verb_and_in_configs(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text("utf-8")
    (tmp_path / "constant.py").write_text(re.search(r"```python no-run\n(.*?)```", page, re.DOTALL)[1])
    monkeypatch.setattr(nuisances, "__path__", [*nuisances.__path__, str(tmp_path)])
    monkeypatch.setitem(settings.KINDS, "constant", "constant.Constant")
    data = one_step(2000)
    direct = dpe.evaluate(linear(0.3), data, nuisances="constant", estimator="dm")
    assert direct.value == pytest.approx(data.rewards.mean().item(), abs=1e-3)
    assert dpe.evaluate(linear(0.3), data, nuisances="constant").value == pytest.approx(-0.49, abs=0.1)
    config = dpe.Config(nuisances={"kind": "constant", "shrinkage": 0.5}, rounds=1, clone_steps=5, progress=False)
    assert dpe.Config.read(dpe.train(data, config=config).config.to_dict()).nuisances.shrinkage == 0.5
