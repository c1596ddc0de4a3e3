"""Several data sets as one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..data.dataset import Dataset, hosts_of, or_blank
from ..data.groups import with_groups
from ..errors import InputError
from ..io.log import FIT_THEM_ALL, UNFINISHED


def join(parts: Sequence[Dataset]) -> Dataset:
    """The episodes of each part in turn. Groups with the same id are one group."""
    first = parts[0]
    for index, part in enumerate(parts):
        _check_alike(first, part, index)
    notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    fields: dict[str, Any] = {
        name: torch.cat([getattr(part, name) for part in parts])
        for name in ("observations", "actions", "rewards", "terminals", "timeouts", "costs", "weights")
        if getattr(first, name) is not None
    }
    fields |= _unfinished(parts)
    if any(part.lost_actions is not None for part in parts):
        fields["lost_actions"] = torch.cat([or_blank(part.lost_actions, part.actions) for part in parts])
    shared = [name for name, x in first.extras.items() if all(_same_kind(x, part.extras.get(name)) for part in parts)]
    fields["extras"] = {name: np.concatenate([part.extras[name] for part in parts]) for name in shared}
    logged = [part.log_probs for part in parts if part.log_probs is not None]
    if logged:
        fields["log_probs"] = torch.cat(logged)
        notes.append("If the parts had different logging policies, their log densities are not those of the mixture.")
    if any(part.successors is not None for part in parts):
        known = torch.cat([part.final_known for part in parts])
        fields["successors"] = torch.cat([part.next_observations for part in parts])
        fields["has_final"] = None if known.all() else known
    metadata = first.metadata | {"source": f"{len(parts)} parts, the first a {first.metadata.get('source', 'Dataset')}"}
    if dropped := sum(part.metadata.get("dropped_rows", 0) for part in parts):
        metadata["dropped_rows"] = dropped
    findings = {x.text if x.kind == "source" else x.kind: x for part in reversed(parts) for x in part.findings}
    data = replace(first, **fields, groups=None, notes=tuple(notes), metadata=metadata, findings=(*findings.values(),))
    if first.groups is None:
        return data
    return with_groups(data, np.concatenate([_group_ids(part, index) for index, part in enumerate(parts)]))


def _unfinished(parts: Sequence[Dataset]) -> dict[str, Any]:
    firsts = np.cumsum([0, *(part.num_episodes for part in parts[:-1])]).tolist()
    acted = any(x.unfinished_actions is not None for x in parts)
    actions = [or_blank(x.unfinished_actions, x.actions[hosts_of(x)]) if acted else None for x in parts]
    each = [
        (x.unfinished_starts, x.unfinished_weights, hosts_of(x) + at, taken)
        for x, at, taken in zip(parts, firsts, actions, strict=True)
    ]
    columns = zip(*(fields for fields in each if fields[0] is not None), strict=True)
    return {name: None if x[0] is None else torch.cat(x) for name, x in zip(UNFINISHED, columns, strict=False)}


def _same_kind(one: np.ndarray, other: np.ndarray | None) -> bool:
    return other is not None and one.dtype.kind == other.dtype.kind


def _group_ids(part: Dataset, index: int) -> np.ndarray:
    assert part.groups is not None
    names = part.metadata.get("group_names") or [f"{index}.{group}" for group in range(int(part.groups.max()) + 1)]
    return np.array(names)[part.groups.numpy()]


def _check_alike(first: Dataset, part: Dataset, index: int) -> None:
    def facts(data: Dataset) -> dict[str, Any]:
        bounds = data.action_bounds and [side.tolist() for side in data.action_bounds]
        return {
            "history. Give history= to load them all alike": data.history,
            "observations. Load data of one task; for tables, give like= or pass the files together": (
                data.observations.shape[1],
                data.metadata.get("observation_columns"),
            ),
            "actions. Load data of one task": data.actions.shape[1],
            "bounds. Give action_bounds=": bounds,
            "precision. Give dtype=": data.rewards.dtype,
            "being continuing. Give continuing=True, or load them apart": data.continuing,
            f"having log_probs. Add those that are lacking. {FIT_THEM_ALL[:-1]}": data.log_probs is None,
            "having groups. Load each with groups=": data.groups is None,
            "having weights. Load each with weights=": data.weights is None,
            "costs. Load each with the same costs=": data.cost_names,
        }

    for (what, one), other in zip(facts(first).items(), facts(part).values(), strict=True):
        if one != other:
            raise InputError(f"Parts 0 and {index} differ in {what}.")
    for key in ("observation_names", "action_names"):
        names = [data.metadata.get(key, []) for data in (first, part)]
        if all(names) and names[0] != names[1] and not any(x[0].startswith(("observation", "action")) for x in names):
            raise InputError(f"Parts 0 and {index} name their columns differently: {names[0][:9]} and {names[1][:9]}.")
