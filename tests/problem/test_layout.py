"""How logs become rows, folds and independent units."""

from unittest.mock import Mock

import pytest
import torch
from problems import SYSTEM, TINY, arrays_of, bandit, covers, episodes, linear, noise

import torch_dpe as dpe
from torch_dpe.problem.options import Options
from torch_dpe.problem.problem import Problem
from torch_dpe.training import loop


def without_successors(data):
    return dpe.load({key: x for key, x in arrays_of(data).items() if key != "next_observations"})


def test_a_step_that_was_cut_short_still_shows_that_the_episode_went_on():
    def step(s, a, draw):
        return draw(1), torch.ones(len(s)), draw(1)[:, 0] > 0.8416  # a fifth end

    data = without_successors(episodes(step, lambda draw: draw(1), 4000, 3))
    assert dpe.evaluate(linear(0.0), data, gamma=0.9, nuisances="sieve").value == pytest.approx(1 / 0.28, abs=0.15)


@pytest.mark.parametrize("decimals", [1, 6])
def test_successors_that_were_rounded_do_not_cut_the_logged_returns(decimals):
    arrays = arrays_of(SYSTEM.logs(100, horizon=6))
    data = dpe.load(arrays | {"next_observations": arrays["next_observations"].double().round(decimals=decimals)})
    problem = Problem.of(data, Options())
    rows, returns = problem.rows, arrays["rewards"].view(100, 6).sum(1).double()
    torch.testing.assert_close(rows.returns_to_go()[rows.first], returns[rows.episodes[rows.first]], atol=1e-4, rtol=0)
    assert (len(rows) == 600) == (decimals == 6)


def test_episodes_that_end_by_the_clock_have_a_horizon_and_not_a_hazard():
    arrays = arrays_of(SYSTEM.logs(1000, horizon=4))
    data = dpe.load(arrays | {"terminals": arrays["timeouts"], "timeouts": arrays["terminals"]})
    found = dpe.evaluate(linear(0.4), data, gamma=0.99, nuisances="sieve")
    assert found.value == pytest.approx(float(SYSTEM.value(0.4, horizon=4, gamma=0.99)), abs=0.1)


def shops(**options):
    s, explore, luck = noise(3, 2000, 1)
    shop = torch.arange(2000) // 80
    return bandit(s, explore, noise(25, 1, seed=1)[shop] + 0.1 * luck, **({"groups": shop} | options))


def test_a_group_stays_in_one_fold_and_counts_once_in_the_error():
    fold = Problem.of(shops(), Options()).fold.view(25, 80)
    assert (fold == fold[:, :1]).all() and len(fold.unique()) == 3
    result = dpe.compare({"p": linear(0.0)}, shops(), nuisances="sieve")
    expected = noise(25, 1, seed=1).std().item() / 5
    assert result["p"].episodes == 25 and result["p"].stderr == pytest.approx(expected, rel=0.2)
    assert result.logging.stderr == pytest.approx(expected, rel=0.02)


def test_the_actor_sees_none_of_a_held_out_group(monkeypatch):
    monkeypatch.setattr(loop, "Ascent", ascent := Mock(wraps=loop.Ascent))
    data, options = shops(), {"nuisances": "sieve", "rounds": 1, "clone_steps": 5, "hidden": (4,), "progress": False}
    comparison = dpe.train(data, holdout=0.2, **options).comparison
    held, seen = data.split(0.2)[0], ascent.call_args.args[0]
    assert len(seen.returns) == 1600 and not torch.isin(seen.observations, held.observations).any()
    assert comparison["trained"].episodes == 5 and comparison.logging.value == pytest.approx(data.returns.mean())


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"gamma": 0.8, "nuisances": "sieve"}, {"horizon": 4, "nuisances": "sieve"}, {"gamma": 0.8, "nuisances": TINY}],
)
def test_a_continuing_log_is_valued_from_all_its_states(options):
    data = dpe.load(arrays_of(SYSTEM.logs(1, horizon=6000)), continuing=True)
    weights = torch.tensor([options.get("gamma", 1.0) ** t for t in range(options.get("horizon", 100))])
    squares = [1.09 / 0.96]  # of the logged states; under a = s, every later one is the noise alone
    result = dpe.compare({"p": linear(1.0)}, data, **options)
    assert result["p"].reliable and covers(result["p"], -squares[0] - 0.09 * weights[1:].sum(), 0.99)
    assert covers(result.logging, -squares[0] * weights.sum(), 0.99) and result.verdict("p") == "better"
    with pytest.raises(dpe.InputError, match="Give gamma"):
        dpe.evaluate(linear(1.0), data)


@pytest.mark.slow
def test_a_policy_is_trained_on_a_continuing_log_with_a_history(tmp_path):
    data = dpe.load(arrays_of(SYSTEM.logs(1, gain=0.3, horizon=3000)), continuing=True, history=1)
    options = {
        "rounds": 4,
        "clone_steps": 100,
        "hidden": (),
        "learning_rate": 0.01,
        "nuisances": "sieve",
        "rollouts": 1,
    }
    run = dpe.train(data, gamma=0.8, env="torch_dpe/LinearSystem-v0", out=tmp_path, progress=False, **options)
    assert run.comparison.difference("trained").interval()[0] > 0
    assert dpe.load_policy(tmp_path)(data.observations[:2].double()).shape == (2, 1)
