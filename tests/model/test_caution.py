"""The harsher model that training imagines its states in."""

from types import SimpleNamespace

import pytest
import torch
from problems import SYSTEM, TINY, TWO_ACTIONS, episodes, linear, network, noise

import torch_dpe as dpe
from torch_dpe.data.transitions import Estimand
from torch_dpe.model.caution import Caution
from torch_dpe.model.coverage import coverage_of
from torch_dpe.model.imagination import Imagination
from torch_dpe.networks.sampling import seeded

STATES, STEPS = noise(3, 500, 2).double() / 4, torch.zeros(3, 500, dtype=torch.int64)
LUCK = torch.rand(3, 500, generator=seeded(1)).double()


@pytest.fixture
def model():
    data = TWO_ACTIONS.logs(60, gain=0.5, horizon=4, dtype=torch.float64)
    objective = dpe.MPGK(data, bandwidth=0.5, nuisances=TINY)
    objective.refit(network(2, 3, 2).double())
    return objective.networks.model


def test_a_switch_is_never_shifted_off_its_levels():
    def step(s, a, draw):
        return torch.cat([s[:, :1] + a + draw(1), (s[:, :1] + draw(1) > 0).float()], 1), s.sum(1)

    data = episodes(step, lambda draw: torch.cat([draw(1), (draw(1) > 0).float()], 1), 100, 4)
    objective = dpe.MPGK(data, bandwidth=1.0, nuisances=TINY, imagined=1, caution=2, reach=0.5)
    for _ in range(2):
        objective.refit(linear([0.1, 0.1]))
    assert objective.fit.imagined.path.observations[..., 1].unique().tolist() == [0, 1]


def test_roll_outs_far_from_the_logs_end_with_the_worst_logged_return(model, monkeypatch):
    monkeypatch.setattr(model, "step", lambda s, *_, misfit: (s, 0 * s[..., :1] - 1, 0 * s[..., 0] + 0.9))
    caution = Caution(model, 1)
    usual = model.usual(STATES / 4, STEPS)[0]
    _, rewards, discounts = caution.step(STATES / 4, usual, STEPS, None)
    assert (rewards == -1).all() and (discounts == 0.9).all()
    for place in ((STATES + 1000, usual), (STATES / 4, usual + 1000)):
        _, rewards, discounts = caution.step(*place, STEPS, None)
        assert not discounts.any()
        for k, rows in enumerate(model.pool.members()):
            assert torch.allclose(rewards[k], model.pool.rows.returns_to_go()[rows].min())


def test_a_roll_out_is_lost_wherever_a_verdict_would_begin_to_doubt_it(model):
    place = STATES, 30 * STATES.flip(1), STEPS
    doubted = coverage_of(model.usual, model).leaves(*place)[..., 1:].amax(-1)
    discounts = Caution(model, 1).step(*place, LUCK)[2]
    assert ((doubted > 0) & (doubted < 1)).any() and discounts.any() and not discounts[doubted > 0].any()


def test_later_roll_outs_go_on_from_where_earlier_ones_ended():
    imagination, target = Imagination(), SimpleNamespace(estimand=Estimand(0.9, None), sample=lambda s, *_: s)

    def onward(s, a, steps, uniform):
        return s + 1, s[..., :1], 0 * uniform + 0.9

    for turn in range(4):
        path = imagination.roll(onward, target, 0 * STATES, STEPS, 5, seeded(turn))
    assert path.observations.max() == 20 and (path.observations[0] == 0).any()


def test_a_policy_without_gradients_can_still_be_refitted():
    objective = dpe.MPGK(SYSTEM.logs(60, horizon=4), nuisances=TINY, imagined=1, caution=1)
    for _ in range(2):
        objective.refit(lambda s: 0.5 * s.numpy())
    assert objective.refits == 2


def test_a_bad_caution_is_refused_by_name():
    with pytest.raises(dpe.InputError, match="caution is -1"):
        dpe.train(SYSTEM.logs(10), caution=-1)
