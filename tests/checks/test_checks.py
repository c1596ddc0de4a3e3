"""Repairs and findings: each kind of fault is noticed, and its sound twin is left alone."""

import numpy as np
import pandas as pd
import pytest
import torch

import torch_dpe as dpe
from torch_dpe.checks.summary import summarize

FIELDS = ("observations", "actions", "rewards", "next_observations")


def oven(episodes=150, steps=12, *, start=4.0, delay=0, draught=0.0, habit=0.0, integral=0.0, noise=0.5):
    """Arrays [episodes, steps, ...] of a temperature, with an unlogged draught and operator for each episode."""
    random = np.random.default_rng(0)
    heat, wind, bias = random.normal(size=(3, episodes, 1))
    heat, memory, queue, rows = start + 0.6 * heat, habit * bias, [0] * delay, []
    for _ in range(steps):
        memory = memory - integral * heat
        power = memory - 0.3 * heat + noise * random.normal(size=heat.shape)
        queue.append(power)
        after = 0.8 * heat + queue.pop(0) + draught * wind + 0.25 * random.normal(size=heat.shape)
        rows.append((heat, power, -(after**2 + 0.3 * power**2)[:, 0], after))
        heat = after
    return {key: np.stack(column, 1) for key, column in zip(FIELDS, zip(*rows, strict=True), strict=True)}


def flat(stacked, *dropped, flag="timeouts"):
    episodes, steps = stacked["rewards"].shape
    rows = {key: x.reshape(episodes * steps, *x.shape[2:]) for key, x in stacked.items() if key not in dropped}
    return rows | {flag: np.tile(np.arange(steps) == steps - 1, episodes)}


def shifted(rows, key, by):
    return rows | {key: np.roll(rows[key], by, 0)}


def shuffled(rows, *dropped):
    order = np.random.default_rng(1).permutation(len(rows["rewards"]))
    return {key: values[order] for key, values in rows.items() if key not in dropped}


def vehicle():
    """Noiseless, smooth and far from linear: earlier rows help any weak fit, though the state is Markov."""
    random = np.random.default_rng(0)
    state, rows = random.normal(size=(60, 3)), []
    for _ in range(50):
        turn = random.normal(size=(60, 1))
        after = state + 0.2 * np.column_stack([np.cos(4 * state[:, 2]), np.sin(4 * state[:, 2]), turn])
        rows.append((state, turn, -np.abs(after[:, 0]), after))
        state = after
    return flat({key: np.stack(x, 1) for key, x in zip(FIELDS, zip(*rows, strict=True), strict=True)})


def thermostat():
    """The next action is a better feature of the successor than any that a regression would think of."""
    heat = np.random.default_rng(0).normal(size=(150, 13, 1))
    power = np.sign(heat[:, :-1]) + 0.05 * np.random.default_rng(1).normal(size=(150, 12, 1))
    return flat(dict(zip(FIELDS, (heat[:, :-1], power, -np.abs(heat[:, 1:, 0]), heat[:, 1:]), strict=True)))


def customers(sort=None):
    age, noise, luck = np.random.default_rng(0).normal(size=(3, 1000))
    table = pd.DataFrame({"age": age, "price": age + noise, "profit": luck - noise**2})
    return table if sort is None else table.sort_values(sort)


ROWS = flat(oven())
STREAM = flat(oven(1, 1500, start=0), "next_observations")
ONE_STEP = dict(observations="age", actions="price", rewards="profit")
SOUND = {
    "plain": (ROWS, {}),
    "no successors": (flat(oven(), "next_observations"), {}),
    "an operator's habit": (flat(oven(habit=0.6, noise=0.25)), {}),
    "a delay with its history": (flat(oven(delay=2)), {"history": 2}),
    "a weak fit": (vehicle(), {}),
    "an action that gives the last reward away": (thermostat(), {}),
    "one unbroken log": (STREAM, {"continuing": True}),
    "a log cut into pieces": (flat(oven(1, 1500, start=0)), {"time_limit": 50}),
    **{f"customers by {column}": (customers(column), ONE_STEP) for column in (None, "age", "price", "profit")},
}


