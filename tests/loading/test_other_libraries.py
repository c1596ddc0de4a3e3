"""The rules of other libraries' logs that their arrays do not show."""

import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch

import torch_dpe as dpe

RANDOM = np.random.default_rng(0)
STATES, STEP = RANDOM.normal(size=(121, 2)), np.arange(120) % 6
BATCH = dict(obs=STATES[:-1], new_obs=STATES[1:], actions=RANDOM.uniform(-1, 1, (120, 1)), rewards=STATES[1:, 0])
BATCH |= dict(terminateds=STEP < 0, truncateds=STEP == 5, eps_id=np.arange(120) // 6, t=STEP)
BATCH["action_logp"] = np.full(120, np.log(1 / 2))


def test_rllibs_actions_are_stretched_once_their_units_are_stated():
    with pytest.raises(dpe.InputError, match="normalized_actions=True"):
        dpe.load(BATCH, action_bounds=(0, 10))
    assert (
        "normalized_actions" in dpe.load(BATCH).findings[0].text and not dpe.load(BATCH, action_bounds=(-1, 1)).findings
    )
    for source in (BATCH, dpe.load(BATCH)):
        data = dpe.load(source, action_bounds=(0, 10), normalized_actions=True, history=1)
        assert np.allclose(data.actions, 5 + 5 * BATCH["actions"], atol=1e-5) and not data.findings
        assert np.allclose(data.log_probs, np.log(1 / 10)) and data.observations[1, -1] == data.actions[0]
    assert torch.equal(dpe.load(data, normalized_actions=True).actions, data.actions)
    assert np.allclose(dpe.load(BATCH, action_bounds=(0, 10), normalized_actions=False).actions, BATCH["actions"])


def test_a_multi_agent_batch_of_one_policy_loads():
    batch = SimpleNamespace(policy_batches={"default_policy": BATCH})
    assert dpe.load(batch).fingerprint == dpe.load([batch]).fingerprint == dpe.load(BATCH).fingerprint
    with pytest.raises(dpe.InputError, match="several policies"):
        dpe.load(SimpleNamespace(policy_batches={"a": BATCH, "b": BATCH}))


@pytest.mark.parametrize("kind", ["json", "parquet"])
def test_rllibs_episodes_run_on_into_the_next_file(tmp_path, kind):
    for at in range(3):
        part = {key: x[40 * at : 40 * at + 40].tolist() for key, x in BATCH.items()}
        if kind == "json":
            (tmp_path / f"output-{at}.json").write_text(json.dumps(part))
        else:
            pd.DataFrame(part).assign(agent_id=None).to_parquet(tmp_path / f"output-{at}.parquet")
    data = dpe.load(tmp_path)
    assert data.lengths.tolist() == [6] * 20 and "RLlib" in data.findings[0].text


@pytest.mark.parametrize(
    ("columns", "remedy"),
    [
        ({"item": [b"\x81\xa3id_"]}, "output_write_episodes=False"),
        (
            {"eps_id": ["a"], "obs": ["BCJNGGhA"], "actions": [[0.1]], "rewards": [1]},
            "pickles.*output_compress_columns",
        ),
    ],
)
def test_rllibs_packed_parquet_names_the_setting_that_unpacks_it(tmp_path, columns, remedy):
    pd.DataFrame(columns).to_parquet(tmp_path / "logs.parquet")
    with pytest.raises(dpe.InputError, match=remedy):
        dpe.load(tmp_path / "logs.parquet")


def rlds(rewards, **more):
    last = np.arange(len(rewards)) == len(rewards) - 1
    steps = dict(observation=RANDOM.normal(size=(len(last), 2)), action=RANDOM.normal(size=len(last)), reward=rewards)
    return dict(steps=steps | dict(is_first=last[::-1], is_last=last, is_terminal=last), **more)


def test_rewards_in_rlds_last_rows_are_kept_or_missed_aloud():
    def doubts(episodes, **options):
        return [x.beyond for x in dpe.load(episodes, **options).findings if "is_last" in x.text]

    only = [rlds([0, 0, at % 2]) for at in range(4)]
    assert dpe.load(only).rewards.tolist() == [0, 0, 0, 1] * 2 and not doubts(only)
    assert doubts(only, repair=False) == doubts([rlds([1, 2, at]) for at in range(4)]) == ["unreliable"]
    assert not any(doubts([rlds([1, 2, dummy])] * 2) for dummy in (0, 2, np.nan))


def test_invalid_rlds_episodes_are_left_out():
    data = dpe.load([rlds([1, 1, 0], invalid=at < 2) for at in range(5)])
    assert data.num_episodes == 3 and "2 episodes flagged 'invalid'" in " ".join(data.notes)


def test_a_flag_that_a_time_limit_may_set_too_gets_a_note():
    episodes = [{"obs": STATES[: n + 1], "acts": STATES[:n], "rews": STATES[:n, 0], "terminal": True} for n in (3, 5)]
    assert "time_limit=" in " ".join(dpe.load(episodes).notes)


def test_a_depth_map_is_refused_as_a_picture_is_unless_it_is_named():
    parts = {"depth": np.ones((120, 84, 84, 1), np.float32), "joints": STATES[:-1]}
    rows = {"obs": parts, "actions": BATCH["actions"], "rewards": BATCH["rewards"], "dones": STEP == 5}
    with pytest.raises(dpe.InputError, match="'obs/depth'"):
        dpe.load(rows)
    assert dpe.load(rows, observations="obs/joints").observations.shape == (120, 2)
