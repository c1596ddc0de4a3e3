import pytest
import torch
from policy_checks import act, assert_exports, assert_mpgk_step_changes, assert_same, rows
from tensordict import TensorDict
from tensordict.nn import NormalParamExtractor, TensorDictModule, TensorDictSequential, interaction_type
from torch import nn
from torchrl.data import Bounded
from torchrl.envs import ExplorationType, GymEnv, ObservationNorm, set_exploration_type
from torchrl.modules import (
    MLP,
    Actor,
    ActorValueOperator,
    AdditiveGaussianModule,
    LSTMModule,
    OrnsteinUhlenbeckProcessModule,
    ProbabilisticActor,
    TanhModule,
    TanhNormal,
    ValueOperator,
)

import torch_dpe as dpe

SPEC = Bounded(torch.tensor([-1.5, -0.25]), torch.tensor([2.5, 1.0]), (2,))


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        yield


def deterministic():
    network = TensorDictModule(MLP(3, 2, num_cells=[16], dropout=0.5), ["observation"], ["param"])
    return TensorDictSequential(network, TanhModule(["param"], ["action"], spec=SPEC))


def stochastic(key="observation"):
    network = TensorDictModule(nn.Sequential(nn.Linear(3, 4), NormalParamExtractor()), [key], ["loc", "scale"])
    return ProbabilisticActor(
        network,
        ["loc", "scale"],
        distribution_class=TanhNormal,
        distribution_kwargs=dict(low=SPEC.low, high=SPEC.high),
        default_interaction_type=ExplorationType.RANDOM,
        return_log_prob=True,
    )


def scaled():
    scaler = ObservationNorm(torch.tensor([1.0, 2, 3]), 4.0, in_keys=["observation"], standard_normal=True)
    return TensorDictSequential(TensorDictModule(scaler._apply_transform, ["observation"], ["x"]), stochastic("x"))


def with_critic():
    trunk = TensorDictModule(nn.Linear(3, 3), ["observation"], ["hidden"])
    return ActorValueOperator(trunk, stochastic("hidden"), ValueOperator(nn.Linear(3, 1), ["hidden"]))


ACTORS = {
    "plain": lambda: Actor(nn.Linear(3, 2), spec=SPEC, safe=True),
    "deterministic": deterministic,
    "stochastic": stochastic,
    "scaled": scaled,
    "gaussian": lambda: TensorDictSequential(deterministic(), AdditiveGaussianModule(SPEC)),
    "correlated": lambda: TensorDictSequential(deterministic(), OrnsteinUhlenbeckProcessModule(SPEC)),
    "with_critic": with_critic,
}


def predict(actor, observations):
    with torch.no_grad(), set_exploration_type(ExplorationType.DETERMINISTIC):
        return actor.eval()(TensorDict(observation=observations, batch_size=len(observations)))["action"].numpy()


@pytest.mark.parametrize("name", ACTORS)
def test_actions_equal_the_actors_own(name):
    actor = ACTORS[name]()
    with set_exploration_type(ExplorationType.RANDOM):
        actions = act(actor, rows())
        assert interaction_type() is ExplorationType.RANDOM and actor.training
    assert_same(actions, predict(actor, rows()))


def test_actions_equal_those_of_a_real_roll_out():
    actor = Actor(MLP(3, 1, num_cells=[8]))
    env = GymEnv("Pendulum-v1")
    env.set_seed(0)
    with torch.no_grad():
        data = dpe.load(env.rollout(20, actor))
    assert_same(act(actor, data.observations), data.actions.numpy())


def test_several_keys_are_divided_as_in_the_data():
    actor = TensorDictModule(lambda v, p: v - 2 * p[:, 1], ["velocity", ("arm", "position")], [("arm", "action")])
    state = {"velocity": rows(6, 2), "arm": {"position": rows(6, 4).reshape(6, 2, 2)}, "battery": rows(6, 1)}
    ending = {"reward": torch.zeros(6, 1), "done": torch.ones(6, 1, dtype=torch.bool)}
    batch = TensorDict({**state, "action": rows(6, 2), "next": {**state, **ending}}, [6])
    data = dpe.load(batch)
    assert_same(act(dpe.as_policy(actor, like=data), data.observations), actor(batch)["arm", "action"].numpy())
    for like in (None, dpe.load(batch, observations=["velocity", "battery"])):
        with pytest.raises(dpe.InputError, match="reads velocity, arm.position"):
            dpe.as_policy(actor, like=like)


@pytest.mark.parametrize("make", [deterministic, with_critic])
def test_mpgk_changes_the_actor_in_place(make):
    actor = make()
    assert_mpgk_step_changes(actor, lambda s: predict(actor, s))
    if make is with_critic:
        assert not set(dpe.as_policy(actor).parameters()) & set(actor.get_value_head().parameters())


@pytest.mark.slow
def test_exports(tmp_path):
    actor = scaled()
    assert_exports(actor, rows(), predict(actor, rows()), tmp_path)


def test_refusals():
    with pytest.raises(dpe.InputError, match="recurrent"):
        dpe.as_policy(LSTMModule(3, 2, in_key="observation", out_key="action"))
    with pytest.raises(dpe.InputError, match="writes loc, scale"):
        dpe.as_policy(stochastic()[0])
    with pytest.raises(dpe.InputError, match="rows of width 5"):
        act(deterministic(), rows(width=5))
