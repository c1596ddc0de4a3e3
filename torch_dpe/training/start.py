"""Where an actor starts: how many parts it has, its copy of the usual action, and which episodes it imitates most."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from ..data.transitions import Transitions
from ..inference.scores import effective_size
from ..model.coverage import ACTION, coverage_of
from ..networks.descent import schedule
from ..networks.fitted import of_fold
from ..networks.neighbours import nearest
from ..networks.sampling import take
from ..networks.tensors import chunked, spread
from ..nuisances.neural import Networks
from ..problem.pool import Pool
from ..settings import budgets, thresholds
from .actor import Actor
from .imitation import Imitation, imitate


def count_ways(networks: Networks) -> int:
    """One, unless the mean of two logged actions in similar states is often outside the logs."""
    pool, usual = networks.pool, networks.usual
    coverage, held = coverage_of(usual, networks.model), (pool.fold == 0) & pool.rows.usable
    rows = pool.rows[held.nonzero()[: budgets.REFERENCE_ROWS, 0]]
    if len(rows.episodes.unique()) < 2:
        return 1
    columns = coverage.columns[coverage.columns < rows.observations.shape[1]]
    states = (rows.observations / spread(rows.observations))[:, columns]
    similar = nearest(nn.functional.pad(states - states.mean(0), (0, 1)), rows.episodes, 1)[:, 0]
    actions = pool.warp(pool.support.clip(rows.actions))
    departures = actions - usual.mean(0, rows.observations, rows.steps)
    between = pool.support.clip(pool.warp.inverse(actions + (departures[similar] - departures) / 2))
    outside, own = (
        float(chunked(of_fold(coverage.leaves, 0), rows.observations, x, rows.steps)[:, ACTION].sum())
        for x in (between, pool.support.clip(rows.actions))
    )
    least = max(budgets.FEWEST_IN_A_PART, thresholds.MOST_LEAVING * len(rows.episodes.unique()))
    return budgets.MIXTURE_COMPONENTS if outside - 2 * own > least else 1


def fewest_favoured(rows: int, episodes: int) -> float:
    """The rows that the weights must amount to. A short episode's return says more of luck than of who acted."""
    return max(budgets.FAVOURED_ROWS * rows**0.5, budgets.FAVOURED_EVIDENCE * episodes / rows)


def trajectory_weights(rows: Transitions, level: Tensor, fewest: float) -> Tensor:
    """Each row's weight, from how far its episode's return beats what its start led one to expect (Hong et al.).

    A return is partly luck, so the weights are evened out until they amount to the `fewest` rows.
    """
    episode = rows.first.cumsum(0) - 1
    earned = (rows.rewards.double() - level) * rows.usable
    returns = earned.new_zeros(int(episode[-1]) + 1).index_add(0, episode, earned)
    starts = rows.observations[rows.first].double()
    starts = (starts - starts.mean(0)) / spread(starts)
    ridged = starts.T @ starts + budgets.START_RIDGE * starts.shape[1] * torch.eye(starts.shape[1]).to(starts)
    advantages = returns - starts @ torch.linalg.solve(ridged, starts.T @ returns)
    ranks = ((advantages - advantages.max()) / (advantages.max() - advantages.min()).clamp(min=1e-30))[episode]
    tried = (rows.mass * (strength * ranks).exp() for strength in range(budgets.FAVOUR, 0, -1))
    return next((x for x in tried if effective_size(x) >= fewest), rows.mass)


@torch.enable_grad()
def clone(actor: Actor, networks: Networks, steps: int, rate: float = 5e-3) -> None:
    """Teach the actor the usual action, which has none of the logs' noise in it. Several parts begin around it.

    Observations that bear on neither that nor the value are scaled down, so the actor is slow to learn noise there.
    """
    pool, usual = networks.pool, networks.usual
    rows, generator = pool.rows[pool.rows.usable], pool.generator("cloning")
    if networks.model is not None:
        matters = networks.model.matters().any(0) | usual.sways()[:-1]
        actor.scale = actor.scale / torch.where(matters, 1.0, budgets.IDLE_GATE)
    each = (of_fold(lambda *x: torch.cat(usual(*x), -1), k) for k in range(pool.folds))
    both = torch.stack([chunked(x, rows.observations, rows.steps, dtype=None) for x in each]).mean(0)
    means, deviations = both[:, None].chunk(2, -1)
    apart = torch.linspace(-1, 1, actor.parts).to(means)[:, None] * (actor.parts > 1)
    wanted = pool.warp(pool.support.clip(pool.warp.inverse(means + apart * deviations)))
    observations = rows.observations.to(actor.center)
    optimizer, scale = torch.optim.Adam(actor.layers.parameters(), fused=True), usual.spread[0]
    for step in range(steps):
        batch = torch.randint(len(rows), (budgets.ACTOR_BATCH,), generator=generator)
        optimizer.param_groups[0]["lr"] = rate * schedule(step, steps)
        optimizer.zero_grad()
        errors = pool.warp(actor.means(take(observations, batch))) - take(wanted, batch)
        (errors / scale).square().mean().backward()
        optimizer.step()
    optimizer.zero_grad()


def imitate_for_each(start: Actor, pool: Pool, steps: int, understudies: int, favours: bool) -> list[Imitation | None]:
    """For the actor, and then for each fold's understudy, which must not see that fold's returns."""
    fewest = fewest_favoured(len(pool.rows), int(pool.rows.first.sum()))

    def favoured(seen: Tensor) -> Tensor:
        rows = pool.rows[seen]
        own = trajectory_weights(rows, rows.level(pool.estimand)[0], fewest * len(rows) / len(seen))  # all favour alike
        return torch.zeros_like(pool.rows.mass).masked_scatter(seen, own)

    weights = favoured(torch.ones_like(pool.rows.usable)) if favours else pool.rows.mass
    own = imitate(start, pool, weights, steps)
    if own is None or torch.equal(weights, pool.rows.mass):
        return [own] * (1 + understudies)
    return [own, *(imitate(start, pool, favoured(pool.trains(k)), steps) for k in range(understudies))]
