"""What a user's own training loop may do to MPGK and to the verbs."""

import numpy as np
import pandas as pd
import pytest
import torch
from problems import TINY

import torch_dpe as dpe

ROLES = dict(observations=["x", "site"], actions="dose", rewards="gain")


def visits(seed, count=120):
    x, dose, gain = np.random.default_rng(seed).normal(size=(3, count))
    rows = np.arange(count)
    table = pd.DataFrame(
        dict(id=rows // 3, day=rows % 3, x=x, dose=dose, gain=gain, harm=dose**2, lp=-(dose**2) / 2 - 0.9)
    )
    table = table.assign(
        site=np.where(rows % 2, "a", "b"), people=1 + table.id % 2, ward=table.id % 8, cut=rows % 6 == 2
    )
    return table.assign(x=table.x.mask(rows == 4)).sample(frac=1, random_state=0)


def policy_for(data):
    torch.manual_seed(0)
    return torch.nn.Linear(data.observations.shape[1], 1)


def test_more_rows_of_a_table_are_read_as_the_first_were(tmp_path):
    keywords = ROLES | dict(episode="id", time="day", costs="harm", weights="people", groups="ward", timeouts="cut")
    keywords |= dict(log_probs="lp", missing="fill", history=1)
    dpe.load(visits(0), **keywords).save(tmp_path / "first.npz")
    first = dpe.load(tmp_path / "first.npz")
    (second := dpe.load(visits(1), **keywords, like=first)).save(tmp_path / "second.npz")
    visits(1).to_csv(tmp_path / "second.csv", index=False)
    for more in (visits(1), tmp_path / "second.csv", tmp_path / "second.npz", second):
        (objective := dpe.MPGK(first, nuisances=TINY)).extend(more)
        assert objective.data.fingerprint == dpe.load([first, second]).fingerprint


def test_more_arrays_are_read_under_the_same_keys_or_the_usual_ones():
    x, u, r = np.random.default_rng(0).normal(size=(3, 60))
    own, ends = dict(x=x, u=u, r=r), {"terminals": np.arange(60) % 5 == 4}
    objective = dpe.MPGK(dpe.load(own | ends, observations="x", actions="u", rewards="r"), nuisances=TINY)
    objective.extend(own | ends)
    objective.extend(dict(obs=x, actions=u, rewards=r, log_probs=-(u**2)) | ends)
    assert objective.data.actions[:, 0].tolist() == pytest.approx(np.tile(u, 3))


@pytest.mark.parametrize(("every", "fits"), [(2.5, 3), (0.5, 7), (np.int64(2), 4)])
def test_sizes_need_not_be_ints(every, fits):
    data = dpe.load(visits(0), **ROLES, missing="fill")
    objective, policy = dpe.MPGK(data, refit_every=every, batch_size=120 / 7, nuisances=TINY), policy_for(data)
    for _ in range(7):
        objective(policy)
    assert objective.refits == fits


def mpgk_gradient(policy, data):
    objective = dpe.MPGK(data, nuisances=TINY)
    return [float(objective(policy).detach()), *objective.metrics().values()]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "verb",
    [
        mpgk_gradient,
        lambda policy, data: dpe.evaluate(policy, data, nuisances=TINY).by("x").to_dict(),
        lambda policy, data: dpe.compare({"a": policy}, data, nuisances=TINY).difference("a").value,
        lambda policy, data: dpe.gradient(policy, data, nuisances=TINY).flat.tolist(),
        lambda policy, data: dpe.predict(policy, visits(1), like=data).to_dict(),
    ],
)
def test_autocast_changes_nothing(verb):
    def result():
        data = dpe.load(visits(0, 300), **ROLES, episode="id", time="day", missing="fill")
        return verb(policy_for(data), data)

    with torch.autocast("cpu", torch.bfloat16):
        mixed = result()
    np.testing.assert_equal(mixed, result())
