"""A curve as a picture."""

from __future__ import annotations

import io
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, require
from ..io.atomic import write_file
from ..io.outputs import MAKER, check_replaceable, holds

require("matplotlib", "plots")

from matplotlib import style  # noqa: E402
from matplotlib.axes import Axes  # noqa: E402
from matplotlib.backends.backend_agg import FigureCanvasAgg  # noqa: E402
from matplotlib.figure import Figure  # noqa: E402
from PIL.ExifTags import Base  # noqa: E402
from PIL.Image import Exif  # noqa: E402

from .plots import BLUE, DARK, PALE, STYLE  # noqa: E402

SIZE = (7.0, 4.0)  # inches
_AMBER = "#a15c00"
_MARK = f"Drawn by {MAKER}"
is_plot = holds(_MARK.encode())


class _Shown(Figure):
    """A notebook shows it, although pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        self.savefig(file := io.BytesIO(), format="png", dpi=110)
        return file.getvalue()


def check_picture(path: Path) -> None:
    if path.suffix.lower()[1:] not in FigureCanvasAgg.get_supported_filetypes():
        raise InputError(f"The plot's name is {path}. Give one that ends in .png, .svg or .pdf.")
    check_replaceable(path.expanduser(), is_plot)


def _marked(figure: Any, form: str) -> bytes:
    """The picture, with a mark by which it is known again if its format has a place for one."""
    options: dict[str, Any] = {}
    if form in ("png", "svg", "pdf", "ps", "eps"):
        options["metadata"] = {"Software" if form == "png" else "Creator": _MARK}
    elif form in ("jpg", "jpeg", "tif", "tiff", "webp"):
        exif = Exif()
        exif[Base.Software] = _MARK
        options["pil_kwargs"] = {"exif": exif}
    figure.savefig(picture := io.BytesIO(), format=form, dpi=150, **options)
    return picture.getvalue()


def plot(curve: Mapping[str, Any], path: str | os.PathLike[str] | None, axes: Any) -> Any:
    """The user's own axes keep the user's style."""
    if path is not None:
        check_picture(Path(path))
    with style.context(["default", STYLE] if axes is None else []):
        axes = _Shown(figsize=SIZE, layout="constrained").subplots() if axes is None else axes
        draw(axes, curve)
        plain = {"parse_math": False, "usetex": False}  # a name such as "Price ($)" is not a formula
        axes.set_xlabel(abscissa(curve)[0], **plain)
        axes.set_ylabel(f"Value, in units of {curve['about']['reward']}", **plain)
        if path is not None:
            write_file(Path(path).expanduser(), _marked(axes.figure, Path(path).suffix.lower()[1:]))
    return axes.figure


def abscissa(curve: Mapping[str, Any]) -> tuple[str, np.ndarray]:
    """The one action that varies along the grid. If several do, the points are numbered."""
    varied = [name for name, values in curve["grid"].items() if len(set(values)) > 1] or list(curve["grid"])[:1]
    if len(varied) > 1:
        return "Point of the grid", np.arange(len(curve["points"]), dtype=float)
    return f"Shift to the policy's {varied[0]}" if curve["shifted"] else varied[0], np.array(curve["grid"][varied[0]])


def draw(axes: Axes, curve: Mapping[str, Any]) -> None:
    """With no text from the user."""
    order = (x := abscissa(curve)[1]).argsort()
    x, keys = x[order], ("value", "reliable", "interval", "band")
    values, reliable, interval, band = (np.array([point[key] for point in curve["points"]])[order] for key in keys)
    for ends, alpha, label in ((band, 0.3, "95% for the whole curve"), (interval, 0.6, "95% for each point")):
        axes.fill_between(x, *ends.T, color=PALE, alpha=alpha, linewidth=0 if len(x) > 1 else 6, label=label)
    axes.plot(x, values, ":", color=BLUE, linewidth=1)
    axes.plot(x, np.where(reliable, values, np.nan), "o-", color=BLUE, markersize=3.5, label="estimate")
    axes.axhline(curve["logging"]["value"], color=DARK, linewidth=0.9, linestyle="--", label="the logging policy")
    if not reliable.all():
        axes.plot(x[~reliable], values[~reliable], "o", color=_AMBER, markerfacecolor="white", label="not reliable")
        edges = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
        for start, stop in np.flatnonzero(np.diff(np.concatenate([[True], reliable, [True]]))).reshape(-1, 2):
            axes.axvspan(edges[start], edges[stop], color=_AMBER, alpha=0.1, linewidth=0)
    if reliable.any() and not reliable.all():  # a guess's interval must not flatten the rest
        seen = np.concatenate([band[reliable].ravel(), [curve["logging"]["value"]]])
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, seen.min() - np.ptp(seen)), min(high, seen.max() + np.ptp(seen)))
    axes.set_ylabel("Value")
    axes.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
