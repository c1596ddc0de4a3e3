import copy
import random
import subprocess
import sys

import numpy as np
import pytest
import torch
from policy_checks import QUICK, act, assert_same, logs, rows
from torch import nn

import torch_dpe as dpe
from torch_dpe.policies.wrapping import Policy

GAIN = np.array([[0.6, 0.0], [0.0, 0.6], [0.1, -0.1]])
WEIGHTS = torch.tensor(GAIN).float()


def network(*layers):
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(3, 8), *layers, nn.Linear(8, 2))


def read_only(s):
    return np.broadcast_to(np.asarray(s) @ GAIN, (len(s), 2))


def in_place(s):
    s *= 2
    return s.astype(float) @ GAIN / 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "function",
    [
        lambda s: s @ GAIN,
        lambda s: (GAIN.T @ s.T).T,
        lambda s: np.dot(s, GAIN),
        lambda s: np.arctanh(np.tanh(s / 100)) @ GAIN * 100,
        lambda s: np.sum(s[:, :, None] * GAIN, axis=1),
        lambda s: (s.copy() @ GAIN[:, ::-1])[:, ::-1],
        lambda s: s.numpy() @ GAIN,
        lambda s: torch.from_numpy(s) @ WEIGHTS,
        lambda s: [list(np.array(row.tolist()) @ GAIN) for row in s],
        read_only,
        in_place,
    ],
)
def test_numpy_functions(function):
    observations = rows()
    assert_same(act(function, observations), rows().numpy() @ GAIN)
    assert torch.equal(observations, rows())


@pytest.mark.filterwarnings("ignore:__array")
def test_a_network_followed_by_numpy():
    module = network()
    assert_same(act(lambda s: np.tanh(module(s)), rows()), module(rows()).tanh().detach().numpy())


def test_a_numpy_function_has_its_torch_twins_value_and_no_gradient():
    data, options = logs(), dict(QUICK, nuisances=dpe.Neural(steps=20, model_steps=20, ratio_steps=5))

    def function(s, t):
        return s.astype(float) @ GAIN * (t[:, None] < 2)

    twin = dpe.evaluate(lambda s, t: s @ WEIGHTS * (t[:, None] < 2), data, **options)
    assert dpe.evaluate(function, data, **options).value == pytest.approx(twin.value, rel=1e-3)
    with pytest.raises(dpe.InputError, match="nn.Module"):
        dpe.gradient(function, data, **QUICK)
    with pytest.raises(dpe.InputError, match="nn.Module"):
        dpe.MPGK(data, **QUICK)(function)


@pytest.mark.parametrize(
    ("function", "error", "words"),
    [
        (lambda s: network()(s).tnah(), AttributeError, "'Tensor' object has no attribute 'tnah'"),
        (lambda s: network()(s).astype(float), AttributeError, "astype"),
        (lambda s: s @ WEIGHTS.double(), RuntimeError, "dtype"),
        (lambda s: s.astype(float) @ GAIN + {}["offset"], KeyError, "offset"),
        (nn.Sequential(nn.Linear(3, 8), nn.Linear(9, 2)), RuntimeError, "cannot be multiplied"),
    ],
)
def test_a_policys_own_error_comes_through(function, error, words):
    with pytest.raises(error, match=words):
        act(function, rows())


@pytest.mark.parametrize(
    "policy", [network(), nn.BatchNorm1d(3), lambda s: s @ WEIGHTS, lambda s: s.astype(float) @ GAIN]
)
def test_the_wrong_width_is_named(policy):
    with pytest.raises(dpe.InputError, match="rows of width 5"):
        act(policy, rows(width=5))


@pytest.mark.parametrize(
    ("policy", "words"),
    [
        (lambda s: s[:, 0], r"shape \[50\].*\[50, 1\]"),
        (lambda s: (s[:, :1], None), "returned a tuple"),
        (lambda s: None, "returned a NoneType"),
        (lambda s: {"action": s}, "returned a dict"),
        (lambda s: s[:, :1] / 0, "finite"),
        (nn.Linear, "class Linear"),
        ("runs/a", "cannot be called"),
    ],
)
def test_what_is_no_policy(policy, words):
    with pytest.raises(dpe.InputError, match=words):
        Policy(policy, 1).act(rows(), torch.zeros(50))


