"""The DataFrame that a rule is given."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .decoding import Column, decode, find_column


class NamedRows(pd.DataFrame):
    """`load` takes "weight" for the header "Weight", so a rule may spell it either way too."""

    @staticmethod
    def of(observations: np.ndarray, columns: Sequence[Column]) -> NamedRows:
        decoded = decode(observations, columns)
        return NamedRows(dict.fromkeys(column.name for column in columns) | decoded)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and key not in self.columns:
            return self[find_column(key, [Column(str(name), 0) for name in self.columns]).name].rename(key)
        if isinstance(key, list) and all(isinstance(name, str) for name in key) and not set(key) <= set(self.columns):
            return pd.concat([self[name] for name in key], axis=1)
        return super().__getitem__(key)
