"""Arrow's parsers give what the careful ones do, in numbers, notes and messages."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_dpe as dpe
from torch_dpe.io.tables import cells, quick, text

PLAIN = ["1", "2.5", "-3e2", "+4", ".5", "6.", "007", "1.250", '"8"']
ODD = [
    "",
    " ",
    "NA",
    "nan",
    "-nan",
    "inf",
    "1e999",
    "0x1",
    "1_0",
    "1d3",
    "1,5",
    '"1,5"',
    "1.234.567",
    " 9",
    ' "9"',
    "9 ",
]
ODD += ['"9"x', '"9', 'a"b', '"a""b"', '"1\n2"', "\n", "\r", "\ufeff1", "é", "true", "# x", ".", "1e", "--1"]
CELL = st.sampled_from(PLAIN * 12 + ODD)


def outcome(path):
    try:
        data = dpe.load(path, observations="x", actions="a", rewards="r", missing="fill")
    except dpe.InputError as error:
        return str(error)
    return data.fingerprint, data.notes, data.metadata


@pytest.mark.slow
@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.lists(st.tuples(CELL, CELL, CELL), max_size=5), st.sampled_from(",;\t|"), st.sampled_from(["\n", "\r\n"]))
def test_both_ways_agree(tmp_path_factory, rows, separator, newline):
    path = tmp_path_factory.getbasetemp() / "either.csv"
    path.write_bytes("".join(separator.join(row) + newline for row in [("x", "a", "r"), *rows]).encode())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cells, "TOP", 1)
        fast = outcome(path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(quick, "arrow", None)
        assert outcome(path) == fast


def test_a_clean_file_never_takes_the_slow_way(tmp_path, monkeypatch):
    (path := tmp_path / "clean.csv").write_bytes(b'Title\r\nx,a,r\r\n"East, far",1.5,2\r\nWest,2,3\r\n\r\n')
    monkeypatch.delattr(text, "_split")
    assert dpe.load(path, observations="x", actions="a", rewards="r").actions.tolist() == [[1.5], [2]]
