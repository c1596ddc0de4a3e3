"""Tables in other formats and in several files, their successors, and their faults."""

import gzip
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import polars
import pyarrow
import pytest
from logged_episodes import noted

import torch_dpe as dpe
from torch_dpe.io.tables import limits

FRAME = pd.DataFrame(
    {
        "patient": [2, 2, 2, 10, 10],
        "date": pd.to_datetime(["2024-01-05", "2024-01-12", "2024-01-19", "2023-12-30", "2024-01-06"]),
        "weight": [72.5, 73.25, 71, 88, 87.5],
        "site": ["Zürich"] * 3 + ["Lyon"] * 2,
        "dose": [2.5, 3, 3.75, 5, 4.25],
        "outcome": [0.25, -1.5, 1.125, 0.5, 2],
    }
)
ROLES = dict(observations=["weight", "site"], actions="dose", rewards="outcome", episode="patient", time="date")


def read(source, **options):
    return dpe.load(source, **ROLES | options)


def assert_same(data):
    assert data.observations.tolist() == [[72.5, 0, 1], [73.25, 0, 1], [71, 0, 1], [88, 1, 0], [87.5, 1, 0]]
    assert data.fingerprint == read(FRAME).fingerprint


def workbook(path, copies=1):
    book = openpyxl.Workbook()
    book.active.append(["About this export"])
    for _ in range(copies):
        sheet = book.create_sheet()
        for row in (["Doses by patient"], [], list(FRAME), *FRAME.iloc[::-1].itertuples(index=False)):
            sheet.append(list(row))
    book.save(path)


