"""`load`: from whatever the user has to a Dataset."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from ..checks import examine
from ..data.codebook import kept_codebook
from ..data.dataset import Dataset
from ..data.endings import as_continuing, checked_time_limit, with_time_limit
from ..data.groups import with_groups, with_weights
from ..data.history import checked_history, with_history, without_history
from ..errors import InputError, out_of_memory
from ..io.layout import as_array
from ..io.limits import MOST_MARKS
from ..io.log import FITTED, Log
from ..io.readers.reading import Reading
from .building import DTYPES, bounds, build, converted
from .joining import join
from .precision import blurred_in_data, blurred_in_log, too_fine
from .sources import Rows, choose, parts_of, refuse_videos, together
from .units import in_doubt, in_own_units


def load(
    source: Any,
    *,
    action_bounds: Any = None,
    normalized_actions: bool | None = None,
    dtype: torch.dtype | None = None,
    time_limit: int | None = None,
    continuing: bool = False,
    history: int | None = None,
    groups: Any = None,
    weights: Any = None,
    repair: bool = True,
    observations: str | Sequence[str] | None = None,
    actions: str | Sequence[str] | None = None,
    rewards: str | None = None,
    costs: str | Sequence[str] | None = None,
    next_observations: str | Sequence[str] | None = None,
    terminals: str | None = None,
    timeouts: str | None = None,
    log_probs: str | None = None,
    episode: Any = None,
    time: str | None = None,
    categorical: str | Sequence[str] | None = None,
    missing: str | Mapping[str, str] | None = None,
    like: Dataset | str | os.PathLike[str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
) -> Dataset:
    """Read and check logged episodes. What had to be inferred is in `notes`, and what looks wrong in `findings`.

    Args:
        source: A path (arrays, a table, a folder or a pattern), a local Minari id, a mapping of arrays, a DataFrame,
            a Dataset, or an object of Minari, d3rlpy, Stable-Baselines3, TorchRL or SCOPE-RL; a list of any of
            these; or a list of episodes or of steps.
        action_bounds: `(low, high)`, each a number or one for each action, or a Box. Replaces the source's own.
        normalized_actions: Whether the actions were logged in [-1, 1], to be stretched to the bounds, as RLlib's are.
        dtype: `torch.float32` or `torch.float64`. The default is float32, unless that would blur a column such as
            a clock; a Dataset, saved or not, keeps its own.
        time_limit: Episodes that reach this many steps were cut short there, whatever their flags say.
        continuing: The rows are one unbroken log of a process with no start or end, or with `episode` several.
        history: Add this many earlier observations and actions to each observation.
        groups: The columns, key or array of ids that episodes share if they are not independent, such as their shop.
        weights: The column, key or array that says how much each episode counts, as in a survey.
        repair: False leaves as it is whatever only looks like padding, an automatic reset or a placeholder.
        costs: Columns or keys of more outcomes, which are summed and discounted as the rewards are.
        observations, actions, rewards, next_observations, terminals, timeouts, log_probs: Columns, or keys.
            `log_probs="fitted"` sets the source's own aside.
        episode: A key, array, column or columns of ids. In a table without them or flags, each row is an episode.
        time: The column of numbers or dates that orders an episode's rows.
        categorical: Columns to one-hot encode exactly as they are spelled, even if they hold numbers.
        missing: How to treat a table's missing values: "refuse" (the default), "drop", "fill" or "carry"; or a
            way for each role, as in {"observations": "fill", "rewards": "censored"}.
        like: A Dataset made from a table, its saved file or a run's folder, whose encoding this table must share.
        encoding, decimal, date_format: Settle what a text file leaves open, as in "cp1251", "," and "%d/%m/%Y".
    """
    if dtype is not None and dtype not in DTYPES:
        raise InputError(f"dtype is {dtype!r}. Give torch.float32 or torch.float64.")
    for name, switch in (("continuing", continuing), ("repair", repair), ("normalized_actions", normalized_actions)):
        if not isinstance(switch, bool) and (switch is not None or name != "normalized_actions"):
            raise InputError(f"{name} is {switch!r}. Give True or False.")
    model = None if like is None else kept_codebook(like) or load(like).metadata
    if history is not None:
        history = checked_history(history)
    elif model is not None:
        history = model.get("history", 0)
    if model is not None and history != model.get("history", 0):
        raise InputError(f"like= fixes history={model.get('history', 0)}. Leave out history=.")
    time_limit = None if time_limit is None else checked_time_limit(time_limit)
    marks = {name: _name_or_ids(x) for name, x in (("groups", groups), ("weights", weights)) if x is not None}
    options = dict(
        observations=observations,
        actions=actions,
        rewards=rewards,
        costs=_cost_names(costs),
        next_observations=next_observations,
        terminals=terminals,
        timeouts=timeouts,
        log_probs=_name_or_ids(log_probs),
        episode=_name_or_ids(episode),
        time=time,
        categorical=categorical,
        missing=missing,
        like=model,
        encoding=encoding,
        decimal=decimal,
        date_format=date_format,
    )
    options = {name: value for name, value in options.items() if value is not None}
    request = Request(options, action_bounds, dtype, time_limit, continuing, history, marks, repair, normalized_actions)
    if observations is None and like is None:
        refuse_videos(source)
    try:
        with _one_thread(), torch.autocast("cpu", enabled=False):
            return _load(parts_of(source), request)
    except (MemoryError, RuntimeError) as error:
        if not out_of_memory(error):
            raise
        raise InputError(
            "These data need more memory than this process may have. Leave out columns or categories, load fewer "
            "rows, or give arrays in an .npz or HDF5 file, which can stay on disk."
        ) from error


@dataclass(frozen=True)
class Request:
    """The keywords of `load`."""

    options: dict[str, Any]  # those for the reader
    action_bounds: Any
    dtype: torch.dtype | None
    time_limit: int | None
    continuing: bool
    history: int | None
    marks: dict[str, Any]  # the groups and weights that were given, each as names or as an array
    repair: bool
    normalized_actions: bool | None


@contextmanager
def _one_thread() -> Iterator[None]:
    """Loading gains little from torch's threads, and once they have started, a forked child hangs on them."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _name_or_ids(given: Any) -> Any:
    """A list of one name, as the command line gives it, is that name."""
    return given[0] if isinstance(given, list | tuple) and len(given) == 1 and isinstance(given[0], str) else given


