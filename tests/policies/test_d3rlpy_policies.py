import importlib

import pytest
import torch
from policy_checks import act, assert_exports, assert_mpgk_step_changes, assert_same, logs, rows

import torch_dpe as dpe

pytestmark = pytest.mark.peers


@pytest.fixture(scope="module")
def d3rlpy():
    return importlib.import_module("d3rlpy")  # absent where these tests are only collected


def fitted(d3rlpy, name, scaler="Standard", tupled=False, **options):
    data, scalers = logs(), d3rlpy.preprocessing
    observations = data.observations.numpy() + 1
    dataset = d3rlpy.dataset.MDPDataset(
        [observations[:, :1], observations[:, 1:]] if tupled else observations,
        data.actions.numpy(),
        data.rewards.numpy(),
        data.timeouts.numpy(),
    )
    if scaler:
        make = getattr(scalers, f"{scaler}ObservationScaler")
        options["observation_scaler"] = scalers.TupleObservationScaler([make(), make()]) if tupled else make()
        options["action_scaler"] = scalers.MinMaxActionScaler()
    d3rlpy.seed(0)
    algorithm = getattr(d3rlpy.algos, f"{name}Config")(batch_size=8, **options).create()
    algorithm.fit(dataset, 2, 2, logger_adapter=d3rlpy.logging.NoopAdapterFactory(), show_progress=False)
    return algorithm


@pytest.mark.parametrize("scaler", [None, "Standard", "MinMax"])
@pytest.mark.parametrize("name", ["BC", "DDPG", "TD3PlusBC", "SAC", "CQL", "IQL", "PLASWithPerturbation"])
def test_actions_equal_predict(d3rlpy, name, scaler):
    algorithm = fitted(d3rlpy, name, scaler)
    assert_same(act(algorithm, rows()), algorithm.predict(rows().numpy()))
    assert_same(act(algorithm.predict, rows()), algorithm.predict(rows().numpy()))


def test_tuple_observations(d3rlpy):
    class Joined(d3rlpy.models.torch.VectorEncoder):
        def forward(self, x):
            return super().forward(torch.cat([x[1], x[0]], 1))

    class Factory(d3rlpy.models.VectorEncoderFactory):
        def create(self, observation_shape):
            return Joined((3,), [16])

    algorithm = fitted(d3rlpy, "BC", tupled=True, encoder_factory=Factory())
    assert_same(act(algorithm, rows()), algorithm.predict([rows()[:, :1].numpy(), rows()[:, 1:].numpy()]))


def test_training_mode_changes_nothing_and_is_left_as_it_was(d3rlpy):
    encoder = d3rlpy.models.VectorEncoderFactory([16], use_batch_norm=True, dropout_rate=0.5)
    algorithm = fitted(d3rlpy, "TD3", actor_encoder_factory=encoder)
    actions = act(algorithm, rows())
    assert all(module.training for module in algorithm.impl.policy.modules()) and algorithm.impl.q_function.training
    assert_same(actions, algorithm.predict(rows().numpy()))


@pytest.mark.parametrize("name", ["BC", "IQL"])
def test_mpgk_changes_the_actor_in_place(d3rlpy, name, tmp_path):
    algorithm = fitted(d3rlpy, name)
    algorithm.impl.policy.zero_grad()
    assert list(dpe.as_policy(algorithm).parameters()) == list(algorithm.impl.policy.parameters())
    assert_mpgk_step_changes(algorithm, lambda s: algorithm.predict(s.numpy()))
    algorithm.save(str(tmp_path / "improved.d3"))
    assert_same(act(d3rlpy.load_learnable(str(tmp_path / "improved.d3")), rows()), act(algorithm, rows()))


def test_exports(d3rlpy, tmp_path):
    algorithm = fitted(d3rlpy, "CQL")
    assert_exports(algorithm, rows(), algorithm.predict(rows().numpy()), tmp_path)


@pytest.mark.parametrize("name", ["BCQ", "BEAR", "CRR"])
def test_algorithms_that_sample_are_refused(d3rlpy, name):
    algorithm = fitted(d3rlpy, name)
    state = torch.get_rng_state()
    with pytest.raises(dpe.InputError, match="must be deterministic"):
        act(algorithm, rows())
    assert torch.equal(state, torch.get_rng_state())


def test_refusals(d3rlpy):
    with pytest.raises(dpe.InputError, match="no networks"):
        dpe.as_policy(d3rlpy.algos.TD3Config().create())
    with pytest.raises(dpe.InputError, match="discrete"):
        dpe.as_policy(d3rlpy.algos.DQNConfig().create())
    transformer = d3rlpy.algos.DecisionTransformerConfig().create()
    transformer.create_impl((3,), 2)
    with pytest.raises(dpe.InputError, match="history"):
        dpe.as_policy(transformer)
    with pytest.raises(dpe.InputError, match=r"takes observations \[N, 3\]"):
        act(fitted(d3rlpy, "BC"), rows(width=1))


def test_scope_rls_evaluation_head_acts_as_its_algorithm(d3rlpy):
    from scope_rl.policy import ContinuousEvalHead

    algorithm = fitted(d3rlpy, "BC")
    assert_same(act(ContinuousEvalHead(algorithm, name="clone"), rows()), algorithm.predict(rows().numpy()))
