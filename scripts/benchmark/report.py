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
        "safe": _safe(results, tasks),
        "race": _race(results, tasks),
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
    """Our defaults and each peer's last checkpoint, with their CPU seconds."""
    found = [{x.method: x for x in curves(results, task, measure)} for task in tasks]
    names = sorted((n for n in METHODS if any(n in row for row in found)), key=lambda n: not METHODS[n].ours)
    yield ["task", *(METHODS[name].label for name in names)]
    for task, row in zip(tasks, found, strict=True):
        yield [task, *(_point(row[name], -1) if name in row else "" for name in names)]


def _point(found: Curve, point: int) -> str:
    return f"{_score(found, point)} ({found.seconds[point]:,.0f} s)"


def _safe(results: list[Record], tasks: list[str]) -> Rows:
    """Seed by seed, what our defaults said of their last round, and what the policy that they vouched for earns."""
    yield ["task", "verdict", "the last round", "the safe policy"]
    for task in tasks:
        runs = [r["points"][-1] for r in results if (r["task"], r["method"]) == (task, "train")]
        if runs := [run for run in runs if run.get("verdict", "untested") != "untested"]:
            cells = ([_number(run[key]) if key in run else "none" for run in runs] for key in ("return", "safe_return"))
            returns = map(", ".join, cells)
            yield [task, ", ".join(run["verdict"] for run in runs), *returns]


def _race(results: list[Record], tasks: list[str]) -> Rows:
    """Against the best checkpoint of any peer, in hindsight, on the seeds that all the methods have."""
    yield ["task", "measure", "the best peer", "its best", "our defaults", "our cheapest match", "share of its time"]
    for measure, name in _OURS.items():
        for task in tasks:
            found = curves(results, task, measure)
            seeds = [seed for seed in found[0].seeds if all(seed in x.seeds for x in found)] if found else []
            peers = [peer for x in found if x.method != name and (peer := curve(results, task, x.method, seeds))]
            if peers and (ours := curve(results, task, name, seeds)):
                peer = max(peers, key=lambda x: x.merits.max())
                best = int(peer.merits.argmax())
                label = METHODS[peer.method].label
                yield [task, measure, label, _point(peer, best), _point(ours, -1), *_match(ours, peer, best)]


def _match(ours: Curve, peer: Curve, point: int) -> list[str]:
    if (reached := ours.first_reaching(peer.merits[point])) is None:
        return ["**not reached**", ""]
    return [f"{ours.budgets[reached]}, {_point(ours, reached)}", f"{ours.seconds[reached] / peer.seconds[point]:.0%}"]
