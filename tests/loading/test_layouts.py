"""Episodes kept apart, several files, and other libraries' names for the same few layouts."""

import json
from collections import deque, namedtuple

import h5py
import numpy as np
import pandas as pd
import pytest
import torch
from logged_episodes import LIMIT, assert_holds, flat, noted, some_episodes

import torch_dpe as dpe

EPISODES = some_episodes()
ARRAYS = flat(EPISODES)
LENGTHS = np.array([len(episode["rewards"]) for episode in EPISODES])
IDS = np.repeat(np.arange(len(EPISODES)) * 37 % 101, LENGTHS)
STEPS = np.concatenate([np.arange(length) for length in LENGTHS])
ORDER = ("observations", "actions", "rewards", "next_observations", "terminals")
Step = namedtuple("Step", "state action next_state reward done")


def without(arrays, *keys):
    return {key: value for key, value in arrays.items() if key not in keys}


def with_final(episode):
    return np.vstack([episode["observations"], episode["next_observations"][-1:]])


def padded(fill):
    def pad(values):
        filler = np.full((LIMIT - len(values), *values.shape[1:]), False if values.dtype == bool else fill)
        return np.concatenate([values, filler])

    return {key: np.stack([pad(episode[key]) for episode in EPISODES]) for key in ORDER}


def rows(episode, keys=ORDER):
    return list(zip(*(episode[key] for key in keys), strict=True))


def rlds(episode):
    steps = np.arange(len(episode["rewards"]) + 1)
    return {
        "observation": with_final(episode),
        "action": np.vstack([episode["actions"], [[np.nan, np.nan]]]),
        "reward": np.append(episode["rewards"], 99),
        "is_first": steps == 0,
        "is_last": steps == steps[-1],
        "is_terminal": (steps == steps[-1]) & episode["terminals"][-1],
    }


