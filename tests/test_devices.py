from dataclasses import replace

import pytest
import torch
import torch.distributed as dist
from problems import SYSTEM, TINY, arrays_of, flat_grad, linear
from second_device import AWAY, SecondDevice, is_away

import torch_dpe as dpe
from torch_dpe.runtime import devices, workers

FEW = replace(TINY, steps=3, refit_steps=3, ratio_steps=3, model_steps=3, behavior_steps=3)
DATA = dpe.load({key: x for key, x in arrays_of(SYSTEM.logs(40, horizon=3)).items() if key != "log_probs"})


def test_the_second_device_catches_a_tensor_that_was_left_behind():
    with SecondDevice():
        there = torch.ones(3).to(AWAY)
        assert (2 * there)[torch.arange(2)].device == AWAY and (there.cpu() + torch.ones(3)).is_cpu
        for mix in (lambda: there + torch.ones(3), lambda: torch.ones(3)[there.long()]):
            with pytest.raises(RuntimeError, match="mixes devices"):
                mix()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"nuisances": FEW, "gamma": 0.9, "max_rows": 100}, {"nuisances": "sieve"}])
def test_values_and_gradients_on_another_device_are_those_of_the_cpu(options):
    def found(device):
        policy, chosen = linear(0.5).to(device), options | {"device": device, "folds": 2}
        comparison, gradient = dpe.compare({"a": policy}, DATA, **chosen), dpe.gradient(policy, DATA, **chosen)
        return [*comparison.difference("a").interval(), float(gradient.flat), float(gradient.stderr)]

    with SecondDevice():
        away = found(AWAY)
    assert away == pytest.approx(found("cpu"), rel=1e-3)


def test_training_stays_on_its_device():
    settings = {"rounds": 1, "steps": 2, "clone_steps": 2, "hidden": [4], "nuisances": FEW, "progress": False}
    with SecondDevice():
        run = dpe.train(DATA, device=str(AWAY), **settings)
    assert all(map(is_away, run.policy.parameters())) and run.verdict != "untested"


def test_moving_the_objective_takes_its_logs_and_what_it_has_learnt():
    objective, policy = dpe.MPGK(DATA, nuisances=FEW), linear(0.5)
    objective.refit(policy)
    before = {name: x.clone() for name, x in objective.state_dict().items()}
    with SecondDevice():
        objective.to(AWAY)
        assert is_away(objective.problem.rows.observations) and all(map(is_away, objective.buffers()))
        torch.testing.assert_close({name: x.cpu() for name, x in objective.state_dict().items()}, before)
        objective(policy.to(AWAY)).backward()
    assert flat_grad(policy).abs() > 0


def test_a_device_without_float64_keeps_only_the_policy(monkeypatch):
    monkeypatch.setattr(devices, "has_float64", lambda device: device != AWAY)
    with SecondDevice():
        policy = linear(0.5).to(AWAY)
        assert devices.working_device(None, policy) == devices.CPU
        assert is_away(dpe.gradient(policy, DATA, nuisances="sieve").flat)
        with pytest.raises(dpe.InputError, match="has no float64"):
            dpe.evaluate(policy, DATA, device=AWAY)


def test_a_group_that_serves_no_cpu_is_handed_no_cpu_tensor(monkeypatch):
    def all_reduce(x, group):
        raise ConnectionError(x.device.type)

    monkeypatch.setattr(dist, "get_backend_config", lambda group: "meta:nccl")
    monkeypatch.setattr(dist, "all_reduce", all_reduce)
    with pytest.raises(ConnectionError, match="meta"):
        workers.Workers(0, 2).sum(torch.ones(2))


def test_a_launched_worker_takes_its_own_gpu_and_a_backend_for_the_cpu(monkeypatch):
    calls = []
    monkeypatch.setenv("WORLD_SIZE", "4")
    monkeypatch.setenv("LOCAL_RANK", "3")
    for name, stand_in in {"is_available": lambda: True, "device_count": lambda: 4, "set_device": calls.append}.items():
        monkeypatch.setattr(torch.cuda, name, stand_in)
    monkeypatch.setattr(dist, "is_nccl_available", lambda: True)
    monkeypatch.setattr(dist, "init_process_group", calls.append)
    monkeypatch.setattr(dist, "destroy_process_group", lambda: None)
    monkeypatch.setattr(workers.Workers, "of", lambda distributed: None)
    with workers.launched():
        assert calls == [3, "cpu:gloo,cuda:nccl"]
