"""The harsher model that training imagines its states in."""

import pytest
import torch
from problems import SYSTEM, TINY, TWO_ACTIONS, episodes, linear, network, noise

import torch_dpe as dpe
from torch_dpe.model.caution import Caution, worst_shift
from torch_dpe.model.distance_to_logs import DistanceToLogs
from torch_dpe.networks.sampling import seeded

STATES, STEPS = noise(3, 500, 2).double() / 4, torch.zeros(3, 500, dtype=torch.int64)
LUCK = torch.rand(3, 500, generator=seeded(1)).double()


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
    inputs, size = (STATES, policy(STATES), STEPS, LUCK), 1e-3
    plain = model.step(*inputs)[0]
    harsh = Caution.of(model.pool, size, torch.zeros(2)).step(model, q, target, seeded(0), *inputs)[0]
    before, after = (q(model.pool.inputs(x, policy(x), STEPS + 1)) for x in (plain, harsh))
    assert (after < before).double().mean() > 0.99
    seen = model.pool.inputs(*inputs[:3])
    for k in range(3):
        own, other = (model.regression(seen[k], fold)[0][:, :2] for fold in (k, (k + 1) % 3))
        assert torch.allclose(model.disagreement(seen, model.predict(seen))[k], (other - own).abs())
        assert ((harsh - plain)[k].abs() <= size * (other - own).abs() + 1e-12).all()


def test_a_switch_is_never_shifted_off_its_levels():
    def step(s, a, draw):
        return torch.cat([s[:, :1] + a + draw(1), (s[:, :1] + draw(1) > 0).float()], 1), s.sum(1)

    data = episodes(step, lambda draw: torch.cat([draw(1), (draw(1) > 0).float()], 1), 100, 4)
    objective = dpe.MPGK(data, bandwidth=1.0, nuisances=TINY, imagined=1, caution=2, reach=0.5)
    for _ in range(2):
        objective.refit(linear([0.1, 0.1]))
    assert objective.networks.imagination.path.observations[..., 1].unique().tolist() == [0, 1]


def test_where_the_folds_agree_only_the_actions_are_shaken(fitted, monkeypatch):
    model, q, target, policy = fitted
    monkeypatch.setattr(model.pool.__class__, "inputs", lambda pool, s, a, steps: s + a)
    monkeypatch.setattr(model, "predict", lambda inputs, members=None: inputs)
    monkeypatch.setattr(model, "draw", lambda x, *rest: (x, x[..., 0], x[..., 0]))
    monkeypatch.setattr(model, "disagreement", lambda inputs, own: 0 * own)
    monkeypatch.setattr("torch_dpe.model.caution._value_slope", lambda q, target, s, steps: s)
    inputs = STATES, policy(STATES), STEPS, LUCK
    shake = Caution.of(model.pool, 2, torch.tensor([0.0, 3.0])).step(model, q, target, seeded(0), *inputs)[0]
    shake = shake - model.step(*inputs)[0]
    assert not shake[..., 0].any() and shake[..., 1].std().item() == pytest.approx(1.5, rel=0.1)


def test_remoteness_is_the_distance_to_the_nearest_state_of_the_folds_own_logs(fitted):
    pool = fitted[0].pool
    found = (territory := DistanceToLogs(pool)).remoteness(40 * STATES) * territory.unit
    for k, rows in enumerate(pool.members()):
        logged = pool.rows.observations[rows]
        scale = logged.std(0, correction=0)
        assert torch.allclose(found[k], torch.cdist(40 * STATES[k] / scale, logged / scale).amin(1))


def territory_of(observations):
    """Each of the states [E, S] is an episode of ten steps that hardly moves."""
    count = 10 * len(observations)
    states = observations.repeat_interleave(10, 0) + noise(count, observations.shape[1], seed=2) / 1000
    ends = torch.arange(count) % 10 == 9
    data = dpe.Dataset(states, noise(count, 1), torch.zeros(count), terminals=ends, timeouts=torch.zeros_like(ends))
    return DistanceToLogs(dpe.MPGK(data).problem.pool)


@pytest.mark.parametrize("episodes", [300, 5000])
def test_new_episodes_like_the_logged_ones_are_not_remote(episodes):
    usual = territory_of(noise(episodes, 12)).remoteness(noise(3, 2000, 12, seed=1)) <= 1
    assert usual.double().mean().item() == pytest.approx(0.95, abs=0.04)


def test_nor_is_the_gap_between_discrete_states():
    assert territory_of(noise(60, 1).sign()).remoteness(torch.zeros(3, 1, 1)).max() < 3


def test_roll_outs_far_from_the_logs_end_with_the_worst_logged_return(fitted, monkeypatch):
    model, q, *_ = fitted
    monkeypatch.setattr(model, "step", lambda s, a, steps, noise: (s, 0 * s[..., 0] - 1, 0 * s[..., 0] + 0.9))
    caution = Caution.of(model.pool, 1, torch.zeros(2))
    _, rewards, discounts = caution.fenced_step(model, q, STATES / 4, None, STEPS, None)
    assert (rewards == -1).all() and (discounts == 0.9).all()
    _, rewards, discounts = caution.fenced_step(model, q, STATES + 1000, None, STEPS, None)
    assert not discounts.any()
    for k, rows in enumerate(model.pool.members()):  # three of the four steps are left
        worst = max(model.pool.rows.returns_to_go()[rows].min(), 3 * model.pool.rows.rewards[rows].min())
        assert torch.allclose(rewards[k], -1 + 0.9 * worst)


def test_a_policy_without_gradients_can_still_be_refitted():
    objective = dpe.MPGK(SYSTEM.logs(60, horizon=4), nuisances=TINY, imagined=1, caution=1)
    for _ in range(2):
        objective.refit(lambda s: 0.5 * s.numpy())
    assert objective.refits == 2


def test_a_bad_caution_is_refused_by_name():
    with pytest.raises(dpe.InputError, match="caution is -1"):
        dpe.train(SYSTEM.logs(10), caution=-1)
