import csv
import gzip
import io
import unicodedata
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from logged_episodes import assert_holds, flat, noted, some_episodes

import torch_dpe as dpe
from torch_dpe.io.tables import limits

CLEAN = """patient,date,weight,site,dose,outcome
P2,2024-01-05,72.5,Zürich,2.5,0.25
P2,2024-02-03,73.25,Zürich,3,-1.5
P2,2024-03-21,71,Zürich,3.75,1250.75
P10,2023-12-30,88,Besançon,5,0.5
P10,2024-01-02,87.5,Besançon,4.25,2
"""
ROLES = {
    "observations": ["weight", "site"],
    "actions": "dose",
    "rewards": "outcome",
    "episode": "patient",
    "time": "date",
}
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "table.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return dpe.load(tmp_path / "table.csv", **ROLES | options)

    return read


def assert_clean(data):
    assert data.metadata["observation_names"] == ["weight", "site=Besançon", "site=Zürich"]
    assert data.metadata["action_names"] == ["dose"]
    assert data.observations.tolist() == [[72.5, 0, 1], [73.25, 0, 1], [71, 0, 1], [88, 1, 0], [87.5, 1, 0]]
    assert data.actions[:, 0].tolist() == [2.5, 3, 3.75, 5, 4.25]
    assert data.rewards.tolist() == [0.25, -1.5, 1250.75, 0.5, 2]
    assert data.terminals.tolist() == [0, 0, 1, 0, 1] and not data.timeouts.any()


def dated(spelling, rows=ROWS[::-1]):
    cells = [row.split(",") for row in rows]
    return HEADER + "".join(",".join([a, f'"{datetime.fromisoformat(b):{spelling}}"', *c]) for a, b, *c in cells)


SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode()),
    "separate accents": CLEAN.replace("Zürich", unicodedata.normalize("NFD", "Zürich"), 1),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    **{f"separator {mark!r}": CLEAN.replace(",", mark) for mark in (";", "\t", "|", ", ", "  ")},
    "decimal comma": EUROPEAN,
    "thousands point": EUROPEAN.replace("1250", "1.250"),
    "thousands space": EUROPEAN.replace("1250", "1\u202f250"),
    "thousands comma": CLEAN.replace("1250.75", '"1,250.75"'),
    **{f"minus {form}": CLEAN.replace("-1.5", form) for form in ("−1.5", "(1.5)", "1.5-", "-15E-1", "－１.５")},
    "header case": HEADER.upper().replace(",", " ,") + "".join(ROWS),
    "category case": CLEAN.replace("Zürich", " ZÜRICH ", 1),
    "category with a full stop": CLEAN.replace("Besançon", "Besançon.", 1),
    "title": "Dose and outcome by patient, date, weight\n\nExported:,today\n" + CLEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "code fence": f"```csv\n{CLEAN}```\n",
    "empty rows": CLEAN.replace("\nP10", "\n\n  \n,,,,,\nP10") + ",,\n",
    "joined files": HEADER + "".join(ROWS[:2]) + HEADER + "".join(ROWS[2:]),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": HEADER + "".join(ROWS).replace("\n", ",\n"),
    "unused column": HEADER.replace("\n", ",remark\n") + "".join(ROWS).replace("\n", ',"a, ""b""\nc"\n'),
    "rows out of order": HEADER + "".join(ROWS[at] for at in (4, 1, 3, 2, 0)),
    "ids with a point": CLEAN.replace("P2", "2.0", 1).replace("P", ""),
    **{
        f"dates {spelling}": dated(spelling)
        for spelling in (
            *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d %b %Y", "%d-%b-%Y", "%A, %B %d, %Y", "%d%b%Y"),
            *("%Y%m%d", "%d%m%Y", "%m/%d/%y", "%m/%d/%Y %I:%M %p", "%Y-%m-%dT%H:%M:%S+01:00", "%Y年%m月%d日"),
        )
    },
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SAME)
def test_ordinary_ways_of_saving_give_the_same_data(read, name):
    assert_clean(read(SAME[name]))


