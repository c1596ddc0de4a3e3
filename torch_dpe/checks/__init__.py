"""Checks of a log as a whole, for the faults that no single row shows."""

from dataclasses import replace

from ..data.dataset import Dataset
from ..data.history import without_history
from .alignment import alignment_findings
from .endings import ending_findings
from .markov import markov_findings
from .order import order_findings


def examine(data: Dataset) -> Dataset:
    """`data` with what the checks find in it. One fault can mimic those after it, so the first one stops the search."""
    plain = without_history(data)
    found = order_findings(plain) or alignment_findings(plain) or markov_findings(plain, data.history)
    known = {finding.kind for finding in data.findings}
    new = [finding for finding in ending_findings(plain) + found if finding.kind not in known]
    return replace(data, findings=(*data.findings, *new)) if new else data
