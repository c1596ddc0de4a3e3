"""A user's own critic as q. It is read as it stands, and never changed."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..errors import InputError
from ..formulas.terms import Terms
from ..nuisances.settings import Neural
from ..policies.modes import evaluating
from ..settings import thresholds


class Misfit(NamedTuple):
    size: float  # the factor on the rewards, or the effective horizon
    remedy: str


class Critic:
    """It stands where `nuisances=` would, and keeps those settings for the other networks."""

    def __init__(self, critics: Any, networks: Any) -> None:
        self.critics: Sequence[Any] = list(critics) if isinstance(critics, list | tuple | nn.ModuleList) else [critics]
        if not self.critics or not all(map(callable, self.critics)):
            raise InputError("critic must be a function of (observations, actions), or a list of such functions.")
        if not (networks in ("neural", None) or isinstance(networks, Neural)):
            raise InputError(
                "critic= is q already. Leave out nuisances=, or give it Neural(...) for the other networks."
            )
        self.findings: list[Misfit | None] = []
        self.warned = False
        self.networks = networks if isinstance(networks, Neural) else Neural()

    def fit_q(self, rows: Any, target: Any) -> Critic:
        return self

    def check(self, terms: Terms) -> None:
        """Warn once of a misfit that lasts. A critic that is still learning passes through such misfits."""
        self.findings.append(now := misfit(terms))
        earlier = self.findings[(len(self.findings) - 1) // 2]
        if now and earlier and not self.warned and math.isclose(now.size, earlier.size, rel_tol=0.1):
            self.warned = True
            warnings.warn(now.remedy, stacklevel=4)

    def __call__(self, observations: Tensor, actions: Tensor, steps: Any = None) -> Tensor:
        found = torch.stack([_value(critic, observations, actions) for critic in self.critics]).mean(0)
        if torch.is_grad_enabled() and actions.requires_grad and not _reaches(found, actions):
            raise InputError(
                "The critic's value has no gradient in the action, so it would count as flat. "
                "Remove any no_grad() or detach() from it, and let it take the actions that it is given."
            )
        return found


def _value(critic: Any, observations: Tensor, actions: Tensor) -> Tensor:
    owner = getattr(critic, "__self__", critic)
    modules = list(owner.modules()) if isinstance(owner, nn.Module) else []
    like = next(owner.parameters(), observations) if modules else observations
    with evaluating(modules):
        found = critic(observations.to(like), actions.to(like))
    heads = list(found) if isinstance(found, tuple | list) else [found]  # as Stable-Baselines3's twin critics give
    if not all(isinstance(x, Tensor) and x.shape in ((len(actions),), (len(actions), 1)) for x in heads):
        shapes = [list(x.shape) if isinstance(x, Tensor) else type(x).__name__ for x in heads]
        raise InputError(
            f"The critic returned {shapes[0]} for {len(actions)} rows. Make it return a tensor [N] or [N, 1]."
        )
    return torch.stack([x.reshape(-1) for x in heads]).mean(0).to(observations)


def _reaches(values: Tensor, actions: Tensor) -> bool:
    """Whether the graph of `values` leads back to `actions`. A look at it is far cheaper than a backward pass."""
    wanted, waiting, seen = torch.autograd.graph.get_gradient_edge(actions).node, [values.grad_fn], set()
    while waiting:
        if (node := waiting.pop()) is wanted:
            return True
        if node is not None and node not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return False


def misfit(terms: Terms) -> Misfit | None:
    """What to do, if the critic fits the Bellman equation far better with scaled rewards or another discount."""
    rows, usable, gamma = terms.rows, terms.rows.usable, terms.gamma
    q, rewards = terms.q[usable, 0], rows.rewards[usable].double()
    onward = (terms.v_next[:, 0] * rows.discounts)[usable] / max(gamma, 1e-30)
    # Rewards and successors are noisy, so the critic and what the model predicts of its residual are the instruments.
    expected = rewards if terms.audited is None else terms.audited.halves[usable, 0].mean(1)
    columns, instruments = (torch.stack([torch.ones_like(q), *x], 1) for x in ((rewards, onward), (q, expected)))
    if not onward.any():
        columns, instruments = columns[:, :2], instruments[:, :2]
    solution = torch.linalg.lstsq((instruments.T @ columns).cpu(), (instruments.T @ q).cpu()).solution.to(q)
    scale, discount = float(solution[1]), float(solution[2]) if onward.any() else gamma
    if not (scale > 0 and 0 <= discount <= 1.01):
        return None
    own, left = rewards + gamma * onward - q, (columns @ solution - q) / scale
    most = thresholds.CRITIC_MISFIT * own.square().mean()
    if not left.square().mean() < most:
        return None

    def explains_level(factor: float) -> bool:
        """A larger scale or a lower discount also damps a rough critic's noise, so it must fit with no intercept."""
        return bool((rewards + (discount * onward - q) / factor).square().mean() < most)

    if scale < 1 / 2 or (scale > 2 and explains_level(scale)):
        remedy = f"The critic seems to be for rewards times {scale:.2g}. Divide it by that, into the logs' units."
        return Misfit(scale, remedy)
    if abs(discount - gamma) > 0.02 and explains_level(1):
        remedy = f"The critic seems to be for a discount of about {discount:.2f}, not {gamma:g}. Give MPGK its gamma."
        return Misfit(1 / (1.02 - discount), remedy)
    return None