def test_training_mode_changes_nothing_and_is_left_as_it_was():
    module = network(nn.BatchNorm1d(8), nn.Dropout(), nn.Dropout().eval())
    state, expected = copy.deepcopy(module.state_dict()), copy.deepcopy(module).eval()(rows()).detach().numpy()
    for policy in (module, module.forward, nn.DataParallel(module)):
        assert_same(act(policy, rows()), expected)
        assert Policy(policy, 2).parameters() == list(module.parameters())
    assert [layer.training for layer in module] == [True, True, True, False, True]
    torch.testing.assert_close(module.state_dict(), state)


def test_a_hidden_batch_norm_is_refused_before_it_learns():
    module = network(nn.BatchNorm1d(8))
    with pytest.raises(dpe.InputError, match="BatchNorm1d in training mode"):
        dpe.evaluate(lambda s: module(s), logs(), **QUICK)
    assert module[1].num_batches_tracked == 0
    module(rows())  # the guard is gone
    module.eval()
    assert_same(act(lambda s: module(s), rows()), module(rows()).detach().numpy())


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda s, module=network(nn.Dropout(0.05)): module(s), "two different actions"),  # noqa: B008
        (lambda s: s.astype(float) @ GAIN + 0.01 * np.random.normal(), "two different actions"),
        (lambda s: s @ WEIGHTS + random.random(), "two different actions"),
        (lambda s: (s - s.mean(0)) @ WEIGHTS, "other rows"),
        (network(nn.BatchNorm1d(8, track_running_stats=False)), "other rows"),
    ],
)
def test_random_and_batch_dependent_policies_are_refused_without_drawing(function, words):
    def states():
        return random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2:], torch.get_rng_state()

    before = states()
    with pytest.raises(dpe.InputError, match=words):
        act(function, rows())
    assert states()[:3] == before[:3] and torch.equal(states()[3], before[3])


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_a_module_is_called_in_its_own_precision(dtype):
    actions = act(network(nn.Tanh()).to(dtype), rows())
    assert actions.dtype == np.float32
    np.testing.assert_allclose(actions, act(network(nn.Tanh()), rows()), atol=0.02)


def test_options_of_another_library_are_refused():
    with pytest.raises(dpe.InputError, match="no use for vec_normalize="):
        dpe.as_policy(network(), vec_normalize=object())


def test_no_other_library_is_imported_for_a_module():
    code = (
        "import sys, torch, torch_dpe as dpe; dpe.as_policy(torch.nn.Linear(1, 1)); dpe.export;"
        "assert not {'stable_baselines3', 'd3rlpy', 'tensordict', 'onnxruntime'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("structure", "function"),
    [
        (lambda x: {"b": x[:, 1:], "a": x[:, :1]}, lambda s: s["b"][:, -1:] - s["a"]),
        (lambda x: {"b": x[:, 1:], "a": x[:, :1]}, lambda s: s["b"].astype(float)[:, -1:] - s["a"]),
        (lambda x: x.reshape(-1, 2, 3), lambda s: s[:, -1, 2:] - s[:, 0, :1]),
    ],
)
def test_a_policy_may_take_a_dict_or_frames(structure, function):
    flat = rows(width=6)
    ones = torch.ones(len(flat))
    data = dpe.load({"observations": structure(flat), "actions": ones, "rewards": ones, "terminals": ones})
    with pytest.raises(dpe.InputError, match=r"as_policy\(policy, like=data\)"):
        Policy(function, 1).act(flat, 0 * ones)
    actions = Policy(dpe.as_policy(function, like=data), 1).act(data.observations, 0 * ones)
    torch.testing.assert_close(actions, flat[:, -1:] - flat[:, :1])


def test_a_policy_with_memory_is_told_of_history():
    total = torch.zeros(())
    with pytest.raises(dpe.InputError, match="history="):
        act(lambda s: s @ WEIGHTS + total.add_(1), rows())
