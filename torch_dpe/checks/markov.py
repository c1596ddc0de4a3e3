"""Earlier rows that know more than the observation does: a delayed action, or something hidden."""

from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from ..data.dataset import Dataset
from ..io.findings import Finding
from ..io.lags import earlier
from .regression import Errors, Regression, curves
from .sampling import NARROW, enough, sample
from .stray_rows import spread_over

LAGS = 6  # earlier rows that are looked at, beyond those of the history
EARLIER_ACTIONS = 24  # columns of them, for an outcome in the last row
BENDS = 128
NEGLIGIBLE = 2e-4  # the share of a target's variance that is not worth explaining
CLEAR = 1.03  # the least factor by which earlier rows must cut the error
DELAYED = 1.4  # the factor that is enough from earlier actions alone, which do little for a weak fit
DETERMINED = 0.01  # the share of the exploration that is left where earlier rows fix the action


@dataclass(frozen=True)
class Window:
    """Sampled rows, with what came before each."""

    rows: Tensor
    state: Tensor  # the observation with its history
    clock: Tensor  # the time step, on which rewards and dynamics may depend
    past: dict[str, Tensor]  # the rows before the history, under names such as "actions 2"


def markov_findings(data: Dataset, history: int) -> list[Finding]:
    rows, steps = sample(data, before=history + 1, after=int(data.successors is None))
    finding = None
    if enough(data, rows[:: history + 1]):
        window = _window(data, rows, steps, history)
        finding = _fixed_actions(data, window, history) or _hidden_state(data, window, history)
    finding = finding or _late_outcome(data, history)
    return [finding] if finding else []


