"""Run one method in a process of its own, in whichever environment has its library."""

import importlib
import itertools
import sys
from pathlib import Path

import torch

from .jobs import METHODS, Job, write


def main() -> None:
    out, task, method, seed, quick, kept = sys.argv[1:]
    job = Job(Path(out), task, method, int(seed), quick == "True")
    module, name = METHODS[method].function.split(":")
    function = getattr(importlib.import_module(f".{module}", __package__), name)
    torch.set_num_threads(1)
    torch.optim.Adam([torch.zeros(1)]).step()  # the first optimiser imports much of torch, and imports are not timed
    write(job.file(f"{kept}.json"), {"points": list(itertools.islice(function(job), 1 if kept == "first" else None))})


if __name__ == "__main__":
    main()
