"""The batched networks, their optimiser, and the search for neighbours."""

import torch
from problems import noise

from torch_dpe.networks.descent import Plan, descend
from torch_dpe.networks.fitted import only
from torch_dpe.networks.mlp import MLPs
from torch_dpe.networks.neighbours import nearest
from torch_dpe.networks.soap import SOAP
from torch_dpe.runtime.workers import Workers


def test_the_axes_become_the_gradients_singular_vectors_and_the_momentum_turns_with_them():
    left, right = (torch.linalg.qr(noise(n, n, seed=n)).Q for n in (3, 4))
    weight = torch.zeros(3, 4)
    optimizer = SOAP([weight], 0.0)
    for _ in range(600):
        weight.grad = left @ torch.diag(torch.tensor([4.0, 2, 1])) @ right[:, :3].T
        optimizer.step()
    expected = torch.eye(3, 4) * torch.tensor([4.0, 2, 1, 0])
    torch.testing.assert_close(optimizer.state[weight]["first"].abs(), expected, atol=1e-3, rtol=0)


def fit_a_line(optimizer):
    x = noise(2000, 1) + 0.1 * noise(2000, 8, seed=1)
    weight = torch.zeros(8, 1, requires_grad=True)
    optimizer = optimizer([weight])
    for step in range(200):
        optimizer.param_groups[0]["lr"] = 0.02 * (1 - step / 200)
        optimizer.zero_grad()
        (loss := (x @ weight - x[:, :1] + x[:, 1:2]).square().mean()).backward()
        optimizer.step()
    return loss.item(), weight.detach()


def test_without_rotation_it_is_torchs_adamw():
    own = fit_a_line(lambda x: SOAP([{"params": x, "rotate": False}], 0.02, 0.1))[1]
    torchs = fit_a_line(lambda x: torch.optim.AdamW(x, 0.02, (0.9, 0.99), 1e-9, 0.1))[1]
    torch.testing.assert_close(own, torchs, atol=1e-4, rtol=0)


def test_soap_solves_a_problem_whose_inputs_are_too_alike_for_adam():
    assert fit_a_line(lambda x: SOAP(x, 0.02))[0] < fit_a_line(torch.optim.Adam)[0] / 10


def started(folds=2, count=3, inputs=4):
    networks = MLPs()
    networks.start(torch.ones(folds, count, inputs), [8, 1], range(count))
    return networks


def test_each_network_keeps_the_weights_at_which_its_own_criterion_was_least():
    networks, x, seen = started(1, 2), noise(1, 50, 4), []

    def criterion():  # the first network is best at the first look, and the second at the last
        seen.append(networks(x))
        return torch.tensor([[len(seen), -len(seen)]], dtype=torch.float)

    descend(networks, lambda _: (networks(x) - 1).square().sum(), Plan(16, 50, 0.01), Workers(), criterion)
    torch.testing.assert_close(networks(x), torch.stack([seen[0][:, 0], seen[-1][:, 1]], 1))
    assert not torch.allclose(seen[0], seen[-1])


def test_the_lasso_shuts_the_gates_of_idle_inputs_and_a_saved_state_brings_its_own_shapes():
    networks, x = started(), noise(2, 200, 4)
    wanted = x[:, None, :, :1].tanh()
    descend(networks, lambda _: (networks(x) - wanted).square().mean(2).sum(), Plan(200, 200, 0.02, 0.01), Workers())
    assert (networks.relevance()[..., 1:].amax(-1) < networks.relevance()[..., 0] / 10).all()
    (loaded := MLPs()).load_state_dict(networks.state_dict())
    assert torch.equal(loaded(x[1:], only(1)), networks(x)[1:])


def test_neighbours_come_from_other_episodes():
    points, episodes = noise(300, 2).double(), torch.arange(300) // 10
    expected = torch.cdist(points, points).masked_fill(episodes[:, None] == episodes, torch.inf).argsort(1)[:, :4]
    assert torch.equal(nearest(points, episodes, 4), expected)