AMBIGUOUS_DATES = HEADER + "P,01/02/2024,1,a,1,10\nP,02/01/2024,1,a,2,20\n"
CYRILLIC = CLEAN.replace("Zürich", "Москва").replace("Besançon", "Омск")
TOTALLED = HEADER + "".join(f"P{n},1,70,a,{n},{2 * n}\n" for n in range(1, 7)) + "P7,1,420,a,21,42\n"

REFUSED = [
    (CLEAN.replace("73.25", ""), {}, "'weight', line 3, is empty.*missing='drop'"),
    ("Title\n\n" + CLEAN.replace("73.25", "n/a"), {}, "'weight', line 5, holds 'n/a'"),
    (CLEAN.replace("Besançon", "NA"), {}, r"'site', line 5.*real category, give categorical=\['site'\]"),
    (CLEAN.replace("-1.5", ""), {"missing": "fill"}, "'outcome', line 3, is empty"),
    (CLEAN.replace("Zürich", "").replace("Besançon", ""), {"missing": "fill"}, "'site' has no values"),
    (CLEAN.replace("-1.5", "").replace("0.5", ""), {"missing": "drop"}, "leaves none"),
    (CLEAN.replace("P10", "", 1), {"missing": "drop"}, "'patient', line 5, is empty"),
    (CLEAN.replace("2024-02-03", ""), {}, "'date', line 3, is empty"),
    (CLEAN.replace("73.25", "about 73"), {}, "'weight', line 3, holds 'about 73', which is not a finite number"),
    (CLEAN.replace("73.25", "7²"), {}, "holds '7²'"),
    (HEADER + "-,-,-,-,-,-\n" + ROWS[0], {"episode": None}, "line 2.*holds units, delete it"),
    (CLEAN.replace("73.25", "inf"), {}, "holds 'inf'"),
    (CLEAN.replace("Zürich", "5 kg").replace("Besançon", "12%"), {}, "'site', line 2.*looks like an amount"),
    (HEADER + 'P,1,"[0.1, 0.2]",a,1,1\n', {}, "'weight', line 2.*a vector"),
    (HEADER + "".join(f"P,{n},USD {n},a,1,1\n" for n in range(30)), {}, "30 different texts in 30 rows"),
    (CLEAN.replace("2.5,0.25", "low,0.25"), {}, "Actions must be amounts"),
    (CLEAN.replace("73.25", "73,25"), {}, "Line 3 .* has 7 cells, where 6 are expected"),
    (CLEAN.replace("72.5", "72,5"), {}, "Line 2 .* has 7 cells"),
    (CLEAN.replace("73.25,", ""), {}, "Line 3 .* has 5 cells"),
    (CLEAN.replace(",-1.5", ',"-1.5'), {}, "Line 3 cannot be split"),
    (EUROPEAN.replace("73,25", "73.25"), {}, "mixes decimal marks"),
    (HEADER + 'P,1,"1,234",a,1,1\n', {}, "decimals or thousands"),
    (HEADER.replace(",", ";") + "P;1;1.234;a;1;1\n", {}, "decimals or thousands"),
    (AMBIGUOUS_DATES, {}, "order the rows differently. Give date_format="),
    (CLEAN.replace("2024-02-03", "soon"), {}, "'date', line 3, holds 'soon'"),
    (CLEAN.replace("2024-02-03", "2024-02-31"), {}, "'date', line 3, holds '2024-02-31'"),
    (CLEAN, {"date_format": "%d/%m/%Y"}, "line 2.*not a date spelled"),
    (CLEAN, {"date_format": "dd/mm/yyyy"}, "strftime"),
    (CLEAN + ROWS[1], {}, "line 7, holds '2024-02-03', as does line 3"),
    (CLEAN.replace("P2", "p2", 1), {}, "only in letter case"),
    (CLEAN.replace("P2", "1.23457E+11"), {}, "spreadsheet has rounded"),
    (CLEAN + "Total,,392.25,,18.5,1252\n", {"episode": None, "observations": "weight"}, "line 7, holds 'Total'"),
    (TOTALLED, {}, "line 8 are the totals"),
    (CYRILLIC.encode("cp1251"), {}, "Line 2 is not UTF-8.*encoding="),
    (CLEAN.replace("Zürich", "男").replace("Besançon", "女").encode("gbk"), {}, "not UTF-8"),
    (CLEAN.encode() + ROWS[0].encode("cp1252"), {}, "Line 7 is not UTF-8"),
    (CLEAN, {"encoding": "klingon"}, "Unknown encoding"),
    (CLEAN, {"rewards": "outcom"}, "no column 'outcom'. Did you mean 'outcome'"),
    (CLEAN, {"rewards": None}, "with rewards=.*Its columns are: 'patient', 'date'"),
    (CLEAN, {"observations": ["weight", "dose"]}, "'dose' is named twice"),
    (CLEAN, {"categorical": "sites"}, "Did you mean 'site'"),
    (CLEAN, {"missing": "ignore"}, "Choose from: refuse, drop, fill, carry"),
    (CLEAN.replace("site", "weight"), {}, "2 columns are named 'weight'"),
    (HEADER, {}, "no rows"),
    ("just some words\n", {}, "no table header"),
    (gzip.compress(CLEAN.encode())[:-20], {}, "damaged gzip"),
    (b"PAR1" + bytes(30), {}, "damaged Parquet"),
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("content", "options", "message"), REFUSED, ids=[case[2] for case in REFUSED])
def test_what_is_wrong_or_doubtful_is_refused_by_name(read, content, options, message):
    with pytest.raises(dpe.InputError, match=message):
        read(content, **options)


