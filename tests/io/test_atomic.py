"""A write that fails leaves the earlier file whole."""

import os
import re
import signal
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch
from clinics import QUICK, ROLES, clinic

import torch_dpe as dpe
from torch_dpe.cli.output import write_table
from torch_dpe.io.atomic import write_file

resource = pytest.importorskip("resource")
DATA = dpe.load(clinic(100), **ROLES)
WRITERS = {
    "logs.npz": lambda: DATA.save,
    "page.html": lambda: dpe.evaluate(25, DATA, **QUICK).to_html,
    "curve.png": lambda: dpe.curve(DATA, actions=[22, 25], **QUICK).plot,
    "doses.csv": lambda: lambda path: write_table(path, {"dose": range(500)}),
    "policy.pt2": lambda: lambda path: dpe.export(torch.nn.Linear(3, 1), path, observations=DATA),
}


@contextmanager
def room_for(size):
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize("name", WRITERS)
def test_a_full_disk_changes_nothing(tmp_path, name):
    (write := WRITERS[name]())(path := tmp_path / name)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(OSError, match=name), room_for(len(before[path]) // 2):
        write(path)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_a_link_stays_a_link_and_a_private_file_private(tmp_path):
    (real := tmp_path / "real").touch(0o600)
    (link := tmp_path / "link").symlink_to(real)
    write_file(link, "new")
    assert link.is_symlink() and real.read_text() == "new" and real.stat().st_mode & 0o777 == 0o600


def test_a_file_that_is_held_open_asks_for_another_name(tmp_path, monkeypatch):
    def refuse(*paths):
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(os, "replace", refuse)
    with pytest.raises(dpe.InputError, match="maps it.*another name"):
        DATA.save(tmp_path / "logs.npz")
    assert not list(tmp_path.iterdir())


def test_nothing_else_writes_a_file():
    writes = re.compile(r"\.write_(text|bytes)\(|open\(.*[\"'][wx]b?[\"']\)")
    files = Path(dpe.__file__).parent.rglob("*.py")
    assert [file.name for file in files if writes.search(file.read_text("utf-8"))] == ["atomic.py"]
