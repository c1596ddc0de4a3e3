"""Policies as a table's users write them: a rule on named columns, a constant, or a fitted model."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..data.codebook import Codebook
from ..data.decoding import as_written, columns_of, decode, find_column
from ..errors import InputError, require
from ..io.names import fold
from .tracing import Rows, for_any_batch, tensor_of


@dataclass(frozen=True)
class Rule:
    """Made by `rule`. Calling it on a table calls its function."""

    function: Callable[[Any], Any]

    def __call__(self, rows: Any) -> Any:
        return self.function(rows)


def rule(function: Callable[[Any], Any]) -> Rule:
    """A policy written on the table's own columns, as in `rule(lambda rows: 0.4 * rows["Weight (kg)"])`.

    The function gets a DataFrame of the observations, with numbers in their own units and categories by name. It
    returns each row's action; for several actions, a DataFrame or a dict with their names, or an array [N, A].
    """
    if not callable(function) or isinstance(function, type):
        raise InputError(
            f"rule needs a function of the rows, not a {type(function).__name__}. "
            "A constant or a fitted model is a policy as it is."
        )
    return function if isinstance(function, Rule) else Rule(function)


def is_tabular(source: Any) -> bool:
    return isinstance(source, Rule) or _is_constant(source) or _is_model(source)


def _is_constant(source: Any) -> bool:
    return isinstance(source, numbers.Real | list | tuple | dict | np.ndarray | Tensor) and not isinstance(source, bool)


def _is_model(source: Any) -> bool:
    return not callable(source) and callable(getattr(source, "predict", None))


class Tabular(nn.Module):
    """Such a policy on one encoding, as a module without parameters."""

    def __init__(self, source: Any, book: Codebook) -> None:
        super().__init__()
        self.observation_size, self.action_names = len(book["observation_names"]), book["action_names"]
        self.columns = book["observation_names"] if "observation_columns" in book else None
        self.constant = constant(source, self.action_names) if _is_constant(source) else None
        # A constant's source may be a view of the logs, all of which a pickle would hold.
        self.source: Any = source if self.constant is None else None
        self.book = book

    def forward(self, observations: Tensor) -> Tensor:
        if self.constant is not None:
            return self.constant.to(observations).expand(observations.shape[0], -1)
        if torch.compiler.is_exporting() and isinstance(self.source, Rule):
            return for_any_batch(self._traced, observations)
        ask: Any = _ask_rule if isinstance(self.source, Rule) else _ask_model
        rows = observations.numpy(force=True)
        actions = _as_actions(ask(self.source, self.book, rows), len(rows), self.action_names)
        if not (finite := np.isfinite(actions).all(1)).all():
            row = decode(rows[~finite][:1], columns_of(self.book))
            shown = ", ".join(f"{name}={values[0]}" for name, values in list(row.items())[:20])
            raise InputError(f"The policy has no finite action for the row with {shown}. Make it cover every row.")
        return torch.from_numpy(actions).to(observations)

    def _traced(self, observations: Tensor) -> Tensor:
        answer = self.source(Rows(observations, columns_of(self.book)))
        parts = _in_order(answer, self.action_names) if isinstance(answer, Mapping) else answer
        columns = [tensor_of(x).double() for x in (parts if isinstance(parts, list | tuple) else [parts])]
        return torch.column_stack([x if x.dim() == 2 else x.expand(observations.shape[0]) for x in columns])


def constant(source: Any, names: list[str]) -> Tensor:
    """[A], from a number for each action: in order, or by name."""
    values = _in_order(source, names) if isinstance(source, Mapping) else source
    try:
        actions = torch.as_tensor(values, dtype=torch.float64).detach().cpu().clone()
    except (TypeError, ValueError, RuntimeError):
        actions = torch.empty(0)
    if actions.dim() > 1 or actions.numel() != len(names) or not actions.isfinite().all():
        raise InputError(
            f"A constant policy is one finite number for each action ({', '.join(names)}), but this is "
            f"{str(source)[:60]}. For actions that differ from row to row, give a rule or a fitted model."
        )
    return actions.flatten()


def _in_order(named: Any, names: list[str]) -> list[Any]:
    keys = {fold(key): key for key in named}
    if sorted(map(fold, named)) != sorted(map(fold, names)):
        raise InputError(f"The policy gives {list(named)}, but the actions are {names}. Give each under its name.")
    return [named[name if name in named else keys[fold(name)]] for name in names]


def _ask_rule(source: Rule, book: Codebook, observations: np.ndarray) -> Any:
    from ..data.named_rows import NamedRows  # imports pandas

    try:
        return source(NamedRows.of(observations, columns_of(book)))
    except ValueError as error:
        if "truth value" not in str(error):
            raise
        raise InputError(
            "A rule gets all the rows at once, so it cannot use `if`, `and`, `min` or `max` on a column. Use "
            "numpy.where, & and clip; or go row by row, as in rule(lambda rows: rows.apply(function, axis=1))."
        ) from error


def _ask_model(model: Any, book: Codebook, observations: np.ndarray) -> Any:
    """A model that was fitted on named columns gets those. One that was fitted on an array gets the encoded rows."""
    kind, names, width = type(model).__name__, getattr(model, "feature_names_in_", None), observations.shape[1]
    if names is not None:
        inputs = require("pandas", "tables").DataFrame(_features(kind, list(names), book, observations))
    elif (wanted := getattr(model, "n_features_in_", width)) != width:
        raise InputError(
            f"The {kind} was fitted on {wanted} unnamed columns, but the observations are encoded as {width}: "
            f"{', '.join(book['observation_names'][:20])}. Fit it on a DataFrame, so that it knows their names."
        )
    else:
        inputs = as_written(observations)
    try:
        return model.predict(inputs)
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(
            f"The {kind} cannot predict from the observations ({error}). Fit it first, on the columns that were "
            "loaded; or prepare its inputs in a rule, as in rule(lambda rows: model.predict(rows[...]))."
        ) from error


def _features(kind: str, names: list[str], book: Codebook, observations: np.ndarray) -> dict[str, np.ndarray]:
    """The table's own columns, or one-hot ones as `load` or `pandas.get_dummies` names them."""
    columns = columns_of(book)
    known = {name: observations[:, at].astype(float) for at, name in enumerate(book["observation_names"])}
    for column in columns:
        for at, level in enumerate(column.levels or (), column.start):
            known[f"{column.name}_{level}"] = observations[:, at] > 0.5
    known |= decode(observations, columns)
    try:
        return {name: known[name if name in known else find_column(name, columns).name] for name in names}
    except InputError as error:
        raise InputError(f"The {kind} was fitted on a column that these data lack. {error}") from None


def _as_actions(answer: Any, count: int, names: list[str]) -> np.ndarray:
    if isinstance(answer, Mapping) or (hasattr(answer, "columns") and not 1 == len(names) == answer.shape[1]):
        answer = tuple(_in_order(answer, names))
    parts = [_in_row_order(part, count) for part in (answer if isinstance(answer, tuple) else [answer])]
    try:
        actions = np.column_stack([np.broadcast_to(x, count) if np.ndim(x) == 0 else x for x in parts]).astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The policy's actions are not numbers ({error}). Return an amount for each row.") from error
    if answer is None or actions.shape != (count, len(names)):
        found = "nothing" if answer is None else f"shape {list(actions.shape)}"
        raise InputError(f"The policy returned {found} for {count} rows. Return {', '.join(names)} for each row.")
    return actions


def _in_row_order(part: Any, count: int) -> Any:
    """Sorting and grouping move a Series' rows, and its index says where they belong."""
    if hasattr(part, "sort_index") and np.array_equal((ordered := part.sort_index()).index, np.arange(count)):
        return ordered
    return part
