"""Whatever could have swayed the actions is read, or is refused by name."""

import json

import numpy as np
import pandas as pd
import pytest
import torch

import torch_dpe as dpe

COUNT = 40
AGE, DOSE, OUTCOME = np.random.default_rng(0).normal(size=(3, COUNT))
STEPS = dict(actions=DOSE, rewards=OUTCOME, terminals=np.ones(COUNT, bool))
PHOTOS = np.zeros((COUNT, 40, 40), np.uint8)


def steps_of(observations):
    rows = [{key: x[at] for key, x in observations.items()} for at in range(COUNT)]
    return [dict(obs=row, action=DOSE[at], reward=OUTCOME[at], done=True) for at, row in enumerate(rows)]


@pytest.mark.parametrize(
    ("source", "name"),
    [
        (STEPS | {"obs": {"age": AGE, "xray": PHOTOS}}, "obs/xray"),
        (STEPS | {"obs": {"age": AGE, "head": {"depth": PHOTOS / 1}}}, "obs/head/depth"),
        (STEPS | {"obs": {"age": AGE, "remark": np.array(["pale"] * COUNT)}}, "remark"),
        (STEPS | {"obs": (AGE, PHOTOS)}, "obs/1"),
        (STEPS | {"obs": AGE, "xray": PHOTOS}, "xray"),
        (STEPS | {"obs": AGE, "obs/weight": AGE}, "obs/weight"),
        (STEPS | {"observation.state": AGE, "observation.images.top": PHOTOS[:, :4, :4]}, "images.top"),
        (steps_of({"age": AGE, "xray": PHOTOS}), "obs/xray"),
        ([STEPS | {"obs": {"age": AGE}}, STEPS | {"obs": {"age": AGE, "weight": AGE}}], "weight"),
        ([STEPS | {"obs": AGE}, STEPS | {"obs": AGE, "xray": PHOTOS}], "xray"),
        ([STEPS | {"obs": [{"age": 1}] + [{"age": 1, "weight": 2}] * (COUNT - 1)}], "weight"),
    ],
)
def test_a_part_of_the_observation_is_never_left_out_unasked(source, name):
    with pytest.raises(dpe.InputError, match=name):
        dpe.load(source)


def test_the_user_may_choose_the_parts():
    data = dpe.load(STEPS | {"obs": {"age": AGE, "xray": PHOTOS}}, observations=["obs/age"])
    assert torch.equal(data.observations[:, 0], torch.tensor(AGE).float())


def test_long_stacked_episodes_are_no_images():
    wide, narrow = np.split(np.random.default_rng(0).normal(size=(3, 80, 21)), [20], 2)
    data = dpe.load(dict(obs={"a": wide, "b": narrow}, actions=narrow, rewards=wide[..., 0], qpos=wide))
    assert data.observations.shape == (240, 21)


def test_lerobots_videos_are_missed_though_no_table_has_them(tmp_path):
    for name in ("data", "meta"):
        (tmp_path / name).mkdir()
    features = {"observation.state": {"dtype": "float32"}, "observation.images.wrist": {"dtype": "video"}}
    (tmp_path / "meta/info.json").write_text(json.dumps({"features": features}))
    pd.DataFrame(STEPS | {"observation.state": list(AGE[:, None])}).to_parquet(tmp_path / "data/part.parquet")
    with pytest.raises(dpe.InputError, match="images.wrist"):
        dpe.load(tmp_path)
    assert len(dpe.load(tmp_path, observations="observation.state")) == COUNT


def test_a_tensordicts_pixels_are_missed_beside_its_observation():
    seen = {"observation": torch.randn(COUNT, 2), "pixels": torch.from_numpy(PHOTOS)}
    after = seen | {"reward": torch.randn(COUNT, 1), "done": torch.ones(COUNT, 1, dtype=torch.bool)}
    batch = pytest.importorskip("tensordict").TensorDict(seen | {"action": torch.randn(COUNT, 1), "next": after}, COUNT)
    with pytest.raises(dpe.InputError, match="'pixels'"):
        dpe.load(batch)
    assert dpe.load(batch, observations="observation").observations.shape == (COUNT, 2)


REAL = -(DOSE**2) / 2 - 0.92
LOGGED = STEPS | {"obs": AGE, "log_probs": REAL}
EARLY = np.arange(COUNT) < 12


@pytest.mark.parametrize(
    "source",
    [
        LOGGED | {"log_probs": np.where(EARLY, 0, REAL)},
        LOGGED | {"log_probs": np.where(EARLY, 0, -1.5)},
        LOGGED | {"log_probs": np.append(-999, REAL[1:])},
        STEPS | {"obs": AGE, "pscore": np.append(0, np.exp(REAL[1:]))},
        [STEPS | {"obs": AGE}, LOGGED],
        [dpe.load(LOGGED), dpe.load(STEPS | {"obs": AGE})],
    ],
)
def test_some_bad_propensities_cost_the_others_only_if_the_user_says_so(source):
    with pytest.raises(dpe.InputError, match="log_probs"):
        dpe.load(source)
    assert dpe.load(source, log_probs="fitted").log_probs is None


def test_log_densities_that_were_rounded_to_zero_are_real():
    noise = np.random.default_rng(0).normal(size=1000)
    logs = dict(obs=noise[::-1], actions=0.3 * noise, rewards=noise, terminals=np.ones(1000))
    log_probs = (-(noise**2) / 2 - np.log(0.3 * np.sqrt(2 * np.pi))).round(1)
    assert (dpe.load(logs | {"log_probs": log_probs}).log_probs == 0).sum() > 10
