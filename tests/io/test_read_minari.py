import json

import gymnasium as gym
import minari
import numpy as np
import pytest
import torch
from gymnasium import spaces
from logged_episodes import HIGH, LOW, Walk, assert_holds, flat, play, some_episodes
from minari.data_collector import EpisodeBuffer

import torch_dpe as dpe

pytestmark = pytest.mark.filterwarnings("ignore:.*(is set to None|env_spec is None)")


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))


def collect(env, count=14, **options):
    collector = minari.DataCollector(env, **options)
    play(collector, count)
    return collector.create_dataset("tests/walk-v0")


def from_buffers(buffers, **options):
    env = Walk()
    return minari.create_dataset_from_buffers(
        "walk-v0", buffers, observation_space=env.observation_space, action_space=env.action_space, **options
    )


@pytest.mark.parametrize("data_format", ["hdf5", "arrow", "parquet"])
def test_object_folder_and_id(tmp_path, data_format):
    env = Walk()
    dataset = collect(env, data_format=data_format)
    for source in (dataset, "tests/walk-v0", tmp_path / "tests/walk-v0", tmp_path / "tests/walk-v0/data"):
        data = dpe.load(source)
        assert_holds(data, env.episodes, finals=True)
        assert [side.tolist() for side in data.action_bounds] == [LOW.tolist(), HIGH.tolist()]


def test_the_hdf5_file_itself_and_a_filtered_object(tmp_path):
    env = Walk()
    dataset = collect(env)
    assert_holds(dpe.load(tmp_path / "tests/walk-v0/data/main_data.hdf5"), env.episodes, finals=True)
    assert_holds(dpe.load(dataset.filter_episodes(lambda episode: episode.id > 2)), env.episodes[3:], finals=True)


@pytest.mark.parametrize("data_format", ["hdf5", "arrow"])
def test_nested_observations_flatten_as_gymnasium_does(data_format):
    def nest(state):
        return {"z": state[:1], "a": (state[1:], int(state[0] > 0) + 2)}

    box = lambda size: spaces.Box(-np.inf, np.inf, (size,))  # noqa: E731
    space = spaces.Dict({"z": box(1), "a": spaces.Tuple([box(2), spaces.Discrete(3, start=1)])})
    env = Walk()
    data = dpe.load(collect(gym.wrappers.TransformObservation(env, nest, space), data_format=data_format))
    for key in ("observations", "next_observations"):
        assert np.array_equal(getattr(data, key), [spaces.flatten(space, nest(row)) for row in flat(env.episodes)[key]])
    assert data.metadata["observation_names"] == ["a.0[0]", "a.0[1]", "a.1=1", "a.1=2", "a.1=3", "z[0]"]


@pytest.mark.parametrize("data_format", ["hdf5", "arrow"])
def test_a_steps_info_is_on_the_next_row(data_format):
    class Informed(gym.Wrapper):
        def reset(self, **options):
            return self.env.reset(**options)[0], {"density": 99.0}

        def step(self, action):
            *outcome, _ = self.env.step(action)
            return *outcome, {"density": outcome[1]}

    dataset = collect(Informed(Walk()), record_infos=True, data_format=data_format)
    data = dpe.load(dataset, log_probs="density")
    assert torch.equal(data.log_probs, data.rewards) and dpe.load(dataset).log_probs is None
    with pytest.raises(dpe.InputError, match="Did you mean 'density'"):
        dpe.load(dataset, log_probs="densty")


def without_finals(episodes):
    return [
        EpisodeBuffer(
            observations=episode["observations"],
            actions=episode["actions"],
            rewards=list(episode["rewards"]),
            terminations=list(episode["terminals"]),
            truncations=[False] * len(episode["rewards"]),
        )
        for episode in episodes
    ]


def test_episodes_without_a_final_observation_keep_their_last_row():
    episodes = some_episodes()
    assert_holds(dpe.load(from_buffers(without_finals(episodes))), episodes, finals=False)


def test_steps_that_minari_loses_are_noticed():
    episodes = [episode for episode in some_episodes() if len(episode["rewards"]) > 1]
    with pytest.raises(dpe.InputError, match="Minari returned"):
        dpe.load(from_buffers(without_finals(episodes), data_format="arrow"))


@pytest.mark.parametrize("finals", [True, False])
def test_writing(finals):
    episodes = some_episodes()
    arrays = flat(episodes) | {"log_probs": -flat(episodes)["rewards"]}
    if not finals:
        del arrays["next_observations"]
    data = dpe.load(arrays, action_bounds=(LOW, HIGH))
    data.to_minari("ours/walk-v1", author="Ada")

    written = minari.load_dataset("ours/walk-v1")
    assert written.action_space == Walk().action_space and written.storage.metadata["author"] == {"Ada"}
    for theirs, ours in zip(written, episodes, strict=True):
        assert np.array_equal(theirs.observations[:-1], ours["observations"])
        assert np.array_equal(theirs.terminations, ours["terminals"])
    again = dpe.load("ours/walk-v1")
    assert_holds(again, episodes, finals=finals)
    assert torch.equal(again.log_probs, data.log_probs)
    with pytest.raises(dpe.InputError, match="exists already"):
        data.to_minari("ours/walk-v1")


def test_writing_keeps_a_tables_columns():
    import pandas as pd

    frame = pd.DataFrame({"site": ["b", "a"], "dose": [1, 2], "outcome": [3, 4]})
    data = dpe.load(frame, observations="site", actions="dose", rewards="outcome")
    again = dpe.load(data.to_minari("doses-v0"))
    assert again.metadata["observation_names"] == ["site=a", "site=b"]
    assert again.encode(frame).tolist() == again.observations.tolist() == [[0, 1], [1, 0]]


def test_refusals(tmp_path):
    with pytest.raises(dpe.InputError, match=r"Discrete\(2\).*continuous"):
        dpe.load(collect(gym.make("CartPole-v1"), 1))
    with pytest.raises(dpe.InputError, match="minari download absent-v0"):
        dpe.load("absent-v0")
    with pytest.raises(dpe.InputError, match="no Minari data set"):
        dpe.load(tmp_path)
    with pytest.raises(dpe.InputError, match="not a Minari id"):
        dpe.load(flat(some_episodes())).to_minari("no version")

    path = tmp_path / "tests/walk-v0/data/metadata.json"
    path.write_text(json.dumps({k: v for k, v in json.loads(path.read_text()).items() if k != "action_space"}))
    with pytest.raises(dpe.InputError, match="would run the environment"):
        dpe.load("tests/walk-v0")


@pytest.mark.parametrize("data_format", ["hdf5", "arrow"])
def test_a_truncated_data_set_is_named(tmp_path, data_format):
    collect(Walk(), 3, data_format=data_format)
    path = max((tmp_path / "tests/walk-v0").rglob(f"*.{data_format}"))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(dpe.InputError, match="walk-v0"):
        dpe.load("tests/walk-v0")
