import copy
import subprocess
import sys

import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given, settings
from hypothesis import strategies as st
from logged_episodes import HIGH, LOW, assert_holds, flat, noted, some_episodes

import torch_dpe as dpe

EPISODES = some_episodes()


def small(**changes):
    arrays = {
        "observations": np.arange(8.0).reshape(4, 2),
        "actions": [1, 2, 3, 4],
        "rewards": [0.5, 1.5, 2.5, 3.5],
        "terminals": [0, 1, 0, 0],
        "timeouts": [0, 0, 0, 1],
    }
    return {key: value for key, value in (arrays | changes).items() if value is not None}


@pytest.mark.parametrize("convert", [np.asarray, torch.as_tensor, np.ndarray.tolist, np.asfortranarray])
def test_mapping_of_any_kind_of_array(convert):
    assert_holds(dpe.load({key: convert(value) for key, value in flat(EPISODES).items()}), EPISODES, finals=True)


def test_vectors_become_columns_and_whole_numbers_stay_amounts():
    data = dpe.load(small(observations=[5, 6, 7, 8], rewards=np.ones((4, 1))))
    assert data.observations.tolist() == [[5], [6], [7], [8]]
    assert data.actions.tolist() == [[1], [2], [3], [4]] and data.actions.dtype == torch.float32
    assert data.rewards.shape == (4,) and data.action_bounds is None and data.notes == ()


def test_flags_are_settled_and_noted():
    data = dpe.load(small(timeouts=[0, 1, 0, 0]))
    assert data.terminals.tolist() == [False, True, False, False]
    assert data.timeouts.tolist() == [False, False, False, True]
    assert noted(data, "Both flags") and noted(data, "last row has no end flag")


def test_the_callers_arrays_are_neither_changed_nor_shared():
    arrays = small(observations=np.ones((4, 2), np.float32), timeouts=np.array([False, True, False, False]))
    before = copy.deepcopy(arrays)
    data = dpe.load(arrays)
    np.testing.assert_equal(arrays, before)
    arrays["observations"][:] = 7
    assert (data.observations == 1).all()


def test_missing_time_limits_are_found_from_successors():
    arrays = flat(EPISODES)
    del arrays["timeouts"]
    data = dpe.load(arrays)
    assert_holds(data, EPISODES, finals=True)
    assert noted(data, "Inferred")


def test_demonstrations_mark_starts_in_place_of_ends(tmp_path):
    np.savez(
        tmp_path / "expert.npz",
        obs=np.eye(5),
        actions=np.ones(5),
        rewards=np.arange(5),
        episode_starts=[1, 0, 0, 1, 0],
        episode_returns=[3, 7],
    )
    data = dpe.load(tmp_path / "expert.npz")
    assert data.returns.tolist() == [3, 7]
    assert not data.terminals.any() and not data.final_known.any()


def test_dones_are_endings_unless_they_are_time_limits():
    data = dpe.load(small(terminals=None, dones=[0, 1, 0, 1]))
    assert data.fingerprint == dpe.load(small()).fingerprint


def test_keys_can_be_named():
    data = dpe.load(small(actions=None, dose=[1, 2, 3, 4]), actions="dose")
    assert data.fingerprint == dpe.load(small()).fingerprint


def test_nested_observations_flatten_in_a_saved_order(tmp_path):
    nested = {"speed": np.float32([1, 2, 3, 4]), "arm": (np.ones((4, 2)), np.zeros((4, 1, 2)))}
    dpe.load(small(observations=nested)).save(tmp_path / "a.npz")
    data = dpe.load(tmp_path / "a.npz")
    assert data.metadata["observation_names"] == ["arm.0[0]", "arm.0[1]", "arm.1[0, 0]", "arm.1[0, 1]", "speed"]
    assert data.observations[2].tolist() == [1, 1, 0, 0, 3]
    assert torch.equal(data.encode(dict(reversed(nested.items()))), data.observations)
    with pytest.raises(dpe.InputError, match="observations.speed is missing"):
        data.encode({"arm": nested["arm"]})


def test_bounds_take_several_forms_and_never_clip():
    arrays = flat(EPISODES)
    for bounds in [(LOW, HIGH), spaces.Box(LOW, HIGH), ([0, -3], torch.tensor([100, 1]))]:
        assert [side.tolist() for side in dpe.load(arrays, action_bounds=bounds).action_bounds] == [[0, -3], [100, 1]]
    data = dpe.load(small(), action_bounds=(-np.inf, 2))
    assert data.actions.max() == 4 and data.action_bounds[0].tolist() == [-np.inf]


def test_a_dataset_comes_back_with_what_was_asked_for():
    data = dpe.load(small(rewards=[0.1] * 4), dtype=torch.float64)
    assert dpe.load(data) is data and data.rewards[0].item() == 0.1
    bounded = dpe.load(data, action_bounds=(0, 5), dtype=torch.float32)
    assert data.action_bounds is None and bounded.action_bounds[1].tolist() == [5]
    assert bounded.rewards.dtype == bounded.action_bounds[0].dtype == torch.float32 and bounded.rewards.shape == (4,)