def test_options_settle_what_a_file_leaves_open(read):
    assert read(AMBIGUOUS_DATES, date_format="%d/%m/%Y").rewards.tolist() == [20, 10]
    assert read(AMBIGUOUS_DATES, date_format="%m/%d/%Y").rewards.tolist() == [10, 20]
    assert read(HEADER + 'P,1,"1,250",a,1,1\n', decimal=",").observations[0, 0] == 1.25
    assert read(HEADER + 'P,1,"1,250",a,1,1\n', decimal=".").observations[0, 0] == 1250
    assert read(CYRILLIC.encode("cp1251"), encoding="cp1251").metadata["observation_names"][1] == "site=Москва"


@pytest.mark.parametrize(
    ("earlier", "later"),
    [
        ("9", "10"),
        ("9:30", "10:00"),
        ("12:30 AM", "1:00 am"),
        ("1/31/2024 11:00 AM", "1/31/2024 1:00 PM"),
        ("31.01.2024", "31.01.2024 00:01"),
        ("02.01.2024", "01.02.2024"),
        ("12.2023", "01.2024"),
        ("1st Sept 2024", "2nd Oct 2024"),
        ("2024-10-27T02:30+02:00", "2024-10-27T02:10+01:00"),
        ("1700000000000000001", "1700000000000000002"),
    ],
)
def test_times_are_ordered_by_meaning(read, earlier, later):
    assert read(f"{HEADER}P,{later},1,a,1,2\nP,{earlier},1,a,1,1\n").rewards.tolist() == [1, 2]


def test_guesses_are_noted(read):
    for name, words in [
        ("cp1252", "cp1252"),
        ("title", "line 4"),
        ("decimal comma", "commas"),
        ("category case", "ZÜRICH"),
    ]:
        assert noted(read(SAME[name]), words) and not noted(read(CLEAN), words)


def test_frames_and_parquet(tmp_path):
    frame = pd.read_csv(io.StringIO(CLEAN), parse_dates=["date"]).iloc[::-1]
    untouched = frame.copy()
    forms = [
        frame,
        frame.set_index(["patient", "date"]),
        frame.convert_dtypes(),
        frame.astype({"site": "category", "patient": "category", "weight": object}),
        frame.assign(date=frame["date"].dt.date),
        frame.assign(date=frame["date"].dt.tz_localize("UTC")),
        frame.assign(date=frame["date"] - frame["date"].min()),
    ]
    for form in forms:
        form.to_parquet(tmp_path / "table.parquet")
        assert_clean(dpe.load(form, **ROLES))
        assert_clean(dpe.load(tmp_path / "table.parquet", **ROLES))
    pd.testing.assert_frame_equal(frame, untouched)
    with pytest.raises(dpe.InputError, match="'weight', row 1, holds 'nan'"):
        dpe.load(frame.assign(weight=[1, np.nan, 1, 1, 1]), **ROLES)
    vectors = frame.assign(weight=[[weight, 1] for weight in frame["weight"]])
    data = dpe.load(vectors, **ROLES)
    assert data.columns[:3] == ["weight[0]", "weight[1]", "site=Besançon"]
    assert data.observations[0].tolist() == data.encode(vectors)[-1].tolist() == [72.5, 1, 0, 1]
    with pytest.raises(dpe.InputError, match="Did you mean 'outcome'"):
        dpe.load(tmp_path / "table.parquet", **ROLES | {"rewards": "outcomes"})


