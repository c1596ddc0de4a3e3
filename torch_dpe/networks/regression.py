"""The one supervised learner: a sparse polynomial, ridges, and networks for the outputs that show a pattern."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..runtime.cores import side_by_side
from ..runtime.workers import Workers
from ..settings import budgets, thresholds
from .descent import Plan, descend
from .fitted import ALL, Fitted, Scaler, of_fold, only
from .mlp import MLPs
from .ridges import Ridges
from .sampling import draw, seeded, set_aside, take
from .screening import depends_on
from .sparse import SparseRegression
from .tensors import chunked


@dataclass(frozen=True)
class Examples:
    inputs: Callable[[Tensor, slice], Tensor]  # rows [K, n] of some folds to their inputs [K, n, I]
    outputs: Tensor  # [N, O]
    known: Tensor  # [N, O] bool: which of them were logged
    members: list[Tensor]  # each fold's rows
    key: object  # seeds the fit
    vital: Sequence[int] = ()  # outputs that get networks even where no pattern shows
    sharp: tuple[int, int] = (0, 0)  # in so many of the first inputs, so many of the first outputs may have ridges


@dataclass(frozen=True)
class Design:
    """Small data give each output its own few networks, so that a noisy one cannot stop another's. Large data share."""

    hidden: Sequence[int]
    shared: bool

    @property
    def copies(self) -> int:
        return 1 if self.shared else budgets.COPIES