def _cost_names(costs: Any) -> list[str] | None:
    names = [] if costs is None else list(costs) if isinstance(costs, list | tuple) else [costs]
    if not all(isinstance(name, str) for name in names):
        raise InputError(
            "costs= takes the names of columns or keys, not values. Add them to the source, and name them."
        )
    if len(set(names)) < len(names):
        raise InputError(f"costs= names a column twice: {names}. Name each once.")
    return names or None


def _named(marks: Mapping[str, Any]) -> dict[str, Any]:
    return {name: given for name, given in marks.items() if isinstance(given, str)}


def _marked(data: Dataset, marks: Mapping[str, Any]) -> Dataset:
    for name, values in marks.items():
        data = (with_groups if name == "groups" else with_weights)(data, values)
    return data


def _load(sources: list[Any], request: Request) -> Dataset:
    with ExitStack() as files:
        parts = together([x if isinstance(x, Dataset) else choose(x, request.options, files) for x in sources])
        if len(parts) == 1:
            return _one(parts[0], request)

        each = replace(request, marks=_named(request.marks))  # an array spans all the parts
        loaded = []
        for index, (source, part) in enumerate(zip(sources, parts, strict=True)):
            try:
                loaded.append(_one(part, each, check=False))
            except InputError as error:
                raise InputError(f"{source if isinstance(source, Path) else f'Part {index}'}: {error}") from error
    narrow = any(x.rewards.dtype == torch.float32 for x in loaded)
    if narrow and request.dtype is None and any(x.metadata.get("needs_float64") for x in loaded):
        return _load(sources, replace(request, dtype=torch.float64))
    return examine(_marked(join(loaded), {name: x for name, x in request.marks.items() if name not in each.marks}))


def _one(part: Dataset | Reading | Rows, request: Request, check: bool = True) -> Dataset:
    marks = request.marks
    if isinstance(part, Dataset):
        _check_options(request.options | _named(marks), ())
        data, examined = _converted(part, request), True
    else:
        log = _read(part, request)
        data = build(log, _precision(log, request.dtype), request.time_limit, request.repair)
        if log.rllib and request.normalized_actions is None:
            data = in_doubt(data)
        if not log.saved:
            data = replace(data, metadata=data.metadata | {"keywords": _keywords(request)})
        examined = log.examined
        marks = {name: x for name, x in marks.items() if log.saved or getattr(log, name) is None}

    shaped = _reshaped(data, request)
    if shaped is not data or "groups" in marks or request.action_bounds is not None:
        data, examined = replace(shaped, findings=tuple(x for x in shaped.findings if x.kind == "source")), False
    data = _marked(data, marks)
    return examine(data) if check and not examined else data


