"""The verdict, and the safe policy."""

import json
import math

import pytest
import torch
from problems import SYSTEM, arrays_of, bandit, linear, network, noise
from small_runs import weights

import torch_dpe as dpe
from torch_dpe.cli import main
from torch_dpe.estimation.steps import Valued
from torch_dpe.inference.scores import Scores
from torch_dpe.settings import thresholds
from torch_dpe.training import verdict
from torch_dpe.training.exploitation import exploitable, slope_errors
from torch_dpe.training.path import Path

S, Z, LUCK = noise(3, 2000, 1)
BRIEF = {"nuisances": "sieve", "steps": 15, "learning_rate": 0.05, "clone_steps": 20, "log_every": 0, "progress": False}


def test_a_point_on_the_way_lies_between_its_two_rounds():
    path = Path(16)
    for done in range(17):
        path.record(done, linear(float(done**2)))
    assert [path.at(x, linear(0.0)).weight.item() for x, *_ in path.stretches] == [36, 2.5, 0.375]
    assert sorted(path.states) == [0, 1, 2, 3, 4, 6, 9, 10, 15]


def test_a_straight_way_passes_by_an_overshoot():
    path = Path(4, straight=True)
    for done, weight in enumerate([0.0, 9.0, 7.0, 3.0, 2.0]):
        path.record(done, linear(weight), always=done == 4)
    assert path.at(3, linear(0.0)).weight.item() == 1.5


@pytest.fixture(scope="module")
def runaway(tmp_path_factory):
    """More is better as far as the logs go, so an actor with no fence leaves them."""
    out = tmp_path_factory.mktemp("run")
    return dpe.train(bandit(S, Z, Z + 0.5 * LUCK), policy=linear(0.0, 0.0), rounds=12, pull=0, out=out, **BRIEF), out


@pytest.mark.slow
def test_the_safe_policy_is_the_furthest_point_that_the_logs_vouch_for(runaway):
    run, out = runaway
    assert run.policy.bias > 5 and run.verdict == "unreliable"
    assert 0.5 < run.safe_policy.bias < 3.5 and "The safe policy is the actor after" in str(run)
    assert json.loads((out / "result.json").read_text())["safe"]["comparison"]["differences"][0]["verdict"] == "better"


def test_it_is_saved_resumed_and_exported_like_the_policy(runaway, tmp_path, capsys):
    run, out = runaway
    again = dpe.train(bandit(S, Z, Z + 0.5 * LUCK), policy=linear(0.0, 0.0), config=run.config, resume=True)
    assert main(["export", str(out), str(tmp_path / "safe.pt2"), "--safe"]) == 0
    exported = torch.export.load(tmp_path / "safe.pt2").module()
    for found in (
        again.safe_policy,
        exported,
        *(dpe.load_policy(out, safe=True, into=x) for x in (None, linear(9.0, 9))),
    ):
        torch.testing.assert_close(found(S[:5]), run.safe_policy(S[:5]))
    assert main(["export", "rules:flat", str(tmp_path / "x.pt2"), "--safe"]) == 2
    assert "no run folder" in capsys.readouterr().err


@pytest.mark.slow
def test_if_nothing_passes_it_is_the_starting_policy():
    start = network(1, 3, 1)
    for holdout in (None, 0.2, 0):
        run = dpe.train(bandit(S, Z, LUCK), policy=start, rounds=2, holdout=holdout, **BRIEF)
        assert torch.equal(weights(run.safe_policy), weights(start)) and not torch.equal(
            weights(run.policy), weights(start)
        )
        assert "Nothing was shown to beat the logs" in str(run)


def test_the_chances_of_a_false_claim_add_up_to_five_percent(monkeypatch):
    chances = []
    monkeypatch.setattr(verdict.Finding, "passes", lambda finding, chance: chances.append(chance))
    dpe.train(bandit(S[:200], Z[:200], LUCK[:200]), policy=linear(0.0), rounds=1, holdout=0.2, **BRIEF)
    assert (
        sum(chances) == pytest.approx(0.05) and chances[0] == 0.025 and len(chances) == 1 + len(thresholds.SAFE_POINTS)
    )


