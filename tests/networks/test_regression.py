"""The sparse regression, and the choices that rows set aside make around it."""

import numpy as np
import pytest
import torch
from problems import noise

from torch_dpe.networks.ensemble import ALL
from torch_dpe.networks.regression import Regression
from torch_dpe.networks.sampling import Split
from torch_dpe.networks.sparse import forward_selection
from torch_dpe.networks.supervised import Plan
from torch_dpe.runtime.workers import Workers


def fitted(x, y, steps):
    regression = Regression(x, y, torch.ones_like(y).bool(), Split.of([torch.arange(len(x))], (0,)), [16, 16], 0)
    regression.fit(lambda rows, errors, *_: errors.square().mean((1, 2)), Plan(steps, 128, 0.01), Workers())
    return regression


@pytest.mark.parametrize("seed", range(3))
def test_forward_selection_finds_the_true_terms_and_their_least_squares_slopes(seed):
    x = (noise(400, 60, seed=seed) + 0.5 * noise(400, 1, seed=9)).double()
    y = torch.stack([2 * x[:, 7] - x[:, 31], 0 * x[:, 0]], 1) + 0.5 * noise(400, 2, seed=10 + seed)
    x, y = x - x.mean(0), y - y.mean(0)
    slopes = forward_selection(x, y, 20, 60)
    assert slopes.nonzero().tolist() == [[7, 0], [31, 0]]
    np.testing.assert_allclose(slopes[[7, 31], 0], np.linalg.lstsq(x[:, [7, 31]], y[:, 0], rcond=None)[0])


def test_a_product_is_found_among_many_columns_and_the_network_is_kept_from_the_rest():
    def truth(x):
        return x[:, 3:4] * x[:, 50:51] + x[:, :1]

    x, new = noise(2, 600, 80)
    regression = fitted(x, truth(x) + noise(600, 1, seed=1), 100)
    assert (regression(new[None], ALL)[0][0] - truth(new)).square().mean() < 0.05


def test_the_network_learns_what_no_polynomial_can_from_the_few_inputs_that_matter():
    def truth(x):
        return 2 * (2 * x[:, :1]).sin() + x[:, :1]

    x, new = noise(2, 800, 30)
    regression = fitted(x, truth(x) + 0.5 * noise(800, 1, seed=1), 200)
    assert (regression(new[None], ALL)[0][0] - truth(new)).square().mean() < 0.15
    assert regression.network.sees.sum() <= 3


def test_only_nearly_linear_outputs_carry_on_beyond_the_logs():
    x = noise(500, 2)
    regression = fitted(x, torch.stack([3 * x[:, 0] + 5, x[:, 0] + 2 * x[:, 0] ** 2], 1), 0)
    edge, far = regression(torch.tensor([[[x[:, 0].max(), 0], [50, 0]]]), ALL)[0][0]
    assert far[0].item() == pytest.approx(155, rel=1e-3) and far[1].item() == pytest.approx(edge[1].item())
