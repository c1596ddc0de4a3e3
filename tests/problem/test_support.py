import pytest
import torch
from problems import noise

from torch_dpe.problem.support import find_support

Z = noise(4, 6000, 1)[1]


@pytest.mark.parametrize(
    ("actions", "bounds", "atoms", "walls"),
    [
        (Z, None, [False, False], [False, False]),
        (Z, (-1, 1), [False, False], [False, False]),  # logged before clipping
        (Z.clamp(-1, 1), (-1, 1), [True, True], [False, False]),
        (Z.clamp(min=0), None, [True, False], [False, False]),
        (Z.tanh(), (-1, 1), [False, False], [True, True]),
        (Z.mul(2).round().clamp(-5, 5), None, [False, False], [False, False]),  # whole-number doses
    ],
)
def test_what_the_logs_do_at_the_bounds(actions, bounds, atoms, walls):
    support = find_support(actions, bounds and tuple(torch.tensor([float(x)]) for x in bounds))
    assert support.atoms[:, 0].tolist() == atoms and support.walls[:, 0].tolist() == walls
