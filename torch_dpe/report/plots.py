"""The report's plots. They hold no text from the user: names stay in the page, where a browser can set any script."""

import base64
import io
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

BLUE, PALE, DARK = "#2563a8", "#8fb4dd", "#1f2933"
STYLE = {
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#9aa5b1",
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "svg.hashsalt": "torch_dpe",  # the same result gives the same page
}


def picture(draw: Callable[[Axes, Any], None], result: Any, size: tuple[float, float] = (3.5, 2.6)) -> str:
    """A plot as an SVG data URL, whatever the user's matplotlib settings are."""
    with style.context(["default", STYLE]):
        figure, file = Figure(figsize=size, layout="constrained"), io.BytesIO()
        draw(figure.subplots(), result)
        figure.savefig(file, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode()}"


def sensitivity(axes: Axes, result: Mapping[str, Any]) -> None:
    kept = np.array(result["bandwidth"])
    tried, values, errors = (
        np.array([x[key] for x in result["sensitivity"]]) for key in ("bandwidth", "value", "stderr")
    )
    single = len(kept) == 1
    widths = np.exp(np.log(tried / (1 if single else kept)).mean(1))
    half, used = result["critical"] * errors, (tried == kept).all(1)
    axes.errorbar(widths, values, half, fmt="o-", color=PALE, markersize=4, capsize=2)
    axes.errorbar(widths[used], values[used], half[used], fmt="o", color=BLUE, capsize=3)
    axes.set(xscale="log", ylabel="Estimated value")
    axes.set_xlabel("Bandwidth, in action units" if single else "Bandwidth, relative to the one used")
    stride = math.ceil(len(widths) / 4)
    ticks = widths[used.argmax() % stride :: stride]
    axes.set_xticks(ticks, [f"{width:.3g}" for width in ticks])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.margins(x=0.12)


def overlap(axes: Axes, result: Mapping[str, Any]) -> None:
    distances, size = result["distances"], len(result["bandwidth"])
    top = max(float(np.quantile(distances, 0.99)), math.sqrt(size) + 3)
    edges = np.linspace(0, top, 31)
    _histogram(axes, distances, edges, "logged actions")
    # The length of `size` standard normals has the chi distribution.
    x = np.linspace(1e-6, math.sqrt(size) + 4, 200)
    density = np.exp((size - 1) * np.log(x) - x**2 / 2 - (size / 2 - 1) * math.log(2) - math.lgamma(size / 2))
    axes.plot(x, np.minimum(density * edges[1], 1), color=DARK, linewidth=1.2, label="if centred on the policy")
    axes.set(xlabel="Distance from the policy's action", xlim=(0, top), ylim=(0, 1.3 * axes.get_ylim()[1]))
    axes.yaxis.set_major_formatter(_percent)
    axes.legend()


def weights(axes: Axes, result: Mapping[str, Any]) -> None:
    values = result["weights"]
    _histogram(axes, values, np.linspace(min(values.min(), 0), max(values.max(), 2), 31))
    axes.set(xlabel="Importance weight (mean size 1)", yscale="log", ylim=(0.5 / len(values), 1))
    axes.yaxis.set_major_formatter(_percent)
    axes.yaxis.set_minor_locator(NullLocator())


def _percent(share: float, _: object) -> str:
    return f"{100 * share:g}%"


def _histogram(axes: Axes, values: np.ndarray, edges: np.ndarray, label: str | None = None) -> None:
    counts, _ = np.histogram(values.clip(edges[0], edges[-1]), edges)
    axes.bar(edges[:-1], counts / len(values), 0.9 * np.diff(edges), align="edge", color=PALE, label=label)
    axes.set_ylabel("Share of transitions")
