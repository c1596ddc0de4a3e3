"""Rewards or actions that are one row out of step with the observations."""

import torch

from ..data.dataset import Dataset
from ..io.findings import Finding
from .regression import BLOCKS, Errors, Regression, curves
from .sampling import WIDEST, enough, sample
from .stray_rows import leads_on, spread_over

_SAME_ROW = "A row holds an observation, the action taken on seeing it, and the reward that followed."


def alignment_findings(data: Dataset) -> list[Finding]:
    inner, steps = sample(data, after=1)
    text = enough(data, inner) and (_late_actions(data, inner) or _shifted_rewards(data, inner[steps > 0], 32))
    text = text or _empty_first_rewards(data)
    # Where a whole column was shifted, the rewards at an episode's edge belong to its neighbour.
    for edge in (data.offsets[1:-2], data.offsets[1:-1] - 1)[: 1 + (len(data) > data.num_episodes)]:
        text = text or _shifted_rewards(data, spread_over(edge[edge > 0]), 0)
    return [Finding(f"{text} {_SAME_ROW}", "alignment")] if text else []


def _late_actions(data: Dataset, rows: torch.Tensor) -> str | None:
    """The next row's action explains the move better, and was chosen on seeing this row."""
    here, following = data.observations[rows], data.observations[rows + 1]
    action, later = data.actions[rows], data.actions[rows + 1]
    moves = Regression(following, {"here": here, "action": action, "later": later})
    both = moves.errors("here", "action", "later")
    by_later, by_own = moves.errors("here", "action").gain(both), moves.errors("here", "later").gain(both)
    if by_later.max() < 0.1 or by_own.max() > 0.1 * by_later.max():
        return None
    # A policy also ties the next action to the next observation, but then this one has nothing to add.
    choices = Regression(
        later, {"following": following, "here": here, "action": action}, {"bent": curves(following, 48)}
    )
    without = choices.errors("following", "action").best(choices.errors("following", "action", "bent"))
    added = choices.errors("following", "action", "here").best(choices.errors("following", "action", "here", "bent"))
    if not ((without.gain(added) > 0.2) & (without.share > 0.01)).any():
        return None
    return (
        "The actions seem to be one row late: the next row's action explains each move, and the row's own does not. "
        "Move them up a row within each episode, and name that column with actions=."
    )


def _shifted_rewards(data: Dataset, rows: torch.Tensor, bends: int) -> str | None:
    """A neighbouring row's step explains the reward far better than its own does."""
    width = data.observations.shape[1] + data.actions.shape[1]
    if width > WIDEST or len(rows) < max(2 * BLOCKS, 20 * width):
        return None

    def fit(at: torch.Tensor, *more: torch.Tensor) -> Regression:
        step, following = torch.cat([data.observations[at], data.actions[at]], 1), data.successors_of(at)
        bent = torch.cat([curves(x, bends) for x in (step, following, *more)], 1)
        return Regression(data.rewards[rows, None], {"step": torch.cat([step, following], 1)}, {"bent": bent})

    def errors(regression: Regression) -> Errors:
        return regression.errors("step").best(regression.errors("step", "bent"))

    # The previous step ends in this row's observation, so the row's own fit gets the same features of that.
    own = fit(rows, data.observations[rows])
    if (own_errors := errors(own)).share < 1e-3:
        return None
    for shift, name, neighbour, way in ((-1, "late", "previous", "up"), (1, "early", "next", "down")):
        other = errors(fit(rows + shift))
        if own_errors.gain(other) <= 0.5 or other.share >= 0.7:
            continue
        # The neighbour may only offer a better feature of the observation that the two rows share.
        common = data.observations[rows] if shift < 0 else data.successors_of(rows)
        if own.shared(own.residuals("step", "bent"), common) < 0.5:
            return (
                f"The rewards seem to be one row {name}: the {neighbour} row predicts them better than their own. Move "
                f"them {way} a row within each episode, and name that column with rewards=."
                + " If they really come with a delay, give history=1."
                * (name == "late")
            )
    return None


def _empty_first_rewards(data: Dataset) -> str | None:
    """Logs that keep the reward with the observation that it came with have none for an episode's first row."""
    firsts = data.offsets[:-1][data.lengths > 2]  # of two rows, the second may hold a final outcome
    if len(firsts) < 10 or (data.rewards[firsts] == 0).float().mean() < 0.95:
        return None
    if (data.rewards[firsts + 1] == 0).float().mean() > 0.1:
        return None
    starts, seconds = (torch.cat([data.observations[x], data.actions[x]], 1) for x in (firsts, firsts + 1))
    if ((starts == starts[0]).all(0) & (seconds != starts[0]).any(0)).any():
        return None  # something is the same at every start, such as an empty store, and may be why nothing is earned
    if leads_on(data, firsts) and (starts.amin(0) > seconds.amax(0))[-data.actions.shape[1] :].any():
        return None  # a first step of another kind, such as a loading dose
    return (
        "Every episode's first reward is exactly 0 and the later ones are not, so the rewards seem to be one row late, "
        "or each episode opens with the row of an automatic reset. Move the rewards up a row and name that column "
        "with rewards=, or delete those rows."
    )
