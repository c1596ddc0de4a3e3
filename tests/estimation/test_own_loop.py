"""MPGK beside a user's own critic, and with a buffer that grows."""

from types import SimpleNamespace

import pytest
import torch
from problems import QUICK, SYSTEM, TINY, arrays_of, flat_grad, linear, network

import torch_dpe as dpe
from torch_dpe.estimation.critic import misfit
from torch_dpe.estimation.pulls import Rolled

DATA = SYSTEM.logs(400, horizon=5)


class Critic(torch.nn.Module):
    """The true q is highest at a = s. With the default gain this one is highest on the other side."""

    def __init__(self, gain=-1.0):
        super().__init__()
        self.gain, self.dropout = torch.nn.Parameter(torch.tensor(gain)), torch.nn.Dropout()

    def forward(self, s, a):
        return -self.dropout((a - self.gain * s) ** 2) - s**2


def gradient_of(loss, policy):
    policy.zero_grad()
    loss.backward()
    return -flat_grad(policy)


@pytest.mark.parametrize("options", [{}, {"imagined": 2, "reach": 0.5}, {"nuisances": dpe.Neural(model=False)}])
def test_a_critic_that_points_the_wrong_way_is_corrected_and_left_as_it_was(options):
    critic, policy = Critic(), linear(0.5)
    objective = dpe.MPGK(DATA, critic=critic, **{"nuisances": QUICK} | options)
    found = gradient_of(objective(policy), policy)
    assert critic.gain.grad is None and critic.gain == -1 and critic.training
    assert gradient_of(-critic(DATA.observations, policy(DATA.observations)).mean(), policy) < 0 < found
    if "reach" in options:
        assert objective.fit.imagined is not None
    elif not options:  # without the model its standard error is most of its size
        assert found.item() == pytest.approx(float(SYSTEM.gradient(0.5, horizon=5)), rel=0.4)


def test_the_correction_and_the_critics_own_loss_add_up_to_the_objectives_direction():
    critics, policy = [Critic().eval(), Critic(0.0).eval()], network(1, 3, 1)
    objective = dpe.MPGK(DATA, critic=critics, nuisances=TINY)
    own = -sum(critic(DATA.observations, policy(DATA.observations)).mean() for critic in critics) / 2
    summed, whole = gradient_of(own + objective.correction_loss(policy), policy), gradient_of(objective(policy), policy)
    torch.testing.assert_close(5 * summed, whole, atol=1e-4, rtol=1e-3)
    with pytest.raises(dpe.InputError, match="critic=q"):
        dpe.MPGK(DATA).correction_loss(policy)


@pytest.mark.parametrize("batch_size", [None, 4000])
def test_the_critic_is_read_as_it_stands(batch_size):
    critic, policy = Critic(), linear(0.5)
    objective = dpe.MPGK(DATA, critic=critic, estimator="dpg", reach=0, batch_size=batch_size, nuisances=TINY)
    before = gradient_of(objective(policy), policy)
    critic.gain.data.fill_(2.0)
    assert gradient_of(objective(policy), policy).item() == pytest.approx(-before.item(), rel=0.15)


@pytest.mark.parametrize(
    ("critic", "message"),
    [
        (torch.no_grad()(lambda s, a: -(a**2)), "no_grad"),
        (lambda s, a: Critic()(s, a.detach()), "no gradient in the action"),
        (lambda s, a: torch.cat([s, a], 1), r"returned \[\d+, 2\]"),
        ("q", "must be a function"),
    ],
)
def test_a_critic_that_would_mislead_is_refused(critic, message):
    with pytest.raises(dpe.InputError, match=message):
        dpe.MPGK(DATA, critic=critic, nuisances=TINY)(linear(0.5))


def test_imagined_states_say_why_they_cannot_be_had():
    with pytest.warns(UserWarning, match="imagined= is ignored"):
        dpe.MPGK(DATA, critic=Critic(), imagined=2, nuisances=dpe.Neural(model=False))


def true_critic(gamma, scale=1.0):
    curvature = 1 / (1 - gamma / 4)
    return lambda s, a: -scale * (s**2 + gamma * curvature * ((a - s) ** 2 + 0.09 / (1 - gamma)))


@pytest.mark.parametrize(
    ("critic", "message"),
    [
        (true_critic(0.9, 10), "rewards times (9|10|11)"),
        (true_critic(0.9, 0.1), r"rewards times 0\.(1|09)"),
        (true_critic(0.5), r"discount of about 0\.(4|5)"),
        (true_critic(0.9), None),
        (lambda s, a: true_critic(0.5)(s, a) - 3, None),  # its shape suggests another discount, but not its level
        (lambda s, a: 0.01 * (s + a), None),
    ],
)
def test_a_critic_for_other_rewards_or_another_discount_is_noticed(critic, message, recwarn):
    objective = dpe.MPGK(DATA, critic=critic, gamma=0.9, nuisances=TINY)
    if message is None:
        objective.refit(linear(0.5))
        assert not [x for x in recwarn if "critic" in str(x.message)]
    else:
        with pytest.warns(UserWarning, match=message):
            objective.refit(linear(0.5))


