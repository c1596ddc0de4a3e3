"""MPGK against the paper's ψ, transcribed term by term, and its heads against finite differences."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from problems import TINY, TWO_ACTIONS, flat_grad, network

import torch_dpe as dpe

H, BANDWIDTH = 4, torch.tensor([0.5, 0.7]).double()
DATA = TWO_ACTIONS.logs(120, gain=0.5, horizon=H, dtype=torch.float64)
FROZEN = replace(TINY, refit_steps=0)


def kernel(u):
    return ((-((u / BANDWIDTH) ** 2) / 2).exp() / (BANDWIDTH * math.sqrt(2 * math.pi))).prod(-1)


def jacobian(actor, s):
    """∇τ, [N, A, P]."""
    parameters = dict(actor.named_parameters())
    blocks = torch.func.jacrev(lambda p: torch.func.functional_call(actor, p, s))(parameters)
    return torch.cat([block.flatten(2) for block in blocks.values()], -1).detach()


def v_and_d_v(nuisances, actor, s, t, polynomial):
    """The paper's two integrals. A network is no polynomial, so it gets the library's nodes, and K′ moved onto q."""
    points, weights = np.polynomial.hermite_e.hermegauss(8 if polynomial else 3)
    tau, d_tau, v, d_v = actor(s).detach(), jacobian(actor, s), 0, 0
    for i, j in itertools.product(range(len(points)), repeat=2):
        weight = weights[i] * weights[j] / (2 * math.pi)
        a = (tau + BANDWIDTH * torch.tensor([points[i], points[j]])).requires_grad_()
        q = nuisances.q(s, a, t)
        slope = q[:, None] * (a - tau) / BANDWIDTH**2 if polynomial else torch.autograd.grad(q.sum(), a)[0]
        v, d_v = v + weight * q, d_v + weight * (nuisances.d_q(s, a, t) + torch.einsum("na,nap->np", slope, d_tau))
    return v.detach()[:, None], d_v.detach()


def psi(nuisances, actor, data, gamma, polynomial):
    s, a, r, pi_b = (
        x.view(-1, H, *x.shape[1:]) for x in (data.observations, data.actions, data.rewards, data.log_probs.exp())
    )
    total = v_and_d_v(nuisances, actor, s[:, 0], 0, polynomial)[1]
    for t in range(H):
        v_next, d_v_next = v_and_d_v(nuisances, actor, s[:, t + 1], t + 1, polynomial) if t + 1 < H else (0, 0)
        u = a[:, t] - actor(s[:, t]).detach()
        k, density = kernel(u)[:, None], pi_b[:, t, None]
        k_prime_d_tau = k * torch.einsum("na,nap->np", u / BANDWIDTH**2, jacobian(actor, s[:, t]))
        q, d_q = nuisances.q(s[:, t], a[:, t], t)[:, None], nuisances.d_q(s[:, t], a[:, t], t)
        w, d_w = nuisances.w(s[:, t], t)[:, None], nuisances.d_w(s[:, t], t)
        residual = r[:, t, None] - q + gamma * v_next
        total = total + d_w * k / density * residual
        total = total + w / density * (k_prime_d_tau * residual + k * (-d_q + gamma * d_v_next))
    return total


@pytest.mark.slow
@pytest.mark.parametrize(("nuisances", "gamma"), [("sieve", 1.0), (TINY, 1.0), (TINY, 0.9)])
def test_the_module_is_the_papers_estimator(nuisances, gamma):
    actor = network(2, 4, 2).double()
    options = {"horizon": H, "gamma": gamma, "bandwidth": BANDWIDTH, "nuisances": nuisances}
    objective = dpe.MPGK(DATA, smoothing=1, reach=1, **options)
    objective.refit(actor)
    objective(actor).backward()
    folds = [objective.nuisances(k) for k in range(3)]
    scores = torch.cat([psi(fold, actor, DATA.select(fold.held_out), gamma, nuisances == "sieve") for fold in folds])
    assert scores.mean(0).abs().max() > 0.1
    torch.testing.assert_close(-flat_grad(actor), scores.mean(0), atol=1e-8, rtol=0)

    result = dpe.gradient(actor, DATA, estimator="mpgk", **options)
    torch.testing.assert_close(result.flat, scores.mean(0), atol=1e-8, rtol=0)
    torch.testing.assert_close(result.stderr, scores.std(0) / 120**0.5, atol=1e-8, rtol=0)


@pytest.mark.parametrize("estimand", [{"horizon": H}, {"gamma": 0.8}])
@pytest.mark.parametrize("nuisances", ["sieve", FROZEN])
def test_the_heads_are_the_derivatives_of_q_and_w(nuisances, estimand):
    actor, s, a = network(2, 4, 2).double(), DATA.observations[2::H], DATA.actions[2::H]
    objective = dpe.MPGK(DATA, smoothing=1, bandwidth=BANDWIDTH, nuisances=nuisances, **estimand)
    theta, direction = (
        torch.nn.utils.parameters_to_vector(actor.parameters()).detach(),
        torch.linspace(-1, 1, 22).double(),
    )

    def at(step):
        torch.nn.utils.vector_to_parameters(theta + step * direction, actor.parameters())
        objective.refit(actor)
        return objective.nuisances(directions=direction)

    here = at(0)
    d_w, (above, w_above), (below, w_below) = here.d_w(s, 2), *((x := at(step), x.w(s, 2)) for step in (1e-4, -1e-4))
    torch.testing.assert_close(d_w[:, 0], (w_above - w_below) / 2e-4, atol=1e-5, rtol=1e-4)
    if nuisances == "sieve":  # a frozen network's q does not follow θ
        difference = (above.q(s, a, 2) - below.q(s, a, 2)) / 2e-4
        torch.testing.assert_close(here.d_q(s, a, 2)[:, 0], difference, atol=1e-5, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("value", "gradient"),
    [
        ("dm", "dpg"),
        ("is", "ispg"),
        ("cdrk", "cpgk"),
        ("cdrd", "cpgd"),
        ("mdrk", "mpgk"),
        ("mdrd", "mpgd"),
    ]
    + [(dpe.Estimator(clip=1e9),) * 2]  # the defaults before their calibration, whose basis moves with θ
    + [(x, x) for x in (dpe.Estimator(normalize=True, clip=3), dpe.Estimator(weights="cumulative", normalize=True))],
)
def test_each_gradient_is_the_total_derivative_of_its_value(value, gradient):
    actor, direction = network(2, 4, 2).double(), torch.linspace(-1, 1, 22).double()
    options = {
        "bandwidth": BANDWIDTH,
        "nuisances": "sieve",
        "behavior": lambda s: torch.distributions.Normal(s / 2, 1.0),
    }
    found = dpe.gradient(actor, DATA, estimator=gradient, directions=direction, **options).projections
    theta, values = torch.nn.utils.parameters_to_vector(actor.parameters()).detach(), []
    for step in (1e-4, -1e-4):
        torch.nn.utils.vector_to_parameters(theta + step * direction, actor.parameters())
        values.append(dpe.evaluate(actor, DATA, estimator=value, **options).sensitivity[0][1])
    assert float(found) == pytest.approx((values[0] - values[1]) / 2e-4, rel=1e-4)