def test_without_an_episode_column_each_row_is_an_episode(read):
    data = read(CLEAN, episode=None, time=None)
    assert data.num_episodes == 5 and data.terminals.all() and noted(data, "one-step")


@pytest.mark.parametrize(
    "roles",
    [
        {"episode": "id", "time": "step", "terminals": "ended"},
        {"episode": ["group", "member"], "timeouts": "cut"},
        {"terminals": "ended", "timeouts": "cut"},
    ],
)
def test_flags_and_propensities(tmp_path, roles):
    episodes = some_episodes()
    arrays = flat(episodes)
    ids = np.repeat(np.arange(len(episodes)), [len(episode["rewards"]) for episode in episodes])
    frame = pd.DataFrame(np.hstack([arrays["observations"], arrays["actions"]]), columns=list("xyzab"))
    frame = frame.assign(
        r=arrays["rewards"], p=-arrays["rewards"], id=ids, group=ids // 4, member=ids % 4, step=frame.index
    )
    frame.assign(ended=arrays["terminals"], cut=np.where(arrays["timeouts"], "Yes", "no")).to_csv(tmp_path / "t.csv")
    data = dpe.load(
        tmp_path / "t.csv", observations=list("xyz"), actions=list("ab"), rewards="r", log_probs="p", **roles
    )
    assert_holds(data, episodes, finals=False)
    assert torch.equal(data.log_probs, -data.rewards)


def test_an_ending_in_the_middle_of_an_episode_is_refused(read):
    table = HEADER.replace("\n", ",died\n") + "P,1,1,a,1,1,1\nP,2,1,a,1,1,1\n"
    with pytest.raises(dpe.InputError, match="'died', line 2.*later rows"):
        read(table, terminals="died")
    with pytest.raises(dpe.InputError, match="'died', line 2, holds '2'. Flags"):
        read(table.replace(",1\n", ",2\n"), terminals="died")


def test_ways_to_treat_missing_values(read):
    gaps = CLEAN.replace("73.25,Zürich", ",").replace("88", "?")
    dropped = read(CLEAN.replace("-1.5", "#DIV/0!"), missing="drop")
    assert dropped.rewards.tolist() == [0.5, 2] and dropped.metadata["dropped_rows"] == 3

    filled, carried = read(gaps, missing="fill"), read(gaps, missing="carry")
    names = ["weight", "weight is missing", "site=Besançon", "site=Zürich", "site is missing"]
    assert filled.metadata["observation_names"] == carried.metadata["observation_names"] == names
    assert filled.observations[[0, 1, 3]].tolist() == [[72.5, 0, 0, 1, 0], [77, 1, 0, 0, 1], [77, 1, 1, 0, 0]]
    assert carried.observations[[1, 3]].tolist() == [[72.5, 1, 0, 1, 1], [77, 1, 1, 0, 0]]


def test_declared_categories_are_taken_as_spelled(read):
    table = HEADER + "P,1,10,Aa,1,1\nP,2,9,AA,1,1\nP,3,9.0,NA,1,1\n"
    data = read(table, categorical=["weight", "site"])
    assert data.metadata["observation_names"] == ["weight=9", "weight=10", "site=AA", "site=Aa", "site=NA"]
    assert data.observations.tolist() == [[0, 1, 0, 1, 0], [1, 0, 1, 0, 0], [1, 0, 0, 0, 1]]


