"""Smoothing kernels in any action dimension: densities, draws and quadrature, with bounded actions."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

_TINY = 1e-30  # stands in for zero under a logarithm, so that gradients stay finite


@dataclass(frozen=True)
class Shape:
    """A one-dimensional kernel of unit variance: Gaussian, or proportional to (1 − u²)^power."""

    power: int | None = None

    def log_density(self, z: Tensor) -> Tensor:
        if (p := self.power) is None:
            return -(z**2 + math.log(2 * math.pi)) / 2
        log_mass = math.lgamma(p + 1) - math.lgamma(p + 1.5) + math.log(math.pi * (2 * p + 3)) / 2
        return p * (1 - z**2 / (2 * p + 3)).clamp(min=_TINY).log() - log_mass

    def log_cdf(self, z: Tensor) -> Tensor:
        if (p := self.power) is None:
            return torch.special.log_ndtr(z)
        # The kernel is the law of the median of 2p + 1 uniforms, so its CDF is a binomial tail.
        n, u = 2 * p + 1, (z / math.sqrt(2 * p + 3) + 1).clamp(0, 2) / 2
        tail = torch.stack([math.comb(n, k) * u**k * (1 - u) ** (n - k) for k in range(p + 1, n + 1)]).sum(0)
        return tail.clamp(min=_TINY).log()

    def sample(self, size: tuple[int, ...], generator: torch.Generator) -> Tensor:
        if (p := self.power) is None:
            return torch.randn(size, generator=generator)
        return (2 * torch.rand(*size, 2 * p + 1, generator=generator).median(-1).values - 1) * math.sqrt(2 * p + 3)

    def gauss(self, points: int) -> tuple[Tensor, Tensor]:
        """Nodes and weights exact up to degree 2·points − 1 (Golub and Welsch)."""
        n = torch.arange(1, points, dtype=torch.float64)
        p = self.power
        recurrence = n if p is None else (2 * p + 3) * n * (n + 2 * p) / ((2 * n + 2 * p) ** 2 - 1)
        nodes, vectors = torch.linalg.eigh(torch.diag(recurrence.sqrt(), -1))
        return nodes, vectors[0] ** 2


SHAPES = {"gaussian": Shape(), "biweight": Shape(2), "triweight": Shape(3)}


@cache
def quadrature(shape: Shape, dimensions: int, degree: int) -> tuple[Tensor, Tensor]:
    """Nodes [Q, dimensions] and weights [Q] that integrate every polynomial of total `degree` exactly."""
    level = degree // 2 + 1
    if level**dimensions <= 32:
        return _product_rule(shape, [level] * dimensions)
    if degree <= 3:
        # Rows of a Hadamard matrix and their negatives: under 4A nodes, all inside the kernel, equal weights.
        signs = torch.ones(1, 1, dtype=torch.float64)
        while len(signs) < dimensions:
            signs = torch.kron(signs.new_tensor([[1, 1], [1, -1]]), signs)
        nodes = torch.cat([signs, -signs])[:, :dimensions]
        return nodes, nodes.new_full((len(nodes),), 1 / len(nodes))
    rules = []  # Smolyak's sparse grid, whose size is polynomial in the dimension
    for total in range(max(0, level - dimensions), level):
        factor = (-1) ** (level - 1 - total) * math.comb(dimensions - 1, level - 1 - total)
        for refined in itertools.combinations_with_replacement(range(dimensions), total):
            nodes, weights = _product_rule(shape, [1 + refined.count(d) for d in range(dimensions)])
            rules.append((nodes, factor * weights))
    return torch.cat([nodes for nodes, _ in rules]), torch.cat([weights for _, weights in rules])


def _product_rule(shape: Shape, points: list[int]) -> tuple[Tensor, Tensor]:
    nodes, weights = (
        torch.cartesian_prod(*axes).reshape(-1, len(points)) for axes in zip(*map(shape.gauss, points), strict=True)
    )
    return nodes, weights.prod(-1)


@dataclass(frozen=True)
class Support:
    """The action bounds, and what the logs do at each.

    At an atom, logged actions were clipped onto the bound, so mass beyond it is moved onto it. At a wall they
    stay inside, so mass beyond it is mirrored back. Elsewhere they were logged before clipping, and mass stays.
    """

    bounds: Tensor  # [2, A]: low and high, possibly infinite
    atoms: Tensor  # [2, A] bool
    walls: Tensor  # [2, A] bool

    def clip(self, actions: Tensor) -> Tensor:
        return actions.clamp(*self.bounds.to(actions))

    def confine(self, actions: Tensor) -> Tensor:
        """Where a kernel's draw ends up acting."""
        if self.walls.any():
            inside = self.clip(actions)
            mirrored = torch.where(actions < inside, self.walls[0], self.walls[1])
            actions = torch.where(mirrored, 2 * inside - actions, actions)
        return self.clip(actions)

    def on_atom(self, actions: Tensor) -> tuple[Tensor, Tensor]:
        """Which entries sit on the low atom, and which on the high one."""
        return self.atoms[0] & (actions <= self.bounds[0]), self.atoms[1] & (actions >= self.bounds[1])

    def piles(self, actions: Tensor) -> Tensor:
        """The same as numbers, with a column for each atom that there is."""
        if not self.atoms.any():
            return actions[..., :0]
        return torch.cat(self.on_atom(actions), -1)[..., self.atoms.flatten()].to(actions)

    def log_prob(self, shape: Shape, actions: Tensor, center: Tensor, scale: Tensor) -> Tensor:
        """Log density [...] of `center + scale · noise` at actions [..., A]; on an atom, a log probability."""
        z = (actions - center) / scale
        log_prob = shape.log_density(z)
        for bound, wall in zip(self.bounds, self.walls, strict=True):
            if wall.any():
                image = shape.log_density((2 * bound.where(wall, 0) - actions - center) / scale)
                log_prob = torch.where(wall, torch.logaddexp(log_prob, image), log_prob)
        log_prob = log_prob - scale.log()
        if self.atoms.any():
            low, high = self.on_atom(actions)
            log_prob = torch.where(low | high, shape.log_cdf(torch.where(low, z, -z).clamp(min=-100)), log_prob)
        return log_prob.sum(-1)


@dataclass(frozen=True)
class Kernel:
    """K_h: a product kernel whose standard deviation in each action dimension is `bandwidth` [A]."""

    shape: Shape
    bandwidth: Tensor
    support: Support

    def log_prob(self, actions: Tensor, center: Tensor) -> Tensor:
        """log K_h(a − τ), [N], from actions and centers [N, A]."""
        return self.support.log_prob(self.shape, actions, center, self.bandwidth)

    def sample(self, center: Tensor, smoothing: float, generator: torch.Generator) -> Tensor:
        if smoothing == 0:
            return center
        noise = self.shape.sample(tuple(center.shape), generator).to(center)
        return self.support.confine(center + smoothing * self.bandwidth * noise)

    def nodes(self, center: Tensor, smoothing: float, degree: int) -> tuple[Tensor, Tensor]:
        """Actions [Q, N, A] and weights [Q] for ∫ f(a) K(a − τ) da, the kernel narrowed by `smoothing`."""
        nodes, weights = quadrature(self.shape, center.shape[-1], degree if smoothing else 0)
        offsets = smoothing * self.bandwidth * nodes.to(center)[:, None]
        return self.support.confine(center + offsets), weights.to(center.device)
