"""The faults of study data: each is noticed, and its sound twin is left alone."""

import numpy as np
import pandas as pd
import pytest
from test_checks import flat, oven

import torch_dpe as dpe


def normal(*shape):
    return np.random.default_rng(3).normal(size=shape)


def doubts(data):
    """What clears `reliable` for the plain return."""
    return " ".join(x.text for x in data.findings if x.bearing(gamma=None, horizon=None) == "unreliable")


def decisions(states, actions, rewards, **more):
    return dict(observations=states, actions=actions, rewards=rewards, terminals=np.ones(len(rewards)), **more)


def visits(kept=True, options=None, **columns):
    patient, visit = np.indices(columns["level"].shape)
    kept = np.broadcast_to(kept, patient.shape)
    table = pd.DataFrame({name: x[kept] for name, x in dict(patient=patient, visit=visit, **columns).items()})
    roles = dict(observations="level", actions="dose", rewards="score", episode="patient", time="visit")
    return dpe.load(table, **roles, **options or {})


LEVEL, DOSE, LUCK = normal(3, 400, 10)
STATE, NOISE, CHANCE = normal(3, 2000)


def final(outcome):
    return np.where(np.arange(10) == 9, (outcome + 0.5 * LUCK[:, 0])[:, None], 0)


@pytest.mark.parametrize("cause", [DOSE[:, 1], DOSE[:, 0] ** 2, DOSE[:, 0] * LEVEL[:, 0], DOSE.mean(1) * 3])
def test_an_outcome_that_follows_earlier_visits(cause):
    assert "predict the last reward" in doubts(visits(level=LEVEL, dose=DOSE, score=final(cause)))


def test_a_late_outcome_is_sound_with_its_history_or_from_its_own_visit():
    assert not doubts(visits(level=LEVEL, dose=DOSE, score=final(np.sin(3 * LEVEL[:, -1]) + DOSE[:, -1])))
    late = dict(level=LEVEL, dose=DOSE, score=final(DOSE[:, 6]))
    assert "history=3" in doubts(visits(**late)) and not doubts(visits(**late, options={"history": 3}))


def test_resets_without_a_flag_are_told_from_shocks():
    rows = flat(oven(300, 8), "next_observations")
    assert "jumps back" in doubts(dpe.load(rows | {"timeouts": np.arange(2400) % 32 == 31}))
    weather = normal(75, 1, 1) + 0.1 * normal(75, 32, 1).cumsum(1)  # carries on through the jumps
    shocked = np.hstack([rows["observations"], weather.reshape(-1, 1)])
    assert "jumps back" not in doubts(
        dpe.load(rows | {"observations": shocked, "timeouts": np.arange(2400) % 32 == 31})
    )


@pytest.mark.parametrize("seed", range(4))
def test_noise_that_lands_among_the_starts_is_no_reset(seed):
    """With many columns that soon forget their past, some steps look like starts by chance."""
    rng = np.random.default_rng(seed)

    def idle():
        return 0.8 * np.tile(rng.normal(size=(250, 3)), 8) + 0.6 * rng.normal(size=(250, 24))

    doses, states = rng.normal(size=(250, 24, 1)), [np.hstack([rng.normal(size=(250, 1)), idle()])]
    for dose in doses.swapaxes(0, 1):
        shock = 0.25 * rng.normal(size=(250, 1))
        states.append(
            np.hstack([0.7 * states[-1][:, :1] + 0.5 * dose + shock, 0.3 * states[-1][:, 1:] + 0.95 * idle()])
        )
    seen = np.stack(states[:-1], 1).reshape(6000, -1)
    rows = {"observations": seen, "actions": doses.reshape(-1, 1), "rewards": -np.abs(seen[:, 0])}
    assert not doubts(dpe.load(rows | {"timeouts": np.arange(6000) % 24 == 23}))
    assert "jumps back" in doubts(dpe.load(rows | {"timeouts": np.arange(6000) % 48 == 47}))


@pytest.mark.parametrize("digits", [6, 0])
def test_copies_are_told_from_rows_that_repeat_by_chance(digits):
    rows = decisions(*(x.round(digits) for x in (STATE, NOISE, CHANCE)))
    assert not dpe.load(rows).findings
    assert "67% of the rows are exact copies" in doubts(dpe.load([dpe.load(rows)] * 3))


