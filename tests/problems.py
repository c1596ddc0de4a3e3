"""Small problems whose answers are known, shared by the tests."""

import torch
from torch import nn

import torch_dpe as dpe
from torch_dpe.envs.linear import LinearSystem

SYSTEM = LinearSystem()
TWO_ACTIONS = LinearSystem([[1.0, 0.3], [0.0, 0.8]], cost=0.1)
TINY = dpe.Neural(width=16, steps=30, refit_steps=10, ratio_steps=10, model_steps=30, behavior_steps=30)
QUICK = dpe.Neural(width=32, steps=150, ratio_steps=20, model_steps=100, behavior_steps=30)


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


def _play(step, start, act, count, horizon, seed):
    generator = torch.Generator().manual_seed(seed)

    def draw(width):
        return torch.randn(count, width, generator=generator)

    state, alive, rows = start(draw), torch.ones(count, dtype=torch.bool), []
    for t in range(horizon):
        action = act(state, draw)
        successor, reward, ended, *_ = *step(state, action, draw), torch.zeros_like(alive)
        rows.append((state, action, reward, successor, ended, ~ended & (t == horizon - 1), alive))
        state, alive = successor, alive & ~ended
    *columns, kept = (torch.stack(column, 1) for column in zip(*rows, strict=True))
    names = ("observations", "actions", "rewards", "next_observations", "terminals", "timeouts")
    return {name: column[kept] for name, column in zip(names, columns, strict=True)}


def episodes(step, start, count, horizon, seed=0):
    """Logs of standard normal actions. `step(s, a, draw)` gives successors, rewards and perhaps endings."""
    arrays = _play(step, start, lambda s, draw: draw(1), count, horizon, seed)
    return dpe.load(arrays | {"log_probs": torch.distributions.Normal(0, 1).log_prob(arrays["actions"])})


@torch.no_grad()
def true_value(step, start, policy, horizon):
    return _play(step, start, lambda s, draw: policy(s), 100_000, horizon, 99)["rewards"].sum().item() / 100_000


def covers(result, truth, level=0.95):
    low, high = result.interval(level)
    return bool(low <= truth <= high)


def arrays_of(data):
    keys = ("observations", "actions", "rewards", "terminals", "timeouts", "next_observations", "log_probs")
    return {key: getattr(data, key).clone() for key in keys}


def flat_grad(policy):
    return torch.cat([p.grad.flatten() for p in policy.parameters()])
