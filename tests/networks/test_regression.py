"""The supervised learner."""

import numpy as np
import pytest
import torch
from problems import noise

from torch_dpe.networks.descent import Plan
from torch_dpe.networks.regression import Design, Examples, Regression
from torch_dpe.networks.screening import depends_on
from torch_dpe.networks.sparse import forward_selection
from torch_dpe.runtime.workers import Workers


def fitted(x, y, steps, shared=False, sharp=(0, 0)):
    examples = Examples(lambda rows, _: x[rows], y, torch.ones_like(y).bool(), [torch.arange(len(x))], 0, sharp=sharp)
    (regression := Regression()).fit(examples, Design([16, 16], shared), Plan(steps, 256, 0.02), Workers())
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
    assert (regression(new[None])[0][0] - truth(new)).square().mean() < 0.05


def test_the_network_learns_what_no_polynomial_can_from_the_few_inputs_that_matter():
    def truth(x):
        return 2 * (2 * x[:, :1]).sin() + x[:, :1]

    x, new = noise(2, 800, 30)
    regression = fitted(x, truth(x) + 0.5 * noise(800, 1, seed=1), 200)
    assert (regression(new[None])[0][0] - truth(new)).square().mean() < 0.15
    assert regression.relevant.sum() <= 3


def test_a_wave_in_a_product_is_learnt_from_that_product(monkeypatch):
    def truth(x):
        return (2 * x[:, :1] * x[:, 1:2]).sin()

    def error():
        return (fitted(x, truth(x) + 0.3 * noise(1500, 1, seed=1), 100)(new[None])[0][0] - truth(new)).square().mean()

    x, new = noise(2, 1500, 10)
    found = error()
    monkeypatch.setattr("torch_dpe.settings.budgets.LEADING_PRODUCTS", 0)
    assert found < 0.7 * error()


def test_only_nearly_linear_outputs_carry_on_beyond_the_logs():
    x = noise(500, 2)
    regression = fitted(x, torch.stack([3 * x[:, 0] + 5, x[:, 0] + 2 * x[:, 0] ** 2], 1), 0)
    edge, far = regression(torch.tensor([[[x[:, 0].max(), 0], [50, 0]]]))[0][0]
    assert far[0].item() == pytest.approx(155, rel=1e-3) and far[1].item() == pytest.approx(edge[1].item())


def test_the_screen_sees_a_wave_and_a_pure_interaction_and_not_noise():
    x, luck = noise(3000, 12), noise(3000, 3, seed=1)
    y = 0.5 * luck + torch.stack([(4 * x[:, 2]).cos(), 1.5 * (x[:, 5] * x[:, 7]).tanh(), 0 * x[:, 0]], 1)
    assert depends_on(x, y, torch.ones_like(y).bool()).nonzero().tolist() == [[0, 2], [1, 5], [1, 7]]


@pytest.mark.parametrize("shared", [False, True])
def test_noisy_outputs_get_no_network_and_do_not_stop_the_one_with_a_kink(shared):
    x, new = noise(2, 2000, 20)
    y = 0.5 * x + noise(2000, 20, seed=1)
    y[:, 3] = x[:, 3].abs() + 0.1 * y[:, 3]
    regression = fitted(x, y, 150, shared)
    mean, deviation = regression(new[None])
    assert regression.curved.tolist() == [3] and deviation[0, :, 3].median().item() == pytest.approx(0.1, rel=0.25)
    assert (mean[0, :, 3] - new[:, 3].abs() - 0.05 * new[:, 3]).square().mean().sqrt() < 0.05


def test_a_rare_outcome_keeps_to_its_two_values_and_finds_its_risk():
    x, new = noise(2, 5000, 3)
    happens = torch.distributions.Normal(0, 1).cdf(noise(5000, 1, seed=1)) < torch.sigmoid(2 * x[:, :1] - 5)
    found = fitted(x, 7 - 10.0 * happens, 150)(new[None])[0][0]
    assert found.max() <= 7 and ((7 - found) / 10 - torch.sigmoid(2 * new[:, :1] - 5)).abs().mean() < 0.008


@pytest.mark.parametrize(("shared", "ridges"), [(False, 2), (True, 1)])
def test_a_threshold_stays_sharp_and_a_wide_network_is_left_the_curves(shared, ridges):
    x = noise(3000, 4)
    y = 2.0 * (x[:, :1] > 0.5) + (2 * x[:, 1:2]).sin() + 0.3 * noise(3000, 1, seed=1)
    regression = fitted(x, y, 20, shared, (4, 1))
    below, above = regression(torch.tensor([[[0.49, 0, 0, 0], [0.51, 0, 0, 0]]]))[0][0, :, 0]
    assert (above - below).item() == pytest.approx(2, abs=0.3) and regression.ridges.forms.shape[-1] == ridges


def test_curves_do_not_hide_an_output_from_the_networks():
    x = noise(3000, 4)
    regression = fitted(x, (2 * x[:, :1]).sin() + 0.5 * noise(3000, 1, seed=1), 0, sharp=(4, 1))
    assert regression.curved.tolist() == [0] and regression.relevant[0, 0, 0]
