"""The .npz files of `Dataset.save`."""

import json
from typing import Any

from ...errors import InputError
from ..archive import HEADER_KEY, VERSION, Archive
from ..findings import Finding
from ..log import UNFINISHED, Log

REQUIRED = ("observations", "actions", "rewards", "terminals", "timeouts")
OPTIONAL = ("log_probs", "next_observations", "has_final", "action_bounds", "groups", "weights", "lost_actions")


def read_saved(archive: Archive, /) -> Log:
    try:
        header = json.loads(str(archive[HEADER_KEY]))
        if header["version"] > VERSION:
            raise InputError(
                f"{archive.path} has format version {header['version']}, and this torch_dpe reads up to {VERSION}. "
                "Upgrade torch_dpe."
            )
        arrays: dict[str, Any] = {key: archive[key] for key in REQUIRED} | {key: archive.get(key) for key in OPTIONAL}
        log = Log("saved data set", **arrays, saved=True, notes=list(header["notes"]))
        log.metadata = dict(header["metadata"])
        if header["version"] > 1:
            log.continuing, log.history = header["continuing"], header["history"]
            log.findings = [Finding(**finding) for finding in header["findings"]]
        log.examined = header["version"] == VERSION  # earlier releases had fewer checks
        if names := header.get("cost_names"):
            costs = archive["costs"]
            log.costs = {name: costs[:, at] for at, name in enumerate(names)}
        log.unfinished = {key: archive[key] for key in UNFINISHED if key in archive}
        return log
    except (LookupError, TypeError, json.JSONDecodeError) as error:
        raise InputError(f"{archive.path} is not a whole saved data set ({error!r}). Save it again.") from error
