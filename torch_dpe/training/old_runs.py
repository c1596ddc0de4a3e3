"""A run's folder as earlier releases wrote it."""

from __future__ import annotations

import json
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch

from ..data.codebook import Codebook
from ..policies.origin import Origin
from . import storage
from .layout import CONFIG, OLD_SAMPLE, POLICY, RESULT, SAFE_POLICY
from .marks import summary_of_rows

SAMPLE = "sample of the logs"  # the kind of that file


def result_in(folder: Path) -> dict[str, Any]:
    """Empty unless a run finished there."""
    with suppress(OSError, ValueError):
        result = json.loads((folder / RESULT).read_bytes())
        if isinstance(result, dict) and {"verdict", "comparison", "history"} <= result.keys():
            return result
    return {}


def origin(folder: Path, book: Codebook) -> Origin:
    if not (folder / OLD_SAMPLE).is_file():
        return Origin(book)
    sample = storage.read(folder / OLD_SAMPLE, SAMPLE)
    sketched = Origin.upgraded(book, sample["hashes"].numpy()).summaries
    return Origin(book, sketched | summary_of_rows(torch.cat(sample["states"]), None))


def upgraded_policy(saved: dict[str, Any], file: Path) -> dict[str, Any]:
    """Version 1 left the verdict to result.json, and kept an actor with rules under another key."""
    if "verdict" in saved:
        return saved
    holdout = None
    with suppress(OSError, ValueError):
        holdout = tomllib.loads((file.parent / CONFIG).read_text("utf-8")).get("holdout")
    standing = {"verdict": _verdict(saved, file), "wants_verdict": holdout != 0, "trained": True}
    return saved | standing | {"actor": saved["actor"] or saved.get("inner")}


def is_unproved(file: Path) -> bool:
    """Whether this is a version 1 safe policy that was only a fallback."""
    return file.is_file() and upgraded_policy(storage.read(file, "policy"), file)["verdict"] is not None


def _verdict(saved: dict[str, Any], file: Path) -> str | None:
    result = result_in(file.parent)
    safe = result.get("safe", {})
    if file.name == SAFE_POLICY:
        return None if safe.get("comparison") else "untested"
    if file.name != POLICY:
        return "untested"
    if not safe.get("is_last") or not file.with_name(SAFE_POLICY).is_file():
        return result.get("verdict", "untested")
    # A resumed run may have moved on from the policy that was judged.
    judged = storage.read(file.with_name(SAFE_POLICY), "policy")["weights"]
    return None if all(torch.equal(x, judged[name]) for name, x in saved["weights"].items()) else "untested"
