"""The routes of the guide to your own loop: the TD3+BC script, Stable-Baselines3 and TorchRL."""

import copy
import runpy

import gymnasium as gym
import pytest
import torch
from problems import SYSTEM, TINY
from test_docs import ROOT, blocks

import torch_dpe as dpe
from torch_dpe.envs.linear import LinearSystem


@pytest.mark.slow
def test_the_correction_moves_td3bc_where_its_critic_has_not_learnt_yet():
    script, data = runpy.run_path(ROOT / "scripts/td3bc.py"), SYSTEM.logs(200, gain=0.2, horizon=5)

    def gain(correction):
        settings = script["Settings"](correction=correction, gamma=0.8, alpha=25, updates=300, width=16, tau=0.0)
        with torch.random.fork_rng([]):
            actor = script["train"](data, settings)
        return (actor(torch.ones(1, 1)) - actor(-torch.ones(1, 1))).item() / 2

    assert abs(gain(True) - 1) < abs(gain(False) - 1) - 0.2  # with tau=0 the critic never sees the next step


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["TD3", "SAC"])
def test_an_agent_is_handed_back_with_its_actor_intact_and_critics_that_agree(kind):
    library, names = pytest.importorskip("stable_baselines3"), {"dpe": dpe, "torch": torch}
    exec(blocks(ROOT / "docs/guides/own-loop.md", "")[-1], names)
    env = LinearSystem()
    env.action_space = gym.spaces.Box(-2, 2, (1,))
    options = {"gamma": 0.8, "learning_starts": 1500, "policy_kwargs": {"net_arch": [32]}, "seed": 0}
    with torch.random.fork_rng([]):
        model = getattr(library, kind)("MlpPolicy", gym.wrappers.TimeLimit(env, 5), **options).learn(1500)
        settings = {"gamma": 0.8, "nuisances": "sieve", "holdout": 0, "rounds": 5, "learning_rate": 0.01}
        run = dpe.train(dpe.load(model.replay_buffer), policy=model, progress=False, log_every=0, **settings)
        states, stale = torch.linspace(-1, 1, 9)[:, None], copy.deepcopy(model.critic)
        names["hand_back"](model, run.policy, updates=800)
    actions = dpe.as_policy(model)(states)
    assert torch.equal(actions, run.policy(states)) and (actions - states).abs().max() < 0.3
    assert all(p.requires_grad for p in model.actor.parameters()) and model.tau == 0.005

    def prefers_the_new_actions(critic):
        here, *others = (critic(states, actions / 2 + move)[0] for move in (0, -0.5, 0.5))
        return all(here.mean() > other.mean() for other in others)

    assert prefers_the_new_actions(model.critic) and not prefers_the_new_actions(stale)


def test_the_correction_reaches_a_torchrl_actor_beside_its_own_loss():
    modules, objectives = (pytest.importorskip(f"torchrl.{name}") for name in ("modules", "objectives"))
    actor = modules.Actor(torch.nn.Linear(1, 1))
    value = modules.ValueOperator(modules.MLP(2, 1, num_cells=[4]), in_keys=["observation", "action"])
    loss_module = objectives.DDPGLoss(actor, value)
    objective = dpe.MPGK(SYSTEM.logs(60, horizon=4), critic=value.module, gamma=0.9, refit_every=5, nuisances=TINY)
    objective.correction_loss(dpe.as_policy(actor)).backward()
    assert all(p.grad.any() for p in loss_module.actor_network_params.values(True, True))
    assert all(p.grad is None for p in value.parameters())