def test_new_rows_get_the_saved_encoding(read, tmp_path):
    read(CLEAN.replace("73.25", ""), missing="fill").save(tmp_path / "saved.npz")
    data = dpe.load(tmp_path / "saved.npz")
    rows = [{"Site": "zürich", "weight": 60}, {"Site": "Besançon", "weight": None}]
    assert data.encode(rows).tolist() == [[60, 0, 0, 1], [79.75, 1, 1, 0]]

    later = read(HEADER + ROWS[0], like=tmp_path / "saved.npz", observations=None, actions=None)
    assert later.observations.tolist() == [[72.5, 0, 0, 1]]
    assert later.metadata["observation_names"] == data.metadata["observation_names"]
    with pytest.raises(dpe.InputError, match="'site', row 0, holds 'Oslo'.*Use one of 'Besançon', 'Zürich'"):
        data.encode([{"site": "Oslo", "weight": 60}])
    with pytest.raises(dpe.InputError, match="'site', row 0, is empty.*no way to mark"):
        data.encode([{"site": "", "weight": 60}])
    with pytest.raises(dpe.InputError, match="like= fixes the observations"):
        read(CLEAN, like=data, observations="weight")


@pytest.mark.parametrize(("limit", "value"), [("TEXT_BYTES", 100), ("COLUMNS", 5), ("CELLS", 20), ("LEVELS", 1)])
def test_limits(read, monkeypatch, limit, value):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(dpe.InputError, match="past the limit"):
        read(CLEAN)


def test_a_small_gzip_file_cannot_get_round_the_limit(read, monkeypatch):
    monkeypatch.setattr(limits, "TEXT_BYTES", 10_000)
    with pytest.raises(dpe.InputError, match="past the limit"):
        read(gzip.compress((CLEAN + "\n" * 100_000).encode()))


AMOUNTS = st.integers(-(10**6), 10**6).map(lambda hundredths: hundredths / 100)
VISITS = st.tuples(AMOUNTS, st.sampled_from(["Zürich", "a;b", 'the "Rock"', "x, y", "東京"]), AMOUNTS, AMOUNTS)


@pytest.mark.slow
@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    patients=st.lists(st.lists(VISITS, min_size=1, max_size=4), min_size=1, max_size=12),
    separator=st.sampled_from(",;\t|"),
    marks=st.sampled_from([(".", ""), (".", ","), (",", ""), (",", "."), (",", "\xa0")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    spelling=st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%b %d, %Y", "%Y/%m/%d %H:%M"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    random=st.randoms(use_true_random=False),
)
def test_any_table_in_any_dialect(tmp_path_factory, patients, separator, marks, encoding, spelling, quoting, random):
    def spell(value):
        return value if isinstance(value, str) else f"{value:,.2f}".translate({ord("."): marks[0], ord(","): marks[1]})

    rows = [
        [f"P{number}", f"{datetime(2023, 11, 9) + timedelta(37 * step):{spelling}}", *map(spell, visit)]
        for number, visits in enumerate(patients)
        for step, visit in enumerate(visits)
    ] + [[]] * 2
    random.shuffle(rows)
    path = tmp_path_factory.getbasetemp() / "dialect.csv"
    with path.open("w", encoding=encoding, newline="") as file:
        csv.writer(file, delimiter=separator, quoting=quoting).writerows(
            [["Visits"], HEADER.title().strip().split(","), *rows]
        )

    data = dpe.load(path, **ROLES, dtype=torch.float64)
    sites = [name.removeprefix("site=") for name in data.metadata["observation_names"][1:]]
    found = zip(data.observations.tolist(), data.actions[:, 0].tolist(), data.rewards.tolist(), strict=True)
    assert [(row[0], sites[row[1:].index(1)], dose, outcome) for row, dose, outcome in found] == sum(patients, [])
    assert data.lengths.tolist() == list(map(len, patients))


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(
    st.lists(
        st.tuples(st.integers(0, len(CLEAN)), st.integers(0, 9), st.text(',;"\n\0 .-e9/:aé', max_size=3)), max_size=3
    )
)
def test_a_damaged_table_is_read_or_refused_but_never_crashes(tmp_path_factory, edits):
    text = CLEAN
    for start, length, inserted in edits:
        text = text[:start] + inserted + text[start + length :]
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_bytes(text.encode())
    try:
        data = dpe.load(path, **ROLES)
    except dpe.InputError:
        assert text != CLEAN
    else:
        assert data.observations.isfinite().all() and len(data) <= text.count("\n") + 1
