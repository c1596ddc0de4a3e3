"""What a data set holds, and the likely mistakes in it."""

import math
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from ..data.dataset import Dataset
from ..io.log import counted

FEW_EPISODES = 20
FEW_VALUES = 5  # distinct values of an action, at or below which it looks discrete
PILE = 0.02  # the share of actions on a column's extreme that suggests clipping


def summarize(data: Dataset) -> dict[str, Any]:
    """Plain JSON values. An open side of a bound is None."""
    observations = _columns(data.observations, data.metadata.get("observation_names"), "observation")
    actions = _columns(data.actions, data.metadata.get("action_names"), "action")
    for index, column in enumerate(actions):
        column |= _clipping(data, index)
    returns = data.returns
    return {
        "source": data.metadata.get("source", "data set"),
        "transitions": len(data),
        "episodes": data.num_episodes,
        "groups": None if data.groups is None else int(data.groups.max()) + 1,
        "continuing": data.continuing,
        "history": data.history,
        "lengths": _spread(data.lengths),
        "endings": int(data.terminals.sum()),
        "time_limits": int(data.timeouts.sum()),
        "final_observations": int(data.final_known.sum()),
        "rewards": _spread(data.rewards),
        "returns": _spread(returns)
        | {"stderr": float(returns.std()) / math.sqrt(len(returns)) if len(returns) > 1 else None},
        "log_probs": None if data.log_probs is None else _spread(data.log_probs),
        "costs": [] if data.costs is None else _columns(data.costs, list(data.cost_names), "cost"),
        "weights": None if data.weights is None else _spread(data.weights),
        "unfinished_starts": 0 if data.unfinished_starts is None else len(data.unfinished_starts),
        "dropped_rows": data.metadata.get("dropped_rows", 0),
        "observations": observations,
        "actions": actions,
        "fingerprint": data.fingerprint,
        "notes": list(data.notes),
        "warnings": [
            *(finding.text for finding in data.findings),
            *_size_warnings(data),
            *_action_warnings(data, actions),
            *_other_warnings(data, observations),
        ],
    }


def _spread(values: Tensor) -> dict[str, Any]:
    (column,) = _columns(values[:, None], None, "")
    return {key: column[key] for key in ("min", "mean", "max")}


def _columns(matrix: Tensor, names: list[str] | None, stem: str) -> list[dict[str, Any]]:
    low, high = matrix.amin(0).tolist(), matrix.amax(0).tolist()
    mean = matrix.numpy(force=True).mean(0, dtype="float64").tolist()  # torch would first copy it all as float64
    names = names or [f"{stem}[{index}]" for index in range(matrix.shape[1])]
    return [{"name": name, "min": low[at], "mean": mean[at], "max": high[at]} for at, name in enumerate(names)]


def _share(where: Tensor) -> float:
    return int(where.count_nonzero()) / len(where)


def _clipping(data: Dataset, index: int) -> dict[str, Any]:
    if data.action_bounds is None:
        return {"bounds": None, "share_clipped": None, "share_outside": None}
    low, high = (float(side[index]) for side in data.action_bounds)
    finite = [side if math.isfinite(side) else None for side in (low, high)]
    slack = 1e-6 * max((abs(side) for side in finite if side is not None), default=0)  # rounding in a rescaling
    actions = data.actions[:, index]
    return {
        "bounds": finite,
        "share_clipped": _share((actions <= low + slack) | (actions >= high - slack)),
        "share_outside": _share((actions < low - slack) | (actions > high + slack)),
    }


def _size_warnings(data: Dataset) -> Iterator[str]:
    if data.groups is not None and (count := int(data.groups.max()) + 1) < FEW_EPISODES:
        yield f"Only {counted(count, 'group')}: folds and standard errors go by group, so intervals will be rough."
    elif data.num_episodes < FEW_EPISODES and not data.continuing:
        yield (
            f"Only {counted(data.num_episodes, 'episode')}: folds and standard errors go by episode, so intervals "
            "will be rough. If the log holds more, add their end flags or give time_limit=. If it is one unbroken "
            "log, give continuing=True."
        )


def _action_warnings(data: Dataset, columns: list[dict[str, Any]]) -> Iterator[str]:
    for index, column in enumerate(columns):
        name, actions = f"Action {column['name']!r}", data.actions[:, index]
        sample = actions[:: max(1, len(actions) // 100_000)]
        distinct = len(sample.unique())
        if column["min"] == column["max"]:
            yield f"{name} is always {column['min']:g}, so the data say nothing of any other value."
        elif distinct <= FEW_VALUES and len(sample) >= 10 * distinct:
            yield f"{name} takes only {distinct} values. It is read as an amount; codes for categories will not do."
        elif column["bounds"] is None and (piles := _piles(sample)):
            edges, share = " or ".join(f"{edge:g}" for edge in piles), sum(piles.values())
            yield f"{name} is exactly {edges} in {share:.0%} of rows. If it was clipped, give action_bounds=."
        if column["share_outside"]:
            yield (
                f"{name} lies outside its bounds in {100 * column['share_outside']:.3g}% of rows. That is right if it "
                "was logged before clipping; otherwise check the bounds and the units."
            )


def _piles(values: Tensor) -> dict[float, float]:
    """The least and greatest value, with their shares, where they are far more common than any value between."""
    distinct, counts = values.unique(return_counts=True)
    if len(distinct) < 20:
        return {}
    enough = max(PILE * len(values), 5 * int(counts[1:-1].max()))
    return {float(distinct[at]): int(counts[at]) / len(values) for at in (0, -1) if counts[at] >= enough}


def _other_warnings(data: Dataset, observations: list[dict[str, Any]]) -> Iterator[str]:
    if len(data) == 1:
        return
    if constant := [repr(column["name"]) for column in observations if column["min"] == column["max"]]:
        yield f"These observations never change: {', '.join(constant[:10])}{', ...' * (len(constant) > 10)}."
    if data.rewards.min() == data.rewards.max() and not (data.terminals.any() and data.lengths.unique().numel() > 1):
        yield f"Every reward is {float(data.rewards[0]):g}, so all policies have the same value."
