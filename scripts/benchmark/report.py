"""Rewrite a page's tables, each between `<!-- NAME -->` and `<!-- /NAME -->`, and the plots beside it."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from . import plots
from .curves import Curve, curve, curves
from .jobs import METHODS, Record
from .tasks import TASKS

Rows = Iterator[list[str]]  # the header first
_OURS = {method.measure: name for name, method in METHODS.items() if method.ours}


def write(results: list[Record], page: Path) -> None:
    tasks = [name for name in TASKS if any(r["task"] == name for r in results)]
    tables = {
        "tasks": _tasks(results, tasks),
        "error": _scores(results, tasks, "error"),
        "return": _scores(results, tasks, "return"),
        "race": _race(results, tasks),
        "estimates": _estimates(results, tasks),
    }
    text = page.read_text("utf-8")
    for name, rows in tables.items():
        if not (found := re.search(rf"<!-- {name} -->\n(.*?)<!-- /{name} -->", text, re.DOTALL)):
            raise ValueError(f"{page} has no place for a table: add the lines <!-- {name} --> and <!-- /{name} -->.")
        text = text[: found.start(1)] + _markdown(*rows) + text[found.end(1) :]
    page.write_text(text, "utf-8")
    for measure in {METHODS[r["method"]].measure for r in results}:
        plots.draw(results, tasks, measure, page.parent / "images" / f"benchmark-{measure}.png")


def _markdown(header: list[str], *rows: list[str]) -> str:
    return "\n" + "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows]) + "\n"


def _number(x: float) -> str:
    return f"{x:.0f}" if 100 <= abs(x) < 1e5 else f"{x:#.3g}"


def _score(found: Curve, point: int) -> str:
    """With its standard error over seeds, if there are several."""
    scores = found.by_seed[:, point]
    spread = f" ± {_number(scores.std(ddof=1) / len(scores) ** 0.5)}" if len(scores) > 1 else ""
    return _number(scores.mean()) + spread


def _tasks(results: list[Record], tasks: list[str]) -> Rows:
    yield ["task", "γ", "noise", "episodes", "transitions", "return of the logs", "candidates' true values", "seeds"]
    for name in tasks:
        task, runs = TASKS[name], {r["seed"]: r for r in results if r["task"] == name}.values()
        size, logged, truth = (np.mean([r[key] for r in runs], 0) for key in ("transitions", "logged_return", "truth"))
        settings = [f"{x:g}" for x in (task.gamma, task.noise, task.episodes)]
        yield [name, *settings, f"{size:,.0f}", _number(logged), ", ".join(map(_number, truth)), str(len(runs))]


def _scores(results: list[Record], tasks: list[str], measure: str) -> Rows:
    yield ["task", "method", "budget", "CPU s", measure, "halfway", "seeds"]
    for task in tasks:
        for found in curves(results, task, measure):
            method, count = METHODS[found.method], len(found.budgets)
            for i in range(count) if method.ours else [count - 1]:
                halfway = "" if method.ours or count == 1 else _number(found.scores[count // 2 - 1])
                cells = [found.budgets[i], _number(found.seconds[i]), _score(found, i)]
                yield [task, method.label, *cells, halfway, str(len(found.seeds))]


def _race(results: list[Record], tasks: list[str]) -> Rows:
    """Against each peer's last checkpoint, and its best in hindsight, on the seeds that both sides have."""
    yield ["task", "peer", "its final", "at CPU s", "ours, CPU s", "its best", "at CPU s", "ours, CPU s", "seeds"]
    for task in tasks:
        for name, method in METHODS.items():
            ours = None if method.ours else curve(results, task, _OURS[method.measure])
            peer = ours and curve(results, task, name, ours.seeds)
            if peer and (ours := curve(results, task, _OURS[method.measure], peer.seeds)):
                best = _match(ours, peer, int(peer.merits.argmax())) if len(peer.budgets) > 1 else ["", "", ""]
                yield [task, method.label, *_match(ours, peer, -1), *best, str(len(peer.seeds))]


def _match(ours: Curve, peer: Curve, point: int) -> list[str]:
    target = [f"{METHODS[peer.method].measure} {_number(peer.scores[point])}", _number(peer.seconds[point])]
    if (reached := ours.first_reaching(peer.merits[point])) is None:
        return [*target, "**not reached**"]
    seconds = ours.seconds[reached]
    return [*target, f"{_number(seconds)} ({seconds / peer.seconds[point]:.0%}, {ours.budgets[reached]})"]


def _estimates(results: list[Record], tasks: list[str]) -> Rows:
    """The numbers behind the errors, for each task's first seed."""
    yield ["task", "seed", "", "weak", "middling", "strong"]
    for task in tasks:
        runs = [r for r in results if r["task"] == task and METHODS[r["method"]].measure == "error"]
        runs = [r for r in runs if r["seed"] == min(other["seed"] for other in runs)]
        for i, run in enumerate(sorted(runs, key=lambda r: (not METHODS[r["method"]].ours, r["method"]))):
            if i == 0:
                yield [task, str(run["seed"]), "truth", *map(_number, run["truth"])]
            last = run["points"][-1]
            cells = [_number(x) for x in last["estimates"]]
            for j, (low, high) in enumerate(last.get("intervals", [])):
                cells[j] += f" ({_number(low)} to {_number(high)}{'' if last['reliable'][j] else ', unreliable'})"
            yield ["", "", METHODS[run["method"]].label, *cells]