@pytest.mark.parametrize(("good", "safe"), [((0, 7), 6), ((0, 4), 3.75), ((0, 1), 0.9375), ((2, 4), 0)])
def test_the_safe_policy_goes_on_along_a_stretch_only_for_as_long_as_it_passes(good, safe, monkeypatch):
    tried, at = [], Path.at
    monkeypatch.setattr(Path, "at", lambda path, point, like: tried.append(point) or at(path, point, like))
    monkeypatch.setattr(verdict.Finding, "passes", lambda *_: good[0] < tried[-1] < good[1])
    data, settings = bandit(S[:200], Z[:200], LUCK[:200]), BRIEF | {"steps": 1, "hidden": [4]}
    assert dpe.train(data, rounds=16, holdout=0.2, **settings).to_dict()["safe"]["round"] == safe


def test_the_verdict_keeps_the_horizon_and_names_its_units():
    short, long = (arrays_of(SYSTEM.logs(count, horizon=steps)) for count, steps in ((200, 3), (2, 8)))
    data = dpe.load({key: torch.cat([short[key], long[key]]) for key in short})
    run = dpe.train(data, policy=linear(1.0), horizon=8, rounds=0, **BRIEF)
    assert run.verdict == "unreliable" and "of the horizon" in str(run)
    assert "Each value is the expected sum of rewards over 8 steps." in str(run)


def test_the_logging_value_comes_from_all_the_episodes():
    data = bandit(S, Z, Z + 3 * S + 0.1 * LUCK)
    found = dpe.train(data, policy=linear(0.0, 0.5), rounds=0, holdout=0.2, **BRIEF).comparison
    rewards = data.rewards.double()
    assert found.logging.value == pytest.approx(float(rewards.mean()))
    assert found.logging.stderr == pytest.approx(float(rewards.std()) / 2000**0.5)
    # Held-out episodes alone would leave 3 / √400 of the value, and 1 / √400 of the gain.
    assert found["trained"].stderr < 0.1 and found["trained"].value == pytest.approx(0.5, abs=0.2)
    gain = found.difference("trained")
    assert gain.value == pytest.approx(found["trained"].value - found.logging.value)


@pytest.mark.slow
def test_the_fence_keeps_the_actor_where_the_verdict_can_follow():
    run = dpe.train(bandit(S, Z, Z + 0.5 * LUCK), policy=linear(0.0, 0.0), rounds=12, **BRIEF)
    assert 1.7 < run.policy.bias < 2.3 and run.verdict == "better" and run.comparison["trained"].episodes == 2000


@pytest.mark.slow
def test_an_actor_that_has_learnt_only_noise_is_found_out_by_its_understudies(monkeypatch):
    """With forty idle columns and no guard, it fits the luck of the very rows that would judge it."""
    states, settings = noise(600, 40, seed=5), BRIEF | {"rounds": 4, "learning_rate": 0.003, "caution": 0}
    data = bandit(states, Z[:600], LUCK[:600])
    settings |= {"nuisances": dpe.Sieve(degree=1), "correction": 1.0, "policy": linear([[0.0] * 40])}
    assert dpe.train(data, **settings).verdict == "undecided"
    monkeypatch.setattr(verdict, "less_hopeful", lambda own, *others: own)
    assert dpe.train(data, **settings).verdict == "better"


@pytest.mark.parametrize(("gain", "widened"), [(2.5, 2**0.5), (20, 1.01)])
def test_a_gain_that_luck_could_explain_counts_its_variance_twice(gain, widened):
    """The understudies agree exactly, so their gap shows nothing. The gain is in standard errors."""
    logs = Scores(torch.zeros(2000, 1).double(), torch.arange(2000) % 3)
    scores = Scores(((Z - Z.mean()) / Z.std() * 2000**0.5 + gain).double(), logs.folds)
    valued = Valued(dpe.evaluate(0.0, bandit(S, Z, LUCK), nuisances="sieve"), [scores])
    found = verdict.less_hopeful(valued, valued, logs).scores[0]
    assert torch.hypot(found.stderr, found.systematic).item() == pytest.approx(widened, abs=0.005)


