"""Error or return against CPU time, a panel for each task."""

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from .curves import curves
from .jobs import METHODS, Record

_COLOURS = {"fqe": "#0072b2", "sndr": "#009e73", "marginal-dr": "#cc79a7", "td3bc": "#0072b2", "iql": "#009e73"}
_COLOURS |= {"linear-dml": "#56b4e9", "forest-dml": "#000000"}
_ACROSS = 4
_OURS = "#d55e00"
_WORST_ERROR = 3.0  # a diverging fit leaves the panel, or it would flatten the rest
_AXES = {"error": "RMSE / range (lower is better)", "return": "return (higher is better)"}


def draw(results: list[Record], tasks: list[str], measure: str, path: Path) -> None:
    tasks = [task for task in tasks if curves(results, task, measure)]
    rows, columns = math.ceil(len(tasks) / _ACROSS), min(len(tasks), _ACROSS)
    figure = Figure(figsize=(max(3 * columns, 8), 0.5 + 2.8 * rows), layout="constrained")
    panels, legend = [figure.add_subplot(rows, columns, i + 1) for i in range(len(tasks))], {}
    for panel, task in zip(panels, tasks, strict=True):
        panel.set(title=task, xlabel="CPU seconds", xscale="log", yscale="log" if measure == "error" else "linear")
        for curve in curves(results, task, measure):
            colour = _COLOURS.get(curve.method, _OURS)
            (legend[METHODS[curve.method].label],) = panel.plot(curve.seconds, curve.scores, "o-", color=colour, ms=4)
            panel.fill_between(curve.seconds, curve.by_seed.min(0), curve.by_seed.max(0), color=colour, alpha=0.15)
        if measure == "return":
            logged = np.mean(list({r["seed"]: r["logged_return"] for r in results if r["task"] == task}.values()))
            legend["the logs"] = panel.axhline(logged, color="grey", linestyle=":")
        elif panel.get_ylim()[1] > _WORST_ERROR > (least := panel.dataLim.ymin):
            panel.set_ylim(0.8 * least, _WORST_ERROR)
        for axis in (panel.xaxis, panel.yaxis) if measure == "error" else (panel.xaxis,):
            axis.set_major_locator(LogLocator(subs=(1, 3) if axis is panel.xaxis else (1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())
        panel.grid(alpha=0.2)
        panel.spines[["top", "right"]].set_visible(False)
    figure.supylabel(_AXES[measure], fontsize="medium")
    figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=4, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
