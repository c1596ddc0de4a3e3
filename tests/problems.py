"""Small problems whose answers are known, shared by the tests."""

import torch
from torch import nn

import torch_dpe as dpe
from torch_dpe.envs.linear import LinearSystem

SYSTEM = LinearSystem()
TWO_ACTIONS = LinearSystem([[1.0, 0.3], [0.0, 0.8]], cost=0.1)
TINY = dpe.Neural(width=16, steps=30, refit_steps=10, ratio_steps=10, model_steps=30, behavior_steps=30)


def linear(weight, bias=None, dtype=torch.float32):
    weight = torch.atleast_2d(torch.tensor(weight, dtype=dtype))
    policy = nn.Linear(weight.shape[1], weight.shape[0], bias=bias is not None, dtype=dtype)
    policy.weight.data = weight
    if bias is not None:
        policy.bias.data.fill_(bias)
    return policy


def network(*sizes, seed=0):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return nn.Sequential(nn.Linear(*sizes[:2]), nn.Tanh(), nn.Linear(*sizes[1:]))


def paper_behavior(observations):
    return torch.distributions.Normal(0.8 * observations, 1.0)


def noise(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def bandit(observations, actions, rewards, log_probs=None, **options):
    arrays = {"observations": observations, "actions": actions, "rewards": rewards}
    arrays |= {"terminals": torch.ones(len(rewards))} | ({} if log_probs is None else {"log_probs": log_probs})
    return dpe.load(arrays, **options)


def one_step(size, seed=0):
    """r = −(a − s)² + noise. For a = θ s the value is −(θ − 1)², and its gradient 2 (1 − θ)."""
    s, explore, luck = noise(3, size, 1, seed=seed)
    a = 0.8 * s + explore
    return bandit(s, a, -((a - s) ** 2) + 0.1 * luck, paper_behavior(s).log_prob(a))


def arrays_of(data):
    keys = ("observations", "actions", "rewards", "terminals", "timeouts", "next_observations", "log_probs")
    return {key: getattr(data, key).clone() for key in keys}


def flat_grad(policy):
    return torch.cat([p.grad.flatten() for p in policy.parameters()])
