import math

import pytest
import torch
from scipy import stats

from torch_dpe.formulas.kernels import SHAPES, Kernel, Support, quadrature

LAWS = {
    "gaussian": stats.norm(),
    "biweight": stats.beta(3, 3, loc=-(7**0.5), scale=2 * 7**0.5),
    "triweight": stats.beta(4, 4, loc=-3, scale=6),
}
each_shape = pytest.mark.parametrize("name", LAWS)


def unit_interval(atoms, walls):
    return Support(torch.tensor([[0.0], [1.0]]).double(), torch.tensor(atoms)[:, None], torch.tensor(walls)[:, None])


@each_shape
def test_shapes_match_scipy(name):
    shape, law, z = SHAPES[name], LAWS[name], torch.linspace(-4, 4, 41).double()
    assert law.var() == pytest.approx(1)
    assert shape.log_density(z).exp().numpy() == pytest.approx(law.pdf(z), abs=1e-12)
    assert shape.log_cdf(z).exp().numpy() == pytest.approx(law.cdf(z), abs=1e-12)
    assert stats.kstest(shape.sample((5000,), torch.Generator().manual_seed(0)), law.cdf).pvalue > 0.01


@each_shape
@pytest.mark.parametrize(("dimensions", "degree"), [(1, 9), (2, 5), (3, 7), (6, 3), (6, 5), (17, 2), (17, 3), (17, 4)])
def test_quadrature_is_exact_for_monomials(name, dimensions, degree):
    nodes, weights = quadrature(SHAPES[name], dimensions, degree)
    moments, generator = (
        [0 if k % 2 else LAWS[name].moment(k) for k in range(degree + 1)],
        torch.Generator().manual_seed(0),
    )
    for trial in range(60):
        few = torch.randperm(dimensions, generator=generator)[: 1 + trial % 3]  # so that even powers come up
        factors = few[torch.randint(len(few), (degree - trial % 2,), generator=generator)]
        exact = math.prod(moments[k] for k in factors.bincount().tolist())
        assert float(weights @ nodes[:, factors].prod(1)) == pytest.approx(exact, rel=1e-5, abs=1e-9)


def test_quadrature_is_cheap_in_17_dimensions():
    nodes, weights = quadrature(SHAPES["biweight"], 17, 3)
    assert len(nodes) <= 64 and (weights > 0).all()


@each_shape
@pytest.mark.parametrize("atoms", [(True, True), (False, False), (True, False)])
def test_no_mass_is_lost_at_the_bounds(name, atoms):
    support = unit_interval(atoms, [not atom for atom in atoms])
    kernel, center = Kernel(SHAPES[name], torch.tensor([0.15]).double(), support), torch.tensor([[0.9]]).double()
    inside = (torch.arange(4000).double()[:, None] + 0.5) / 4000
    points = torch.cat([inside, support.bounds[torch.tensor(atoms)]])
    mass = kernel.log_prob(points, center).exp()
    mass[:4000] /= 4000
    draws = kernel.sample(center.expand(100_000, 1), 1.0, torch.Generator().manual_seed(0))
    assert float(mass.sum()) == pytest.approx(1, abs=1e-5)
    assert float(mass @ points) == pytest.approx(float(draws.mean()), abs=2e-3)


def test_each_dimension_has_its_own_bandwidth():
    free = Support(torch.tensor([[-math.inf] * 3, [math.inf] * 3]), *torch.zeros(2, 2, 3, dtype=torch.bool))
    bandwidth, actions = torch.tensor([0.1, 1.0, 30.0]), torch.tensor([[0.05, -1.0, 12.0]])
    expected = stats.multivariate_normal(cov=torch.diag(bandwidth**2).numpy()).logpdf(actions[0])
    assert float(Kernel(SHAPES["gaussian"], bandwidth, free).log_prob(actions, 0 * actions)) == pytest.approx(expected)
