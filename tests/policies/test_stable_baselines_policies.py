import copy

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from policy_checks import QUICK, act, assert_exports, assert_mpgk_step_changes, assert_same, logs, rows
from stable_baselines3 import A2C, DDPG, PPO, SAC, TD3
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

import torch_dpe as dpe

VECTOR = spaces.Box(-5, 9, (3,))
MIXED = spaces.Dict(
    [
        ("speed", spaces.Box(10, 50, (2, 2))),
        ("gear", spaces.Discrete(3)),
        ("lamps", spaces.MultiDiscrete([2, 3])),
        ("doors", spaces.MultiBinary(2)),
    ]
)


class Noise(gym.Env):
    def __init__(self, space=VECTOR):
        self.observation_space = copy.deepcopy(space)
        self.observation_space.seed(0)
        self.action_space = spaces.Box(np.float32([-1.5, -0.25]), np.float32([2.5, 1]))

    def reset(self, *, seed=None, options=None):
        return self.observation_space.sample(), {}

    def step(self, action):
        return self.observation_space.sample(), float(action.sum()), False, False, {}


def trained(kind, space=VECTOR, normalize=None, **options):
    env = DummyVecEnv([lambda: Noise(space)])
    env = env if normalize is None else VecNormalize(env, clip_obs=1.5, **normalize)
    settings = {PPO: dict(n_steps=32, batch_size=32, n_epochs=1), A2C: {}}.get(
        kind, dict(learning_starts=28, batch_size=8, buffer_size=64)
    )
    options["policy_kwargs"] = dict(net_arch=[16], **options.get("policy_kwargs", {}))
    name = "MultiInputPolicy" if isinstance(space, spaces.Dict) else "MlpPolicy"
    model = kind(name, env, seed=0, **settings, **options).learn(32)
    if kind in (PPO, A2C):
        model.policy.action_net.weight.data *= 100  # so that some actions are clipped
    return model


def predict(model, observations):
    observations = observations.numpy() if isinstance(observations, torch.Tensor) else observations
    normalizer = model.get_vec_normalize_env()
    return model.predict(normalizer.normalize_obs(observations) if normalizer else observations, deterministic=True)[0]


@pytest.mark.parametrize("normalize", [None, {}, dict(norm_obs=False)], ids=["raw", "normalized", "rewards"])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (DDPG, {}),
        (TD3, {}),
        (SAC, {}),
        (SAC, dict(use_sde=True)),
        (A2C, {}),
        (PPO, {}),
        (PPO, dict(policy_kwargs=dict(share_features_extractor=False))),
        (PPO, dict(use_sde=True, policy_kwargs=dict(squash_output=True))),
    ],
)
def test_actions_equal_predict(kind, options, normalize):
    model = trained(kind, normalize=normalize, **options)
    assert_same(act(model, rows()), predict(model, rows()))


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "file"), [(SAC, "policy.onnx"), (PPO, "policy.pt2")])
def test_dict_observations_are_flattened_as_the_data_are(kind, file, tmp_path):
    data = dpe.load(trained(TD3, MIXED))
    model = trained(kind, MIXED, normalize=dict(norm_obs_keys=["speed"]))
    samples = [model.observation_space.sample() for _ in range(30)]
    batch = {key: np.stack([sample[key] for sample in samples]) for key in MIXED}
    assert_same(act(model, data.encode(batch)), predict(model, batch))
    assert_exports(model, data.encode(batch), predict(model, batch), tmp_path, [file])
    copy.deepcopy(dpe.as_policy(model).networks)  # tracing left nothing behind


