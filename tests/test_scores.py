import pytest
import torch

from torch_dpe.formulas import scores


def test_cumulative_weights_of_one_episode_leave_the_others_exact():
    episodes = torch.tensor([0] * 5 + [1] + [2] * 9)
    log_ratio = torch.randn(15, generator=torch.Generator().manual_seed(0)).double()
    log_ratio[:5] = -1e18
    expected = torch.cat([part.cumsum(0) for part in log_ratio.split([5, 1, 9])])
    torch.testing.assert_close(scores.cumulative(log_ratio, episodes), expected)


def test_a_huge_cumulative_weight_that_shrinks_again_is_not_lost():
    log_ratio = torch.tensor([500.0, 500.0, -999.0]).double()
    weights = scores.ratio(scores.cumulative(log_ratio, torch.zeros(3)))
    assert weights.isfinite().all() and float(weights[-1]) == pytest.approx(torch.e)


def test_an_ended_episode_keeps_its_weight_in_the_normaliser():
    weights, steps = torch.tensor([3.0, 1.0, 5.0]).double(), torch.tensor([0, 0, 1])
    found = scores.normalize_by_step(weights.log(), steps, torch.ones(3), torch.tensor([1, 0, 1]).bool())
    assert found.tolist() == pytest.approx([3 / 2, 1 / 2, 5 / 4])
