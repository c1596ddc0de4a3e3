import copy
import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from policy_checks import act, assert_same, logs, rows
from torch import nn

import torch_dpe as dpe
from torch_dpe.policies.wrapping import Policy
from torch_dpe.training.export import read_exported

BOUNDS = ([-0.5, -np.inf], [0.5, 0.25])


class Awkward(nn.Module):
    """Most things that make tracing hard: modes, tied weights, loose constants, sizes, and writes to the input."""

    def __init__(self):
        super().__init__()
        with torch.random.fork_rng([]):
            torch.manual_seed(0)
            self.first, self.last = nn.Linear(3, 3), nn.Linear(3, 2)
        self.tied, self.norm, self.dropout = self.first, nn.BatchNorm1d(3), nn.Dropout()
        self.register_buffer("center", torch.tensor([1.0, 2, 3]), persistent=False)
        self.gain = torch.tensor([[2.0, 3], [4, 5]])[1]

    def forward(self, x):
        with torch.no_grad():
            x -= self.center
        x = self.tied(self.dropout(self.norm(nn.functional.gelu(self.first(x), approximate="tanh"))))
        x = torch.cat(x.split([1, 2], 1)[::-1], 1).reshape(x.shape[0] * 3).view(-1, 3)[:, [0, 2, 1]]
        x = x.double().clamp(-np.inf, 2).float() + x.max(1, keepdim=True).values / 9 + torch.zeros(x.shape[0], 3)
        return self.last(x) * self.gain


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, policy = tmp_path_factory.mktemp("exports"), Awkward()
    state, random_state = copy.deepcopy(policy.state_dict()), torch.get_rng_state()
    for name in ("policy.onnx", "policy.pt2"):
        dpe.export(policy, folder / name, observations=dpe.load(logs(), action_bounds=BOUNDS))
    assert policy.dropout.training and torch.equal(random_state, torch.get_rng_state())
    torch.testing.assert_close(policy.state_dict(), state)
    assert sorted(path.name for path in folder.iterdir()) == ["policy.onnx", "policy.pt2"]
    return folder


@pytest.mark.slow
def test_exports_equal_the_original_in_a_process_without_torch_dpe(folder, tmp_path):
    np.save(tmp_path / "rows.npy", rows(300))
    code = """
import sys
sys.modules["torch_dpe"] = None
import numpy as np, onnxruntime
rows, session = np.load("rows.npy"), onnxruntime.InferenceSession(sys.argv[1] + "/policy.onnx")
batches = [rows[:1], rows[1:]]
onnx = np.vstack([session.run(["actions"], {"observations": x})[0] for x in batches])
assert "torch" not in sys.modules
import torch
module = torch.export.load(sys.argv[1] + "/policy.pt2").module()
np.savez("actions.npz", onnx=onnx, pt2=np.vstack([module(torch.tensor(x)).detach() for x in batches]))
"""
    subprocess.run([sys.executable, "-c", code, folder], cwd=tmp_path, check=True)
    raw = act(Awkward(), rows(300))
    assert (raw != raw.clip(*BOUNDS)).any()
    for kind, actions in np.load(tmp_path / "actions.npz").items():
        assert_same(actions, raw.clip(*BOUNDS))
        assert_same(act(read_exported(folder / f"policy.{kind}"), rows(300)), actions)


def test_files_hold_no_source_paths(folder):
    for name in ("policy.onnx", "policy.pt2"):
        assert Path(__file__).name.encode() not in (folder / name).read_bytes()


def test_a_program_read_back_has_the_originals_gradient_and_exports_again(folder, tmp_path):
    original, loaded = Awkward().eval(), read_exported(folder / "policy.pt2")
    original(rows()).clamp(*torch.tensor(BOUNDS)).sum().backward()
    loaded(rows()).sum().backward()
    torch.testing.assert_close([p.grad for p in loaded.parameters()], [p.grad for p in original.parameters()])
    assert_same(act(read_exported(dpe.export(loaded, tmp_path / "again.onnx")), rows()), act(loaded, rows()))


@pytest.mark.parametrize("name", ["timed.onnx", "timed.pt2"])
def test_a_function_of_time_in_double_precision(name, tmp_path):
    last = Awkward().last.double()

    def policy(s, t):
        return last(s.double()) / (1 + t[:, None])

    loaded, steps = Policy(read_exported(dpe.export(policy, tmp_path / name, observations=logs())), 2), torch.arange(50)
    assert loaded.time_varying
    assert_same(loaded.act(rows(), steps), policy(rows(), steps).detach().numpy())


