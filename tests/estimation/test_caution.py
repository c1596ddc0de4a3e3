"""The harsher model that training imagines its states in."""

import pytest
import torch
from problems import SYSTEM, TINY, TWO_ACTIONS, network, noise

import torch_dpe as dpe
from torch_dpe.nuisances.caution import Caution, worst_shift
from torch_dpe.nuisances.protocol import seeded

STATES, STEPS = noise(3, 500, 2).double() / 4, torch.zeros(3, 500, dtype=torch.int64)


@pytest.fixture
def fitted():
    data = TWO_ACTIONS.logs(60, gain=0.5, horizon=4, dtype=torch.float64)
    policy, objective = network(2, 3, 2).double(), dpe.MPGK(data, bandwidth=0.5, nuisances=TINY)
    objective.refit(policy)
    return objective.networks.dynamics, objective.networks.q, objective.fit.target, policy


@pytest.mark.parametrize("seed", range(3))
def test_no_point_of_the_ellipsoid_is_lower_than_the_worst_shift(seed):
    slope, radii = noise(2, 3, seed=seed).double()
    radii, sphere = radii.abs(), torch.nn.functional.normalize(noise(100_000, 3, seed=9).double(), dim=1)
    shift = worst_shift(slope, radii)
    assert (shift / radii).norm().item() == pytest.approx(1)
    assert shift @ slope <= (searched := (sphere * radii @ slope).min()) and shift @ slope > 1.001 * searched
    assert not worst_shift(0 * slope, radii).any() and not worst_shift(slope, 0 * radii).any()


def test_successors_move_downhill_and_no_further_than_the_next_fold_disagrees(fitted):
    model, q, target, policy = fitted
    inputs, size = (STATES, policy(STATES), STEPS, noise(3, 500, 2, seed=1).double()), 1e-3
    plain = model.step(*inputs)[0]
    harsh = Caution(size, torch.zeros(2)).step(model, q, target, seeded(0), *inputs)[0]
    before, after = (q(model.pool.inputs(x, policy(x), STEPS + 1)) for x in (plain, harsh))
    assert (after < before).double().mean() > 0.99
    for k in range(3):
        own, other = (model.step(*(x[k] for x in inputs[:3]), 0 * STATES[k], fold)[0] for fold in (k, (k + 1) % 3))
        assert torch.allclose(model.disagreement(*inputs[:3])[k], (other - own).abs())
        assert ((harsh - plain)[k].abs() <= size * (other - own).abs() + 1e-12).all()


def test_where_the_folds_agree_only_the_actions_are_shaken(fitted, monkeypatch):
    model, q, target, policy = fitted
    monkeypatch.setattr(model, "rough_step", lambda s, a, steps, noise: (s + a + noise, steps, steps))
    monkeypatch.setattr(model, "disagreement", lambda s, a, steps: 0 * s)
    inputs = STATES, policy(STATES), STEPS, noise(3, 500, 2, seed=1).double()
    shake = Caution(2, torch.tensor([0.0, 3.0])).step(model, q, target, seeded(0), *inputs)[0]
    shake = shake - model.rough_step(*inputs)[0]
    assert not shake[..., 0].any() and shake[..., 1].std().item() == pytest.approx(1.5, rel=0.1)


def test_a_policy_without_gradients_can_still_be_refitted():
    objective = dpe.MPGK(SYSTEM.logs(60, horizon=4), nuisances=TINY, imagined=1, caution=1)
    for _ in range(2):
        objective.refit(lambda s: 0.5 * s.numpy())
    assert objective.refits == 2


def test_a_bad_caution_is_refused_by_name():
    with pytest.raises(dpe.InputError, match="caution is -1"):
        dpe.train(SYSTEM.logs(10), caution=-1)
