"""Checks of a log as a whole, for the faults that no single row shows."""

from dataclasses import replace

from ..data.dataset import Dataset
from ..data.history import without_history
from .actions import action_findings
from .alignment import alignment_findings
from .copies import copy_findings
from .endings import ending_findings
from .markov import markov_findings
from .order import order_findings
from .resets import reset_findings
from .wide import wide_findings


def examine(data: Dataset) -> Dataset:
    """`data` with what the checks find in it. Faults of the dynamics mimic each other, so only the first is told."""
    plain = without_history(data)
    found = order_findings(plain) or alignment_findings(plain) or reset_findings(plain)
    found = found or markov_findings(plain, data.history)
    found = ending_findings(plain) + found + copy_findings(plain) + action_findings(plain) + wide_findings(plain)
    known = {finding.kind for finding in data.findings}
    new = [finding for finding in found if finding.kind not in known]
    return replace(data, findings=(*data.findings, *new)) if new else data
