import json
import math
import re
from pathlib import Path

import pandas as pd
import pytest
import torch
from problems import SYSTEM, bandit, linear, network, noise, one_step
from small_runs import DATA, SMALL, weights
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_dpe as dpe
from torch_dpe.cli import main
from torch_dpe.formulas.scores import FAMILY

PAPER = {
    "optimizer": "sgd",
    "learning_rate": 0.05,
    "steps": 1,
    "batch_size": 0,
    "trust": math.inf,
    "pull": 0,
    "reach": 1,
}
PAPER |= {"max_coefficient": math.inf, "nuisances": "sieve", "bandwidth": 0.3, "holdout": 0, "progress": False}


@pytest.mark.slow
def test_training_improves_on_the_logs_and_says_so():
    run = dpe.train(SYSTEM.logs(1000, gain=0.3, horizon=5), progress=False)
    logs = dpe.collect("torch_dpe/LinearSystem-v0", run.policy, episodes=100, noise=0)
    assert logs.returns.mean() > SYSTEM.value(0.8)  # the clone's is that of 0.3, or -3.2; the best is -1.71
    assert run.verdict == "better" and "beats the logging policy (1000 episodes" in str(run)


def test_an_actor_on_a_sharp_peak_is_not_thrown_off_it():
    """A step of the whole trust region, however small the gradient, would take it a deviation of the logs away."""
    s, explore, luck = noise(3, 1000, 1)
    data, ends = bandit(s, explore, 0.1 * luck - 5 * explore**2), []
    options = {"nuisances": "sieve", "holdout": 0, "progress": False, "learning_rate": 0.05, "caution": 0}
    dpe.train(data, policy=linear(0.0, 0.1), callback=lambda _, policy, __: ends.append(policy.bias.item()), **options)
    assert max(map(abs, ends[1:])) < 0.05


def test_the_held_out_episodes_take_no_part_in_training():
    data = one_step(200)
    held_out = torch.isin(data.observations, data.split(0.2, seed=0)[0].observations)[:, 0]
    changed = bandit(data.observations, data.actions, data.rewards + 9 * held_out, data.log_probs)
    first, second = (dpe.train(x, config=SMALL, holdout=0.2, rounds=2) for x in (data, changed))
    assert torch.equal(weights(first.policy), weights(second.policy))
    assert second.comparison.logging.value - first.comparison.logging.value == pytest.approx(9 * 0.2)


def test_projected_ascent_is_the_papers_algorithm():
    data, start = SYSTEM.logs(300, horizon=5), linear(0.3)
    run = dpe.train(data, policy=start, estimator="mpgk", rounds=3, **PAPER)
    by_hand = linear(0.3)
    for _ in range(3):
        by_hand.weight.data += (
            0.05 * dpe.gradient(by_hand, data, estimator="mpgk", nuisances="sieve", bandwidth=0.3).flat
        )
    assert run.policy.weight.item() == pytest.approx(by_hand.weight.item(), abs=1e-5)
    assert start.weight.item() == pytest.approx(0.3)
    bounded = dpe.train(data, policy=start, rounds=8, parameter_bounds=(0, 0.4), **PAPER)
    assert bounded.policy.weight.item() == pytest.approx(0.4)


@pytest.mark.slow
def test_the_guard_holds_a_policy_that_gains_from_leaving_the_data():
    data = one_step(2000)
    endless = bandit(data.observations, data.actions, data.actions, data.log_probs)
    options = {
        "nuisances": "sieve",
        "rounds": 20,
        "steps": 20,
        "learning_rate": 0.05,
        "clone_steps": 200,
        "caution": 0,
        "holdout": 0,
        "progress": False,
    }
    held, free = (dpe.train(endless, policy=linear(0.8, 0.0), pull=pull, **options) for pull in (0.7, 0))
    assert held.policy.bias.item() == pytest.approx(1 / 0.7, abs=0.2) and free.policy.bias.item() > 5


