"""What the tests of every library's adapter have in common."""

import numpy as np
import torch

import torch_dpe as dpe
from torch_dpe.envs.linear import LinearSystem
from torch_dpe.policies.wrapping import Policy
from torch_dpe.training.export import read_exported

SYSTEM = LinearSystem(control=[[1.0, 0.0], [0.0, 1.0], [0.5, 0.5]])  # three observations and two actions
QUICK = dict(nuisances="sieve", bandwidth=0.5, folds=2)


def logs(episodes=60):
    return SYSTEM.logs(episodes, horizon=4)


def rows(count=50, width=3, scale=3.0):
    return scale * torch.randn(count, width, generator=torch.Generator().manual_seed(1))


def act(policy, observations):
    wrapped, steps = Policy(policy, None), torch.zeros(len(observations), dtype=torch.int64)
    wrapped.check(observations, steps)
    return wrapped.act(observations, steps).numpy()


def assert_same(actions, expected):
    assert np.ptp(expected, axis=0).min() > 1e-4, "constant actions would agree under any scaling"
    np.testing.assert_allclose(actions, expected, rtol=1e-5, atol=1e-5)


def assert_mpgk_step_changes(agent, predict):
    """One step of a plain optimiser moves the library's own predictions, by just the estimated gradient."""
    data, actor = logs(), dpe.as_policy(agent)
    before, start = predict(data.observations), torch.nn.utils.parameters_to_vector(actor.parameters()).detach()
    gradient = dpe.gradient(agent, data, **QUICK).flat
    rate = 0.05 / float(gradient.norm())
    dpe.MPGK(data, **QUICK)(agent).backward()
    torch.optim.SGD(actor.parameters(), rate).step()
    moved = torch.nn.utils.parameters_to_vector(actor.parameters()).detach() - start
    torch.testing.assert_close(moved, rate * gradient, atol=1e-5, rtol=1e-3)
    assert np.abs(predict(data.observations) - before).max() > 1e-3
    assert_same(act(agent, data.observations), predict(data.observations))


def assert_exports(agent, observations, expected, folder, names=("policy.onnx", "policy.pt2")):
    for name in names:
        path = dpe.export(agent, folder / name, observations=observations[:5])
        assert_same(act(read_exported(path), observations), expected)
