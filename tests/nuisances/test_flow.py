"""The flow equation on a partition, against counts."""

import pytest
import torch

from torch_dpe.nuisances.d_w import FlowHead
from torch_dpe.nuisances.time_blocks import TimeBlocks


def w_at_the_second_step(cells, mass, ratios):
    """Episodes of two steps, which all start in cell 0 and go on to the given `cells` with this `mass`."""
    ones, steps = torch.ones(len(cells), dtype=torch.float64), torch.arange(2).repeat(len(cells))

    def rows(first, second):
        return torch.stack([first, second], 1).flatten()

    features = torch.eye(3, dtype=torch.float64)[rows(0 * cells, cells)]
    first = rows(ones, 0 * ones)
    flow = FlowHead(features, True, rows(ones, mass), rows(ratios, ones), first, first, TimeBlocks(steps, 2, 2))
    return flow.head[1, :, 0]


def test_w_is_the_policys_share_of_a_cell_over_the_logs():
    cells = torch.arange(100) % 2
    w = w_at_the_second_step(cells, torch.ones(100).double(), 0.5 + cells.double())
    assert w[:2].tolist() == pytest.approx([0.5, 1.5], rel=1e-6)


def test_a_cell_that_only_a_drop_out_reaches_counts_for_one_row():
    cells = torch.tensor([0, 1] * 50 + [2])
    w = w_at_the_second_step(cells, (cells < 2).double(), torch.ones(101).double())
    assert w.max() == pytest.approx(1, rel=0.02)
