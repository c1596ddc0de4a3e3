import csv
import io
import json
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from clinics import BRIEF, QUICK, ROLES, clinic

import torch_dpe as dpe
from torch_dpe.cli import main
from torch_dpe.policies.origin import Origin, row_hashes
from torch_dpe.policies.sketch import sketch_of

TABLE, NEW = clinic(200), clinic(30, seed=1)[["Site", "Id", "Weight (kg)"]]
DATA, DOSE = dpe.load(TABLE, **ROLES), "Dose (mg)"
FIXTURES = Path(__file__).parent


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    run = dpe.train(DATA, out=str(tmp_path_factory.mktemp("run")), **BRIEF)
    assert run.safe_policy is not None
    return run


@pytest.fixture(scope="module")
def unvouched(tmp_path_factory):
    """Its verdict rests on too few rows to be "better"."""
    return dpe.train(DATA, out=str(tmp_path_factory.mktemp("run")), **BRIEF | {"holdout": 0.04})


def doses(policy, rows=NEW):
    return policy(DATA.encode(rows)).detach()[:, 0].numpy()


@pytest.mark.slow
def test_a_new_process_needs_only_the_folder_and_a_file_in_another_order(run, tmp_path):
    NEW.to_csv(tmp_path / "new.csv", index=False)
    command = [sys.executable, "-m", "torch_dpe", "predict", run.config.out, "new.csv", "--keep", "Id"]
    found = pd.read_csv(io.BytesIO(subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout))
    assert list(found) == ["Id", DOSE, "unlike_logs"] and found["Id"].tolist() == NEW["Id"].tolist()
    assert (found[DOSE].to_numpy(np.float32) == doses(run.safe_policy)).all() and found[DOSE].nunique() > 20


def test_every_kind_of_table_gives_the_same_actions(run, tmp_path):
    NEW.to_parquet(tmp_path / "new.parquet")
    NEW.to_json(tmp_path / "new.jsonl", orient="records", lines=True)
    NEW.to_csv(tmp_path / "new.csv", sep=";", decimal=",", encoding="utf-16")
    for at, part in enumerate((NEW[:10], NEW[10:])):
        part.to_csv(tmp_path / f"part-{at}.csv")
    files = [tmp_path / name for name in ("new.parquet", "new.jsonl", "new.csv", "part-*.csv")]
    for table in (*files, NEW.to_dict("records"), NEW.to_dict("list"), dpe.load(clinic(30, 1), **ROLES)):
        assert (dpe.predict(run, table)[DOSE] == doses(run.safe_policy)).all()
    assert dpe.predict(run, {"site": "South", "weight (kg)": 70}).shape == (1, 2)
    assert list(dpe.predict(run, NEW[:0])) == [DOSE, "unlike_logs"]


def test_rows_keep_their_labels(run, tmp_path):
    shuffled = NEW.set_index("Id").iloc[::-1]
    assert dpe.predict(run, shuffled)[DOSE]["P3"] == pytest.approx(doses(run.safe_policy)[3])
    (tmp_path / "gaps.csv").write_text("Site,Weight (kg)\nNorth,70\n,\nSouth,60\n,\n")
    assert dpe.predict(run, tmp_path / "gaps.csv").index.tolist() == [0, 2]
    (tmp_path / "one.csv").write_text("Weight (kg)\n70\n\n60\n")
    with pytest.raises(dpe.InputError, match="Line 3 is empty"):
        dpe.predict(1, tmp_path / "one.csv", like=dpe.load(TABLE, **ROLES | {"observations": "Weight (kg)"}))


def test_the_last_round_is_taken_if_asked(tmp_path):
    run = dpe.train(DATA, out=tmp_path, baseline=28, **BRIEF | {"rounds": 0})
    assert (doses(run.policy) != 28).any()
    for source in (run, run.config.out):
        assert (dpe.predict(source, NEW, safe=True)[DOSE] == 28).all()
        with pytest.warns(UserWarning, match="nothing vouches"):
            assert (dpe.predict(source, NEW, safe=False)[DOSE] == doses(run.policy)).all()


