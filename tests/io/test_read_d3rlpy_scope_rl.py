"""The peers are imported inside each test, since only .venv-peers has them."""

import h5py
import numpy as np
import pytest
import torch
from logged_episodes import HIGH, LIMIT, LOW, Walk, assert_holds, flat, noted, some_episodes

import torch_dpe as dpe

pytestmark = pytest.mark.peers

EPISODES = some_episodes()


def mdp_dataset(**changes):
    import d3rlpy

    arrays = flat(EPISODES) | changes
    del arrays["next_observations"]
    return d3rlpy.dataset.MDPDataset(**arrays)


def dumped(buffer, path):
    with path.open("w+b") as file:
        buffer.dump(file)
    return path


def test_d3rlpy_dataset_and_dump(tmp_path):
    buffer = mdp_dataset()
    assert_holds(dpe.load(buffer), EPISODES, finals=False)
    assert_holds(dpe.load(dumped(buffer, tmp_path / "dump.h5")), EPISODES, finals=False)


def test_d3rlpy_tuple_observations(tmp_path):
    states = flat(EPISODES)["observations"]
    buffer = mdp_dataset(observations=[states[:, :1], states[:, 1:]])
    for source in (buffer, dumped(buffer, tmp_path / "dump.h5")):
        data = dpe.load(source)
        assert_holds(data, EPISODES, finals=False)
        assert data.metadata["observation_names"] == ["observation.0[0]", "observation.1[0]", "observation.1[1]"]


def test_d3rlpy_buffer_that_has_overflowed():
    import d3rlpy

    env = Walk(shortest=2)  # d3rlpy's collector joins a one-step episode to the next
    buffer = d3rlpy.dataset.create_fifo_replay_buffer(60, env=env)
    d3rlpy.algos.RandomPolicyConfig().create().collect(env, buffer, n_steps=100, show_progress=False)
    data = dpe.load(buffer)
    episodes = [e for e in env.episodes if len(e["rewards"]) > 1 or e["terminals"][-1]][-data.num_episodes :]
    assert 10 < data.num_episodes < len(env.episodes)
    assert_holds(data, episodes, finals=False)


def test_d3rlpy_first_format_is_read_as_d3rlpy_reads_it(tmp_path):
    import d3rlpy

    arrays = flat(EPISODES)
    with h5py.File(tmp_path / "old.h5", "w") as file:
        file.update({key: arrays[key].astype("f4") for key in ("observations", "actions", "rewards", "terminals")})
        file["episode_terminals"] = (arrays["terminals"] | arrays["timeouts"]).astype("f4")
    with (tmp_path / "old.h5").open("rb") as file:
        theirs = d3rlpy.dataset.create_infinite_replay_buffer(d3rlpy.dataset.load_v1(file))
    assert_holds(dpe.load(tmp_path / "old.h5"), EPISODES, finals=False)
    assert dpe.load(tmp_path / "old.h5").fingerprint == dpe.load(theirs).fingerprint


def test_d3rlpy_whole_number_doses_are_amounts_but_action_indices_are_not():
    doses = flat(EPISODES)["actions"][:, :1].round()
    assert np.array_equal(dpe.load(mdp_dataset(actions=doses)).actions, doses)
    with pytest.raises(dpe.InputError, match="ActionSpace.CONTINUOUS"):
        dpe.load(mdp_dataset(actions=doses.astype(int)))


@pytest.fixture(scope="module")
def scope():
    """SCOPE-RL's log, the episodes that the environment saw, and the policy's mean and deviation."""
    import d3rlpy
    import gym
    from scope_rl.dataset import SyntheticDataset
    from scope_rl.policy import GaussianHead

    class OldWalk(Walk, gym.Env):
        def __init__(self):
            super().__init__()
            self.action_space = gym.spaces.Box(LOW, HIGH)

    base = d3rlpy.algos.DDPGConfig().create()
    base.build_with_dataset(mdp_dataset())
    env, sigma = OldWalk(), np.array([0.5, 2.0])
    logged = SyntheticDataset(env, max_episode_steps=LIMIT).obtain_episodes(
        GaussianHead(base, "behavior", sigma, random_state=0), n_trajectories=14, record_unclipped_action=True
    )
    return logged, env.episodes, base.predict, sigma


def test_scope_rl_drops_the_steps_after_an_ending(scope):
    logged, played, mean, sigma = scope
    episodes = []
    for index, episode in enumerate(played):
        episode = episode | {"actions": logged["action"].reshape(14, LIMIT, 2)[index]}  # logged before clipping
        episode["terminals"][-1] = False  # SCOPE-RL calls every last step a time limit
        length = np.append(episode["terminals"][:-1], True).argmax() + 1
        episodes.append({key: values[:length] for key, values in episode.items()})
    data = dpe.load(logged)
    assert_holds(data, episodes, finals=False)
    assert data.metadata["dropped_rows"] == 14 * LIMIT - len(data) > 0

    policy = torch.distributions.Normal(torch.tensor(mean(data.observations.numpy())), torch.tensor(sigma).float())
    torch.testing.assert_close(data.log_probs, policy.log_prob(data.actions).sum(1), atol=1e-4, rtol=0)


def test_scope_rl_densities_for_each_dimension_are_multiplied(scope):
    data = dpe.load(scope[0] | {"pscore": np.tile([0.5, 0.25], (14 * LIMIT, 1)), "action_keys": ["dose", "rate"]})
    assert data.log_probs.exp().numpy() == pytest.approx(0.125) and noted(data, "one density a dimension")
    assert data.metadata["action_names"] == ["dose", "rate"]
    assert dpe.load(scope[0] | {"pscore": None}).log_probs is None


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"action_type": "discrete"}, "discrete actions"),
        ({"pscore": np.zeros((14 * LIMIT, 2))}, "pscore, row 0, is not positive"),
        ({"step_per_trajectory": 5}, "Correct step_per_trajectory"),
        ({"state": np.zeros((3, 3))}, "state has 3 rows"),
    ],
)
def test_scope_rl_refusals(scope, changes, message):
    with pytest.raises(dpe.InputError, match=message):
        dpe.load(scope[0] | changes)


def test_d3rlpys_frame_stacking_is_refused_and_its_remedy_works():
    import d3rlpy

    buffer = mdp_dataset(transition_picker=d3rlpy.dataset.FrameStackTransitionPicker(2))
    with pytest.raises(dpe.InputError, match="FrameStackTransitionPicker.*buffer.episodes"):
        dpe.load(buffer)
    assert_holds(dpe.load(buffer.episodes), EPISODES, finals=False)


def test_scope_rl_trajectories_may_have_a_list_of_lengths():
    arrays = flat(EPISODES)
    logged = dict(state=arrays["observations"], action=arrays["actions"], reward=arrays["rewards"])
    logged |= dict(done=arrays["terminals"] | arrays["timeouts"], terminal=arrays["timeouts"])
    lengths = [len(episode["rewards"]) for episode in EPISODES]
    assert_holds(dpe.load(logged | {"step_per_trajectory": lengths}), EPISODES, finals=False)
    with pytest.raises(dpe.InputError, match="Correct step_per_trajectory"):
        dpe.load(logged | {"step_per_trajectory": lengths[1:]})