@pytest.mark.slow
def test_roll_outs_are_only_logged_and_every_metric_is_explained(tmp_path):
    alone = dpe.train(DATA, config=SMALL)
    watched = dpe.train(DATA, config=SMALL, env="torch_dpe/LinearSystem-v0", rollouts=2, log_every=3, out=tmp_path)
    assert torch.equal(weights(alone.policy), weights(watched.policy))
    events = EventAccumulator(str(tmp_path)).Reload()
    assert [event.step for event in events.Scalars("rollout/return")] == [0, 3, 6]
    page = (Path(__file__).parents[2] / "docs" / "tensorboard.md").read_text()
    assert {*events.Tags()["scalars"], *events.Tags()["histograms"]} == set(re.findall(r"`([a-z_]+/\w+)`", page))
    assert dpe.Config.read(tmp_path / "config.toml") == watched.config
    assert torch.equal(weights(dpe.load_policy(tmp_path)), weights(watched.policy))


@pytest.mark.slow
@pytest.mark.parametrize("rounds", [0, 3])
def test_a_run_without_reports_learns_the_same_policy(tmp_path, rounds):
    watched = dpe.train(DATA, config=SMALL, rounds=rounds)
    for resume in (False, True):
        quiet = dpe.train(DATA, config=SMALL, rounds=rounds, log_every=0, out=tmp_path, resume=resume)
        assert torch.equal(weights(quiet.policy), weights(watched.policy)) and quiet.history == []


def test_a_users_own_module_comes_back(tmp_path):
    run = dpe.train(DATA, config=SMALL, policy=network(1, 3, 1), rounds=1, out=tmp_path)
    for loaded in (dpe.load_policy(tmp_path), dpe.load_policy(tmp_path, into=network(1, 3, 1, seed=1))):
        torch.testing.assert_close(loaded(DATA.observations), run.policy(DATA.observations))


def test_divergence_stops_and_keeps_the_last_good_checkpoint(tmp_path):
    with pytest.raises(dpe.DivergenceError, match="learning_rate.*last good checkpoint"):
        dpe.train(
            SYSTEM.logs(100, horizon=3), policy=linear(0.3), rounds=40, out=tmp_path, **PAPER | {"learning_rate": 1e3}
        )
    assert weights(dpe.load_policy(tmp_path, into=linear(0.0))).isfinite().all()


