"""The harsher model that training imagines its states in."""

import pytest
import torch
from problems import SYSTEM, TINY, TWO_ACTIONS, episodes, linear, network, noise

import torch_dpe as dpe
from torch_dpe.model.caution import Caution, worst_shift
from torch_dpe.model.coverage import coverage_of
from torch_dpe.networks.fitted import only
from torch_dpe.networks.sampling import seeded

STATES, STEPS = noise(3, 500, 2).double() / 4, torch.zeros(3, 500, dtype=torch.int64)
LUCK = torch.rand(3, 500, generator=seeded(1)).double()


@pytest.fixture
def fitted():
    data = TWO_ACTIONS.logs(60, gain=0.5, horizon=4, dtype=torch.float64)
    policy, objective = network(2, 3, 2).double(), dpe.MPGK(data, bandwidth=0.5, nuisances=TINY)
    objective.refit(policy)
    return objective.networks.model, objective.networks.q, objective.fit.target, policy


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
    harsh = Caution(model, size, torch.zeros(2)).step(q, target, seeded(0), *inputs)[0]
    before, after = (q(x, policy(x), STEPS + 1) for x in (plain, harsh))
    assert (after < before).double().mean() > 0.99
    apart = model.disagreement(*inputs[:3], model(*inputs[:3]))
    for k in range(3):
        own, other = (model(*(x[k, None] for x in inputs[:3]), only(fold))[0, :, 3:5] for fold in (k, (k + 1) % 3))
        assert torch.allclose(apart[k], (other - own).abs())
        assert ((harsh - plain)[k].abs() <= size * (other - own).abs() + 1e-12).all()


def test_a_switch_is_never_shifted_off_its_levels():
    def step(s, a, draw):
        return torch.cat([s[:, :1] + a + draw(1), (s[:, :1] + draw(1) > 0).float()], 1), s.sum(1)

    data = episodes(step, lambda draw: torch.cat([draw(1), (draw(1) > 0).float()], 1), 100, 4)
    objective = dpe.MPGK(data, bandwidth=1.0, nuisances=TINY, imagined=1, caution=2, reach=0.5)
    for _ in range(2):
        objective.refit(linear([0.1, 0.1]))
    assert objective.fit.imagined.path.observations[..., 1].unique().tolist() == [0, 1]


def test_the_actions_are_shaken_by_a_share_of_the_logs_exploration(fitted, monkeypatch):
    model, _, target, policy = fitted
    monkeypatch.setattr(model, "forward", lambda s, a, steps: s + a)
    monkeypatch.setattr(model, "draw", lambda x, *rest: (x, x[..., :1], x[..., 0]))
    actions = policy(STATES)
    shaken = Caution(model, 2, torch.tensor([0.0, 3.0])).step(None, target, seeded(0), STATES, actions, STEPS, LUCK)[0]
    shake = shaken - (STATES + actions)
    assert not shake[..., 0].any() and shake[..., 1].std().item() == pytest.approx(1.5, rel=0.1)


def test_roll_outs_far_from_the_logs_end_with_the_worst_logged_return(fitted, monkeypatch):
    model = fitted[0]
    monkeypatch.setattr(model, "step", lambda s, a, steps, noise: (s, 0 * s[..., :1] - 1, 0 * s[..., 0] + 0.9))
    caution = Caution(model, 1, torch.zeros(2))
    usual = model.usual(STATES / 4, STEPS)[0]
    _, rewards, discounts = caution.fenced_step(STATES / 4, usual, STEPS, None)
    assert (rewards == -1).all() and (discounts == 0.9).all()
    for place in ((STATES + 1000, usual), (STATES / 4, usual + 1000)):
        _, rewards, discounts = caution.fenced_step(*place, STEPS, None)
        assert not discounts.any()
        for k, rows in enumerate(model.pool.members()):
            assert torch.allclose(rewards[k], model.pool.rows.returns_to_go()[rows].min())


def test_a_roll_out_is_lost_wherever_a_verdict_would_begin_to_doubt_it(fitted):
    model = fitted[0]
    place = STATES, 30 * STATES.flip(1), STEPS
    doubted = coverage_of(model.usual, model).leaves(*place)[..., 1:].amax(-1)
    discounts = Caution(model, 1, torch.zeros(2)).fenced_step(*place, LUCK)[2]
    assert ((doubted > 0) & (doubted < 1)).any() and discounts.any() and not discounts[doubted > 0].any()


def test_a_policy_without_gradients_can_still_be_refitted():
    objective = dpe.MPGK(SYSTEM.logs(60, horizon=4), nuisances=TINY, imagined=1, caution=1)
    for _ in range(2):
        objective.refit(lambda s: 0.5 * s.numpy())
    assert objective.refits == 2


def test_a_bad_caution_is_refused_by_name():
    with pytest.raises(dpe.InputError, match="caution is -1"):
        dpe.train(SYSTEM.logs(10), caution=-1)
