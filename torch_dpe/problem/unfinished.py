"""Those who were lost before their first outcome still belong to the population."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from ..data.dataset import Dataset, hosts_of, or_blank


def with_unfinished(data: Dataset) -> Dataset:
    """Each becomes an episode of one row, after all the others. That row counts as a start, and is not usable.

    Its action is only a stand-in. As for a lost successor, the one that was logged is in `lost_actions`.
    """
    if data.unfinished_starts is None:
        return data
    starts, hosts = data.unfinished_starts, hosts_of(data)
    rows, yes = data.offsets[hosts], torch.ones(len(starts), dtype=torch.bool)
    added = {"observations": starts, "successors": starts, "terminals": ~yes, "timeouts": yes}
    added |= {name: 0 * getattr(data, name)[rows] for name in ("rewards", "costs") if getattr(data, name) is not None}
    for name, places in (("actions", rows), ("log_probs", rows), ("groups", hosts), ("weights", hosts)):
        if getattr(data, name) is not None:
            added[name] = getattr(data, name)[places]
    if data.unfinished_weights is not None:
        added["weights"] = data.unfinished_weights
    columns = {name: torch.cat([x, more]) for name, more in added.items() if (x := getattr(data, name)) is not None}
    if data.lost_actions is not None or data.unfinished_actions is not None:
        taken = or_blank(data.lost_actions, data.actions), or_blank(data.unfinished_actions, added["actions"])
        columns["lost_actions"] = torch.cat(taken)
    return replace(
        data,
        **columns,  # type: ignore[arg-type]
        has_final=torch.cat([data.final_known, ~yes]),
        metadata=data.metadata | {"finished": data.num_episodes},
        extras={
            name: np.concatenate([x, np.full(len(starts), None if x.dtype == object else np.nan)])
            for name, x in data.extras.items()
        },
        unfinished_starts=None,
        unfinished_weights=None,
        unfinished_hosts=None,
        unfinished_actions=None,
    )