def test_the_commands_collect_and_train(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["collect", "Pendulum-v1", "--episodes", "4", "--out", "logs.npz", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["transitions"] == 800
    quick = ["--rounds", "1", "--clone-steps", "5", "--nuisances", "{steps = 5, model_steps = 5}", "--hidden", "4,3"]
    quick += ["--holdout", "0.2", "--effort", "0.1"]
    assert main(["train", "--data", "logs.npz", "--gamma", "0.5", "--json", *quick]) == 0
    assert json.loads(capsys.readouterr().out)["verdict"] == "untested"
    assert dpe.load_policy("runs/logs", safe=False).hidden == (4, 3)
    Path("typo.toml").write_text("data = 'logs.npz'\nload.action_bound = [0, 1]")
    for arguments, message in (
        (["train", "typo.toml"], "Did you mean 'action_bounds'"),
        (["train", "--data", "logs.npz"], "already holds a run"),
        (["train", "missing.toml"], "no config file"),
        (["train"], "no logs"),
        (["train", "--data", "logs.npz", "--env", "MountainCarContinuous-v0", "--out", "b"], "widths"),
        (["collect", "Pendulum-v1", "--out", "logs.npz"], "exists already"),
    ):
        assert main(arguments) == 2 and message in capsys.readouterr().err


def test_a_policy_trained_on_a_table_refuses_other_columns(tmp_path):
    age, weight, dose = noise(3, 60).tolist()
    table, columns = (
        pd.DataFrame({"age": age, "weight": weight, "dose": dose, "y": age}),
        {"actions": "dose", "rewards": "y"},
    )
    dpe.train(dpe.load(table, observations=["age", "weight"], **columns), config=SMALL, rounds=1, out=tmp_path)
    with pytest.raises(dpe.InputError, match="trained on the columns"):
        dpe.evaluate(dpe.load_policy(tmp_path), dpe.load(table, observations=["weight", "age"], **columns))


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [names[1] for names in FAMILY])
def test_every_gradient_estimator_trains_and_reports(estimator):
    start, run = (dpe.train(DATA, config=SMALL, estimator=estimator, reach=1, rounds=n) for n in (0, 1))
    assert not torch.equal(weights(start.policy), weights(run.policy))
    assert all(math.isfinite(x) for record in run.history for x in record.values())


def test_a_few_parameters_in_units_of_their_own_reach_their_optimum_and_keep_their_bounds():
    s, (explore, luck) = noise(3000, 3) * torch.tensor([0.1, 1, 0.01]), noise(2, 3000, 1, seed=1)
    best, start = torch.tensor([[8.0, 0.5, 40]]), linear([[2.0, 0.2, 0]], 0.0)
    data, options = (
        bandit(s, start(s).detach() + explore, 0.1 * luck - (start(s).detach() + explore - s @ best.T) ** 2),
        {"nuisances": "sieve", "holdout": 0, "progress": False},
    )
    torch.testing.assert_close(dpe.train(data, policy=start, **options).policy.weight.data, best, rtol=0.12, atol=0)
    bounded = dpe.train(data, policy=start, parameter_bounds={"weight": (0, 5), "bias": (0, 0)}, **options).policy
    assert bounded.weight[0, ::2].tolist() == [5, 5] and bounded.bias == 0
    with pytest.raises(dpe.InputError, match="names 'kp'.*weight, bias"):
        dpe.train(data, policy=start, parameter_bounds={"kp": (0, 1)}, **options)


def test_the_best_dose_is_found_beyond_a_valley():
    (s, luck), doses = noise(2, 2000, 1), torch.linspace(0, 10, 2000)[:, None]
    response = 2 * (-(((doses - 4) / 1.8) ** 2)).exp() + 3 * (-(((doses - 8.5) / 1.2) ** 2)).exp()
    run = dpe.train(bandit(s, doses, response + 0.3 * luck), rounds=4, holdout=0, log_every=0, progress=False)
    assert run.policy(s).median().item() == pytest.approx(8.5, abs=0.4)


def test_the_clone_learns_no_noise_from_idle_columns():
    s, (explore, luck) = noise(500, 40), noise(2, 500, 1, seed=1)
    run = dpe.train(bandit(s, s[:, :1] + explore, luck), rounds=0, holdout=0, log_every=0, progress=False)
    assert (run.policy(new := noise(500, 40, seed=2)) - new[:, :1]).square().mean().sqrt() < 0.2


def test_a_run_can_be_watched_stopped_and_read_back_round_by_round(tmp_path):
    seen = []

    def watch(round, policy, metrics):
        seen.append((round, weights(policy), metrics["value/estimate"]))
        return round < 2

    run = dpe.train(DATA, config=SMALL, holdout=None, log_every=1, callback=watch, keep="all", out=tmp_path)
    assert [(x[0], x[2]) for x in seen] == [(x["round"], x["value/estimate"]) for x in run.history] and len(seen) == 3
    assert all(torch.equal(weights(dpe.load_policy(tmp_path, round=i)), x) for i, x, _ in seen)
    assert torch.equal(weights(run.policy), seen[-1][1]) and run.verdict != "untested"
    with pytest.raises(dpe.InputError, match="rounds 0 to 2"):
        dpe.load_policy(tmp_path, round=3)


def test_tensorboard_says_why_a_value_is_not_reliable_and_how_the_run_ended(tmp_path):
    dpe.train(DATA, config=SMALL, policy=linear(0.0, 30.0), holdout=None, rounds=1, out=tmp_path)
    events = EventAccumulator(str(tmp_path)).Reload()
    warnings, verdict = (
        events.Tensors(f"{x}/text_summary")[-1].tensor_proto.string_val[0] for x in ("warnings", "verdict")
    )
    assert b"Poor overlap" in warnings and b"cannot vouch" in verdict and b"safe policy" in verdict
