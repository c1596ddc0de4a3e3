"""A policy with its rules inside, so that they hold wherever it acts."""

from __future__ import annotations

from contextlib import suppress
from fractions import Fraction
from typing import Any

import torch
from torch import Tensor, nn

from ..data.codebook import Codebook, codebook_of, names_of
from ..data.dataset import Dataset
from ..data.decoding import columns_of, find_column
from ..errors import InputError
from ..policies.wrapping import takes_time
from ..settings.allowed import Allowed

_ROUNDING = 1e-4  # of a step, by which a bound may miss a multiple of it, besides its own precision


def rules_for(allowed: Allowed, data: Dataset) -> dict[str, Any]:
    """The rules in terms of the observations' positions. Without functions they are plain, and can be saved."""
    size, width = data.actions.shape[1], data.observations.shape[1]

    def each(name: str, default: float) -> list[Any]:
        given = getattr(allowed, name)
        entries = list(given) if isinstance(given, tuple) else [default if given is None or callable(given) else given]
        if len(entries) not in (1, size):
            raise InputError(
                f"Allowed's {name} has {len(entries)} entries. Give one, or one for each of the {size} actions."
            )
        return entries * (size // len(entries))

    def position(name: str) -> int:
        if (column := find_column(name, columns_of(names_of(data)))).levels is not None:
            raise InputError(
                f"Column {name!r} holds categories, so it cannot bound an action. Give a function instead."
            )
        return column.start

    rules: dict[str, Any] = {
        "step": each("step", 0.0),
        "max_change": each("max_change", torch.inf),
        "now": 0,
        "free": False,
    }
    outer = (
        [[-torch.inf] * size, [torch.inf] * size]
        if data.action_bounds is None
        else [x.tolist() for x in data.action_bounds]
    )
    for name, default, bounds, inner in zip(("low", "high"), (-torch.inf, torch.inf), outer, (max, min), strict=True):
        entries, given = each(name, default), getattr(allowed, name)
        rules[name] = [
            bound if isinstance(x, str) else inner(x, bound) for x, bound in zip(entries, bounds, strict=True)
        ]
        rules[f"{name}_columns"] = [position(x) if isinstance(x, str) else -1 for x in entries]
        rules[f"{name}_function"] = given if callable(given) else None
    if allowed.max_change is not None:
        if not data.history:
            raise InputError(
                "max_change needs the previous action among the observations. Load the data with history=1."
            )
        now = rules["now"] = (width - data.history * size) // (data.history + 1)
        # A first step has no previous action. If later ones can look the same, it counts as coming from zero.
        rules["free"] = not _looks_first(data.observations, now, size)[data.steps > 0].any()
    # Any row may come with a blank later, so all are tried with one.
    with suppress(RuntimeError):  # a function of the wrong shape, which `check_rules` explains
        Restricted(nn.Identity(), rules).check_blanks(data.observations, codebook_of(data), supposed=True)
    return rules


def _looks_first(observations: Tensor, now: int, size: int) -> Tensor:
    repeated = observations[:, :now] - observations[:, now : 2 * now]
    return (
        repeated.abs().sum(1, keepdim=True) + observations[:, 2 * now : 2 * now + size].abs().sum(1, keepdim=True)
    ) == 0


class Restricted(nn.Module):
    """Where the rules contradict each other, `high` comes first, then `low`, and `max_change` last."""

    def __init__(self, policy: nn.Module, rules: dict[str, Any]) -> None:
        super().__init__()
        self.policy, self.rules, self.time_varying = policy, rules, takes_time(policy)
        self.columns, self.observation_size = (getattr(policy, name, None) for name in ("columns", "observation_size"))

    def _bound(self, name: str, observations: Tensor) -> Tensor:
        rules, inner = self.rules, torch.maximum if name == "low" else torch.minimum
        bound = observations.new_tensor(rules[name]).expand(observations.shape[0], -1)
        if max(columns := rules[f"{name}_columns"]) >= 0:
            own = [bound[:, i] if at < 0 else observations[:, at] for i, at in enumerate(columns)]
            bound = inner(bound, torch.stack(own, 1))
        if (function := rules[f"{name}_function"]) is not None:
            found = function(observations)
            found = found if isinstance(found, Tensor) else observations.new_tensor(found)
            bound = inner(bound, (found[:, None] if found.dim() == 1 else found).to(bound.dtype))
        return bound

    def _ranges(self, observations: Tensor) -> list[tuple[Tensor, Tensor]]:
        """What `max_change` allows, if there is one, and what the bounds do. Both end on multiples of the step."""
        ranges = [(self._bound("low", observations), self._bound("high", observations))]
        now = self.rules["now"]
        step = self.rules["step"]
        if now:
            previous = observations[:, 2 * now : 2 * now + len(step)]
            change = observations.new_tensor(self.rules["max_change"])
            if self.rules["free"]:
                change = torch.where(_looks_first(observations, now, len(step)), torch.inf, change)
            ranges.insert(0, (previous - change, previous + change))
        return [(self._snapped(low, torch.ceil, -1), self._snapped(high, torch.floor, 1)) for low, high in ranges]

    def _snapped(self, actions: Tensor, rounding: Any, outward: int = 0) -> Tensor:
        """A bound is first moved `outward` by its rounding error, lest one that is a multiple lose a whole step."""
        if not any(step := self.rules["step"]):
            return actions
        # No float is 0.01, but 1999 / 100 is the very float that 19.99 was read as.
        ratios = [(Fraction(x or 1).limit_denominator(10**9) or Fraction(x)).as_integer_ratio() for x in step]
        above, below = (actions.new_tensor([float(x) for x in side]) for side in zip(*ratios, strict=True))
        counts = actions * below / above
        if outward:
            slack = _ROUNDING + 2 * torch.finfo(actions.dtype).eps * counts.detach().abs()
            counts = counts + outward * slack.clamp(max=0.49)
        return torch.where(actions.new_tensor(step) > 0, rounding(counts) * above / below, actions)

    def range(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the most that each action may be, [N, A]."""
        (*wanted, (low, high)) = self._ranges(observations)
        ends = wanted[0] if wanted else (low, high)
        return torch.minimum(torch.maximum(ends[0], low), high), torch.minimum(torch.maximum(ends[1], low), high)

    @torch.no_grad()
    def check_rules(self, observations: Tensor, what: str) -> None:
        """Refuse rows on which no action obeys all the rules."""
        try:
            lows, highs = (torch.stack(x) for x in zip(*self._ranges(observations), strict=True))
        except RuntimeError as error:
            raise InputError(
                f"Allowed's functions must map observations [N, S] to [N, {len(self.rules['step'])}] ({error})."
            ) from error
        if len(found := (~(lows.amax(0) <= highs.amin(0))).nonzero()):
            row, action = found[0].tolist()
            raise InputError(
                f"The rules contradict each other on row {row} of {what}: action {action} must be at least "
                f"{lows[:, row, action].max():.6g} and at most {highs[:, row, action].min():.6g}. Loosen one of them."
            )

    @torch.no_grad()
    def check_blanks(self, observations: Tensor, book: Codebook, *, supposed: bool = False) -> None:
        """Refuse a bound that rests on a value which was filled in. With `supposed`, every row counts as blank."""
        least, most = book["observation_ranges"]
        for column in (x for x in columns_of(book) if x.marked):
            start, mark = column.start, column.span.stop - 1
            rows = observations[(observations[:, mark] > 0.5) | supposed]
            if not len(rows):
                continue
            rows[:, mark], bounds = 1, []
            guesses = torch.eye(mark - start) if column.levels else [least[start] - 1, most[start] + 1]
            for guess in guesses:
                rows[:, start:mark] = guess
                bounds.append(torch.stack([self._bound(name, rows) for name in ("low", "high")]))
            if not all(x.allclose(bounds[0], rtol=0, atol=0, equal_nan=True) for x in bounds):
                raise InputError(
                    f"The rules' bounds depend on column {column.name!r}, which has blanks, and a value that was "
                    "filled in is no bound. Fill in the real ones, or a safe one such as the strictest, before the "
                    "table is read."
                )

    def forward(self, observations: Tensor, *steps: Tensor) -> Tensor:
        actions = self.policy(observations, *steps)
        low, high = (x.to(actions.dtype) for x in self.range(observations))
        actions = torch.minimum(torch.maximum(actions, low), high)
        rounded = self._snapped(actions, torch.round)
        return rounded.detach() + (actions - actions.detach()) if actions.requires_grad else rounded
