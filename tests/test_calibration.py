"""The calibration's formulas, against least-squares temporal differences and the textbook jackknife."""

import numpy as np
import pytest
import torch
from problems import noise

from torch_dpe.formulas import calibration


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
    torch.testing.assert_close(calibration.jackknife(estimates), x.var())
