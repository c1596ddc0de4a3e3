"""Actions that were logged as an agent gave them, in [-1, 1], and not as the environment took them."""

from dataclasses import replace

from ..data.dataset import Dataset
from ..errors import InputError
from ..io.findings import Finding
from ..io.log import LOST_ACTIONS

KEY = "normalized_actions"  # in the metadata, once the user has said which they are
_BEYOND = 2  # a typical size that no agent's own output has
_RLLIB = "RLlib logs actions in [-1, 1] by default, and stretches them to the environment's bounds only afterwards."


def in_own_units(data: Dataset, normalized: bool) -> Dataset:
    """`data` must have no history. Actions are stretched only once, however often they are loaded."""
    if data.metadata.get(KEY):
        return data
    findings = tuple(x for x in data.findings if not x.text.startswith(_RLLIB))
    data = replace(data, metadata=data.metadata | {KEY: normalized}, findings=findings)
    if not normalized:
        return data
    if data.action_bounds is None or not all(side.isfinite().all() for side in data.action_bounds):
        raise InputError("normalized_actions=True stretches [-1, 1] to the bounds. Give finite action_bounds=.")
    low, high = data.action_bounds
    half, actions = (high - low) / 2, {name: getattr(data, name) for name in ("actions", *LOST_ACTIONS)}
    return replace(
        data,
        **{name: (low + half) + x * half for name, x in actions.items() if x is not None},
        log_probs=None if data.log_probs is None else data.log_probs - half.log().sum(),
        notes=(*data.notes, "Actions were scaled back from [-1, 1] to the environment's units."),
    )


def in_doubt(data: Dataset) -> Dataset:
    """For RLlib's logs, when the user has not said. Bounds of -1 and 1, or open ones, leave no doubt."""
    if data.action_bounds is None:
        if data.actions[:10_000].abs().median(0).values.max() > _BEYOND:
            return data
        text = (
            f"{_RLLIB} If so here, give action_bounds= and normalized_actions=True; if not, normalized_actions=False."
        )
        return replace(data, findings=(*data.findings, Finding(text, beyond="warn")))
    low, high = data.action_bounds
    if ((high - low).isfinite() & ((low != -1) | (high != 1))).any():
        raise InputError(
            f"{_RLLIB} Give normalized_actions=True to have them stretched to action_bounds, or "
            "normalized_actions=False if they are in the environment's units already."
        )
    return data
