import pytest
import torch
from problems import SYSTEM, TINY, TWO_ACTIONS, flat_grad, linear, network, one_step
from torch.distributions import Normal

import torch_dpe as dpe
from torch_dpe.envs.linear import LinearSystem
from torch_dpe.settings import budgets


@pytest.mark.slow
@pytest.mark.parametrize("batch_size", [None, 2048])
def test_the_public_loop_finds_the_best_policy(batch_size):
    policy, objective = linear(0.5), dpe.MPGK(SYSTEM.logs(400), nuisances="sieve", batch_size=batch_size)
    optimizer = torch.optim.SGD(policy.parameters(), 0.04)
    for _ in range(12):
        objective.refit(policy)
        for _ in range(3):
            optimizer.zero_grad()
            objective(policy).backward()
            optimizer.step()
    assert policy.weight.item() == pytest.approx(1, abs=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"bandwidth": 0.4}, {"estimator": "cpgk"}])
def test_the_loss_has_minus_the_estimated_gradient(options):
    data, policy = TWO_ACTIONS.logs(200, gain=0.5, horizon=4), network(2, 3, 2)
    objective = dpe.MPGK(data, nuisances=TINY, **options)
    objective.refit(policy)
    objective(policy).backward()
    torch.testing.assert_close(-flat_grad(policy), dpe.gradient(policy, data, nuisances=TINY, **options).flat)
    assert all(p.grad is None for p in objective.parameters())


def test_the_loss_is_minus_the_value_and_follows_the_policy_between_refits():
    data, policy, options = one_step(20_000), linear(0.3), {"bandwidth": 0.3, "nuisances": "sieve"}
    objective = dpe.MPGK(data, **options)
    assert objective(policy).item() == pytest.approx(-dpe.evaluate(policy, data, **options).value, rel=1e-5)
    policy.weight.data.fill_(1.5)
    objective(policy).backward()
    assert policy.weight.grad.item() == pytest.approx(1.0, abs=0.05)


def test_a_function_that_closes_over_a_tensor_gets_its_gradient():
    theta = torch.tensor(0.3, requires_grad=True)
    dpe.MPGK(one_step(20_000), nuisances="sieve")(lambda s: theta * s).backward()
    assert theta.grad.item() == pytest.approx(-1.4, abs=0.05)
    with pytest.raises(dpe.InputError, match="no gradient"):
        dpe.MPGK(one_step(100), nuisances="sieve")(lambda s: 0.3 * s)


def test_a_large_actor_gets_errors_along_chosen_directions():
    data, policy = TWO_ACTIONS.logs(100, gain=0.5, horizon=3), network(2, 40, 2)
    policy[0].bias.requires_grad_(False)
    options = {"bandwidth": 0.5, "nuisances": "sieve"}
    every, chosen = (
        dpe.gradient(policy, data, directions=torch.eye(202)[rows], **options) for rows in (slice(None), [3, 150])
    )
    assert every.flat[80:120].abs().max() == 0 and every.flat[:80].abs().min() > 0
    torch.testing.assert_close(chosen.stderr, every.stderr[[3, 150]])
    assert len(dpe.gradient(policy, data, **options).stderr) == 4


def test_the_default_gradient_drops_a_correction_that_is_only_noise_and_keeps_one_that_is_not():
    data = SYSTEM.logs(800)
    right, wrong = (dpe.gradient(linear(0.6), data, nuisances=dpe.Sieve(interactions=x)) for x in (True, False))
    assert right.diagnostics["correction"] < 0.5 and wrong.diagnostics["correction"] > 0.9
    assert dpe.gradient(linear(0.6), data, nuisances="sieve", bandwidth=0.4).diagnostics["correction"] == 1


@pytest.mark.slow
def test_neural_defaults_on_the_papers_system():
    data = SYSTEM.logs(800)
    gradient, value = dpe.gradient(linear(0.6), data), dpe.evaluate(linear(0.6), data)
    assert gradient.flat.item() == pytest.approx(1.798, abs=0.4)
    assert value.reliable and value.interval()[0] < -2.015 < value.interval()[1] < -1.6


def test_neural_defaults_without_the_model_in_the_discounted_problem():
    data, nuisances = SYSTEM.logs(800), dpe.Neural(model=False)
    result = dpe.evaluate(linear(0.6), data, gamma=0.8, nuisances=nuisances)
    assert result.value == pytest.approx(float(SYSTEM.value(0.6, horizon=None, gamma=0.8)), abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "spread"), [(True, 0.09), (False, 0.18)])
def test_the_ratio_network_learns_where_the_policy_goes_in_the_one_column_that_matters(model, spread):
    """From the model it is for the policy itself. From the logs alone it is for the policy with its kernel."""
    system, errors = LinearSystem([[1.0]] + [[0.0]] * 5), []
    data = system.logs(3000, horizon=2, gain=0.0)
    s = data.observations[1::2]
    truth = (Normal(0, spread**0.5).log_prob(s[:, 0]) - Normal(0, 1.09**0.5).log_prob(s[:, 0])).exp()
    for steps in (0, 100):
        nuisances = dpe.Neural(steps=1, model=model, model_steps=1, ratio_steps=steps)
        objective = dpe.MPGK(data, bandwidth=0.3, nuisances=nuisances)
        objective.refit(linear([[0.0] * 6]))
        w = torch.stack([objective.nuisances(k).w(s, 1) for k in range(3)])
        assert (w >= 0).all() and w.mean().item() == pytest.approx(1, abs=0.1)
        errors.append(float((w - truth).square().mean().sqrt()))
    assert errors[1] < 0.4 * errors[0]


def test_the_size_of_a_refit_does_not_change_the_estimator():
    data, found = SYSTEM.logs(100, horizon=4), []
    for rows in (None, 10**9):
        dpe.MPGK(data, nuisances=TINY, refit_rows=rows)(policy := linear(0.5)).backward()
        found.append(policy.weight.grad)
    assert torch.equal(*found)


def test_rows_that_are_computed_again_in_the_backward_pass_give_the_same_gradient(monkeypatch):
    objective, policy, found = dpe.MPGK(one_step(10_000), nuisances="sieve"), linear(0.3), []
    objective.refit(policy)
    for kept in (1, 8):
        monkeypatch.setattr(budgets, "KEPT_CHUNKS", kept)
        calls, loss = [], objective(policy)
        with policy.register_forward_hook(lambda *_, calls=calls: calls.append(1)):
            found.append((torch.autograd.grad(loss, policy.weight)[0].item(), len(calls)))
    assert found[0][0] == pytest.approx(found[1][0]) and [calls for _, calls in found] == [2, 0]