@pytest.mark.parametrize("name", SOUND)
def test_sound_logs_are_left_alone(name):
    source, options = SOUND[name]
    data = dpe.load(source, **options)
    assert data.findings == () and "dropped_rows" not in data.metadata and data.has_final is None


def late_by_episode():
    stacked = oven()
    return flat(stacked | {"rewards": np.pad(stacked["rewards"][:, :-1], ((0, 0), (1, 0)))})


def by_turns():
    return flat({key: x.swapaxes(0, 1) for key, x in oven(4, 400, start=0).items()}, "next_observations") | {
        "timeouts": np.zeros(1600)
    }


def zero_padded():
    stacked = oven()
    for values in stacked.values():
        values[::2, 8:] = 0
    return flat(stacked, "next_observations")


FAULTS = {
    "late rewards": (shifted(ROWS, "rewards", 1), "rewards seem to be one row late.*rewards="),
    "late rewards, with none at first": (late_by_episode(), "rewards seem to be one row late"),
    "early rewards": (shifted(ROWS, "rewards", -1), "rewards seem to be one row early"),
    "late actions": (shifted(ROWS, "actions", 1), "actions seem to be one row late.*actions="),
    "early actions": (shifted(ROWS, "actions", -1), "one row out of step"),
    "shuffled": (shuffled(ROWS), "may be shuffled.*episode= and time="),
    "shuffled, without flags": (shuffled(ROWS, "timeouts") | {"terminals": np.zeros(1800)}, "one step cut short"),
    "shuffled, without successors": (shuffled(ROWS, "next_observations"), "as in shuffled rows"),
    "environments by turns": (by_turns(), "4 environments"),
    "single steps": (STREAM | {"terminals": np.ones(1500)}, "continuing=True"),
    "a time limit": (flat(oven(), flag="dones"), "time_limit=12"),
    "unflagged padding": (zero_padded(), "padding"),
    "a delay": (flat(oven(delay=1)), "not Markov.*history=1"),
    "a longer delay": (flat(oven(delay=3)), "not Markov.*history=3"),
    "a hidden cause": (flat(oven(draught=0.4)), "not Markov.*unlogged"),
    "an integrator": (flat(oven(integral=0.15, noise=0, draught=0.3)), "integrator"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_each_fault_is_named_with_its_remedy(name):
    source, words = FAULTS[name]
    data = dpe.load(source)
    finding = data.findings[0]
    assert pd.Series([finding.text]).str.contains(words).all(), finding.text
    assert finding.bearing(gamma=0.9, horizon=None) == "unreliable"
    assert finding.text in summarize(data)["warnings"]


@pytest.mark.parametrize(
    ("name", "gamma", "horizon", "bearing"),
    [
        ("a time limit", None, None, "none"),
        ("a time limit", 0.9, 12, "none"),
        ("a time limit", None, 13, "unreliable"),
        ("a time limit", 0.5, None, "warn"),
        ("single steps", None, None, "warn"),
        ("single steps", None, 5, "unreliable"),
        ("a delay", None, None, "unreliable"),
        ("a delay", None, 1, "warn"),
        ("late actions", 0.0, 1, "unreliable"),
    ],
)
def test_a_finding_bears_only_on_the_values_that_it_could_change(name, gamma, horizon, bearing):
    (finding,) = dpe.load(FAULTS[name][0]).findings
    assert finding.bearing(gamma=gamma, horizon=horizon) == bearing


def test_findings_travel_until_their_remedy_is_applied(tmp_path):
    data = dpe.load(flat(oven(delay=1), flag="dones"))
    data.split(0.1)[0].save(tmp_path / "part.npz")
    assert len(data.findings) == 2 and dpe.load(tmp_path / "part.npz").findings == data.findings
    assert [finding.kind for finding in dpe.load(data, time_limit=12).findings] == ["markov"]
    assert dpe.load(data, time_limit=12, history=1).findings == ()


def test_a_time_column_without_episodes_is_doubted_only_for_longer_values():
    (finding,) = dpe.load(customers().assign(day=range(1000)), **ONE_STEP, time="day").findings
    assert [finding.bearing(gamma=gamma, horizon=None) for gamma in (None, 0.9)] == ["none", "unreliable"]


def test_the_checks_draw_no_global_random_numbers():
    before = torch.get_rng_state()
    dpe.load(FAULTS["a hidden cause"][0])
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("successors", [False, True])
@pytest.mark.parametrize("marks", ["both flags", "one flag", "time_limit"])
def test_rows_after_the_goal_are_dropped(marks, successors):
    stacked = oven(start=6, noise=0.3)
    arrived = stacked["next_observations"][..., 0] < 0.1
    rows = flat(stacked, *["next_observations"] * (not successors)) | {"terminals": arrived.ravel()}
    if marks == "one flag":
        rows["timeouts"] &= ~rows["terminals"]
    if marks == "time_limit":
        del rows["timeouts"]
    data = dpe.load(rows, time_limit=12 if marks == "time_limit" else None)
    assert data.lengths.tolist() == np.where(arrived.any(1), arrived.argmax(1) + 1, 12).tolist()
    assert data.metadata["dropped_rows"] > 500 and data.findings == ()


def test_rows_after_the_goal_are_doubted_where_the_starts_are_unknown():
    rows = flat(oven(start=6, noise=0.3))
    rows = {key: rows[key] for key in FIELDS[:3]} | {"terminals": rows["next_observations"][:, 0] < 0.6}
    assert "carry on from it" in dpe.load(rows).findings[0].text


def test_true_resets_inside_a_stretch_are_kept():
    rows = flat(oven(), "next_observations", flag="terminals") | {"timeouts": np.arange(1800) % 90 == 89}
    assert len(dpe.load(rows)) == 1800


@pytest.mark.parametrize("successors", [False, True])
@pytest.mark.parametrize("sparse", [False, True])
def test_the_row_of_an_automatic_reset_is_dropped(successors, sparse):
    stacked = oven(start=8)
    stacked["rewards"] *= np.arange(12) == 11 if sparse else 1
    extra = {
        "observations": stacked["next_observations"][:, -1:],
        "actions": np.ones((150, 1, 1)),
        "rewards": np.zeros((150, 1)),
        "next_observations": np.roll(stacked["observations"][:, :1], -1, 0),
    }
    dropped = ["next_observations"] * (not successors)
    rows = flat({key: np.hstack([stacked[key], extra[key]]) for key in FIELDS}, *dropped)
    rows = {key: values[:-1] for key, values in shifted(rows, "timeouts", -1).items()}
    assert dpe.load(rows).fingerprint == dpe.load(flat(stacked, *dropped)).fingerprint


def test_a_start_in_place_of_a_final_observation_is_not_used():
    data = dpe.load(ROWS | {"next_observations": np.roll(ROWS["observations"], -1, 0)})
    assert len(data) == 1800 and not data.final_known.any()


def test_padding_is_dropped():
    expected = dpe.load(ROWS).fingerprint
    unfilled = {key: np.concatenate([values, np.zeros_like(values[:50])]) for key, values in ROWS.items()}
    copies = np.arange(1800).repeat(1 + 2 * ROWS["timeouts"])
    assert dpe.load(unfilled).fingerprint == expected
    assert dpe.load({key: values[copies] for key, values in ROWS.items()}).fingerprint == expected


def test_zeros_that_occur_in_earnest_are_kept():
    stock, order = np.random.default_rng(0).poisson(0.7, size=(2, 600))
    assert (
        len(
            dpe.load(
                dict(obs=stock + (np.arange(600) == 0), actions=order, rewards=stock, dones=np.arange(600) % 6 == 5)
            )
        )
        == 600
    )


def test_placeholders_are_not_taken_for_propensities():
    assert dpe.load(ROWS | {"log_probs": np.zeros(1800)}).log_probs is None
    uniform = {"actions": np.random.default_rng(0).random(1800), "log_probs": np.zeros(1800)}
    assert dpe.load(ROWS | uniform).log_probs is not None


def test_shuffled_steps_spoil_an_episodes_return_but_true_single_steps_do_not():
    loose = FAULTS["shuffled, without flags"][0]
    (finding,) = dpe.load(loose).findings
    assert [finding.bearing(gamma=None, horizon=x) for x in (None, 1)] == ["unreliable", "warn"]
    (finding,) = dpe.load(loose | {"next_observations": loose["next_observations"] + 0.123}).findings
    assert finding.bearing(gamma=None, horizon=None) == "warn"
