"""Every estimator against closed forms."""

import itertools
import math

import pytest
import torch
from problems import SYSTEM, arrays_of, flat_grad, linear, one_step, paper_behavior
from torch import nn

import torch_dpe as dpe
from torch_dpe.envs.linear_nuisances import TrueNuisances

VALUES = ["dm", "is", "cdrk", "cdrd", "mdrk", "mdrd", "mdr"]
GRADIENTS = ["dpg", "ispg", "cpgk", "cpgd", "mpgk", "mpgd", "mpg"]
KNOWN = {"behavior": paper_behavior, "nuisances": "sieve"}


def estimate(name, policy, data, **options):
    if name in VALUES:
        result = dpe.evaluate(policy, data, estimator=name, **options)
        return result.value, result.stderr
    result = dpe.gradient(policy, data, estimator=name, **options)
    return float(result.flat), float(result.stderr)


@pytest.mark.slow
@pytest.mark.parametrize("name", VALUES + GRADIENTS)
def test_one_step_truth(name):
    # The printed case D gradient would give 2.8 here.
    found, _ = estimate(name, linear(0.3), one_step(60_000), bandwidth=0.1, **KNOWN)
    assert found == (pytest.approx(-0.49, abs=0.03) if name in VALUES else pytest.approx(1.4, abs=0.2))


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in VALUES + GRADIENTS if name[-1] != "d"])
def test_multi_step_truth(name):
    """Where q is right, only the direct and default estimators are free of the kernel's h² bias."""
    smoothed, closed_form = name not in ("dm", "dpg", "mdr", "mpg"), SYSTEM.value if name in VALUES else SYSTEM.gradient
    truth = float(closed_form(0.4, horizon=4, bandwidth=0.4 * smoothed))
    found, stderr = estimate(name, linear(0.4), SYSTEM.logs(40_000, horizon=4), bandwidth=0.4, **KNOWN)
    assert stderr < 0.2 * abs(truth)
    assert found == pytest.approx(truth, abs=3 * stderr + 0.05 * abs(truth))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cdrd", "mdrd", "cpgd", "mpgd"])
def test_multi_step_truth_of_case_d(name):
    """Its weight K π_b(a) / π_b(τ) is a tilted Gaussian in u = a − τ, so three steps have a closed form."""
    h, theta = 0.4, torch.tensor(0.2, dtype=torch.float64, requires_grad=True)
    s, g, mass = torch.linspace(-5, 5, 2001).double(), h**2 / (1 + h**2), (1 + h**2) ** -0.5
    arrived, spread = (mass, 0.09 + g) if name[0] == "c" else (1, 0.09 + h**2)
    mean = -(theta - 0.8) * s * g
    residuals = -mass * (mean**2 / g / 2).exp() * (2 * (theta - 1) * s * mean + mean**2 + g)
    second = arrived * torch.trapezoid(residuals * torch.distributions.Normal(0, spread**0.5).log_prob(s).exp(), s)
    value = SYSTEM.value(theta, horizon=3) - mass * g * (1 + (theta - 1) ** 2) + second
    truth = (value if name in VALUES else torch.autograd.grad(value, theta)[0]).item()
    options = KNOWN | {"bandwidth": h, "nuisances": TrueNuisances()}  # a polynomial w gives these weights heavy tails
    found, stderr = estimate(name, linear(0.2), SYSTEM.logs(60_000, horizon=3), **options)
    assert stderr < 0.25 * abs(truth) and found == pytest.approx(truth, abs=3 * stderr + 0.03 * abs(truth))


@pytest.mark.parametrize(
    ("q_at", "density_at", "smoothing"), list(itertools.product(*[("logged", "policy")] * 2, (0, 1)))
)
def test_the_eight_one_step_choices(q_at, density_at, smoothing):
    class Wrong:
        def fit_q(self, rows, target):
            return lambda s, a, t: (s * a - 0.5 * a**2)[:, 0]

    data, h = one_step(500), 0.3
    s, a, r = data.observations.double(), data.actions.double(), data.rewards.double()[:, None]
    q, tau = (lambda x: s * x - 0.5 * x**2), 0.3 * s
    f1, f2 = q(a if q_at == "logged" else tau), paper_behavior(s).log_prob(a if density_at == "logged" else tau).exp()
    expected = torch.distributions.Normal(tau, h).log_prob(a).exp() * (r - f1) / f2 + q(tau) - smoothing * 0.5 * h**2
    estimator = dpe.Estimator(weights="cumulative", q_at=q_at, density_at=density_at, smoothing=smoothing)
    found = dpe.evaluate(
        linear(0.3), data, estimator=estimator, bandwidth=h, behavior=paper_behavior, nuisances=Wrong()
    )
    assert found.value == pytest.approx(float(expected.mean()), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["biweight", "triweight"])
def test_compact_kernels(kernel):
    data, options = SYSTEM.logs(10_000, horizon=4), {"bandwidth": 0.4, "kernel": kernel, "nuisances": "sieve"}
    for name, truth in (("mdrk", SYSTEM.value), ("mpgk", SYSTEM.gradient)):
        found, stderr = estimate(name, linear(0.4), data, **options)
        assert found == pytest.approx(float(truth(0.4, horizon=4, bandwidth=0.4)), abs=min(3 * stderr, 0.15))


class Spoiled(TrueNuisances):
    def __init__(self, q, w):
        self.spoil_q, self.spoil_w = q, w

    def fit_q(self, rows, target):
        return (lambda s, a, t: (0.5 * s * a - s**2)[:, 0]) if self.spoil_q else super().fit_q(rows, target)

    def fit_w(self, rows, target):
        return (lambda s, t: torch.ones(len(s))) if self.spoil_w else super().fit_w(rows, target)