def test_a_loaded_model_takes_its_statistics(tmp_path):
    model = trained(PPO, normalize={})
    model.save(tmp_path / "model")
    model.get_vec_normalize_env().save(tmp_path / "statistics")
    loaded = PPO.load(tmp_path / "model")
    statistics = VecNormalize.load(tmp_path / "statistics", DummyVecEnv([Noise]))
    assert_same(act(dpe.as_policy(loaded, vec_normalize=statistics), rows()), predict(model, rows()))
    assert_same(act(loaded.policy, rows()), predict(loaded, rows()))
    with pytest.raises(dpe.InputError, match="trained behind a VecNormalize"):
        dpe.as_policy(loaded)
    with pytest.raises(dpe.InputError, match="not a VecNormalize"):
        dpe.as_policy(loaded, vec_normalize=tmp_path / "statistics")
    with pytest.raises(dpe.InputError, match="other observations"):
        dpe.as_policy(loaded, vec_normalize=VecNormalize(DummyVecEnv([lambda: Noise(spaces.Box(0, 1, (1,)))])))
    trained(PPO).save(tmp_path / "plain")
    dpe.as_policy(PPO.load(tmp_path / "plain"))


@pytest.mark.parametrize("kind", [TD3, SAC, PPO])
def test_mpgk_changes_the_actor_in_place_and_no_critic(kind):
    model = trained(kind, normalize={})
    before = copy.deepcopy(model.policy.state_dict())
    model.policy.zero_grad()
    assert_mpgk_step_changes(model, lambda s: predict(model, s))
    changed = [name for name, value in model.policy.state_dict().items() if not torch.equal(value, before[name])]
    assert all(name.startswith(("actor.", "mlp_extractor.policy_net", "action_net")) for name in changed)
    if kind is not PPO:
        assert list(dpe.as_policy(model).parameters()) == list(model.actor.parameters())
    model.learn(32)  # its own training goes on from there


@pytest.mark.parametrize("kind", [SAC, PPO])
def test_a_copy_has_its_own_actor(kind):
    model = trained(kind, normalize={}, use_sde=True)
    actor = dpe.as_policy(model)
    before, twin = actor(rows()).detach().numpy(), copy.deepcopy(actor)
    assert_same(act(twin, rows()), before)
    for parameter in twin.parameters():
        parameter.data /= 2
    assert np.abs(act(twin, rows()) - before).max() > 0.01
    assert_same(predict(model, rows()), before)


def test_refusals():
    with pytest.raises(dpe.InputError, match="continuous"):
        dpe.as_policy(PPO("MlpPolicy", "CartPole-v1"))
    with pytest.raises(dpe.InputError, match="images"):
        dpe.as_policy(PPO("MlpPolicy", Noise(spaces.Box(0, 255, (8, 8, 3), np.uint8))))
    with pytest.raises(dpe.InputError, match=r"takes observations \[N, 4\]"):
        dpe.evaluate(trained(TD3, spaces.Box(0, 1, (4,))), logs(), **QUICK)
    with pytest.raises(dpe.InputError, match="returned a tuple"):
        dpe.evaluate(trained(TD3).predict, logs(), **QUICK)


def test_frames_that_are_stacked_after_normalising(tmp_path):
    normalizer = VecNormalize(DummyVecEnv([Noise]), clip_obs=1.5)
    env = VecFrameStack(normalizer, 3)
    model = A2C("MlpPolicy", env, seed=0, policy_kwargs=dict(net_arch=[16])).learn(10)
    model.policy.action_net.weight.data *= 30
    normalizer.training = False
    seen, frames = [env.reset().copy()], [np.zeros((1, 3))] * 2 + [normalizer.get_original_obs()]
    for _ in range(4):
        seen.append(env.step(np.zeros((1, 2)))[0].copy())
        frames.append(normalizer.get_original_obs())
    raw = torch.tensor(np.vstack([np.hstack(frames[at : at + 3]) for at in range(5)])).float()
    expected = model.predict(np.vstack(seen), deterministic=True)[0]
    model.save(tmp_path / "model")
    for policy in (model, dpe.as_policy(A2C.load(tmp_path / "model"), vec_normalize=normalizer)):
        assert_same(act(policy, raw), expected)
