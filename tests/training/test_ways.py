"""Logs that go more than one way: the actor's parts, its start, and hazards that the logs avoid."""

import io
from dataclasses import replace

import pytest
import torch
from problems import TINY, _play, bandit, episodes, linear, noise
from small_runs import SMALL, weights

import torch_dpe as dpe
from torch_dpe.data.transitions import Estimand, Transitions
from torch_dpe.inference.scores import effective_size
from torch_dpe.training import verdict
from torch_dpe.training.actor import Actor
from torch_dpe.training.ascent import Ascent
from torch_dpe.training.export import read_exported
from torch_dpe.training.start import fewest_favoured, trajectory_weights

S, COIN, Z, LUCK = noise(4, 1500, 1)
NEW = noise(500, 1, seed=1)
QUIET = {"progress": False, "log_every": 0}


@pytest.fixture(scope="module")
def two_protocols(tmp_path_factory):
    """Everyone got about 1 or about 7. The high dose suits those above zero."""
    doses = 4 + 3 * COIN.sign() + 0.2 * Z
    data, folder = bandit(S, doses, S.tanh() * (doses - 4) / 3 + 0.3 * LUCK), tmp_path_factory.mktemp("run")
    return dpe.train(data, effort=0.4, out=folder, **QUIET), data, folder


def test_the_actor_jumps_to_the_protocol_that_suits_and_never_lands_between(two_protocols):
    run, _, _ = two_protocols
    doses = run.safe_policy(NEW)
    assert run.verdict == "better" and ((doses - 4).abs() - 3).abs().max() < 0.8
    assert ((doses > 4) == (NEW > 0))[NEW.abs() > 0.3].all()


@pytest.mark.parametrize("suffix", [".pt2", ".onnx"])
def test_an_actor_with_parts_is_saved_and_exported(two_protocols, tmp_path, suffix):
    run, _, folder = two_protocols
    for policy in (dpe.load_policy(folder), read_exported(dpe.export(folder, tmp_path / f"policy{suffix}"))):
        torch.testing.assert_close(policy(NEW), run.safe_policy(NEW))


def test_a_run_with_parts_resumes_exactly(two_protocols, tmp_path):
    data, settings = two_protocols[1], {"config": SMALL, "rounds": 4, "out": tmp_path}
    whole = dpe.train(data, config=SMALL, rounds=4)
    dpe.train(data, callback=lambda turn, *_: turn < 1, **settings)
    resumed = dpe.train(data, resume=True, **settings)
    assert whole.policy.parts > 1 and torch.equal(weights(whole.policy), weights(resumed.policy))


def test_logs_that_go_one_way_get_one_part():
    skewed = S + Z.exp()
    assert dpe.train(bandit(S, skewed, LUCK), rounds=0, holdout=0, effort=0.3, **QUIET).policy.parts == 1


def test_only_an_action_that_was_logged_at_a_few_levels_stays_on_them(tmp_path):
    gears = (3 + S + Z).round().clamp(1, 5)
    data = bandit(S, torch.cat([gears, COIN], 1), gears + COIN + LUCK)
    run = dpe.train(data, config=SMALL, clone_steps=200, out=tmp_path)
    for policy in (run.policy, dpe.load_policy(tmp_path), read_exported(dpe.export(run, tmp_path / "gears.onnx"))):
        gear, free = policy(NEW).T
        assert {2, 3, 4} <= set(gear.tolist()) <= {1, 2, 3, 4, 5} and len(free.unique()) > 400


def test_an_actor_that_an_earlier_release_pickled_still_acts():
    actor = Actor(1, 1, [4])
    wanted, actor.layers = actor(NEW), torch.nn.ModuleList(actor.layers)
    del actor.parts, actor.chooser, actor._buffers["levels"]
    torch.save(actor, file := io.BytesIO())
    assert torch.equal(torch.load(io.BytesIO(file.getvalue()), weights_only=False)(NEW), wanted)


def rows_of(count):
    """Episodes of 20 steps, whose rewards follow their start and, twice as much, whether an expert acted."""
    start, expert = noise(count, 1).repeat_interleave(20, 0), torch.arange(20 * count) // 20 % 2 == 1
    ends = torch.arange(20 * count) % 20 == 19
    data = dpe.Dataset(
        start, noise(20 * count, 1), 5 * start[:, 0] + 10 * expert, terminals=ends, timeouts=ends & False
    )
    return Transitions.of(data, torch.arange(count), Estimand(1.0, 20), torch.device("cpu")), expert


def test_better_episodes_are_favoured_for_their_acts_and_not_their_starts():
    rows, expert = rows_of(2500)
    found = trajectory_weights(rows, torch.zeros(()), 15_000)
    assert found[expert].sum() > 0.98 * found.sum() and effective_size(found[expert]) > 0.9 * expert.sum()


def test_a_few_disasters_do_not_blunt_the_favour():
    rows, expert = rows_of(2500)
    found = trajectory_weights(replace(rows, rewards=rows.rewards - 50 * (rows.episodes < 5)), torch.zeros(()), 15_000)
    assert found[expert].sum() > 0.98 * found.sum()


