import pytest
import torch
from problems import noise

from torch_dpe.networks.tensors import neighbour_distances


@pytest.mark.parametrize("count", [2, 64, 1000])
def test_neighbour_distances_are_those_of_a_full_sort(count):
    points, reference = noise(150, 3).double(), noise(count, 3, seed=1).double()
    expected = torch.cdist(points, reference).sort().values[:, min(count, 3) - 1]
    torch.testing.assert_close(neighbour_distances(points, reference, 3), expected)
