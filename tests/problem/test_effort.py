"""The sizes that follow the logs and the user's effort."""

import pytest
from problems import SYSTEM, TINY, linear

import torch_dpe as dpe
from torch_dpe.settings import budgets
from torch_dpe.settings.effort import Effort


def test_wide_networks_need_both_many_rows_and_many_columns():
    def width(rows, inputs):
        return Effort(1.0, rows, 100.0, None, inputs).width

    assert width(5000, 20) < width(100_000, 4) < width(100_000, 20) == width(10**7, 200)


def test_a_low_effort_saves_on_refits_and_leaves_the_actor_its_steps():
    low, usual = (Effort(scale, 50_000, 50.0, None, 4).of_training(False, 200) for scale in (0.25, 1.0))
    assert low["rounds"] * low["refit_rows"] == pytest.approx(usual["rounds"] * usual["refit_rows"] / 4, rel=0.01)
    assert low["steps"] == usual["steps"]


def test_a_round_on_a_part_of_the_logs_has_enough_episodes_for_a_reliable_report(monkeypatch):
    monkeypatch.setattr(budgets, "REFIT_ROWS", 60)
    settings = {"nuisances": TINY, "rounds": 1, "steps": 1, "holdout": 0, "progress": False}
    run = dpe.train(SYSTEM.logs(45, horizon=10), policy=linear(0.8), **settings)
    assert run.config.refit_rows < 450 and all(x["value/reliable"] for x in run.history)


def test_a_brief_fit_leaves_the_wide_model_more_of_its_steps_than_q():
    low, usual, high = (Effort(scale, 90_000, 100.0, None, 14) for scale in (1 / 9, 1.0, 2.0))
    assert (low.model_steps, usual.model_steps, high.model_steps) == pytest.approx((300, 900, 1800), abs=1)
    assert low.q_steps(True) == pytest.approx(usual.q_steps(True) / 9, abs=1)
