"""An actor that is fitted to the logs as a mixture, with a part for each way that they go."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..inference.scores import effective_size
from ..networks.descent import schedule
from ..networks.sampling import evenly, take
from ..networks.soap import SOAP
from ..networks.tensors import spread
from ..problem.pool import Pool
from ..settings import budgets, thresholds
from .actor import Actor, Perceptron, initialise


@dataclass(frozen=True)
class Mixture:
    """How the logs act in some states: a mixture of P Gaussians, on the scale of the actions' warp."""

    log_shares: Tensor  # [n, P]
    means: Tensor  # [n, P, A]
    deviations: Tensor  # [n, P, A]

    def log_joint(self, actions: Tensor) -> Tensor:
        """log p(action, part) up to a constant, [n, P]."""
        distances = ((actions[:, None] - self.means) / self.deviations).square() / 2
        return self.log_shares - (distances + self.deviations.log()).sum(-1)

    def around(self, actions: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the deviation [n, A] of the way that each action belongs to."""
        part = self.log_joint(actions).argmax(1)[:, None, None]
        return self.means.take_along_dim(part, 1)[:, 0], self.deviations.take_along_dim(part, 1)[:, 0]


class Imitation(nn.Module):
    """An actor, with a spread around each of its parts. It stays as it was fitted, and holds the actors near it."""

    departures: Tensor  # of a sample of the logged actions from their own ways, in deviations

    def __init__(self, actor: Actor, pool: Pool) -> None:
        super().__init__()
        self.actor, self.warp = copy.deepcopy(actor), pool.warp
        self.spreads = Perceptron([actor.observation_size, budgets.SPREAD_WIDTH, actor.parts * actor.action_size])
        initialise(self.spreads, pool.generator("spreads"))
        self.spreads.to(actor.center)
        self.unit = spread(pool.warp(pool.rows.actions)).to(actor.center)
        self.register_buffer("departures", self.unit.new_zeros(budgets.KEPT_DEPARTURES, actor.action_size))

    @staticmethod
    def of(state: dict[str, Tensor], pool: Pool) -> Imitation:
        """The one whose `state_dict` this is."""
        actor = Actor.of({name.removeprefix("actor."): x for name, x in state.items() if name.startswith("actor.")})
        imitation = Imitation(actor.to(pool.fold.device), pool)
        imitation.load_state_dict(state)
        return imitation.requires_grad_(False)

    def forward(self, observations: Tensor) -> Mixture:
        actor, means = self.actor, self.warp(self.actor.means(observations))
        log_spreads = (self.spreads(actor.standard(observations)).view_as(means) - 1).clamp(max=1)
        deviations = self.unit * (log_spreads.exp() + thresholds.FINEST_DETAIL)
        return Mixture(actor.log_shares(observations), means, deviations)


def surprise(ways: Mixture, actions: Tensor) -> Tensor:
    """It has the slopes of the actions' negative log likelihood, but that the means take all states alike.

    Otherwise the states that are hardest to imitate would be written off as noise.
    """
    belongs = ways.log_joint(actions).detach().softmax(1)[..., None]
    squares, variances = (actions[:, None] - ways.means).square(), ways.deviations.square()
    usual = (belongs * variances.detach()).sum(0) / belongs.sum(0).clamp(min=1e-30)
    losses = squares / usual.clamp(min=1e-30) + squares.detach() / variances + variances.log()
    return (belongs[..., 0] * (losses.sum(-1) / 2 - ways.log_shares)).sum(1).mean()


def imitate(start: Actor, pool: Pool, weights: Tensor, steps: int) -> Imitation | None:
    """From the clone, by the likelihood of the rows with these `weights`, for as long as rows set aside gain.

    None if the logs go one way and the clone is as good.
    """
    rows, generator, imitation = pool.rows, pool.generator("imitation"), Imitation(start, pool)
    steps = math.ceil(steps * max(1, int(weights.count_nonzero()) / budgets.IMITATED_ROWS))
    observations, actions = (
        x.to(start.center) for x in (rows.observations, pool.warp(pool.support.clip(rows.actions)))
    )
    aside = torch.rand(len(rows), generator=generator).to(weights) < budgets.VALIDATION_SHARE / 2
    held, drawn = evenly(weights * aside, budgets.VALIDATION_ROWS), evenly(weights * ~aside, 4 * len(rows))
    held, repeats = held.unique(return_counts=True)
    jitter, even = budgets.JITTER * spread(observations), torch.equal(weights, rows.mass)

    with torch.no_grad():
        cloned = (imitation(observations[held]).means[:, 0] - actions[held]).square()

    @torch.no_grad()
    def gain() -> float:
        """With parts, the likelihood. Otherwise how much better than the clone it surely is, as a share."""
        ways = imitation(observations[held])
        if start.parts > 1:
            return float(ways.log_joint(actions[held]).logsumexp(1) @ repeats.to(actions))
        gains = ((cloned - (ways.means[:, 0] - actions[held]).square()) / cloned.mean(0).clamp(min=1e-30)).mean(1)
        mean = gains @ repeats.to(gains) / repeats.sum()
        return float(mean - thresholds.DOUBT * gains.std(correction=0) / effective_size(repeats.double()) ** 0.5)

    optimizer = SOAP(imitation.parameters(), 0.0)
    most, best, checks = gain() if start.parts > 1 else thresholds.CLEAR_IMITATION, None, 0
    for step in range(steps):
        batch = take(drawn, torch.randint(len(drawn), (budgets.ACTOR_BATCH,), generator=generator))
        states = take(observations, batch)
        states = states + jitter * torch.randn(states.shape, generator=generator).to(states)
        optimizer.param_groups[0]["lr"] = budgets.IMITATION_RATE * schedule(step, steps)
        with torch.enable_grad():
            imitation.zero_grad()
            surprise(imitation(states), take(actions, batch)).backward()
        optimizer.step()
        if (step + 1) % math.ceil(steps / budgets.CHECKS) == 0 or step + 1 == steps:
            checks += 1
            if (now := gain()) > most:
                most, best = now, copy.deepcopy(imitation.state_dict())
            elif best is None and checks > 1 and start.parts == 1 and even:  # the clone was fitted to these weights
                break
    if best is None and start.parts == 1:
        return None
    imitation.load_state_dict(best or imitation.state_dict())
    imitation.requires_grad_(False).zero_grad()
    some = evenly(weights, budgets.KEPT_DEPARTURES)
    means, deviations = imitation(observations[some]).around(actions[some])
    imitation.departures = (actions[some] - means) / deviations
    return imitation
