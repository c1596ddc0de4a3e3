"""A table with several visits in one row, where a later visit's observation is a result of an earlier action."""

import re

import torch
from torch import Tensor

from ..data.dataset import Dataset
from ..io.findings import Finding
from .regression import Regression
from .sampling import enough, sample

_ORDINALS = {"baseline": 0, "initial": 0, "first": 1, "second": 2, "followup": 2, "third": 3}
_TIMED = r"(visit|week|wk|day|month|year|wave|time|period|round|cycle|stage|(?<![a-z])[tvw])[_ .]?[0-9]"


def wide_findings(data: Dataset) -> list[Finding]:
    """No numbers can show which of two columns came first, so the names must suggest it and the numbers agree."""
    if data.columns is None or len(data) > data.num_episodes:
        return []
    seen, chosen = data.columns, data.metadata["action_names"]
    stems = [re.sub(r"[_ .]?[0-9]", "", _numbered(name)) for name in chosen]
    visits = {at: _visit(name) for at, name in enumerate(chosen) if _visit(name) >= 0 or stems.count(stems[at]) > 1}
    if not visits:
        return []
    first, last = min(visits, key=visits.__getitem__), max(visits, key=visits.__getitem__)
    later = torch.tensor([_visit(name) > visits[first] for name in seen])
    rows, _ = sample(data)
    if not later.any() or not enough(data, rows):
        return []
    name = seen[int(later.int().argmax())]
    states, actions = data.observations[rows], data.actions[rows]
    sets = {"earlier": states[:, ~later], "later": states[:, later], "first": actions[:, [first]]}
    fit = Regression(actions[:, [first, last]], {key: x for key, x in sets.items() if x.numel()})
    tied = fit.errors("earlier").gain(fit.errors("earlier", "later"))[0] > 0.01
    if not all(re.search(_TIMED, _numbered(x)) for x in (name, chosen[first])):
        # Numbers may also count two valves and their tanks. Then the second valve looks at the first tank as well.
        repeated = first != last and stems[first] == stems[last] and _carries_over(states, later)
        tied &= repeated and bool(fit.errors("later", "first").gain(fit.errors(*sets))[1] < 0.01)
    text = (
        f"The columns seem to hold several visits in one row, and {name!r} may be a result of {chosen[first]!r}. "
        "Holding it fixed hides that action's effect. Give each visit a row of its own, with episode= and time=. If "
        "all the observations were known before every action, rename the columns without their numbers."
    )
    return [Finding(text, "wide")] if tied else []


def _carries_over(states: Tensor, later: Tensor) -> bool:
    """A measurement that is repeated follows its earlier self."""
    fit = Regression(states[:, later], {"earlier": states[:, ~later]} if not later.all() else {})
    return bool((fit.errors().gain(fit.errors("earlier")) > 0.01).any())


def _numbered(name: str) -> str:
    """With words such as `second` as numbers. A vector's `[2]` and a category's `=2` are left off."""
    name = re.sub(r"=.*|\[.*", "", name.lower()).replace("follow_up", "followup")
    return re.sub("[a-z]+", lambda word: str(_ORDINALS.get(word[0], word[0])), name)


def _visit(name: str) -> int:
    """The number in a name such as `dose2` or `week 2 weight`, or -1."""
    numbers = re.findall("[0-9]+", _numbered(name))
    return int(numbers[-1][:9]) if numbers else -1