class Regression(Fitted):
    """For each fold, the mean and the standard deviation of some outputs.

    Each network sets rows aside, which decide when it stops and how much of it each output keeps. An output with only
    two values is fitted by its log odds.
    """

    def __init__(self) -> None:
        super().__init__()
        self.scaler, self.sparse, self.ridges, self.networks = Scaler(), SparseRegression(), Ridges(), MLPs()

    def forward(self, x: Tensor, folds: slice = ALL) -> tuple[Tensor, Tensor]:
        standard = self.scaler(x, folds)
        mean = self._trend(standard, folds)
        deviation = self.left[folds].expand_as(mean)
        if len(curved := self.curved):
            trend = mean.index_select(-1, curved)
            found = self.networks(self.sparse.features(standard, folds), folds, quick=True)
            added, log_deviation = (x.mean(1, True) for x in self._additions(found, trend, folds))
            mean = mean.index_copy(-1, curved, self._mean(trend, self.share[folds] * added, folds)[:, 0])
            deviation = deviation.index_copy(
                -1, curved, (self.unit[folds] * (self.used[folds] * log_deviation).exp())[:, 0]
            )
        return torch.addcmul(self.center[folds], self.scale[folds], mean), self.scale[folds] * deviation

    def trunk(self, x: Tensor, folds: slice = ALL) -> Tensor:
        """The hidden units of the first network, if there is one."""
        if not len(self.curved):
            return x[..., :0]
        return self.networks.trunk(self.sparse.features(self.scaler(x, folds), folds), folds)[:, 0]

    def _trend(self, standard: Tensor, folds: slice) -> Tensor:
        smooth = self.sparse(standard, folds)
        has_ridges = self.ridges.fitted and self.ridges.sizes.shape[1]  # a saved state may be without them
        return smooth + self.ridges(standard, folds) if has_ridges else smooth

    def _additions(self, found: Tensor, trend: Tensor, folds: slice) -> tuple[Tensor, Tensor]:
        """The networks' outputs as additions to the mean, and log deviations. Each is [K, copies, n, C], in `unit`s."""
        found = found.unflatten(1, (-1, found.shape[1] * found.shape[3] // 3 // len(self.curved)))
        level, factor, log_deviation = found.permute(0, 2, 3, 1, 4).flatten(3).unflatten(3, (-1, 3)).unbind(-1)
        # With the factor, a network can undo a polynomial where that has the wrong shape.
        size = (1 - self.unit[folds].square()).clamp(min=0.01).sqrt()
        return torch.addcmul(level, factor, (trend[:, None] / size).clamp(-4, 4)), log_deviation.clamp(-6, 3)

    def _log_odds(self, trend: Tensor, added: Tensor, folds: slice) -> tuple[Tensor, Tensor, Tensor]:
        """Also the mean and the standard deviation of the outputs as 0 or 1."""
        chance = self.chance[folds].where(self.chance[folds] > 0, 0.5)
        deviation = (chance * (1 - chance)).sqrt()
        return chance.logit() + (trend[:, None] / deviation).asinh() + added, chance, deviation

    def _mean(self, trend: Tensor, added: Tensor, folds: slice) -> Tensor:
        mean = torch.addcmul(trend[:, None], self.unit[folds], added)
        if not self.chance.any():
            return mean
        log_odds, chance, deviation = self._log_odds(trend, added, folds)
        return mean.where(self.chance[folds] == 0, (log_odds.sigmoid() - chance) / deviation)

    def fit(self, examples: Examples, design: Design, plan: Plan, workers: Workers) -> None:
        """A second fit goes on from the first one's networks, unless other outputs now need them."""
        members = examples.members
        if self.fitted and self.scaler.center.shape[-1] != examples.inputs(members[0][None, :1], only(0)).shape[-1]:
            self.scaler = Scaler()
        before = self.curved if self.scaler.fitted else None
        self._fit_trends(examples, design)
        if not len(curved := self.curved):
            return
        steps = plan.steps // budgets.WARM_FRACTION
        if before is None or not torch.equal(before, curved):
            relevant = torch.cat([self.relevant, self.sparse.leads], -1)[:, curved]
            gates = torch.where(relevant, 1.0, budgets.IDLE_GATE).to(self.center)
            gates = gates.amax(1, True) if design.shared else gates.repeat_interleave(design.copies, 1)
            keys = [
                (examples.key, x, i) for x in ([0] if design.shared else curved.tolist()) for i in range(design.copies)
            ]
            outputs, sharpness = (3 * len(curved), 1.0) if design.shared else (3, budgets.SHARPNESS)
            self.networks.start(gates, [*design.hidden, outputs], keys, sharpness)
            steps = plan.steps
        plan = Plan(steps, plan.batch_size, plan.rate, budgets.LASSO / min(map(len, members)) ** 0.5, budgets.DECAY)
        groups = [only(k) for k in range(len(members))] if design.shared else [ALL]
        jobs = [partial(self._train, examples, folds, plan, workers) for folds in groups]
        self.keep(share=self.used * torch.cat(list(side_by_side(jobs, workers.size == 1 and curved.is_cpu))))

    def _fit_trends(self, examples: Examples, design: Design) -> None:
        """Polynomials and ridges. It also finds which outputs need networks, and which inputs matter to each."""
        threaded = design.shared and examples.outputs.is_cpu

        def by_fold(function: Callable[[int, Any], Any], each: Sequence[Any]) -> list[Any]:
            return list(side_by_side([partial(function, k, x) for k, x in enumerate(each)], threaded))

        inputs = by_fold(lambda k, rows: chunked(of_fold(examples.inputs, k), rows, dtype=None), examples.members)
        if not self.scaler.fitted:
            self.scaler.fit(inputs)
        columns, standardised = [], []
        for k, rows in enumerate(examples.members):
            y, known = examples.outputs[rows], examples.known[rows]
            center, scale, chance = _moments(y, known)
            columns.append((center, scale, chance))
            standardised.append(
                (self.scaler(inputs[k], only(k))[0], (y - center) / scale.clamp(min=1e-30) * known, known)
            )
        center, scale, chance = map(torch.stack, zip(*columns, strict=True))
        self.sparse.fit(standardised, threaded)
        some = [[x[:: math.ceil(len(x) / budgets.SPARSE_ROWS)] for x in sample] for sample in standardised]
        # With many rows, the network finds curves better.
        self.ridges.fit(self._for_ridges(some, *examples.sharp), not design.shared, threaded)
        if self.ridges.sizes.any():
            self.sparse.fit(by_fold(partial(_less, self.ridges), standardised), threaded)
        patterns = by_fold(lambda k, sample: depends_on(*_less(self._trend, k, sample)), some)
        inexact = self.sparse.left > thresholds.EXACT  # no network should chase rounding
        # Curves along single columns would hide an interaction from the screen, so their inputs count as a pattern.
        pattern = (torch.stack(patterns) | self.ridges.used_inputs(inputs[0].shape[1])) & inexact.mT
        used = chance > 0
        for output in examples.vital:
            used[..., output] = True
        used = (used | pattern.any(-1)[:, None]) & inexact
        curved, left = used.any(0)[0].nonzero()[:, 0], self.sparse.left * inexact
        self.keep(center=center, scale=scale, left=left, curved=curved, relevant=pattern | self.sparse.used_inputs())
        per_network = {"used": used.to(left), "chance": chance * used, "unit": left, "share": 0 * left}
        self.keep(**{name: x[:, None][..., curved] for name, x in per_network.items()})

    def _for_ridges(self, samples: Sequence[Sequence[Tensor]], inputs: int, outputs: int) -> list[Any]:
        found = []
        for k, (x, y, known) in enumerate(samples):
            terms, left = self.sparse.terms(x[None], only(k))[0], y - of_fold(self.sparse, k)(x)
            searched = {
                o: (rows, terms[rows][:, self.sparse.slopes[k, :, o] != 0], left[rows, o])
                for o, rows in enumerate(known.T[:outputs])
                if self.sparse.left[k, 0, o] > thresholds.EXACT
            }
            found.append((x[:, :inputs], y, searched))
        return found

    def _train(self, examples: Examples, folds: slice, plan: Plan, workers: Workers) -> Tensor:
        """Returns the share [K, 1, 1, C] of each output's addition that best predicts the rows set aside."""
        network, members, curved = self.networks.part(folds), examples.members[folds], self.curved
        copies = network.gates.shape[1] * network.layers[-1][1].shape[-1] // 3 // len(curved)
        generator, copy = seeded(examples.key, folds.start), torch.arange(copies, device=curved.device)[:, None, None]
        aside, owner = set_aside(members, len(examples.outputs), copies, generator)
        outputs, known, unit = examples.outputs[:, curved], examples.known[:, curved], self.unit[folds].clamp(min=1e-30)
        center, scale, binary = self.center[folds][..., curved], self.scale[folds][..., curved], self.chance[folds] > 0

        def prepared(rows: Tensor) -> Tensor:
            """[K, n, ·]: inputs, trends, standardised outputs, whether they count, and which copy sets a row aside."""
            x = self.scaler(examples.inputs(rows, folds), folds)
            counts = take(known, rows) * self.used[folds][:, 0]
            y = ((take(outputs, rows) - center) / scale.clamp(min=1e-30)).where(counts > 0, 0)
            trend = self._trend(x, folds).index_select(-1, curved)
            return torch.cat([self.sparse.features(x, folds), trend, y, counts, owner.gather(1, rows)[..., None]], -1)

        # Each row is drawn many times, and prepared once.
        drawn = draw(members, plan.steps * plan.batch_size, generator).view(len(members), plan.steps, plan.batch_size)
        drawn = workers.share(drawn)
        needed = torch.cat([aside, drawn.flatten(1)], 1).flatten().bincount() > 0
        table = chunked(
            lambda x: prepared(x.expand(len(members), -1)).transpose(0, 1), needed.nonzero()[:, 0], dtype=None
        )
        places = (needed.cumsum(0) - 1) * len(members) + torch.arange(len(members), device=table.device)[:, None]

        def batch(rows: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
            found = take(table.flatten(0, 1), places.gather(1, rows))
            x, trend, *rest = found.split([network.gates.shape[-1], *[len(curved)] * 3, 1], -1)
            y, counts, owners = (column[:, None] for column in rest)
            return x, trend, y, counts, owners

        def loss(step: int) -> Tensor:
            x, trend, y, counts, owners = batch(drawn[:, step])
            added, log_deviation = self._additions(network(x, quick=True), trend, folds)
            # The likelihood weighted by σ (Seitzer et al.'s β-NLL), so that hard rows are not written off as noise.
            deviation = log_deviation.exp()
            losses = deviation.detach() * (
                (((y - trend[:, None]) / unit - added) / deviation).square() / 2 + log_deviation
            )
            if binary.any():
                log_odds, _, size = self._log_odds(trend, added, folds)
                losses = losses.where(~binary, nn.functional.softplus(log_odds.where(y < 0, -log_odds)) / size)
            return (losses * (counts * (owners != copy))).sum() / plan.batch_size

        x, trend, y, counts, owners = batch(aside)

        def errors(shares: Tensor | float = 1.0) -> Tensor:
            mean = self._mean(trend, shares * self._additions(network(x, quick=True), trend, folds)[0], folds)
            return (((y - mean) / unit).square() * (counts * (owners == copy))).sum(-2)

        def criterion() -> Tensor:
            each = (errors() + 1e-10).log().mT  # [K, C, copies]
            return each.mean(1) if network.gates.shape[1] == copies else each.flatten(1)

        descend(network, loss, plan, workers, criterion)
        shares = torch.linspace(0, 1, 3).to(unit)
        return shares[errors(shares[:, None, None, None, None]).sum(2).argmin(0)][:, None, None]


def _less(fitted: Callable[..., Tensor], k: int, sample: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
    """Fold k's sample, with what is `fitted` taken off its outputs."""
    x, y, known = sample
    return x, y - of_fold(fitted, k)(x), known


def _moments(outputs: Tensor, known: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each output's mean and spread and, if it has just two values, the share of the higher. All [1, O]."""
    counts = known.sum(0, True).clamp(min=1)
    center = (outputs.double() * known).sum(0, True) / counts
    low, high = outputs.where(known, torch.inf).amin(0), outputs.where(known, -torch.inf).amax(0)
    scale = (((outputs - center) ** 2 * known).sum(0, True) / counts).sqrt() * (low < high)
    binary = ((outputs == low) | (outputs == high) | ~known).all(0) & (low < high)
    return center.to(outputs), scale.to(outputs), ((outputs == high) & known).sum(0, True).to(outputs) / counts * binary