WRITERS = {
    "t.jsonl": lambda path: FRAME.to_json(path, orient="records", lines=True, date_format="iso"),
    "t.json.gz": lambda path: FRAME.to_json(path, orient="records", date_format="iso", indent=2),
    "t.feather": FRAME.to_feather,
    "t.dta": lambda path: FRAME.astype({"site": "category"}).to_stata(path, version=118),
    "t.xlsx": workbook,
    "t.csv.zip": FRAME.to_csv,
    "t.csv.bz2": FRAME.to_csv,
    "t.csv.xz": FRAME.to_csv,
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_same_data_and_names_a_damaged_file(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    assert_same(read(path))
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(dpe.InputError, match=name):
        read(path)


def test_frames_of_other_libraries_and_lists_of_rows():
    frame = polars.from_pandas(FRAME)
    for source in (frame, frame.lazy(), pyarrow.Table.from_pandas(FRAME), FRAME.to_dict("records")):
        assert_same(read(source))


def test_a_workbook_with_two_such_sheets_is_refused(tmp_path):
    workbook(tmp_path / "t.xlsx", copies=2)
    with pytest.raises(dpe.InputError, match="all have these columns"):
        read(tmp_path / "t.xlsx")


def test_several_tables_share_one_encoding(tmp_path):
    FRAME.to_parquet(tmp_path / "by site", partition_cols=["site"])
    assert_same(read(tmp_path / "by site"))
    FRAME[:2].to_csv(tmp_path / "1.csv")
    FRAME[2:].rename(columns=str.upper).to_csv(tmp_path / "2.csv", sep=";")
    assert_same(read(tmp_path / "*.csv"))
    assert_same(read(tmp_path / "*.csv", time=None))
    assert_same(read([FRAME[:3], FRAME[3:]], episode=None))
    for time in ("date", None):
        assert read([FRAME, FRAME], time=time).lengths.tolist() == [3, 2, 3, 2]
    FRAME[2:].assign(dose=[1, None, 1]).to_csv(tmp_path / "2.csv")
    with pytest.raises(dpe.InputError, match=r"'dose', line 3 of .*2\.csv, is empty"):
        read(tmp_path / "*.csv")


def test_columns_of_successors():
    frame = FRAME.assign(next_weight=[73.25, 71, 70, 87.5, None], next_site=["Zürich", "Zürich", "Bern", "Lyon", None])
    assert noted(read(frame), "'next_weight', 'next_site'. If that gives the next observations")
    data = read(frame, next_observations=["next_weight", "next_site"])
    assert data.next_observations[2:].tolist() == [[70, 1, 0, 0], [87.5, 0, 1, 0], [87.5, 0, 1, 0]]
    assert data.final_known.tolist() == [True, False]
    chained = read(
        frame.fillna({"next_weight": 1}),
        observations="weight",
        next_observations="next_weight",
        episode=None,
        time=None,
    )
    assert chained.lengths.tolist() == [3, 2]


def test_rows_after_a_flag_that_stays_on_are_dropped():
    assert read(FRAME.assign(cured=[0, 1, 1, 0, 0]), terminals="cured").lengths.tolist() == [2, 2]


def test_na_among_numeric_codes_is_missing():
    frame = FRAME.assign(site=["1", "NA", "2", "2", "1"])
    with pytest.raises(dpe.InputError, match="'site', row 1, holds 'NA'"):
        read(frame, categorical="site")
    assert read(frame, categorical="site", missing="fill").columns[1:] == ["site=1", "site=2", "site is missing"]


def test_missing_values_by_role():
    frame = FRAME.assign(outcome=[None, None, 3, None, None], weight=[70, None, 72, 80, 82])
    with pytest.raises(dpe.InputError, match="missing='observations=fill,rewards=zero'"):
        read(frame, missing="fill")
    assert read(frame, missing="fill,rewards=zero").returns.tolist() == [3, 0]
    last = read(frame, missing={"observations": "fill", "rewards": "last"})
    assert last.rewards.tolist() == [0, 0, 3] and last.observations[1, 0] == 71
    assert read(frame.assign(outcome=[1, 2, 3, None, 5]), missing="carry,rewards=drop").rewards.tolist() == [1, 2, 3]
    with pytest.raises(dpe.InputError, match="missing actions 'zero'"):
        read(frame, missing={"actions": "zero"})


def test_all_faults_are_reported_at_once():
    frame = FRAME.assign(weight="5 kg", dose=[1, "high", 1, 1, 1], outcome=[1, 1, None, 1, 1], date="soon")
    with pytest.raises(dpe.InputError, match="(?s)4 faults.*'weight'.*'dose'.*'outcome'.*'date'"):
        read(frame)
    with pytest.raises(dpe.InputError, match="(?s)no column 'dos'.*no column 'result'"):
        read(FRAME, actions="dos", rewards="result")


def test_a_missing_header_is_named(tmp_path):
    FRAME.to_csv(tmp_path / "t.csv", header=False, index=False)
    with pytest.raises(dpe.InputError, match="header of .* is missing"):
        read(tmp_path / "t.csv")


def test_gaps_in_time_are_noted():
    assert noted(read(FRAME.assign(date=[1, 2, 9, 1, 2])), "1 gap longer than its usual step, the first before 9")
    assert not noted(read(FRAME), "gap")


def test_too_many_cells_are_refused_before_the_text_is_held(tmp_path, monkeypatch):
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(b"a,b,c\n" + b"0,0,0\n" * 400_000))
    monkeypatch.setattr(limits, "CELLS", 10**6)
    monkeypatch.delattr("torch_dpe.io.tables.text.blocks")
    with pytest.raises(dpe.InputError, match="400,001 rows and 3 columns, past the limits"):
        read(tmp_path / "t.csv.gz")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads its own size from /proc")
def test_under_a_memory_cap_a_small_file_loads_and_a_large_encoding_is_refused(tmp_path):
    FRAME.to_csv(tmp_path / "small.csv.gz")
    pd.DataFrame({"site": np.arange(40_000) % 1_000, "dose": 1.0, "outcome": -1.0}).to_csv(tmp_path / "wide.csv")
    script = (
        "import resource, torch_dpe.io.tables.choosing, torch_dpe.checks.summary\n"
        "from torch_dpe.cli import main\n"
        "flags = '--observations site --categorical site --actions dose --rewards outcome'.split()\n"
        "main(['inspect', 'small.csv.gz', *flags])\n"
        "size = int(open('/proc/self/statm').read().split()[0]) * resource.getpagesize()\n"
        "resource.setrlimit(resource.RLIMIT_AS, (size + (150 << 20),) * 2)\n"
        "print([main(['inspect', name, *flags]) for name in ('small.csv.gz', 'wide.csv')])"
    )
    result = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert result.stdout.endswith("[0, 2]\n") and "more memory" in result.stderr
