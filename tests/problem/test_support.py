import pytest
import torch
from problems import noise

from torch_dpe.problem.support import find_support
from torch_dpe.problem.warp import Warp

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


def test_an_amount_is_put_on_a_logarithmic_scale_but_not_a_torque_that_leans_to_one_end():
    z = torch.randn(5000, generator=torch.Generator().manual_seed(0))
    actions = torch.stack([(1.5 * z).exp(), (z - 1.5).tanh()], 1)
    assert Warp.of(actions, torch.ones_like(actions, dtype=torch.bool)).bent.tolist() == [True, False]