def _late_outcome(data: Dataset, history: int) -> Finding | None:
    """An outcome in an episode's last row may follow any earlier action, and is lost among the other rows."""
    episodes = spread_over((data.lengths > history + 1).nonzero()[:, 0])
    rows, steps = data.offsets[episodes + 1] - 1, data.lengths[episodes] - 1
    if not enough(data, rows.repeat(2)):
        return None
    window, longest = _window(data, rows, steps, history), int(steps.max())
    reach = min(longest, history + max(2, EARLIER_ACTIONS // data.actions.shape[1]))
    lags = {f"actions {lag}": lag for lag in range(history + 1, reach + 1)}
    past = {name: earlier(data.observations, data.actions, rows, steps, lag)[1] for name, lag in lags.items()}
    courses = [data.actions[row - step : row] for row, step in torch.stack([rows, steps], 1).tolist()]
    whole = {"course": torch.stack([torch.cat([x[0], x.sum(0), x.square().sum(0)]) for x in courses])}
    if not data.rewards[rows - 1].any():  # in a dense reward, earlier observations would also help a fit that is weak
        start = torch.cat([data.observations[rows - steps], data.actions[rows - steps]], 1)
        whole["start"] = torch.cat([start, curves(start, 0)], 1)
    inputs = torch.cat([window.state, data.actions[rows]], 1)
    # Those who stay to the end may have an outcome of another kind, and earlier rows would give away who did.
    clock = torch.cat([window.clock, inputs * (steps == longest)[:, None]], 1)
    plain = {"inputs": inputs, "clock": clock} | past | whole
    fit = Regression(data.rewards[rows, None], plain, {"bent": curves(inputs, len(rows) // 40)})

    def best(*names: str) -> Errors:
        return fit.errors("inputs", "clock", *names).best(fit.errors("inputs", "clock", "bent", *names))

    alone = best()
    gain = float(alone.gain(reduce(Errors.best, map(best, whole), best(*past))))
    if alone.share < 0.01 or gain < 0.05 + 2 * fit.shared(fit.residuals("inputs", "clock", "bent"), inputs):
        return None
    reached = (k for k in lags.values() if alone.gain(best(*(x for x in past if lags[x] <= k))) > 0.8 * gain)
    return _not_markov(data, "the last reward", gain, next(reached, longest))


def _window(data: Dataset, rows: Tensor, steps: Tensor, history: int) -> Window:
    deepest = min(history + LAGS, int(steps.max()))
    lagged = {lag: earlier(data.observations, data.actions, rows, steps, lag) for lag in range(1, deepest + 1)}
    state = torch.cat([data.observations[rows], *(part for lag in range(1, history + 1) for part in lagged[lag])], 1)
    past = {}
    for back, lag in enumerate(range(history + 1, deepest + 1)):
        for kind, columns in zip(("observations", "actions"), lagged[lag], strict=True):
            if back * columns.shape[1] <= 24:  # wide ones reach less far back
                past[f"{kind} {lag}"] = columns
    longest = int(steps.max())
    marked = torch.arange(history + 1, longest + 1 if longest <= min(50, len(rows) // 50) else deepest + 1)
    marked = torch.cat([marked, steps.max()[None]]).unique()
    return Window(rows, state, torch.column_stack([steps, steps[:, None] == marked]).to(state), past)


def _fixed_actions(data: Dataset, window: Window, history: int) -> Finding | None:
    """Actions that seem to explore, but follow exactly from earlier rows."""
    actions = data.actions[window.rows]
    low, high = actions.aminmax(dim=0)
    recent = torch.stack([data.actions[window.rows - lag] for lag in (0, 1)])
    free = (((recent > low) & (recent < high)) | (low == high)).all(2).all(0)  # a controller at its limit is not linear
    if not enough(data, window.rows[free]):
        return None
    plain = {name: x[free] for name, x in ({"state": window.state, "clock": window.clock} | window.past).items()}
    fit = Regression(actions[free], plain)
    alone, with_past = fit.errors("state", "clock"), fit.errors(*plain)
    fixed = (alone.share > 5 * NEGLIGIBLE) & (with_past.share < DETERMINED * alone.share)
    fixed &= (actions.diff(dim=0) > 0).any(0) & (actions.diff(dim=0) < 0).any(0)  # a sweep has no memory
    if not fixed.any():
        return None
    name = _named(data, "action_names", int(fixed.int().argmax()))
    text = (
        f"Earlier rows predict the action{name} almost exactly, so what looks like "
        "exploration is a controller's memory, such as an integrator, and it may track something that was not logged. "
        f"Log that, and add real noise to the actions; history={history + 1} shows how little these logs explore."
    )
    return Finding(text, "markov")


def _hidden_state(data: Dataset, window: Window, history: int) -> Finding | None:
    rows = window.rows
    inputs = torch.cat([window.state, data.actions[rows]], 1)
    targets = torch.cat([data.rewards[rows, None], data.successors_of(rows)], 1)
    usable = ~(data.terminals[rows] | data.timeouts[rows])  # a final observation may be a stand-in
    if not enough(data, rows[usable]):
        usable[:] = True
    latest = [f"observations {history + 1}", f"actions {history + 1}"]
    plain = {"inputs": inputs, "clock": window.clock} | window.past
    curved = {
        "bent": curves(torch.cat([inputs, window.clock[:, :1]], 1), min(BENDS, len(rows) // 20)),
        "past bent": curves(torch.cat([window.past[name] for name in latest], 1), 16),
    }
    fit = Regression(targets[usable], *({name: x[usable] for name, x in sets.items()} for sets in (plain, curved)))

    def best(*names: str) -> Errors:
        return fit.errors("inputs", "clock", *names).best(fit.errors("inputs", "clock", "bent", *names))

    straight = fit.errors("inputs", "clock")
    alone = straight.best(fit.errors("inputs", "clock", "bent"))
    by_actions = best(*(name for name in window.past if name.startswith("actions")))
    by_rows = by_actions.best(best(*latest)).best(best(*window.past)).best(fit.errors(*plain, *curved))
    needed = _needed(straight, alone, wide=inputs.shape[1] > NARROW * (history + 1))
    gains = alone.gain(by_rows)
    clear = (gains * alone.share > NEGLIGIBLE) & (alone.factor(by_rows) > needed)
    if clear.any():
        residuals = fit.residuals("inputs", "clock", "bent")
        for columns in (inputs, window.state):
            clear &= fit.shared(residuals, columns[usable]) < 0.25 * gains
    clear |= (alone.share > NEGLIGIBLE / 20) & (alone.factor(by_actions) > DELAYED)
    if not clear.any():
        return None

    target = int((gains * clear).argmax())
    for lag in range(history + 1, history + LAGS + 1):
        reached = best(*(name for name in window.past if int(name.split()[1]) <= lag))
        if alone.gain(reached)[target] > 0.8 * gains[target]:
            break
    else:
        lag = history + 1
    what = "the reward" if target == 0 else f"the next observation{_named(data, 'observation_names', target - 1)}"
    return _not_markov(data, what, float(gains[target]), lag)


def _not_markov(data: Dataset, what: str, gain: float, lag: int) -> Finding:
    text = (
        f"The state is not Markov: earlier rows predict {what} better than the observation and action do, with "
        f"{gain:.0%} less error. If an action takes effect late, give history={lag}. If something "
        "unlogged drives it, add that to the observations. Also check that the actions are not one row out of step."
    )
    return Finding(text, "markov", steps=1, within="warn", longest=int(data.lengths.max()))


def _needed(straight: Errors, alone: Errors, *, wide: bool) -> Tensor:
    """The factor by which earlier rows must cut each target's error.

    They also help a fit that is merely too weak, since a smooth system repeats the fit's last error. So the more
    that bends improve on a straight line, the more is asked. A small error in a wide or curved system is taken to be
    mostly the fit's own.
    """
    curvature = torch.where(alone.share > 1e-8, straight.share / alone.share, 1)
    dynamics = curvature[1:].max()
    needed = CLEAR * (torch.maximum(curvature, dynamics) if wide else curvature) ** 3
    small = needed * (50 if wide or dynamics > 1.5 else 1)
    return torch.where(alone.share < 0.1, small, needed.clamp(max=2 if wide else 1.5))


def _named(data: Dataset, key: str, column: int) -> str:
    names = data.metadata.get(key)
    return f" {names[column]!r}" if names and len(names) > 1 else ""
