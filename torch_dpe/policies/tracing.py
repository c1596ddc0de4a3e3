"""Stand-ins for arrays and a table's columns, through which a NumPy function or a rule runs in torch.

A baseline may be either, and is kept in the run's folder as an export, since its code cannot be. Only work on each row
alone is covered. Anything else raises, and each export is checked against the original.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.lib.mixins import NDArrayOperatorsMixin
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..data.decoding import Column, find_column

# NumPy's names, where torch's differ.
_RENAMED = {
    "equal": "eq",
    "power": "pow",
    "rint": "round",
    "around": "round",
    "invert": "bitwise_not",
    "concatenate": "cat",
    "max": "amax",
    "min": "amin",
}
_KEYWORDS = {"axis": "dim", "keepdims": "keepdim", "a_min": "min", "a_max": "max", "lower": "min", "upper": "max"}
_METHODS = {"abs", "clip", "max", "mean", "min", "reshape", "round", "sum"}


class _OneRow(TorchFunctionMode):
    """`len` must give a plain number, which would fix the export's batch size. So it gives 1, which broadcasts."""

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        if function is Tensor.__len__ and isinstance(arguments[0].shape[0], torch.SymInt):
            return 1
        return function(*arguments, **keywords or {})


def for_any_batch(function: Callable[..., Any], observations: Tensor, *steps: Tensor) -> Tensor:
    """The function's actions [N, A], while it is being exported."""
    with _OneRow():
        actions = tensor_of(function(observations, *steps))
    return actions.to(observations.dtype).expand(observations.shape[0], -1)


def tensor_of(value: Any) -> Tensor:
    if isinstance(value, Traced):
        return value.tensor
    return value if isinstance(value, Tensor) else torch.tensor(np.asarray(value))


def _call(name: str, *arguments: Any, **keywords: Any) -> Traced:
    def plain(x: Any) -> Any:
        if isinstance(x, list | tuple) and name in ("stack", "hstack", "column_stack", "concatenate"):
            return [tensor_of(item) for item in x]
        return tensor_of(x) if isinstance(x, Traced | np.ndarray) else x

    options = {_KEYWORDS.get(key, key): plain(x) for key, x in keywords.items()}
    return Traced(getattr(torch, _RENAMED.get(name, name))(*map(plain, arguments), **options))


def _alike(values: Sequence[Any]) -> list[Tensor]:
    """In NumPy's precision, since torch would take a plain number for a float32."""
    tensors = [tensor_of(x) for x in values]
    arrays = [x for x, given in zip(tensors, values, strict=True) if not isinstance(given, int | float)] or tensors
    dtype = functools.reduce(torch.promote_types, (x.dtype for x in arrays))
    if not dtype.is_floating_point and any(not isinstance(x, bool | Traced) for x in values):
        dtype = torch.float64
    return [x.to(dtype) for x in tensors]


class Traced(NDArrayOperatorsMixin):
    """A tensor that passes for an array, or for a Series of numbers."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Traced:
        if method != "__call__" or keywords.keys() - {"out"}:
            raise TypeError(f"numpy.{ufunc.__name__} is not traced in this form")
        found = _call(ufunc.__name__, *_alike(inputs))
        for target in keywords.get("out", ()):  # as in dose += 1
            target.tensor = found.tensor
        return found

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Traced:
        if function is np.where:
            return _call("where", tensor_of(arguments[0]).bool(), *_alike(arguments[1:]))
        if function is np.select:
            found = arguments[2] if len(arguments) > 2 else keywords.get("default", 0)
            for condition, choice in reversed(list(zip(*arguments[:2], strict=True))):
                found = np.where(condition, choice, found)
            return found
        if function in (np.round, np.around):
            scale = 10.0 ** (arguments[1] if len(arguments) > 1 else keywords.get("decimals", 0))
            return _call("round", arguments[0] * scale) / scale
        if function is np.dot:
            return _call("matmul", *_alike(arguments))
        return _call(function.__name__, *arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        if name not in _METHODS:
            raise AttributeError(f"{name} is not traced")
        if name == "reshape":
            return lambda *shape: Traced(self.tensor.reshape(*shape))
        if name == "clip":  # with either end left out, as a Series allows
            return lambda *ends, **named: _call("clip", self, *ends, **named)
        return functools.partial(getattr(np, name), self)

    def __bool__(self) -> bool:
        raise TypeError("a choice by `if` is not traced")

    def __len__(self) -> int:
        return len(self.tensor)

    def __getitem__(self, key: Any) -> Traced:
        return Traced(self.tensor[key])

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self), *self.tensor.shape[1:])

    @property
    def values(self) -> Traced:
        return self

    def to_numpy(self) -> Traced:
        return self

    def astype(self, kind: Any) -> Traced:
        return Traced(self.tensor.to(getattr(torch, np.dtype(kind).name)))

    def where(self, condition: Any, other: Any) -> Any:
        return np.where(condition, self, other)

    def mask(self, condition: Any, other: Any) -> Any:
        return np.where(condition, other, self)

    def between(self, low: float, high: float) -> Any:
        return (self >= low) & (self <= high)


class Categories:
    """Passes for a Series of labels. Whatever is asked of it is answered for each level, and then looked up."""

    def __init__(self, codes: Tensor, levels: Sequence[Any]) -> None:
        self.codes, self.levels = codes, levels

    def map(self, answers: Any) -> Traced:
        answer = (lambda level: answers.get(level, np.nan)) if isinstance(answers, Mapping) else answers
        table = tensor_of([answer(level) for level in self.levels])
        return Traced(table.index_select(0, self.codes))

    def isin(self, levels: Any) -> Traced:
        return self.map(lambda level: level in levels)

    def __eq__(self, level: Any) -> Any:
        return self.isin([level])

    def __ne__(self, level: Any) -> Any:
        return ~self.isin([level])


class Rows:
    """Passes for the DataFrame that `NamedRows` makes of these observations."""

    def __init__(self, observations: Tensor, columns: Sequence[Column]) -> None:
        self._observations, self._columns = observations, columns

    def __len__(self) -> int:
        return len(self._observations)

    def __getattr__(self, name: str) -> Any:
        return self[name]

    def __getitem__(self, name: str) -> Traced | Categories:
        marks = {f"{x.name} is missing": x for x in self._columns if x.marked}
        column = marks.get(name) or find_column(name, self._columns)
        block = self._observations[:, column.span]
        if name in marks:
            return Traced(block[:, -1] > 0.5)
        if column.levels is None:
            return Traced(_as_written(block[:, 0]))
        texts, count = isinstance(column.levels[0], str), len(column.levels)
        codes = block[:, :count].argmax(1)
        if column.marked:
            codes = codes.where((block[:, -1] <= 0.5) | (block[:, :count].amax(1) >= 0.5), count)
        found = Categories(codes, [*column.levels, *[None if texts else np.nan] * column.marked])
        return found if texts else found.map(lambda level: level)


def _as_written(values: Tensor) -> Tensor:
    """As `decoding.as_written`, so that a row on a rule's threshold falls on the same side."""
    result = wide = values.double()
    size = (wide.abs() + (wide == 0)).log10().floor()
    for digits in (8, 7, 6):
        scale = torch.pow(10.0, (digits - 1 - size).clamp(0, 22))
        short = (wide * scale).round() / scale
        result = short.where(short.float() == values, result)
    return result