@pytest.mark.slow
def test_where_the_gradient_is_only_noise_the_actor_stays_put():
    def moved(caution):
        logs = (bandit(S, Z, 5 * noise(2000, 1, seed=seed)) for seed in range(1, 5))
        runs = (dpe.train(x, policy=linear(0.0, 0.0), holdout=0, caution=caution, **BRIEF) for x in logs)
        return sum(run.policy(S).abs().mean() for run in runs) / 4

    assert (guarded := moved(1)) < 0.6 and guarded < moved(0) / 2


@pytest.mark.slow
def test_beating_the_logs_is_not_enough_where_there_is_a_baseline(tmp_path):
    """The logs are the best rule plus noise."""
    data, settings = bandit(S, S + Z, 0.1 * LUCK - Z**2), BRIEF | {"policy": linear(0.9), "rounds": 3}
    run = dpe.train(data, baseline=lambda s: 1.0 * s, out=tmp_path, **settings)
    assert run.verdict != "better" and run.comparison.verdict("trained") == "better"
    assert "the safe policy is the baseline itself" in str(run).replace("\n", " ")
    for safe in (run.safe_policy, dpe.load_policy(tmp_path, safe=True)):
        assert torch.equal(safe(S), S)
    assert dpe.train(data, baseline=linear(0.5), **settings).verdict == "better"


def test_the_safe_policy_is_never_estimated_below_the_one_that_it_started_from():
    """A strong pull drags the best policy toward the logs, which it still beats."""
    run = dpe.train(
        bandit(S, Z, 0.1 * LUCK - (Z - 1) ** 2), policy=linear(0.0, 1.0), rounds=2, pull=3, caution=2, **BRIEF
    )
    assert run.verdict == "better" and run.policy.bias < 0.99 and run.safe_policy.bias == 1


def test_what_load_found_reaches_the_reports_of_training():
    states = torch.cat([S[:100]] * 3)
    data = bandit(states, torch.cat([Z[:100]] * 3), states)
    run = dpe.train(data, policy=linear(0.0, 0.0), rounds=1, **BRIEF | {"log_every": 1})
    assert data.findings and run.history[0]["value/reliable"] == 0 and run.verdict == "unreliable"


def test_the_slopes_error_is_the_product_of_the_fits_errors():
    """Each of four folds leaves out a quarter of the rows, whose means are independent."""
    parts = noise(2, 4, 20_000, 1)
    usual, outcomes = (x * (own.sum(0) - own) / 3 for x, own in zip((0.2, 5.0), parts, strict=True))
    assert slope_errors(usual[..., 0], outcomes).item() == pytest.approx(0.2 * 5 / 3, rel=0.03)


@pytest.mark.slow
def test_the_interval_grows_with_the_distance_where_the_fits_miss_what_sways_both_action_and_reward(monkeypatch):
    states = noise(1000, 3, seed=3)
    demand = (states.norm(dim=1, keepdim=True) - 1.5).sign() + (4 * states.prod(1, True)).sin()  # no ridge has these
    data = bandit(states, demand + 0.5 * Z[:1000], 4 * demand + 0.2 * LUCK[:1000])
    (objective := dpe.MPGK(data)).learner.prepare()
    near, far = (objective.problem.policy(lambda s, x=x: 0 * s[:, :1] + x) for x in (0.5, 1.5))
    errors = [exploitable(objective.networks, [x], near).item() for x in (near, far)]
    assert errors[0] == 0 and errors[1] > 0.1
    allowed = []  # first for the actor and for its understudies, of which the verdict takes one
    monkeypatch.setattr(
        "torch_dpe.training.verdict.exploitable", lambda *x: allowed.append(exploitable(*x)) or allowed[-1]
    )
    run = dpe.train(data, progress=False, log_every=0)
    assert run.comparison.difference("trained").systematic > min(allowed[:2]) > 0.1


def test_independent_errors_in_several_actions_add_up_as_their_squares():
    states, explore = noise(2, 600, 4, seed=4)
    objective = dpe.MPGK(bandit(states, (2 * states).sin() + explore, states[:, :1].abs() + LUCK[:600]), effort=0.1)
    objective.learner.prepare()

    def error(move):
        moved, still = (objective.problem.policy(lambda s, x=x: 0 * s + x) for x in (move, 0))
        return exploitable(objective.networks, [moved], still).item()

    assert error(1) == pytest.approx(math.hypot(*map(error, torch.eye(4))), rel=0.25)
