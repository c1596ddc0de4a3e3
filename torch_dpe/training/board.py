"""A run's history, as TensorBoard events."""

from __future__ import annotations

import time
from functools import partial
from pathlib import Path
from typing import Any

import tomli_w
import torch
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

from ..inference.estimates import bullets
from ..io.atomic import write_file
from .config import Config

_LAYOUT = {"Value": {"estimate with its 95% interval": ["Margin", ["value/estimate", "value/low", "value/high"]]}}
_EVENTS = "events.out.tfevents."

# TensorBoard sorts charts by tag, and draws one line for each folder. So the headline curves get folders of their own.
_VALUE, _RETURN = "0_headline/estimated_value", "0_headline/true_return"
_HEADLINES = {
    "value/estimate": ("policy", _VALUE),
    "value/low": ("policy_95_low", _VALUE),
    "value/high": ("policy_95_high", _VALUE),
    "value/logging": ("logging_policy", _VALUE),
    "rollout/return": ("policy", _RETURN),
    "value/reliable": ("policy", "0_headline/reliable"),
}
_COST_LINES = {"estimate": "policy", "high": "policy_95_high", "logging": "logging_policy", "limit": "limit"}


class Board:
    """Writes in the caller's thread, so that a full disk is an error there and a killed run has lost nothing.

    It starts by writing `history` afresh, so a resumed run has each step once.
    """

    def __init__(self, folder: Path, config: Config, history: list[dict[str, Any]]) -> None:
        old = [*folder.glob(f"{_EVENTS}*.torch_dpe"), *folder.glob(f"curves/*/{_EVENTS}*.torch_dpe")]
        number = 1 + max((int(file.name.split(".")[3]) for file in old), default=0)
        self.path = folder / f"{_EVENTS}{number:06}.torch_dpe"  # a running TensorBoard reads on only in later names
        settings = {key: x if isinstance(x, int | float) else str(x) for key, x in config.to_dict().items()}
        metrics = {"value/estimate": 0.0, "rollout/return": 0.0}
        headers = [
            summary.custom_scalars(_LAYOUT),
            _text("config", tomli_w.dumps(config.to_dict())),
            *summary.hparams(settings, metrics),
        ]
        _append(self.path, [Event(summary=header) for header in headers])
        for record in history:
            self.log(record)
        for file in old:  # emptied and not deleted, since an open TensorBoard looks at its file before it moves on
            write_file(file, b"")

    def log(self, record: dict[str, Any]) -> None:
        event = partial(Event, step=record["round"], wall_time=record["time"])
        summaries = [summary.scalar(name, value) for name, value in record["scalars"].items()]
        if record["weights"] is not None:
            logs = record["weights"].abs().clamp(min=1e-6).log10()
            summaries.append(summary.histogram("data/log10_weights", logs, torch.linspace(-6.1, 6, 61).numpy()))
        if record.get("warnings"):
            summaries.append(_text("warnings", "\n".join(bullets(record["warnings"]))))
        _append(self.path, [event(summary=x) for x in summaries])
        for name, value in record["scalars"].items():
            group, _, kind = name.rpartition("/")
            cost = group.startswith("cost_") and kind in _COST_LINES
            if found := (_COST_LINES[kind], f"0_headline/{group}") if cost else _HEADLINES.get(name):
                _append(
                    self.path.parent / "curves" / found[0] / self.path.name,
                    [event(summary=summary.scalar(found[1], value))],
                )

    def conclude(self, rounds: int, verdict: str) -> None:
        _append(self.path, [Event(step=rounds, wall_time=time.time(), summary=_text("verdict", verdict))])


def _text(tag: str, text: str) -> Any:
    """Indented, so that it is shown as it is and not as Markdown."""
    return summary.text(tag, "    " + text.replace("\n", "\n    "))


def _append(path: Path, events: list[Event]) -> None:
    # A start at step 0 tells an open TensorBoard to forget the steps that this file repeats.
    opening = [Event(file_version="brain.Event:2"), Event(session_log=SessionLog(status=SessionLog.START))]
    first = [] if path.exists() else opening
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("ab") as file:
        writer = RecordWriter(file)
        for event in first + events:
            writer.write(event.SerializeToString())