@pytest.mark.parametrize(("factor", "noticed"), [(1, False), (5, True)])
def test_a_critic_that_swings_too_far_is_not_taken_for_a_scaled_one_unless_its_level_agrees(factor, noticed):
    luck, place = torch.randn(2, 2000, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    rewards, onward = 2.5 + 0.5 * luck, 25 * factor + place
    q = 0.9 * onward + 2.5 * factor + 2.5 * luck
    rows = SimpleNamespace(usable=torch.ones(2000, dtype=torch.bool), rewards=rewards, discounts=0.9)
    terms = SimpleNamespace(rows=rows, gamma=0.9, q=q[:, None], v_next=onward[:, None], audited=None)
    assert (misfit(terms) is not None) == noticed


def test_on_the_logs_the_model_takes_the_first_steps_for_a_critic_and_follows_the_policy():
    def wrong(s, a):
        return true_critic(0.9)(s, a) + 3 * (4 * s).sin() * (a - 0.5 * s)  # right at a = s / 2, but not in its slope

    def error(gain):
        policy.weight.data.fill_(gain)
        objective(policy)
        forces, logged = objective.solution.forces, len(objective.part.rows)
        pulls, s = forces.coefficients[:, 0, 0], forces.observations[:, 0]
        assert torch.allclose(forces.actions[logged:, 0], gain * s[logged:])
        return pulls @ (4 * s).sin().double()

    policy = linear(0.5)
    objective = dpe.MPGK(DATA, critic=wrong, gamma=0.9, reach=0, nuisances=QUICK)
    own = (3 * (4 * DATA.observations).sin().square()).mean()
    assert abs(error(0.5)) < 0.25 * own and abs(error(1.0)) < 0.25 * own


def test_imagined_states_take_our_own_q_since_a_critic_never_learns_there():
    def slopes(critic):
        objective = dpe.MPGK(DATA, critic=critic, gamma=0.9, imagined=2, caution=1, nuisances=TINY)
        for _ in range(2):
            objective.refit(linear(0.5))
        return Rolled(objective.solution.linearised[0].crossed, 0).slopes

    assert torch.equal(slopes(true_critic(0.9)), slopes(Critic()))


def test_a_critic_that_is_still_learning_is_not_warned_of(recwarn):
    stages = [lambda s, a: 0.01 * (s + a), *(true_critic(gamma) for gamma in (0.3, 0.6, 0.8, 0.9))]
    objective = dpe.MPGK(DATA, critic=lambda s, a: stages[0](s, a), gamma=0.9, nuisances=TINY)
    while stages:
        objective.refit(linear(0.5))
        stages.pop(0)
    assert not [x for x in recwarn if "critic" in str(x.message)]


@pytest.mark.parametrize("by_state", [False, True])
def test_new_episodes_reach_every_fit_and_the_old_ones_keep_their_folds(by_state):
    old, new = arrays_of(SYSTEM.logs(50, horizon=5)), arrays_of(SYSTEM.logs(150, horizon=5, seed=1))
    new["rewards"] += 10
    first = objective = dpe.MPGK(dpe.load(old), nuisances=TINY)
    objective.refit(linear(0.5))
    held_out, level = objective.nuisances(0).held_out, objective.networks.model.regression.center[0, 0, 0]
    if by_state:
        (objective := dpe.MPGK(dpe.load([old, new]), nuisances=TINY)).load_state_dict(first.state_dict())
    else:
        objective.extend(new)
    objective(linear(0.5)).backward()
    now = objective.nuisances(0).held_out
    assert torch.equal(now[now < 50], held_out) and len(now) == 67 and objective.refits == 2
    assert objective.networks.model.regression.center[0, 0, 0] - level == pytest.approx(7.5, abs=0.5)


def test_it_refits_itself_and_holds_the_actor_near_the_last_solve_meanwhile():
    policy, objective = linear(0.2), dpe.MPGK(DATA, nuisances="sieve", refit_every=60)
    optimizer, gains = torch.optim.Adam(policy.parameters(), 0.05), []
    for _ in range(121):
        optimizer.zero_grad()
        objective(policy).backward()
        optimizer.step()
        gains.append(policy.weight.item())
    assert objective.refits == 3 and gains[59] > 0.6 and max(gains) < 1.8  # unheld, it would be at 3.2 by then


def test_an_estimate_keeps_no_graph_through_the_critics_parameters():
    objective = dpe.MPGK(DATA, critic=Critic(), nuisances=TINY)
    objective.refit(linear(0.5))
    assert not objective.fit.audit.sums.requires_grad


def test_metrics_are_floats_under_tensorboards_tags():
    objective = dpe.MPGK(DATA, nuisances=TINY)
    with pytest.raises(dpe.InputError, match="refit"):
        objective.metrics()
    objective.refit(linear(0.5))
    found = objective.metrics()
    assert all(type(x) is float for x in found.values()) and found["gradient/norm"] > 0
    assert found["value/low"] < SYSTEM.value(0.5, horizon=5) < found["value/high"] > found["value/logging"]


def test_a_lower_effort_refits_on_fewer_rows():
    data = SYSTEM.logs(2000, horizon=5)
    objective = dpe.MPGK(data, critic=Critic(), refit_every=10, effort=0.1, nuisances=TINY)
    objective.correction_loss(linear(0.5))
    assert len(objective.part.rows) < 0.4 * len(data)
