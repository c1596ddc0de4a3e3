"""The calibration's formulas, against least-squares temporal differences and the textbook jackknife."""

import numpy as np
import pytest
import torch
from problems import noise

from torch_dpe.data.transitions import Transitions
from torch_dpe.formulas import calibration
from torch_dpe.formulas.terms import Balanced, Terms
from torch_dpe.settings import budgets


@pytest.mark.parametrize("seed", range(3))
def test_the_moved_weights_balance_the_basis_and_give_the_estimate_of_lstd(seed):
    basis, at_policy = noise(2, 300, 4, seed=seed).double()
    residuals, focus, weights = noise(3, 300, seed=seed + 5).double()
    starts, differences = (torch.arange(300) % 10 == 0).double(), basis - 0.9 * at_policy.roll(-1, 0)
    instruments = focus.abs()[:, None] * basis
    moments = (focus.abs().sum(), instruments.T @ basis, instruments.T @ differences)
    solver = calibration.TwoStages.of(*moments).solver(1e-12)
    imbalance = calibration.imbalance(starts, at_policy, differences, weights[:, None])
    moved = weights + (instruments @ solver.T @ imbalance)[:, 0]
    torch.testing.assert_close(moved @ differences, starts @ at_policy)
    error = torch.tensor(np.linalg.solve(instruments.T @ differences, instruments.T @ residuals))
    torch.testing.assert_close(
        moved @ residuals, starts @ at_policy @ error + weights @ (residuals - differences @ error)
    )
    assert calibration.TwoStages.of(*moments).errors(instruments.T @ residuals, 1e6).abs().max() < 1e-5


def test_the_jackknife_turns_the_biased_variance_into_the_unbiased_one():
    x = noise(12).double()
    estimates = torch.stack([x.var(correction=0), *(x[torch.arange(12) != i].var(correction=0) for i in range(12))])
    torch.testing.assert_close(calibration.jackknife(estimates, len(x) - (torch.arange(len(x) + 1) > 0).to(x)), x.var())


def test_the_jackknife_leaves_a_mean_as_it_is_however_unequal_the_groups():
    x = torch.arange(20.0).double() ** 2
    samples = [x, x[2:], torch.cat([x[:2], x[7:]]), x[:7]]
    estimates, sizes = torch.stack([y.mean() for y in samples]), torch.tensor([len(y) for y in samples]).double()
    torch.testing.assert_close(calibration.jackknife(estimates, sizes), x.mean())


def test_each_group_is_weighted_by_the_moves_that_the_others_give():
    basis, onward = noise(2, 300, 4).double()
    residuals, left, groups = noise(300, 1, seed=1).double(), noise(4, 4, 1, seed=2).double(), torch.arange(300) % 3
    sets = [groups != group for group in (-1, 0, 1, 2)]
    sums = [(x.sum().double(), *(basis[x].T @ y[x] for y in (basis, basis - 0.9 * onward, residuals))) for x in sets]
    *moments, projected = map(torch.stack, zip(*sums, strict=True))
    stages = calibration.TwoStages.of(*moments)
    moves = basis @ stages.solver(budgets.RIDGE).mT @ left
    expected = sum(own[~x].T @ residuals[~x] for own, x in zip(moves, sets, strict=True))
    torch.testing.assert_close(
        (left.mT @ stages.errors(calibration.omitted(projected), budgets.RIDGE)).sum(0), expected
    )


def lives(seed, functions):
    """Each step earns 1 and ends one time in ten, so q = 10 is exact. The weights are too small, and F is idle."""
    ends = torch.rand(1500, generator=torch.Generator().manual_seed(seed)) < 0.1
    ends[-1], one = True, torch.ones(len(ends), dtype=torch.float64)
    episode, first = ends.roll(1).cumsum(0) - 1, ends.roll(1)
    steps, nothing = torch.arange(len(ends)) - first.nonzero()[episode, 0], one[:, None][:, :0]
    yes = one > 0
    rows = Transitions(nothing, steps, nothing, one, one * ~ends, yes, episode, 0 * one, ~yes, nothing, one, yes)
    logged, moved = noise(2, len(ends), functions, seed=seed)
    logged, at_policy = (torch.cat([90 * one[:, None], x], 1) for x in (logged, moved + 1))
    basis = Balanced(logged, at_policy, rows.discounts, one[:1], episode % 16, -torch.ones(len(ends), 1).long())
    q = 10 * one[:, None]
    return Terms(rows, 1.0, first.double(), q, q, q, 0 * q, 0.03 * q, basis)


def test_weights_that_find_the_endings_widen_the_interval_by_about_their_error():
    found = [calibration.calibrate(lives(seed, 150)) for seed in range(12)]
    errors, gaps = torch.cat([x.estimates - 10 for x in found]), torch.cat([x.gaps["successors"] for x in found])
    assert errors.norm() / 4 < gaps.norm() < errors.norm() and (errors + 2 * gaps).norm() < errors.norm()