def test_copies_within_a_group_add_nothing():
    rows = decisions(*(x.repeat(3) for x in (STATE, NOISE, CHANCE)))
    assert "copies" in doubts(dpe.load(rows)) and not doubts(dpe.load(rows, groups=np.arange(6000) // 3))


@pytest.mark.parametrize("spread", [0.05, 1, 30])
def test_log_probs_that_are_something_else(spread):
    true = -(NOISE**2) / 2 - np.log(spread * (2 * np.pi) ** 0.5)
    found = [
        doubts(dpe.load(decisions(STATE, STATE + spread * NOISE, CHANCE, log_probs=x)))
        for x in (true, np.exp(true), -true)
    ]
    assert not found[0] and "densities themselves" in found[1] and "log_probs" in found[2]


@pytest.mark.parametrize("dummy", [0, -1, np.roll(DOSE, 1, 1)])
def test_a_closing_row_with_a_dummy_action(dummy):
    count = np.arange(400)[:, None] % 6 + 3
    dose = np.where(np.arange(10) == count, dummy, DOSE)
    assert "only the final observation" in doubts(visits(np.arange(10) <= count, level=LEVEL, dose=dose, score=LUCK))


def test_bounds_that_did_not_hold():
    found = [
        dpe.load(decisions(STATE, NOISE, x + 0.5 * CHANCE), action_bounds=(-1, 1)) for x in (NOISE, NOISE.clip(-1, 1))
    ]
    assert "were not clipped" in doubts(found[0]) and not found[1].findings


@pytest.mark.parametrize("names", ["x1 x2 a1 a2", "bp bp2 mg mg2", "bp_baseline bp_followup first_mg second_mg"])
def test_several_visits_in_one_row(names):
    names = names.split()

    def read(*columns):
        table = pd.DataFrame(dict(zip(names, columns, strict=True)) | {"y": CHANCE})
        return dpe.load(table, observations=names[:2], actions=names[2:], rewards="y")

    first, more, shock = 0.3 * STATE + NOISE, *np.random.default_rng(1).normal(size=(2, 2000))
    after = 0.5 * STATE + 0.6 * first + shock
    assert "several visits" in doubts(read(STATE, after, first, 0.3 * after + more))
    assert not doubts(read(STATE, 0.5 * STATE + shock, first, 0.3 * shock + more))


def test_episodes_that_stop_early_with_no_word_of_why():
    kept = np.arange(10) <= np.arange(400)[:, None] % 20
    (finding,) = visits(kept, level=LEVEL, dose=DOSE, score=LUCK).findings[:1]
    assert "timeouts=" in finding.text and finding.bearing(gamma=None, horizon=10) == "warn"
    told = visits(kept, {"timeouts": "left"}, level=LEVEL, dose=DOSE, score=LUCK, left=0 * DOSE)
    assert not any("timeouts=" in x.text for x in told.findings)


@pytest.mark.parametrize("way", ["last", "drop"])
def test_left_out_episodes_that_differ(way):
    def read(leaves):
        score = np.where(leaves[:, None] & (np.arange(10) == 9), np.nan, LUCK)
        return visits(options={"missing": {"rewards": way}}, level=LEVEL, dose=DOSE, score=score)

    assert "differ from the rest in 'level'" in doubts(read(LEVEL.mean(1) > 0.1))
    assert not doubts(read(np.arange(400) % 3 == 0))


def test_a_loading_dose_is_no_automatic_reset():
    dose, level = np.where(np.arange(10) == 0, 10 + DOSE, 0.3 * abs(DOSE)), 0.1 * abs(LUCK)
    for step in range(9):
        level[:, step + 1] += 0.5 * level[:, step] + dose[:, step]
    data = dpe.load(flat(dict(observations=level, actions=dose, rewards=level * (np.arange(10) > 0))))
    assert len(data) == 4000 and not data.findings


def test_a_site_that_sets_only_the_doses_spread_is_a_strong_benchmark():
    table = pd.DataFrame({"age": STATE, "site": np.arange(2000) % 2, "y": CHANCE})
    table["dose"] = np.where(table.site, 2, 0.4) * NOISE
    data = dpe.load(table, observations=["age", "site"], actions="dose", rewards="y")
    found = dpe.evaluate(0, data, nuisances="sieve", folds=2).confounding().benchmarks
    assert found["site"][1] == pytest.approx(0.8, abs=0.2) and found["age"][1] < 0.01


@pytest.mark.parametrize("keywords", [{"episode": "id", "time": "visit"}, {"episode": "id"}, {}])
@pytest.mark.parametrize(("length", "at_first"), [(2, 0.5), (2, 0.0), (4, 0.0), (8, 0.05)])
def test_a_symptom_that_comes_and_goes_is_no_reset_and_no_second_environment(keywords, length, at_first):
    dose, luck, score = normal(3, 800, length)
    fever = np.column_stack([np.arange(800) < 800 * at_first, (dose + luck)[:, :-1] > 0])
    ids, visit = np.indices(dose.shape)
    ends = (visit == length - 1) | (ids % 3 == 0)
    table = pd.DataFrame(dict(id=ids.ravel(), visit=visit.ravel(), fever=1.0 * fever.ravel(), dose=dose.ravel()))
    table = table.assign(score=score.ravel(), end=ends.ravel())[((visit == 0) | (ids % 3 > 0)).ravel()]
    assert not doubts(
        dpe.load(table, observations="fever", actions="dose", rewards="score", terminals="end", **keywords)
    )


@pytest.mark.parametrize("length", [3, 4])
def test_an_outcome_that_only_those_who_stay_have_needs_no_history(length):
    noise, luck, score, fate = normal(4, 3000, length)
    level, dose = luck.copy(), noise.copy()
    for at in range(length):
        level[:, at] += (at > 0) * (0.6 * level[:, at - 1] + 0.4 * dose[:, at - 1] - 0.5 * luck[:, at])
        dose[:, at] += np.tanh(level[:, at])
    stays = np.cumprod((fate < 0.5) | (np.arange(length) == 0), 1) > 0
    outcome = (np.arange(length) == length - 1) * (level + 0.5 * dose + score)
    assert not doubts(visits(stays, level=level, dose=dose, score=outcome))
