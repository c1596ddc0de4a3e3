import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from logged_episodes import Walk, assert_holds, noted
from tensordict.nn import TensorDictModule
from torchrl.collectors import Collector
from torchrl.collectors.utils import split_trajectories
from torchrl.data import LazyTensorStorage, MultiStep, TensorDictReplayBuffer
from torchrl.envs import GymWrapper, SerialEnv, StepCounter, TransformedEnv
from torchrl.modules import ProbabilisticActor

import torch_dpe as dpe


def parallel(envs):
    return SerialEnv(len(envs), [lambda env=env: GymWrapper(env) for env in envs])


def forget(envs):
    """Wrapping an environment steps it to learn its shapes."""
    for env in envs:
        env.started.clear()


def in_order_of(data, envs):
    """The logged episodes, in the order in which the data have their first observations."""
    episodes = {episode["observations"][0].tobytes(): episode for env in envs for episode in env.episodes}
    assert len(episodes) == data.num_episodes > 10
    return [episodes[first.tobytes()] for first in data.observations[data.offsets[:-1]].numpy()]


def test_a_roll_out_of_parallel_environments():
    envs = [Walk(seed) for seed in range(3)]
    wrapped = parallel(envs)
    forget(envs)
    batch = wrapped.rollout(25, break_when_any_done=False)
    for layout in (batch, batch.permute(1, 0)):
        assert_holds(dpe.load(layout), [episode for env in envs for episode in env.episodes], finals=True)


@pytest.mark.filterwarnings("ignore:split_trajs")
@pytest.mark.parametrize("padded", [False, True])
def test_a_collectors_batches_are_joined_into_whole_episodes(padded):
    envs = [Walk(seed) for seed in range(3)]
    collector = Collector(parallel(envs), frames_per_batch=30, total_frames=90, split_trajs=padded)
    batches = [batch.clone() for batch in collector]
    data = dpe.load(torch.cat([batch.reshape(-1) for batch in batches]) if padded else torch.stack(batches))
    assert_holds(data, in_order_of(data, envs), finals=True)
    assert ("dropped_rows" in data.metadata) == padded


def test_log_probabilities_are_joint():
    network = TensorDictModule(lambda state: (state[..., :2], torch.ones(2)), ["observation"], ["loc", "scale"])
    actor = ProbabilisticActor(
        network,
        ["loc", "scale"],
        distribution_class=torch.distributions.Normal,
        return_log_prob=True,
        default_interaction_type="random",
    )
    batch = GymWrapper(Walk()).rollout(20, actor, break_when_any_done=False)
    data = dpe.load(batch)
    expected = torch.distributions.Normal(data.observations[:, :2], 1).log_prob(data.actions).sum(1)
    torch.testing.assert_close(data.log_probs, expected)
    assert torch.equal(dpe.load(batch.rename_key_("action_log_prob", "sample_log_prob")).log_probs, data.log_probs)


def test_dict_observations_leave_out_bookkeeping():
    env = Walk()
    space = spaces.Dict({"b": spaces.Box(-np.inf, np.inf, (2,)), "a": spaces.Box(-np.inf, np.inf, (1,))})
    nested = gym.wrappers.TransformObservation(env, lambda state: {"b": state[1:], "a": state[:1]}, space)
    wrapped = TransformedEnv(GymWrapper(nested), StepCounter())
    forget([env])
    batch = wrapped.rollout(50, break_when_any_done=False)
    assert_holds(dpe.load(batch), env.episodes, finals=True)
    chosen = dpe.load(batch, observations=["b"])
    assert chosen.metadata["observation_names"] == ["b[0]", "b[1]"] and noted(chosen, "leave out a.")
    with pytest.raises(dpe.InputError, match="'next.reward'"):
        dpe.load(batch.exclude(("next", "reward")))


def walks(*limits):
    return [lambda limit=limit: TransformedEnv(GymWrapper(Walk(shortest=9)), StepCounter(limit)) for limit in limits]


def test_padded_roll_outs():
    waited = SerialEnv(2, walks(2, 5)).rollout(9, break_when_any_done=False, break_when_all_done=True)
    split = split_trajectories(torch.cat([make().rollout(9) for make in walks(2, 5)]))
    split["next", "done"][:, -1] = True
    for batch in (waited, split):
        data = dpe.load(batch)
        assert data.lengths.tolist() == [2, 5] and data.metadata["dropped_rows"] == 3


@pytest.mark.parametrize("hidden", [(), ("step_count",), ("collector",)])
def test_a_wrapped_ring_keeps_only_whole_episodes(hidden):
    ring = TensorDictReplayBuffer(storage=LazyTensorStorage(17))
    batches = [batch.clone() for batch in Collector(walks(5)[0](), frames_per_batch=10, total_frames=30)]
    for batch in batches:
        ring.extend(batch.exclude(*hidden))
    data = dpe.load(ring[:])
    assert data.lengths.tolist() == [5, 5, 5]
    assert sorted(data.rewards.tolist()) == sorted(torch.cat(batches)["next", "reward"][15:, 0].tolist())


def test_a_sample_is_doubted_and_multi_step_rewards_are_refused():
    batch = walks(6)[0]().rollout(60, break_when_any_done=False)
    assert "lack their first steps" in dpe.load(batch[1::2]).findings[0].text
    with pytest.raises(dpe.InputError, match="MultiStep"):
        dpe.load(MultiStep(0.9, 3)(batch))
