"""What people share holds no rows of the logs, and no unused column."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from clinics import QUICK
from problems import TINY

import torch_dpe as dpe
from torch_dpe.policies.origin import Origin, row_hashes

COUNT = 240
RANDOM = np.random.default_rng(0)
# Each patient has three visits, and a marker that never changes, which the model's roll-outs copy.
TABLE = pd.DataFrame(RANDOM.normal(size=(COUNT, 4)), columns=["level", "dose", "outcome", "cost"]).assign(
    patient=[f"Okafor-{at // 3}" for at in range(COUNT)],
    ward=[f"Larch-{at // 3 % 4}" for at in range(COUNT)],
    marker=RANDOM.normal(size=COUNT // 3).repeat(3),
    salary=RANDOM.normal(size=COUNT // 3).repeat(3),
)
ROLES = dict(observations=["level", "marker"], actions="dose", rewards="outcome", costs="cost")
LOGS = {"single": dpe.load(TABLE, **ROLES), "visits": dpe.load(TABLE, **ROLES, episode="patient")}


def leaks(content, data):
    """The columns whose values it holds, in either precision. A column's two ends may be kept, as its range."""
    found = {name for name in ("Okafor", "Larch") for code in ("utf-8", "utf-32-le") if name.encode(code) in content}
    for name, column in TABLE.select_dtypes(float).items():
        inner = np.unique(column)[1:-1]
        forms = (inner, inner.astype("f4"), inner.astype("f4").astype("f8"), inner.astype("f4").astype(">f8"))
        if any(sum(form[at : at + 1].tobytes() in content for at in range(len(inner))) > 3 for form in forms):
            found.add(name)
    hashes = row_hashes(data.observations, data.actions, data.rewards)
    return found | {"hashes" for x in hashes if x.tobytes() in content}


def shared(value):
    torch.save(value, file := io.BytesIO())
    return pickle.dumps(value) + file.getvalue()


def test_the_search_finds_what_is_there():
    assert leaks(shared(LOGS["single"]), LOGS["single"]) >= {"level", "marker", "dose", "outcome", "salary", "Larch"}


@pytest.mark.parametrize("kind", LOGS)
def test_a_pickled_result_holds_no_rows(kind):
    data = LOGS[kind]
    comparison, curve = dpe.compare({"a": 0.2, "b": 0.4}, data, **QUICK), dpe.curve(data, actions=[0, 0.3], **QUICK)
    results = [comparison, comparison["a"], comparison.costs["cost"], comparison.by("level"), curve]
    assert not leaks(shared(results + [comparison.confounding()] if kind == "single" else results), data)


def test_a_result_that_was_pickled_still_reports_and_says_why_it_cannot_be_split(tmp_path):
    result = dpe.evaluate(0.2, LOGS["single"], **QUICK)
    again = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(result))))
    assert "Made by" in again.to_html(tmp_path / "a.html").read_text("utf-8")
    with pytest.raises(dpe.InputError, match="before pickling"):
        again.by("ward")
    assert copy.deepcopy(result).by("ward") == result.by("ward")


@pytest.mark.parametrize("kind", LOGS)
def test_a_run_and_its_folder_hold_no_rows(kind, tmp_path):
    data = LOGS[kind]
    settings = dict(nuisances=TINY, hidden=[4], clone_steps=5, rounds=2, steps=2, folds=2, keep="all", progress=False)
    # The baseline is a view of the logs, and the run is stopped short.
    run = dpe.train(data, baseline=data.actions[5], out=tmp_path, callback=lambda round, *_: round < 1, **settings)
    dpe.export(run, tmp_path / "last.pt2", safe=False, observations=data)
    assert not leaks(shared([run, dpe.load_policy(tmp_path), dpe.load_policy(tmp_path, safe=False)]), data)
    assert not leaks(b"".join(file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()), data)


def test_an_earlier_releases_pickled_policy_drops_its_rows_and_still_knows_them():
    data = LOGS["single"]
    hashes = np.sort(row_hashes(data.observations, data.actions, data.rewards))
    (old := Origin.__new__(Origin)).__dict__.update(codebook={}, states=(data.observations.numpy(),) * 2, hashes=hashes)
    origin = pickle.loads(pickle.dumps(old))
    assert origin.share_seen(hashes) == pytest.approx(1) and not leaks(shared(origin), data)