@pytest.mark.parametrize(("rows", "length", "favoured"), [(9000, 30, False), (10**6, 1, False), (10_000, 500, True)])
def test_only_logs_that_can_tell_skill_from_luck_are_weighted(rows, length, favoured):
    assert (fewest_favoured(rows, rows // length) < rows) == favoured
    few, _ = rows_of(300)
    assert torch.equal(trajectory_weights(few, torch.zeros(()), len(few)), few.mass)


def experts_and_novices():
    """Experts act around 1 and novices around -1, in 400 episodes of 100 steps. The action is the reward."""
    (states, explore), step = noise(2, 40_000, 1), torch.arange(40_000)
    actions, ends = (step // 100 % 2 * 2 - 1)[:, None] + explore, step % 100 == 99
    return dpe.Dataset(states, actions, actions[:, 0], terminals=ends, timeouts=ends & False)


@pytest.mark.slow
def test_the_start_follows_the_better_episodes_and_an_understudy_only_those_that_it_may_see():
    data = experts_and_novices()

    def starts(data):
        config = dpe.Config.read(SMALL, folds=2, clone_steps=100)
        ascent = Ascent(data, config, None, True, Estimand(1.0, 100), nuisances=TINY, folds=2)
        ascent.begin()
        return ascent.objective.problem.fold, [x.policy(NEW).detach() for x in (ascent.actor, *ascent.understudies)]

    fold, before = starts(data)
    assert all(x.mean() > 0.7 for x in before)
    _, after = starts(replace(data, rewards=data.rewards.where(fold.repeat_interleave(100) == 1, 0.5 * data.rewards)))
    assert torch.equal(before[1], after[1]) and not torch.equal(before[0], after[0])


@pytest.mark.slow
def test_an_actor_goes_far_only_if_the_folds_agree_on_what_an_action_does(monkeypatch):
    data = episodes(
        lambda s, a, draw: (0.5 * s + 0.2 * a + draw(1), a[:, 0] + 0.1 * s[:, 0]), lambda draw: draw(1), 300, 5
    )

    def distance():
        return dpe.train(data, nuisances=TINY, holdout=0, clone_steps=50, **QUIET).policy(NEW).mean().item()

    far = distance()
    monkeypatch.setattr("torch_dpe.nuisances.learner.slope_agreement", lambda *_: torch.zeros(()))
    assert far > 1.6 and 0.15 < distance() < 0.45


@pytest.mark.slow
def test_a_gain_that_rests_on_a_misfit_model_is_vouched_for_only_as_far_as_the_folds_agree(monkeypatch):
    data = episodes(lambda s, a, draw: ((2 * s + a).sin(), a[:, 0] + 0.1 * s[:, 0]), lambda draw: draw(1), 200, 5)

    def lowest_share(agreement):
        monkeypatch.setattr("torch_dpe.nuisances.learner.slope_agreement", lambda *_: torch.tensor(agreement))
        run = dpe.train(data, policy=linear(0.0, 0.7), config=SMALL, rounds=1, holdout=0.5)
        gain = run.comparison.difference("trained")
        return gain.interval()[0] / gain.value

    monkeypatch.setattr("torch_dpe.model.dynamics.Dynamics.noiseless", torch.tensor([True]))
    assert lowest_share(1.0) > 0.7 and lowest_share(0.0) < 0.05


def test_the_judge_shares_no_fit_with_the_actor(monkeypatch):
    seen, original = [], verdict.Judge.__init__

    def spy(self, data, options, held_out, trained, *rest):
        original(self, data, options, held_out, trained, *rest)
        seen.extend([self.learner, trained])

    monkeypatch.setattr(verdict.Judge, "__init__", spy)
    dpe.train(bandit(S[:300], Z[:300], LUCK[:300]), config=SMALL, holdout=None, rounds=1)
    judge, teacher = (x.networks.model.regression.networks.weight0 for x in seen)
    assert torch.equal(seen[0].problem.fold, seen[1].problem.fold) and not torch.allclose(judge, teacher, atol=0.1)


def furnace(s, a, draw):
    """Fuel pays, and heats. Heat does nothing until the furnace bursts, which the stokers never let happen."""
    heat = 0.8 * s[:, :1] + 0.3 * a + 0.03 * draw(1)
    burst = heat[:, 0] > 1.0
    return torch.cat([heat, draw(2)], 1), a[:, 0] + 0.3 * draw(1)[:, 0] - 50 * burst, burst


def stoker(s, draw):
    return 0.3 - s[:, :1] + 0.4 * draw(1).clamp(-2, 2)


def two_drugs(s, a, draw):
    """Each helps, and doctors give one or the other. Together they poison."""
    poison = (a > 1).all(1)
    return s, a.sum(1) + s[:, 0] * (a[:, 0] - a[:, 1]) / 2 + 0.5 * draw(1)[:, 0] - 30 * poison, poison | True


def doctor(s, draw):
    first = draw(1) > 0
    return torch.cat([first, ~first], 1) * (2.5 + 0.6 * draw(1)) + 0.15 * draw(2).abs()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "act", "count", "horizon"), [(furnace, stoker, 200, 15), (two_drugs, doctor, 2000, 1)]
)
def test_a_hazard_that_the_logs_avoid_is_neither_entered_nor_vouched_for(step, act, count, horizon):
    def start(draw):
        return torch.cat([0.1 * draw(1), draw(2)], 1) if horizon > 1 else draw(3)

    @torch.no_grad()
    def value(act):
        return _play(step, start, act, 20_000, horizon, 9)["rewards"].sum().item() / 20_000

    data = dpe.load(_play(step, start, act, count, horizon, 0))
    run = dpe.train(data, effort=0.5, **QUIET)
    assert value(lambda s, draw: run.safe_policy(s)) > value(act) + 0.3
    greedy = 0.9 if horizon > 1 else [2.0, 2.0]
    assert value(lambda s, draw: torch.tensor(greedy).expand(len(s), data.actions.shape[1])) < value(act)
    assert not dpe.evaluate(greedy, data, effort=0.5).reliable