RLLIB = {
    "obs": ARRAYS["observations"],
    "new_obs": ARRAYS["next_observations"],
    "actions": ARRAYS["actions"],
    "rewards": ARRAYS["rewards"],
    "terminateds": ARRAYS["terminals"],
    "truncateds": ARRAYS["timeouts"],
    "eps_id": IDS,
    "action_logp": -(ARRAYS["rewards"] ** 2),
}
BY_TURNS = np.argsort(STEPS, kind="stable")
LAYOUTS = {
    "list of dicts": EPISODES,
    "list of tuples of arrays": [tuple(episode[key] for key in ORDER) for episode in EPISODES],
    "list of lists of steps": [rows(episode) for episode in EPISODES],
    "zipped steps": [dict(zip(ORDER, zip(*rows(episode), strict=True), strict=True)) for episode in EPISODES],
    "a frame of episodes": pd.DataFrame(EPISODES),
    "list of steps": rows(ARRAYS),
    "steps with both flags": deque(rows(ARRAYS, (*ORDER, "timeouts"))),
    "named steps": [Step(s, a, following, r, done) for s, a, r, following, done in rows(ARRAYS)],
    "dicts of steps": [dict(zip(ORDER, row, strict=True)) for row in rows(ARRAYS)],
    "dict of lists": {key: [episode[key] for episode in EPISODES] for key in ORDER},
    "one flag and one more observation": [
        dict(obs=with_final(x), acts=x["actions"], rews=x["rewards"], terminal=x["terminals"][-1]) for x in EPISODES
    ],
    "flat with one more observation": without(ARRAYS, "next_observations")
    | {"observations": np.vstack([with_final(episode) for episode in EPISODES])},
    "stacked with NaN": padded(np.nan),
    "stacked with lengths": padded(7) | {"lengths": LENGTHS},
    "stacked with a mask": padded(7) | {"mask": np.arange(LIMIT) < LENGTHS[:, None]},
    "stacked with zeros": padded(0),
    "ids": without(ARRAYS, "timeouts") | {"episode_ids": IDS},
    "ids that are used again": ARRAYS | {"episode_ids": np.repeat(np.arange(len(LENGTHS)) % 5, LENGTHS)},
    "one id for all": ARRAYS | {"episode": 0 * IDS},
    "other things under the usual names": ARRAYS | {"episode": {"r": 1}, "lengths": [[1], [1, 2]], "pscore": "none"},
    "ids by turns": {key: values[BY_TURNS] for key, values in (ARRAYS | {"episode": IDS.astype(str)}).items()},
    "RLlib": RLLIB,
    "RLDS": {key: np.concatenate([rlds(episode)[key] for episode in EPISODES]) for key in rlds(EPISODES[0])},
    "RLDS episodes": [{"steps": rlds(episode), "episode_id": at} for at, episode in enumerate(EPISODES)],
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_gives_the_same_episodes(name):
    data = dpe.load(LAYOUTS[name])
    assert_holds(data, EPISODES, finals=True)
    assert data.findings == ()


def test_ids_and_times_put_shuffled_rows_back():
    order = np.random.default_rng(0).permutation(len(IDS))
    arrays = {key: values[order] for key, values in (ARRAYS | {"who": IDS, "when": STEPS}).items()}
    first_seen = [list(dict.fromkeys(IDS)).index(who) for who in dict.fromkeys(arrays["who"])]
    assert_holds(dpe.load(arrays, episode="who", time="when"), [EPISODES[at] for at in first_seen], finals=True)


def test_ids_may_be_passed_as_an_array():
    assert_holds(dpe.load(without(ARRAYS, "timeouts", "next_observations"), episode=IDS), EPISODES, finals=False)


def test_stacked_arrays_may_have_time_first_and_a_mask_that_is_not_padding():
    states = np.random.default_rng(0).normal(size=(5, 8, 2))
    stacked = {
        "obs": states[:, :-1],
        "next_obs": states[:, 1:],
        "actions": states[:, 1:, :1],
        "rewards": states[:, 1:, 1],
    }
    expected = dpe.load(stacked)
    assert expected.lengths.tolist() == [7] * 5 and np.allclose(expected.next_observations[6], states[0, 7])
    assert dpe.load({key: x.swapaxes(0, 1) for key, x in stacked.items()}).fingerprint == expected.fingerprint
    assert dpe.load(without(stacked, "next_obs") | {"obs": states}).fingerprint == expected.fingerprint
    dones = np.tile(np.arange(7) == 6, (5, 1))
    assert len(dpe.load(stacked | {"dones": dones, "masks": ~dones})) == 35


def test_imitations_split_points(tmp_path):
    np.savez(
        tmp_path / "rollouts.npz",
        obs=np.vstack([with_final(episode) for episode in EPISODES]),
        acts=ARRAYS["actions"],
        rews=ARRAYS["rewards"],
        infos=np.array([{}] * len(IDS)),
        terminal=[episode["terminals"][-1] for episode in EPISODES],
        indices=LENGTHS.cumsum()[:-1],
    )
    assert_holds(dpe.load(tmp_path / "rollouts.npz"), EPISODES, finals=True)


def test_robomimics_groups_stop_at_the_goal_and_leave_out_images_only_by_choice(tmp_path):
    with h5py.File(tmp_path / "demos.hdf5", "w") as file:
        file["mask/train"] = [b"demo_0"]
        for at, episode in enumerate(EPISODES):
            steps = np.arange(len(episode["rewards"]) + 2 * episode["terminals"][-1]).clip(max=LENGTHS[at] - 1)
            demo = file.create_group(f"data/demo_{at}")
            demo["actions"], demo["rewards"] = episode["actions"][steps], episode["rewards"][steps]
            demo["dones"], demo["states"] = episode["terminals"][steps].astype(int), np.zeros((len(steps), 9))
            for group, key in (("obs", "observations"), ("next_obs", "next_observations")):
                demo[f"{group}/arm"], demo[f"{group}/object"] = np.hsplit(episode[key][steps], [1])
                demo[f"{group}/camera"] = np.zeros((len(steps), 32, 32, 3), np.uint8)
    with pytest.raises(dpe.InputError, match=r"'obs/camera'.*observations=\['obs/arm', 'obs/object'\]"):
        dpe.load(tmp_path / "demos.hdf5")
    data = dpe.load(tmp_path / "demos.hdf5", observations=["obs/arm", "obs/object"])
    assert_holds(data, EPISODES, finals=True)
    assert noted(data, "follow their episode's ending")
    chosen = dpe.load(tmp_path / "demos.hdf5", observations=["obs/object", "obs/arm"])
    assert torch.equal(chosen.next_observations, data.next_observations[:, [1, 2, 0]])


def test_a_lerobot_folder(tmp_path):
    frame = pd.DataFrame(
        {
            "observation.state": list(ARRAYS["observations"]),
            "observation.image": [{"bytes": b"png", "path": "a.png"}] * len(IDS),
            "action": list(ARRAYS["actions"]),
            "next.reward": ARRAYS["rewards"],
            "next.done": ARRAYS["terminals"],
            "episode_index": np.repeat(np.arange(len(LENGTHS)), LENGTHS),
            "frame_index": STEPS,
        }
    )
    for name in ("data/chunk-000", "meta"):
        (tmp_path / name).mkdir(parents=True)
    (tmp_path / "meta/info.json").write_text("{}")
    pd.DataFrame({"task": ["walk"]}).to_parquet(tmp_path / "meta/tasks.parquet")
    for at, episode in frame.groupby("episode_index"):
        episode.to_parquet(tmp_path / f"data/chunk-000/episode_{at}.parquet", index=False)
    with pytest.raises(dpe.InputError, match="'observation.image'"):
        dpe.load(tmp_path)
    assert_holds(dpe.load(tmp_path, observations="observation.state"), EPISODES, finals=False)
    named = dict(observations="observation.state", actions="action", rewards="next.reward")
    assert_holds(dpe.load(frame, **named), EPISODES, finals=False)
    assert_holds(dpe.load(frame, **named, episode="episode_index", terminals="next.done"), EPISODES, finals=False)


def test_rllibs_batches_may_cut_through_episodes(tmp_path):
    batches = [{key: x[at : at + 10].tolist() for key, x in RLLIB.items()} for at in range(0, len(IDS), 10)]
    path = tmp_path / "output.json"
    path.write_text("\n".join(json.dumps({"type": "SampleBatch"} | batch) for batch in batches))
    data = dpe.load(path)
    assert_holds(data, EPISODES, finals=True)
    assert torch.allclose(data.log_probs, -(data.rewards**2))
    path.write_text(json.dumps(batches[0] | {"obs": "BCJNGGhA"}))
    with pytest.raises(dpe.InputError, match="compressed pickles.*output_compress_columns"):
        dpe.load(path)


def test_bandit_feedback_has_one_step_and_densities():
    feedback = dict(
        n_rounds=3, context=np.eye(3), action=[1.5, 2, 3], reward=[4, 5, 6], pscore=[0.5, 1, 2], position=None
    )
    data = dpe.load(feedback)
    assert data.terminals.all() and data.log_probs.exp().tolist() == pytest.approx([0.5, 1, 2])
    with pytest.raises(dpe.InputError, match="discrete"):
        dpe.load(feedback | {"n_actions": 4})


def test_successors_belong_to_the_chosen_observations():
    renamed = without(ARRAYS, "next_observations") | {"after": ARRAYS["next_observations"]}
    assert_holds(dpe.load(renamed, next_observations="after"), EPISODES, finals=True)
    both = ARRAYS | {"other": -ARRAYS["observations"]}
    data = dpe.load(both, observations="other")
    assert data.successors is None and noted(data, "no use of 'next_observations'")
    data = dpe.load(both | {"next_other": -ARRAYS["next_observations"]}, observations="other")
    assert np.array_equal(data.successors, -ARRAYS["next_observations"])


def test_an_unused_key_that_looks_important_is_noted():
    assert noted(dpe.load(ARRAYS | {"behavior_logp": ARRAYS["rewards"]}), "'behavior_logp'. If that gives the log")
    assert dpe.load(ARRAYS | {"weather": ARRAYS["rewards"]}).notes == ()


def test_several_files_patterns_folders_and_data_sets(tmp_path):
    paths = [tmp_path / f"part-{at}.npz" for at in (1, 2, 10)]
    for path, part in zip(paths, (EPISODES[:3], EPISODES[3:9], EPISODES[9:]), strict=True):
        np.savez(path, **flat(part))
    for source in (paths, tmp_path, str(tmp_path / "part-*.npz"), [dpe.load(paths[0]), *paths[1:]]):
        assert_holds(dpe.load(source), EPISODES, finals=True)
    mixed = dpe.load([paths[0], dpe.load(without(flat(EPISODES[3:5]), "next_observations"))])
    assert mixed.final_known.tolist() == [True] * 3 + [False] * 2
    np.savez(paths[1], **ARRAYS | {"rewards": ARRAYS["rewards"][1:]})
    with pytest.raises(dpe.InputError, match="part-2.npz: "):
        dpe.load(paths)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ([], "list is empty"),
        ("no/such/*.npz", "no file that matches"),
        ([EPISODES[0], without(EPISODES[1], "terminals")], "Only one of episodes 0 and 1 has terminals"),
        ([EPISODES[0] | {"actions": np.ones((9, 2))}], "Episode 0 has .* but 9 actions"),
        ([dpe.load(ARRAYS), dpe.load(ARRAYS | {"actions": IDS})], "Parts 0 and 1 differ in actions"),
        (
            ARRAYS | {"observations": np.zeros((len(IDS), 84, 84, 3), np.uint8)},
            "21,168 numbers, past the limit of 10,000",
        ),
        (ARRAYS | {"observations": np.zeros((len(IDS), 64, 64), np.uint8)}, "images of shape"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_does_not_fit_is_refused(source, message):
    with pytest.raises(dpe.InputError, match=message):
        dpe.load(source)
