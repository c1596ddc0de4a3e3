"""Curves and jumps along a few positions."""

import pytest
import torch
from problems import noise

import torch_dpe as dpe
from torch_dpe.networks.pursuit import Scan, position, pursue
from torch_dpe.networks.ridges import rises, shrunk
from torch_dpe.nuisances.learner import Learner
from torch_dpe.problem.options import Options
from torch_dpe.problem.problem import Problem

POSITIONS = {
    "column": lambda x: x[:, 7],
    "slant": lambda x: 0.87 * x[:, 2] - 0.5 * x[:, 9],
    "product": lambda x: (x[:, 4] - 0.1) * (x[:, 5] + 0.15),
}


def test_the_scan_gains_what_least_squares_gains_from_a_jump():
    x = noise(500, 1).double()
    residual = x[:, 0].sin() + (x[:, 0] > 0.4) + 0.3 * noise(500, seed=1)
    scan, (along, order) = Scan(x), x.T.sort()
    _, gain, rank = scan(along, order, residual)
    y = (residual / residual.std())[order[0], None]
    bases = scan.curves, torch.cat([scan.curves, (along.T > 0.4).double()], 1)
    without, with_it = ((y - basis @ torch.linalg.lstsq(basis, y).solution).square().sum() for basis in bases)
    assert along[0, rank] <= 0.4 < along[0, rank + 1] and gain.item() == pytest.approx((without - with_it).item())


@pytest.mark.parametrize("kind", POSITIONS)
def test_a_jump_is_found_among_idle_columns_and_beside_a_wave(kind):
    x, new = noise(2, 3000, 20)
    y = 2.0 * (POSITIONS[kind](x) > 0.3) + (2 * x[:, 0]).sin() + 0.3 * noise(3000, seed=1)
    ((form, (at,)),) = [ridge for ridge in pursue(x, y, y - y.mean()) if ridge.jumps]
    agree = ((position(new, form[..., None])[:, 0] > at) == (POSITIONS[kind](new) > 0.3)).float().mean()
    assert max(agree, 1 - agree) > 0.99


@pytest.mark.parametrize("seed", range(4))
def test_skewed_noise_has_no_ridge_and_a_kink_no_jump(seed):
    x, luck = noise(3000, 20, seed=seed), noise(3000, seed=10 + seed).exp()
    assert not pursue(x, luck, luck - luck.mean())
    y = 3 * x[:, 1].abs() + 0.3 * noise(3000, seed=20 + seed)
    assert [ridge.jumps for ridge in pursue(x, y, y - y.mean())] == [[]]


def test_a_step_keeps_its_mean_slope():
    x = noise(20_000, 1).requires_grad_()
    steps = rises(x, torch.tensor(0.5), torch.tensor(0.15), torch.tensor(1.0))
    assert torch.equal(steps > 0.5, x > 0.5) and (steps - steps.round()).abs().max() < 1e-6
    density = torch.distributions.Normal(0, 1).log_prob(torch.tensor(0.5)).exp()
    assert torch.autograd.grad(steps.mean(), x)[0].sum().item() == pytest.approx(density.item(), rel=0.05)


def test_the_evidence_shuts_an_idle_group_and_leaves_a_free_term_alone():
    terms = noise(400, 41)
    y = terms[:, 0] + terms[:, 1:21].sum(1) + noise(400, seed=1)
    slopes = shrunk(terms, y, torch.tensor([0] + [1] * 20 + [2] * 20))
    assert (slopes[:21] - 1).abs().max() < 0.2 and slopes[21:].square().sum() < 0.25 * 20 / 400


@pytest.mark.parametrize("kind", POSITIONS)
def test_a_threshold_that_sways_both_the_dose_and_the_outcome_is_no_effect_of_the_dose(kind):
    states = noise(3000, 10)
    risk = 1.0 * (POSITIONS[kind](states) > 0.3)
    doses, outcomes = 2 * risk + 0.5 * noise(3000, seed=1), 4 * risk + 0.3 * noise(3000, seed=2)
    data = dpe.load({"observations": states, "actions": doses, "rewards": outcomes, "terminals": torch.ones(3000) > 0})
    problem = Problem.of(data, Options.of({"nuisances": dpe.Neural(steps=60, behavior_steps=60)}))
    (learner := Learner(problem)).prepare()
    new = noise(4000, 10, seed=3).expand(problem.pool.folds, -1, -1)
    usual, steps = 2.0 * (POSITIONS[kind](new[0]) > 0.3)[:, None].expand(len(new), -1, 1), torch.zeros(new.shape[:2])
    more, less = (learner.networks.model(new, usual + move, steps) for move in (0.5, -0.5))
    assert (more - less).mean().abs() < 0.1
