import io
import pickle
import sys

import numpy as np
import pytest
import torch
from clinics import QUICK, ROLES, clinic, response
from scipy.stats import multivariate_normal

import torch_dpe as dpe
from torch_dpe.envs.linear import LinearSystem
from torch_dpe.estimation.curve import round_grid
from torch_dpe.inference.curves import simultaneous_level

TABLE = clinic(800)
DATA = dpe.load(TABLE, **ROLES)
GUIDELINE = dpe.rule(lambda rows: 0.4 * rows["Weight (kg)"])


@pytest.fixture(scope="module")
def curve():
    return dpe.curve(DATA, actions=[20, 24, 28, 32, 70], **QUICK)


def test_the_band_holds_the_true_curve_and_marks_what_the_logs_lack(curve):
    frame, band = curve.to_frame(), curve.to_frame(simultaneous=True)
    assert list(frame) == ["Dose (mg)", "value", "low", "high", "reliable"]
    truth = response(frame["Dose (mg)"], 70) - 0.4**2 * 100 / 20
    assert frame["reliable"].tolist() == [True] * 4 + [False] and "Dose (mg) 70" in curve.warnings[0]
    assert truth[:4].between(band["low"][:4], band["high"][:4]).all()
    assert (band["low"] < frame["low"]).all() and (band["high"] - band["low"])[:4].max() < 1.5


def test_a_point_is_the_evaluation_of_its_constant(curve):
    assert curve.results[2].to_dict() == dpe.evaluate(28, DATA, **QUICK).to_dict()
    assert pickle.loads(pickle.dumps(curve)).to_dict() == curve.to_dict() and len(pickle.dumps(curve)) < 100_000


def test_shifts_move_a_policy():
    frame = dpe.curve(DATA, policy=GUIDELINE, shifts=[-4, 0], **QUICK).to_frame(0.99)
    assert frame["shift"].tolist() == [-4, 0] and (frame["low"] < [9.2, 10]).all() and (frame["high"] > [9.2, 10]).all()


def test_the_band_follows_the_points_correlation():
    assert simultaneous_level(torch.eye(10).double(), 0.9) == pytest.approx(0.9 ** (1 / 10), abs=1e-3)  # Šidák's
    assert simultaneous_level(torch.ones(10, 10).double(), 0.9) == pytest.approx(0.9, abs=5e-3)
    correlation = torch.tensor([[1, 0.8], [0.8, 1]]).double()
    reach = float(torch.erfinv(torch.tensor(simultaneous_level(correlation, 0.9)))) * 2**0.5
    assert multivariate_normal(cov=correlation).cdf([reach] * 2, lower_limit=[-reach] * 2) == pytest.approx(
        0.9, abs=5e-3
    )


def test_groups_widen_the_band_and_points_that_are_alike_cost_it_little():
    twice = dpe.load(TABLE[:200].loc[np.arange(200).repeat(4)], **ROLES, groups="Id")
    found = dpe.curve(twice, actions=[25, 25.01, 25.02], max_rows=400, **QUICK)
    alone = dpe.evaluate(25, dpe.load(TABLE[:200], **ROLES), **QUICK)
    assert found.results[0].episodes == 200 and found.results[0].stderr == pytest.approx(alone.stderr, rel=0.35)
    assert np.diff(found.band()).max() < 1.15 * np.diff(found.interval()).max()


def test_grids_are_round_and_within_the_logs():
    assert round_grid(0.13, 0.52, 5) == [0.2, 0.3, 0.4, 0.5] and round_grid(-7.3, 7.3, 4) == [-5, 0, 5]
    levels = dpe.load(TABLE[:150].assign(**{"Dose (mg)": np.arange(150) % 3 / 10}), **ROLES)
    assert dpe.curve(levels, **QUICK).grid == {"Dose (mg)": [0, 0.1, 0.2]}


def test_one_of_several_actions_can_vary_while_a_timed_policy_sets_the_rest():
    data = LinearSystem(control=[[1.0, 0.0], [0.0, 1.0]]).logs(60, horizon=2)
    found = dpe.curve(data, actions={"action[1]": [0.5]}, policy=lambda s, t: s * t[:, None], **QUICK)
    same = dpe.evaluate(lambda s, t: torch.stack([s[:, 0] * t, 0.5 + 0 * t], 1), data, **QUICK)
    assert found.results[0].value == pytest.approx(same.value)
    for keywords in ({}, {"actions": [1, 2, 3]}, {"actions": {"action[1]": [0]}}):
        with pytest.raises(dpe.InputError, match="actions"):
            dpe.curve(data, **keywords)


def test_an_action_beyond_the_bounds_is_not_passed_off_as_itself():
    clipped = TABLE[:300].assign(**{"Dose (mg)": TABLE["Dose (mg)"].clip(0, 27)})
    found = dpe.curve(dpe.load(clipped, **ROLES, action_bounds=(0, 27)), actions=[27, 28], **QUICK)
    assert [x.reliable for x in found.results] == [True, False]


@pytest.mark.parametrize(
    "keywords",
    [
        {"shifts": [1], "actions": [1]},
        {"actions": []},
        {"actions": ["a"]},
        {"actions": [np.inf]},
        {"actions": [1], "policy": 1},
    ],
)
def test_a_bad_grid_is_refused(keywords):
    with pytest.raises(dpe.InputError, match="actions|shifts"):
        dpe.curve(DATA, **keywords)


def test_a_bar_shows_on_a_terminal_and_not_in_a_pipe(monkeypatch):
    small = dpe.load(TABLE[:60], **ROLES)
    for terminal, progress, shown in ((True, None, True), (False, None, False), (True, False, False)):
        monkeypatch.setattr(
            sys, "stderr", stream := type("Stream", (io.StringIO,), {"isatty": lambda _, x=terminal: x})()
        )
        dpe.evaluate(25, small, progress=progress, **QUICK)
        assert ("evaluating" in stream.getvalue()) == shown


def test_the_plot_shades_what_is_not_reliable(curve, tmp_path):
    (axes,) = curve.plot(tmp_path / "curve.png").axes
    assert axes.get_xlabel() == "Dose (mg)" and (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")
    assert [(x.get_x(), x.get_width()) for x in axes.patches] == [(51, 19)]