def _keywords(request: Request) -> dict[str, Any]:
    """What the source's columns or keys were said to mean, as JSON, so that more of the same can be read alike."""
    rest = {name: getattr(request, name) for name in ("time_limit", "normalized_actions")}
    rest |= {"repair": None if request.repair else False}
    kept = {name: x for name, x in rest.items() if x is not None}
    for name, given in (request.options | request.marks).items():
        if isinstance(given, str):
            kept[name] = given
        elif name == "missing":
            kept[name] = dict(given)
        elif name in ("episode", "groups", "weights"):  # unless they are the values themselves
            if isinstance(given, list | tuple) and len(given) <= MOST_MARKS and all(isinstance(x, str) for x in given):
                kept[name] = list(given)
        elif name != "like":
            kept[name] = list(map(str, given)) if isinstance(given, Iterable) else str(given)
    return kept


def _precision(log: Log, asked: torch.dtype | None) -> torch.dtype:
    """float32, unless that would lose what a column says."""
    if asked == torch.float64:
        return asked
    if asked is None and log.saved:
        return torch.float64 if as_array(log.rewards, "rewards").dtype == "float64" else torch.float32
    if (name := blurred_in_log(log)) is None:
        return torch.float32
    if asked is not None:
        raise too_fine(name)
    log.notes.append(f"The data are float64, since float32 cannot hold the differences in {name!r}.")
    log.metadata = log.metadata | {"needs_float64": True}
    return torch.float64


def _read(part: Reading | Rows, request: Request) -> Log:
    if isinstance(part, Rows):
        from ..io.tables.choosing import table_reading  # imports pandas

        part = table_reading(part.tables, request.options, request.marks)
    options = dict(request.options)
    if request.continuing and "continuing" in part.keywords:
        options["continuing"] = True
    options |= {name: x for name, x in request.marks.items() if isinstance(x, str) or name in part.keywords}
    options |= {name: getattr(request, name) for name in ("repair", "normalized_actions") if name in part.keywords}
    _check_options(options, part.keywords)
    log = part.reader(*part.arguments, **{name: x for name, x in options.items() if name in part.keywords})
    if options.get("log_probs") == FITTED:
        log.log_probs, log.examined = None, False
        log.findings = [x for x in log.findings if x.kind != "densities"]
    if request.action_bounds is not None:
        log.action_bounds = request.action_bounds
    return log


def _converted(data: Dataset, request: Request) -> Dataset:
    if request.dtype is not None and request.dtype != data.rewards.dtype:
        if request.dtype == torch.float32 and (name := blurred_in_data(data)):
            raise too_fine(name)
        data = converted(data, request.dtype)
    if request.options.get("log_probs") == FITTED:
        data = replace(data, log_probs=None, findings=tuple(x for x in data.findings if x.kind != "densities"))
    if request.action_bounds is None:
        return data
    return replace(data, action_bounds=bounds(request.action_bounds, data.actions.shape[1], data.actions.dtype))


def _reshaped(data: Dataset, request: Request) -> Dataset:
    """`data` with the episodes, units and history that were asked for, or itself if it has them."""
    history = data.history if request.history is None else request.history
    same = request.time_limit is None and request.normalized_actions is None
    if same and history == data.history and data.continuing >= request.continuing:
        return data
    data = without_history(data)  # a history stops at an episode's start, which may move
    if request.normalized_actions and history and data.columns:
        raise InputError("A table's history is built from its own action columns. Put those in the real units.")
    if request.normalized_actions is not None:
        data = in_own_units(data, request.normalized_actions)
    if request.time_limit is not None:
        data = with_time_limit(data, request.time_limit)
    if request.continuing:
        data = as_continuing(data)
    return with_history(data, history)


def _check_options(options: Mapping[str, Any], accepted: Sequence[str]) -> None:
    accepted = [*accepted, "log_probs"] if options.get("log_probs") == FITTED else accepted
    if unused := [f"{name}=" for name in options if name not in accepted]:
        remedy = {"groups=": "Give groups= an array of ids.", "weights=": "Give weights= an array."}.get(
            unused[0], "Leave that out."
        )
        raise InputError(f"This kind of source has no use for {', '.join(unused)}. {remedy}")
