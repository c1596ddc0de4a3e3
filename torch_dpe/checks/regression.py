"""Whether some features predict a target better than others do, judged on held-out rows."""

from dataclasses import dataclass

import torch
from torch import Tensor

FOLDS = 4
BLOCKS = 48  # stretches of neighbouring rows, which are held out together and give the standard error
RIDGE = 1e-7  # on plain columns: just enough for those that repeat each other
SURE = 3.5  # standard errors. Useless features do worse on held-out rows, so chance gives that very rarely.


def standardised(columns: Tensor) -> Tensor:
    """Float64, with a column that never changes as zeros."""
    columns = columns.double()
    centred = columns - columns.mean(0)
    deviations = centred.square().mean(0).sqrt()
    return centred / torch.where(deviations > 1e-9 * columns.abs().amax(0), deviations, torch.inf)


def curves(columns: Tensor, count: int) -> Tensor:
    """Features for a curved function: products of the columns where they are few, and `count` random bends."""
    x = standardised(columns).clamp(-5, 5).float()
    width = x.shape[1]
    first, second = torch.triu_indices(width, width) if width <= 8 else torch.arange(min(width, 32)).expand(2, -1)
    generator = torch.Generator().manual_seed(0)
    weights = torch.randn(width, count, generator=generator, dtype=x.dtype) / width**0.5
    offsets = torch.randn(count, generator=generator, dtype=x.dtype)
    return torch.cat([x[:, first] * x[:, second], (x @ weights + offsets).relu()], 1)


@dataclass(frozen=True)
class Errors:
    """Held-out squared errors `[BLOCKS, targets]`, as shares of each target's variance."""

    blocks: Tensor

    @property
    def share(self) -> Tensor:
        return self.blocks.sum(0)

    def best(self, other: "Errors") -> "Errors":
        """For each target, the errors of whichever fit does better."""
        return Errors(torch.where(self.share <= other.share, self.blocks, other.blocks))

    def factor(self, richer: "Errors") -> Tensor:
        """How many times smaller each target's error is with `richer`, or 1 where chance could explain it."""
        return 1 / (1 - self.gain(richer)).clamp(min=1e-12)

    def gain(self, richer: "Errors") -> Tensor:
        """The part of each target's error that `richer` removes, or 0 where chance could explain it."""
        differences = self.blocks - richer.blocks
        sure = differences.mean(0) > SURE * differences.std(0) / BLOCKS**0.5
        return torch.where(sure, differences.sum(0) / self.share, 0)


class Regression:
    """Ridge regressions of the same targets on any choice of named sets of features. Rows come in logged order."""

    def __init__(self, targets: Tensor, plain: dict[str, Tensor], curved: dict[str, Tensor] | None = None) -> None:
        sets = plain | (curved or {})
        self.targets = standardised(targets)
        self.features = torch.cat([torch.ones_like(self.targets[:, :1]), *map(standardised, sets.values())], 1)
        owners = [name for name, columns in sets.items() for _ in range(columns.shape[1])]
        self.owners = ["", *owners]
        self.ridges = self.targets.new_tensor([RIDGE if name in plain or not name else 1e-3 for name in self.owners])
        self.blocks = torch.arange(len(targets)) * BLOCKS // len(targets)
        self.folds = [(self.blocks % FOLDS == fold).nonzero()[:, 0] for fold in range(FOLDS)]
        self.held = [(self.features[rows], self.targets[rows]) for rows in self.folds]
        self.grams = torch.stack([x.T @ x for x, _ in self.held])
        self.moments = torch.stack([x.T @ y for x, y in self.held])

    def residuals(self, *names: str) -> Tensor:
        """Each row's errors under a fit that has not seen it."""
        used = torch.tensor([not name or name in names for name in self.owners]).nonzero()[:, 0]
        grams, moments = self.grams[:, used][:, :, used], self.moments[:, used]
        penalty = (len(self.targets) * self.ridges[used]).diag()
        weights = torch.zeros_like(self.moments)
        weights[:, used] = torch.linalg.solve(grams.sum(0) - grams + penalty, moments.sum(0) - moments)
        residuals = torch.empty_like(self.targets)
        for rows, (x, y), fold_weights in zip(self.folds, self.held, weights, strict=True):
            residuals[rows] = y - x @ fold_weights
        return residuals

    def errors(self, *names: str) -> Errors:
        squares = self.residuals(*names).square() / len(self.targets)
        return Errors(squares.new_zeros(BLOCKS, squares.shape[1]).index_add_(0, self.blocks, squares))

    def shared(self, residuals: Tensor, inputs: Tensor) -> Tensor:
        """How alike the residuals are at like `inputs` in other parts of the log, as a rank correlation.

        Noise is not alike there, so this shows what a better fit on the same inputs could still explain.
        """
        x = standardised(inputs).float()
        queries = torch.arange(0, len(x), max(1, len(x) // 1_500))

        def nearest(rows: Tensor) -> Tensor:
            near = (self.blocks[rows, None] - self.blocks).abs() <= 1
            return torch.cdist(x[rows], x).masked_fill_(near, torch.inf).argmin(1)

        ranks = standardised(residuals.argsort(0).argsort(0))
        correlations = (ranks[queries] * ranks[torch.cat([nearest(rows) for rows in queries.split(128)])]).mean(0)
        return torch.where(correlations > 3 / len(queries) ** 0.5, correlations, 0)
