"""The batched network, its optimiser and its supervised fit."""

import torch
from problems import noise

from torch_dpe.networks.eigenbasis import Eigenbasis
from torch_dpe.networks.ensemble import EnsembleMLP
from torch_dpe.networks.sampling import Split, seeded, take
from torch_dpe.networks.supervised import Plan, supervise
from torch_dpe.runtime.workers import Workers
from torch_dpe.settings import budgets


def regress(x, y, sizes, steps, **options):
    stack = EnsembleMLP([x], sizes, seeded(0), **options)

    def loss(rows):
        return (stack(take(x, rows)) - take(y, rows)).square().mean((1, 2))

    supervise(stack, loss, Split.of([torch.arange(len(x))], (1,)), Plan(steps, 128, 0.02), Workers())
    return stack, float(loss(torch.arange(len(x))[None]))


def test_the_axes_become_the_gradients_singular_vectors_and_the_momentum_turns_with_them():
    left, right = (torch.linalg.qr(noise(n, n, seed=n)).Q for n in (3, 4))
    gradient = (left @ torch.diag(torch.tensor([4.0, 2, 1])) @ right[:, :3].T)[None]
    basis, first, second = Eigenbasis(gradient), gradient.clone(), torch.ones_like(gradient)
    for count in range(1, 600):
        basis.follow(gradient, count, first, second, torch.float32)
    torch.testing.assert_close(first[0].abs(), torch.eye(3, 4) * torch.tensor([4.0, 2, 1, 0]), atol=1e-3, rtol=0)
    torch.testing.assert_close(basis.out_of(first, torch.float32), gradient, atol=1e-4, rtol=0)
    torch.testing.assert_close(second, torch.ones_like(second), atol=1e-4, rtol=0)


def test_soap_solves_a_problem_whose_inputs_are_too_alike_for_adam(monkeypatch):
    monkeypatch.setattr(budgets, "PATIENCE", 300)
    x = noise(2000, 1) + 0.1 * noise(2000, 8, seed=1)
    y = x[:, :1] - x[:, 1:2]
    adam, soap = (regress(x, y, [1], 300, soap=soap, decay=0)[1] for soap in (False, True))
    assert soap < 1e-3 * y.var() and soap < adam / 10


def test_a_fit_stops_early_on_noise_and_not_while_it_gains():
    x = noise(400, 4)
    assert regress(x, noise(400, 1, seed=1), [32, 1], 600)[0].updates < 600
    assert regress(x, x[:, :1] * x[:, 1:2], [16, 1], 120, gated=True, activation=torch.sigmoid)[0].updates == 120