def test_time_limit_turns_endings_into_limits_and_cuts_unflagged_runs():
    data = dpe.load(small(terminals=[1, 0, 0, 1], timeouts=None), time_limit=3)
    assert (data.terminals.tolist(), data.timeouts.tolist()) == ([1, 0, 0, 0], [0, 0, 0, 1])
    assert dpe.load(small(terminals=[0] * 4, timeouts=None), time_limit=2).lengths.tolist() == [2, 2]


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"observations": [[0, 1], [2, 3], [4, np.nan], [6, 7]]}, {}, "observations, row 2, column 1, is nan. Replace"),
        ({"rewards": [0, np.inf, 0, 0]}, {}, "rewards, row 1, is inf"),
        ({"rewards": [0, 0, None, 0]}, {}, "rewards, row 2, is nan"),
        ({"rewards": np.ma.masked_equal([1, 1, 1, -9], -9)}, {}, "rewards, row 3, is nan"),
        ({"rewards": [0, 0, 0, 1e300]}, {}, r"row 3, is 1e\+300: too large for float32"),
        ({"log_probs": [0, -np.inf, 0, 0]}, {}, "log_probs, row 1, is -inf"),
        ({"log_probs": np.zeros((4, 2))}, {}, "Sum log densities"),
        ({"actions": [1, 2, 3]}, {}, "actions has 3 rows, but the rewards call for 4"),
        ({"observations": np.zeros((5, 2))}, {}, "Final observations go in next_observations"),
        ({"observations": {"a": np.zeros(4), "b": np.zeros(3)}}, {}, "observations.b has 3 rows"),
        ({"observations": np.zeros((4, 0))}, {}, "observations has no columns"),
        ({"observations": [[1], [1, 2], [1], [1]]}, {}, "observations is not a rectangular array"),
        ({"next_observations": np.zeros((4, 3))}, {}, r"next_observations has shape \[4, 3\]"),
        ({"actions": ["low", "high", "low", "low"]}, {}, "actions holds .* not real numbers"),
        ({"actions": {"a": [1, 2, 3, 4]}}, {}, "Join its parts"),
        ({"rewards": 3.0}, {}, "rewards is a single value"),
        ({"rewards": np.zeros((2, 2)), "terminals": np.zeros((2, 2)), "timeouts": None}, {}, "episodes end to end"),
        ({"terminals": [0, 2, 0, 0]}, {}, "terminals, row 1, is 2"),
        ({"timeouts": [0, 0, np.nan, 0]}, {}, "timeouts, row 2, is nan"),
        ({"terminals": None, "timeouts": None}, {}, "no 'terminals'"),
        ({"rewards": None}, {}, "no 'rewards'. Its keys are: observations, actions"),
        (dict.fromkeys(small(), []), {}, "is empty"),
        ({}, {"actions": "actoins"}, "Did you mean 'actions'"),
        ({}, {"action_bounds": (2, -2)}, "low 2 and high -2"),
        ({}, {"action_bounds": (0, np.nan)}, "high nan"),
        ({}, {"action_bounds": ([0, 0], [1, 1])}, "1 column"),
        ({}, {"action_bounds": 2}, r"Give \(low, high\)"),
        ({}, {"action_bounds": spaces.Discrete(4)}, "continuous actions"),
        ({}, {"dtype": torch.int64}, "torch.float32 or torch.float64"),
        ({}, {"time_limit": 0}, "time_limit is 0"),
        ({}, {"episode": "id"}, "Unknown key for episode"),
        ({}, {"missing": "drop"}, "no use for missing="),
    ],
)
def test_mistakes_are_named(changes, options, message):
    with pytest.raises(dpe.InputError, match=message):
        dpe.load(small(**changes), **options)


@pytest.mark.parametrize("source", [None, [1, 2], np.zeros(3)])
def test_unknown_objects_are_refused(source):
    with pytest.raises(dpe.InputError, match="Cannot read data from a"):
        dpe.load(source)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(st.booleans(), st.booleans()), min_size=1, max_size=12), st.none() | st.integers(1, 4))
def test_any_flags_give_whole_episodes(marks, limit):
    terminals, timeouts = np.array(marks).T
    rows = np.arange(len(marks))
    arrays = {"observations": rows, "actions": rows, "rewards": rows, "terminals": terminals, "timeouts": timeouts}
    data = dpe.load(arrays, time_limit=limit)

    expected, steps = [], 0
    for row, (terminal, timeout) in enumerate(marks):
        steps += 1
        ended = terminal and steps != limit
        expected.append((ended, not ended and (steps == limit or timeout or row == rows[-1])))
        steps *= not any(expected[-1])
    assert list(zip(data.terminals.tolist(), data.timeouts.tolist(), strict=True)) == expected
    assert data.next_observations[:, 0].tolist() == [row + (not any(ends)) for row, ends in enumerate(expected)]


def test_loading_arrays_imports_no_extra():
    script = (
        "import sys, torch_dpe\n"
        "torch_dpe.load(dict(observations=[1], actions=[1], rewards=[1], terminals=[1]))\n"
        "print({'pandas', 'pyarrow', 'h5py', 'minari', 'stable_baselines3', 'tensordict'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "set()\n"


def test_only_an_array_that_cannot_change_is_kept_without_a_copy():
    def shared(states):
        data = dpe.load(dict(observations=states, actions=np.ones(5), rewards=np.ones(5), terminals=np.ones(5)))
        return np.shares_memory(data.observations.numpy(), states)

    states = np.ones((5, 2), np.float32)
    (view := states.view()).flags.writeable = False
    assert not shared(states) and not shared(view)
    states.flags.writeable = False
    assert shared(states)


def test_loading_starts_no_threads_that_a_forked_child_would_wait_for():
    class Watched(dict):
        def __getitem__(self, key):
            seen.add(torch.get_num_threads())
            return super().__getitem__(key)

    seen, before = set(), torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        dpe.load(Watched(dict.fromkeys(("observations", "actions", "rewards", "terminals"), np.ones(5))))
        assert seen == {1} and torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)