def test_rows_are_marked_for_a_value_out_of_range_or_a_mix_that_never_occurs():
    def people(seed):
        height, noise, dose = np.random.default_rng(seed).normal(size=(3, 1000))
        return pd.DataFrame({"height": height, "weight": height + 0.2 * noise, "dose": dose, "y": 0})

    data = dpe.load(people(0), observations=["height", "weight"], actions="dose", rewards="y")
    rows = pd.DataFrame({"height": [0, 1.5, 1.5, 30], "weight": [0, 1.5, -1.5, 30]})
    assert dpe.predict(1, rows, like=data)["unlike_logs"].tolist() == [False, False, True, True]
    assert dpe.predict(1, people(1), like=data)["unlike_logs"].mean() < 0.03


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (NEW.drop(columns="Site"), "no column 'Site'"),
        (NEW[["Id"]], "2 faults"),
        (NEW.assign(Site="West"), "'West', a category that .* 'North', 'South'"),
        (NEW.assign(**{"Weight (kg)": None}), "Fill it in"),
        (np.ones((3, 3)), "no column names"),
        (dpe.load(TABLE, **ROLES | {"observations": ["Site", "Weight (kg)"]}), "takes the columns"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(run, table, message):
    with pytest.raises(dpe.InputError, match=message):
        dpe.predict(run, table)


def test_an_older_run_says_that_it_needs_its_data():
    logs, old = dpe.load(FIXTURES / "run-v1/logs.npz"), FIXTURES / "run-v1"
    with pytest.raises(dpe.InputError, match="needs its data"):
        dpe.predict(old, logs.observations)
    expected = dpe.load_policy(old)(logs.observations).detach().numpy()
    for rows in (logs, logs.observations, {"observations": logs.observations.numpy()}):
        assert (dpe.predict(old, rows, like=logs).iloc[:, :-1] == expected).all(axis=None)


def test_version_1_of_the_encoding_and_the_sample_still_open():
    rows = [{"Site": "South", "Weight (kg)": 70}, {"Site": "North", "Weight (kg)": 300}]
    found = dpe.predict(FIXTURES / "run-table-v1", rows, safe=False)
    last = dpe.load_policy(FIXTURES / "run-table-v1", safe=False)
    assert found[DOSE][0] == pytest.approx(last(torch.tensor([70, 0, 1])).item())
    assert found["unlike_logs"].tolist() == [False, True]


def test_a_damaged_or_later_encoding_is_refused(run, tmp_path):
    file = shutil.copytree(run.config.out, tmp_path / "run") / "encoding.json"
    text = file.read_text()
    for changed, message in ((text[:200], "damaged"), (text.replace('"version": 2', '"version": 9'), "Upgrade")):
        file.write_text(changed)
        with pytest.raises(dpe.InputError, match=message):
            dpe.predict(file.parent, NEW)


def test_an_export_carries_the_encoding_and_a_stale_one_is_not_used(run, tmp_path):
    path = dpe.export(dpe.load_policy(run.config.out), tmp_path / "dose.pt2")
    book = json.loads((beside := tmp_path / "dose.pt2.json").read_text())
    assert book["observation_names"] == ["Weight (kg)", "Site=North", "Site=South"] and book["action_names"] == [DOSE]
    assert np.allclose(dpe.predict(path, NEW)[DOSE], doses(run.safe_policy))
    beside.write_text(json.dumps(book | {"sha256": "of another file"}))
    with pytest.raises(dpe.InputError, match="another export"):
        dpe.predict(path, NEW)


def test_the_verdict_can_be_split_and_tested_for_confounding(run):
    assert sum(x.logging.episodes for x in run.comparison.by("Site").values()) == 200
    assert run.comparison["trained"].confounding().null == pytest.approx(run.comparison.logging.value)
    assert run.to_frame()["round"].tolist() == [x["round"] for x in run.history]


def test_a_later_table_can_be_loaded_like_the_run(run):
    later = dpe.load(clinic(20, sites=["South"]), like=run.config.out, rewards="Outcome")
    assert later.columns == DATA.columns and later.observations[:, 2].all()


def test_a_policy_is_warned_of_on_the_rows_that_trained_it(run):
    policies = {"trained": run.policy, "saved": dpe.load_policy(run.config.out, safe=True), "flat": 25}
    found = dpe.compare(policies, dpe.load(TABLE[::-1], **ROLES, dtype=torch.float64), **QUICK)
    warned = [any("About 100% of these rows trained" in text for text in found[name].warnings) for name in policies]
    assert warned == [True, True, False]
    fresh = dpe.evaluate(run.policy, dpe.load(clinic(200, seed=2), **ROLES), **QUICK)
    assert not any("trained" in text for text in fresh.warnings + run.comparison["trained"].warnings)


@pytest.mark.parametrize(("rows", "values"), [(1000, 12), (100_000, 1000)])
def test_rows_that_match_by_chance_are_not_taken_for_seen(rows, values):
    def logs(seed):
        x = torch.randint(values, (rows, 3), generator=torch.Generator().manual_seed(seed)).float()
        return dpe.Dataset(x[:, :1], x[:, 1:2], x[:, 2], torch.ones(rows, dtype=bool), torch.zeros(rows, dtype=bool))

    origin = Origin.of(logs(0), logs(0))
    shares = [origin.share_seen(row_hashes(x.observations, x.actions, x.rewards)) for x in (logs(0), logs(1))]
    assert shares == [pytest.approx(1), 0]


def test_the_share_of_seen_rows_is_found_from_sums_alone():
    hashes = np.random.default_rng(0).integers(-(2**63), 2**63 - 1, 30_000)
    origin = Origin({}, sketch_of(hashes[:20_000]))
    assert origin.share_seen(hashes[16_000:26_000]) == pytest.approx(0.4, abs=0.05)
    assert origin.share_seen(hashes[:500]) == pytest.approx(1, abs=0.2) and origin.share_seen(hashes[20_000:]) == 0
    assert sum(origin.share_seen(hashes[at : at + 1]) > 0 for at in range(1000)) < 30  # it hardly tells of one row


def test_names_and_cells_stay_text_in_a_csv(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ids = ["=1+1", "@SUM(A1)", "-2+3", "-5", "a;=2", "東京"]
    table = TABLE[:6].assign(Id=ids).rename(columns={DOSE: "=cmd|' /C calc'!A0"})
    table.to_csv("new.csv", index=False)
    dpe.load(table, **ROLES | {"actions": table.columns[3]}).save("logs.npz")
    assert main(["predict", "-1.5", "new.csv", "--like", "logs.npz", "--keep", "Id", "--out", "doses.csv"]) == 0
    text = Path("doses.csv").read_text("utf-8-sig")
    header, *rows = csv.reader(io.StringIO(text))
    assert header == ["Id", "'=cmd|' /C calc'!A0", "unlike_logs"] and '"a;=2"' in text
    assert [row[:2] for row in rows] == [[x, "-1.5"] for x in ("'=1+1", "'@SUM(A1)", "'-2+3", "-5", "a;=2", "東京")]
    assert main(["predict", "1", "new.csv", "--like", "logs.npz", "--out", "new.csv"]) == 2


def test_a_policy_that_was_not_vouched_for_is_warned_of_wherever_it_is_kept(unvouched, tmp_path, capsys):
    run = unvouched
    assert run.verdict != "better"
    for source in (run, run.policy, run.config.out, dpe.export(run.policy, tmp_path / "last.pt2")):
        with pytest.warns(UserWarning, match=f"{run.verdict}.*nothing vouches"):
            dpe.predict(source, NEW, safe=False)
    with warnings.catch_warnings(action="error"):
        dpe.predict(25, NEW, like=tmp_path / "last.pt2")
    NEW.to_csv(tmp_path / "new.csv")
    assert main(["predict", run.config.out, str(tmp_path / "new.csv"), "--no-safe"]) == 0
    assert "nothing vouches" in capsys.readouterr().err


def test_an_action_beyond_the_logged_ones_is_marked():
    rows = {"Site": "North", "Weight (kg)": [68, 72]}
    found = dpe.predict(dpe.rule(lambda rows: 25 + 200 * (rows["Weight (kg)"] > 70)), rows, like=DATA)
    assert found["unlike_logs"].tolist() == [False, True]


VISITS = pd.DataFrame({"id": [1, 1, 1], "day": ["20/01/2024", "21/01/2024", "22/01/2024"], "kg": [60, None, 90]})
VISITS = VISITS.assign(mg=[1, 2, 3], y=0)
BY_VISIT = dict(observations="kg", actions="mg", rewards="y", episode="id", time="day", missing="carry")
WEIGHT = dpe.rule(lambda rows: rows["kg"])


@pytest.mark.parametrize("spelling", [{}, {"date_format": "%d/%m/%Y"}])
@pytest.mark.parametrize("days", [["01/04/2024", "02/03/2024"], ["2024-04-01", "2024-03-02"]])
def test_gaps_and_dates_are_read_as_in_the_logs(spelling, days):
    data, new = dpe.load(VISITS, **BY_VISIT, **spelling), {"id": 7, "day": days, "kg": [None, 80]}
    assert dpe.predict(WEIGHT, new, like=data)["mg"].tolist() == [80, 80]
    with pytest.raises(dpe.InputError, match="latest value.*'id', 'day'"):
        dpe.predict(WEIGHT, {"kg": new["kg"]}, like=data)


def test_the_decimal_mark_and_the_encoding_are_remembered_unless_a_file_shows_others(tmp_path):
    def predicted(text, encoding="cp1251"):
        (tmp_path / "new.csv").write_text(text, encoding)
        return dpe.predict(WEIGHT, tmp_path / "new.csv", like=data)["mg"].tolist()

    (tmp_path / "logs.csv").write_text("kg;город;mg;y\n1.200;Омск;1;0\n1.400;Тула;2;1\n", "cp1251")
    roles = dict(observations=["kg", "город"], actions="mg", rewards="y")
    data = dpe.load(tmp_path / "logs.csv", **roles, decimal=",", encoding="cp1251")
    assert predicted("kg;город\n1.250;Омск\n") == [1250] and predicted("kg,город\n1.25,Омск\n", "utf-8") == [1.25]
    with pytest.raises(dpe.InputError, match="decimal="):
        predicted("kg,город\n1.250,Омск\n")