@pytest.mark.slow
@pytest.mark.parametrize(("q", "w"), list(itertools.product((False, True), repeat=2)))
def test_double_robustness(q, w):
    data, truth = SYSTEM.logs(60_000, horizon=4), float(SYSTEM.gradient(0.4, horizon=4, bandwidth=0.4))
    found, stderr = estimate("mpgk", linear(0.4), data, bandwidth=0.4, nuisances=Spoiled(q, w))
    assert stderr < 0.1 * truth
    assert abs(found - truth) > 5 * stderr if q and w else abs(found - truth) < 3 * stderr


@pytest.mark.slow
@pytest.mark.parametrize(("name", "truth", "order"), [("mdrk", SYSTEM.value, 1), ("mpgk", SYSTEM.gradient, 3)])
def test_bias_and_variance_follow_the_theorems(name, truth, order):
    data = SYSTEM.logs(30_000, horizon=3)
    found = {
        h: estimate(name, linear(0.4), data, bandwidth=h, nuisances=TrueNuisances()) for h in (0.02, 0.08, 0.4, 0.8)
    }
    bias = [found[h][0] - float(truth(0.4, horizon=3)) for h in (0.4, 0.8)]
    assert math.log(bias[1] / bias[0], 2) == pytest.approx(2, abs=0.25)
    assert 2 * math.log(found[0.08][1] / found[0.02][1], 4) == pytest.approx(-order, abs=0.25)


@pytest.mark.slow
def test_only_cumulative_weights_blow_up_with_the_horizon():
    data, options = SYSTEM.logs(20_000, horizon=10), {"bandwidth": 0.3, "nuisances": TrueNuisances()}
    errors = {
        name: [estimate(name, linear(0.6), data, horizon=h, **options)[1] for h in (3, 10)] for name in ("cdrk", "mdrk")
    }
    assert errors["mdrk"][1] / errors["mdrk"][0] < 3 and errors["cdrk"][1] / errors["cdrk"][0] > 10


@pytest.mark.parametrize("successors", [True, False])
def test_a_time_limit_is_bootstrapped_through(successors):
    arrays = arrays_of(SYSTEM.logs(8000, horizon=5))
    data = dpe.load({key: x for key, x in arrays.items() if successors or key != "next_observations"})
    options = {"gamma": 0.9, "bandwidth": 0.5, "nuisances": "sieve"}
    for name, truth in (("mdrk", SYSTEM.value), ("mpgk", SYSTEM.gradient)):
        expected = float(truth(0.5, horizon=None, gamma=0.9, bandwidth=0.5))
        assert estimate(name, linear(0.5), data, **options)[0] == pytest.approx(expected, rel=0.1)


def test_real_endings_in_ragged_episodes_act_as_a_discount():
    arrays = arrays_of(SYSTEM.logs(6000, horizon=30))
    ends = (torch.rand(6000, 30, generator=torch.Generator().manual_seed(0)) < 0.25).long()
    arrays["terminals"] = ends.flatten()
    data = dpe.load({key: x[(ends.cumsum(1) - ends).flatten() == 0] for key, x in arrays.items()})
    found = dpe.evaluate(linear(0.5), data, gamma=0.9, estimator="mdrk", bandwidth=0.5, nuisances="sieve")
    assert found.value == pytest.approx(float(SYSTEM.value(0.5, horizon=None, gamma=0.675, bandwidth=0.5)), rel=0.08)


class Scheduled(nn.Module):
    def __init__(self):
        super().__init__()
        self.gains = nn.Parameter(torch.tensor([0.0, 0.2, 1.5, 0.0]))

    def forward(self, observations, t):
        return self.gains[t, None] * observations


def test_a_time_varying_policy():
    policy, data = Scheduled(), SYSTEM.logs(10_000, horizon=4)
    variance, truth = 0, 0
    for gain in policy.gains:
        truth, variance = truth - variance, (gain - 1) ** 2 * variance + 0.09
    result = dpe.evaluate(policy, data, nuisances="sieve")
    assert result.value == pytest.approx(truth.item(), abs=3 * result.stderr) and result.stderr < 0.02
    found = dpe.gradient(policy, data, estimator="dpg", nuisances="sieve").flat
    torch.testing.assert_close(found, torch.autograd.grad(truth, policy.gains)[0], atol=0.03, rtol=0)
    with pytest.raises(dpe.InputError, match="finite horizon"):
        dpe.evaluate(policy, data, gamma=0.9)


@pytest.mark.parametrize("reach", [0.0, 0.5])
def test_reach_solves_the_shorter_problem_from_all_logged_states(reach):
    data, policy, gamma = SYSTEM.logs(3000, horizon=20), linear(0.5), 0.9
    objective = dpe.MPGK(data, gamma=gamma, reach=reach, smoothing=1, bandwidth=0.5, nuisances="sieve")
    objective(policy).backward()
    # ∂q/∂a · ∇τ = γ c s² at θ = 1/2, summed over the kernelised policy's steps with the discount κγ.
    curvature, square, expected = 1 / (1 - gamma / 4), float(data.observations.square().mean()), 0
    for t in range(50):
        expected, square = expected + (reach * gamma) ** t * gamma * curvature * square, square / 4 + 0.09 + 0.25
    assert float(-flat_grad(policy)) == pytest.approx(expected, rel=0.05)