@pytest.mark.parametrize(
    ("policy", "name", "observations", "words"),
    [
        (nn.Identity(), "policy.pt", rows(), "must end in .onnx"),
        (nn.Identity(), "absent/policy.pt2", rows(), "folder that exists"),
        (nn.Identity(), "policy.pt2", None, "how wide"),
        (nn.Identity(), "policy.pt2", rows()[0], "example rows"),
        (Awkward(), "policy.pt2", rows(width=4), "rows of width 4"),
        (lambda s: np.tanh(s.astype(float)), "policy.pt2", rows(), "cannot be exported"),
        (lambda s: s if s.isfinite().all() else -s, "policy.pt2", rows(), "cannot be exported"),
        (lambda s: -s if torch.compiler.is_exporting() else s, "policy.pt2", rows(), "differ from the original"),
    ],
)
def test_a_failed_export_leaves_the_old_file(policy, name, observations, words, folder, tmp_path):
    (tmp_path / "policy.pt2").write_bytes(old := (folder / "policy.pt2").read_bytes())
    with pytest.raises(dpe.InputError, match=words):
        dpe.export(policy, tmp_path / name, observations=observations)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [old]


@pytest.mark.parametrize("name", ["policy.onnx", "policy.pt2"])
def test_unreadable_files(name, folder, tmp_path):
    with pytest.raises(dpe.InputError, match="no file"):
        read_exported(tmp_path / name)
    for content in (b"", (folder / name).read_bytes()[:500]):
        (tmp_path / name).write_bytes(content)
        with pytest.raises(dpe.InputError, match="Export the policy again"):
            read_exported(tmp_path / name)
    with pytest.raises(dpe.InputError, match="exported again"):
        dpe.export(read_exported(folder / "policy.onnx"), tmp_path / f"new-{name}")
    with pytest.raises(dpe.InputError, match=r"takes observations \[N, 3\]"):
        read_exported(folder / name)(rows(width=1))


def test_a_program_from_elsewhere_needs_a_dynamic_batch(tmp_path):
    torch.export.save(torch.export.export(Awkward().last, (rows(4),)), tmp_path / "fixed.pt2")
    with pytest.raises(dpe.InputError, match="only takes batches of 4"):
        read_exported(tmp_path / "fixed.pt2")


class Marker:
    """Creates a file when it is unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def rewritten(source, target, ending, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        assert any(name.endswith(ending) for name in old.namelist())
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name.endswith(ending) else old.read(name))
    return target


def test_what_torch_would_run_is_never_run(folder, tmp_path):
    marker = tmp_path / "ran"

    def with_guard(text):
        return json.dumps(json.loads(text) | {"guards_code": [f"open({str(marker)!r}, 'w').close() is None"]})

    changes = [
        ("sample_inputs/model.pt", lambda _: pickle.dumps(Marker(marker))),
        ("model.json", lambda text: text.replace(b'"Symbol(', f"\"open({str(marker)!r}, 'w') and Symbol(".encode())),
        ("model.json", with_guard),
    ]
    for ending, change in changes:
        path = rewritten(folder / "policy.pt2", tmp_path / "changed.pt2", ending, change)
        assert_same(act(read_exported(path), rows()), act(Awkward(), rows()).clip(*BOUNDS))
        assert not marker.exists()


@pytest.mark.parametrize(
    ("ending", "old", "new", "words"),
    [
        ("weights_config.json", b'"use_pickle": false', b'"use_pickle": true', "pickle"),
        ("constants_config.json", b'"use_pickle": false', b'"use_pickle": true', "pickle"),
        *(
            ("model.json", b"torch.ops.aten.linear.default", target, "not a plain tensor operator")
            for target in (
                b"torch.load",
                b"_operator.call",
                b"torch.ops.aten.from_file.default",
                b"torch.ops.aten.save.default",
                b"torch.ops.aten.linear.__class__",
            )
        ),
    ],
)
def test_pickles_and_other_calls_are_refused(ending, old, new, words, folder, tmp_path):
    path = rewritten(folder / "policy.pt2", tmp_path / "changed.pt2", ending, lambda text: text.replace(old, new))
    with pytest.raises(dpe.InputError, match=words):
        read_exported(path)
