import tomllib
from pathlib import Path

import pytest
import tomli_w

import torch_dpe as dpe


@pytest.mark.parametrize("nuisances", [dpe.Neural(width=8), dpe.Sieve(degree=3)])
def test_a_config_survives_toml(nuisances):
    config = dpe.Config(
        gamma=0.9, hidden=[4], bandwidth=[0.1, 2], trust=float("inf"), nuisances=nuisances, collect={"noise": 1}
    )
    assert dpe.Config.read(tomllib.loads(tomli_w.dumps(config.to_dict()))) == config


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parents[2] / "configs").glob("*.toml")), ids=lambda path: path.stem
)
def test_the_examples_load_by_path_and_by_name(path):
    assert dpe.Config.read(path) == dpe.Config.read(path.stem) != dpe.Config()


def test_a_change_to_a_table_keeps_its_other_keys():
    config = dpe.Config.read({"nuisances": {"width": 8}}, nuisances={"steps": 3})
    assert config.nuisances == dpe.Neural(width=8, steps=3)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"learning_rte": 1}, "Did you mean 'learning_rate'"),
        ({"nuisances": {"widht": 1}}, "Did you mean 'width'"),
        ({"collect": {"episode": 1}}, "Did you mean 'episodes'"),
        ({"rounds": "ten"}, "rounds is 'ten'"),
        ({"rounds": 2.5}, "rounds is 2.5"),
        ({"rounds": True}, "rounds is True"),
        ({"optimizer": "adamw"}, "Did you mean 'adam'"),
        ({"holdout": 1}, "holdout is 1"),
        ({"learning_rate": float("nan")}, "learning_rate is nan"),
        ({"parameter_bounds": [1, 0]}, "low, high"),
        ({"nuisances": {"width": 0}}, "width is 0"),
    ],
)
def test_a_bad_setting_is_named(values, message):
    with pytest.raises(dpe.InputError, match=message):
        dpe.Config.read(values)
