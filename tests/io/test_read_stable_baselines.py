import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from logged_episodes import HIGH, LOW, Walk, assert_holds, flat, noted
from stable_baselines3 import DQN, PPO, TD3
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import torch_dpe as dpe


def agent(envs, size, policy="MlpPolicy", wrap=lambda env: env, **options):
    vector = wrap(DummyVecEnv([lambda env=env: env for env in envs]))
    return TD3(policy, vector, buffer_size=size, learning_starts=10**6, policy_kwargs={"net_arch": [4]}, **options)


def surviving(envs, slots):
    """The episodes whose beginning is certain: a ring of `slots` still holds the step before their first."""
    kept = []
    for env in envs:
        starts = np.cumsum([0] + [len(episode["rewards"]) for episode in env.episodes])
        kept += [episode for episode, start in zip(env.episodes, starts, strict=False) if start > starts[-1] - slots]
    return kept


@pytest.mark.parametrize("wrap", [lambda env: env, VecNormalize])
def test_parallel_environments_in_their_own_units(wrap):
    envs = [Walk(seed) for seed in range(3)]
    model = agent(envs, 300, wrap=wrap, action_noise=NormalActionNoise(np.zeros(2), np.ones(2))).learn(120)
    data = dpe.load(model.replay_buffer)
    assert_holds(data, [episode for env in envs for episode in env.episodes], finals=True)
    assert [side.tolist() for side in data.action_bounds] == [LOW.tolist(), HIGH.tolist()]
    assert (data.actions == data.action_bounds[1]).any(), "clipped actions should land exactly on the bound"
    assert dpe.load(model).fingerprint == data.fingerprint


@pytest.mark.parametrize("steps", [31, 47, 60, 83])
def test_a_wrapped_ring(steps):
    envs = [Walk(seed) for seed in range(3)]
    data = dpe.load(agent(envs, 90).learn(3 * steps).replay_buffer)
    assert_holds(data, surviving(envs, 30), finals=True)
    assert data.num_episodes > 10 and len(data) + data.metadata["dropped_rows"] == 90


def test_the_guesses_can_be_turned_off():
    model = agent([Walk()], 20).learn(33)
    data = dpe.load(model, repair=False, normalized_actions=False)
    assert len(dpe.load(model)) < len(data) == 20 and data.actions.abs().max() <= 1


def test_a_second_call_of_learn_starts_new_episodes():
    envs = [Walk(seed) for seed in range(3)]
    data = dpe.load(agent(envs, 300).learn(60).learn(60).replay_buffer)
    assert_holds(data, [episode for env in envs for episode in env.episodes], finals=True)
    assert noted(data, "Inferred")


def test_a_ring_that_shares_observations_with_successors():
    env = Walk()
    options = {"optimize_memory_usage": True, "replay_buffer_kwargs": {"handle_timeout_termination": False}}
    data = dpe.load(agent([env], 40, **options).learn(67).replay_buffer)
    expected = flat(surviving([env], 40))
    assert np.array_equal(data.observations, expected["observations"])
    assert np.array_equal(data.terminals | data.timeouts, expected["terminals"] | expected["timeouts"])
    assert not data.final_known.any() and noted(data, "did not record time limits")


def test_dict_observations():
    env = Walk()
    space = spaces.Dict({"b": spaces.Box(-9, 9, (2,)), "a": spaces.Box(-9, 9, (1,))})
    nested = gym.wrappers.TransformObservation(env, lambda state: {"b": state[1:], "a": state[:1]}, space)
    data = dpe.load(agent([nested], 100, "MultiInputPolicy").learn(60))
    assert_holds(data, env.episodes, finals=True)
    assert data.metadata["observation_names"] == ["a[0]", "b[0]", "b[1]"]


def test_actions_added_by_hand_in_the_environments_units_are_not_scaled_again():
    buffer = ReplayBuffer(5, Walk().observation_space, Walk().action_space)
    buffer.add(np.zeros(3), np.ones(3), np.array([50.0, -2]), 1.0, True, [{}])
    assert dpe.load(buffer).actions.tolist() == [[50, -2]]


def test_refusals(tmp_path):
    model = agent([Walk()], 10)
    model.save_replay_buffer(tmp_path / "buffer.pkl")
    for source, message in [
        (model, "is empty"),
        (tmp_path / "buffer.pkl", "load_replay_buffer"),
        (DQN("MlpPolicy", "CartPole-v1", buffer_size=10), "continuous actions"),
        (PPO("MlpPolicy", Walk()), "keeps no replay buffer"),
    ]:
        with pytest.raises(dpe.InputError, match=message):
            dpe.load(source)
