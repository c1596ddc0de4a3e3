"""Saving, .npz and HDF5 files, and data that stay on disk."""

import json
import pickle
import sys
import tracemalloc
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from logged_episodes import HIGH, LOW, assert_holds, flat, some_episodes

import torch_dpe as dpe
from torch_dpe.envs.linear import LinearSystem
from torch_dpe.io import memory

EPISODES = some_episodes()


def full(dtype=torch.float32):
    arrays = flat(EPISODES)
    data = dpe.load(arrays | {"log_probs": -(arrays["rewards"] ** 2)}, action_bounds=(LOW, HIGH), dtype=dtype)
    return replace(data, has_final=torch.arange(data.num_episodes) % 3 > 0, notes=("Zürich",))


def write_hdf5(path, arrays, **storage):
    with h5py.File(path, "w") as file:
        for key, array in arrays.items():
            file.create_dataset(key, data=array, **storage)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_saving_restores_everything(tmp_path, dtype):
    data = full(dtype)
    data.save(tmp_path / "new" / "logs.npz")
    again = dpe.load(tmp_path / "new" / "logs.npz")
    for name in (
        "observations",
        "actions",
        "rewards",
        "terminals",
        "timeouts",
        "log_probs",
        "successors",
        "has_final",
        "action_bounds",
    ):
        torch.testing.assert_close(getattr(again, name), getattr(data, name), rtol=0, atol=0)
    assert (again.notes, again.metadata, again.fingerprint) == (data.notes, data.metadata, data.fingerprint)


def test_a_saved_file_is_plain_d4rl_arrays(tmp_path):
    full().save(tmp_path / "logs.npz")
    with np.load(tmp_path / "logs.npz", allow_pickle=False) as file:
        for key, array in flat(EPISODES).items():
            assert file[key] == pytest.approx(array)


def test_version_1_files_stay_readable():
    data = dpe.load(Path(__file__).with_name("version_1.npz"))
    assert data.observations.tolist() == [[0, 1], [2, 3], [4, 5]]
    assert data.next_observations.tolist() == [[2, 3], [8, 9], [4, 5]]
    assert (data.actions.tolist(), data.rewards.tolist()) == ([[0.5], [-2.5], [1]], [1, 2, 3])
    assert (data.terminals.tolist(), data.timeouts.tolist()) == ([0, 1, 0], [0, 0, 1])
    assert (data.log_probs.tolist(), data.final_known.tolist()) == ([-1, -2, -3], [True, False])
    assert [side.item() for side in data.action_bounds] == [-2, 2]
    assert data.fingerprint.startswith("365845662f7119a5")  # checkpoints store it, so it must not drift


def test_a_newer_version_is_refused(tmp_path):
    np.savez(tmp_path / "logs.npz", torch_dpe=json.dumps({"version": 5}), **flat(EPISODES))
    with pytest.raises(dpe.InputError, match="version 5.*Upgrade"):
        dpe.load(tmp_path / "logs.npz")


def test_a_failed_save_leaves_the_old_file_and_no_other(tmp_path, monkeypatch):
    def fill_disk(stream, array, **_):
        stream.write(b"half")
        raise OSError("No space left on device")

    path = tmp_path / "logs.npz"
    full().save(path)
    old = path.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", fill_disk)
    with pytest.raises(OSError, match="No space"):
        full().save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == old


def test_the_fingerprint_sees_every_field_and_no_note():
    data = full()
    changed = [replace(data, action_bounds=(data.action_bounds[0], data.action_bounds[1] + 1))]
    for name in ("observations", "actions", "rewards", "terminals", "timeouts", "log_probs", "successors", "has_final"):
        tensor = getattr(data, name).clone()
        tensor.view(-1)[-1] = not tensor.view(-1)[-1]
        changed.append(replace(data, **{name: tensor}))
    assert len({other.fingerprint for other in [data, *changed]}) == len(changed) + 1
    assert replace(data, notes=(), metadata={}).fingerprint == data.fingerprint


def test_d4rl_hdf5(tmp_path):
    arrays = flat(EPISODES)
    del arrays["next_observations"]
    arrays["timeouts"][-1] = False
    extras = {"infos/action_log_probs": -arrays["rewards"], "metadata/algorithm": "SAC", "metadata/weights": np.ones(7)}
    write_hdf5(tmp_path / "logs.hdf5", arrays | extras)
    data = dpe.load(str(tmp_path / "logs.hdf5"))
    assert_holds(data, EPISODES, finals=False)
    assert torch.equal(data.log_probs, -data.rewards)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    write_hdf5(tmp_path / "logs.hdf5", flat(EPISODES))
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(dpe.InputError, match=r"pip install \"\.\[hdf5\]\""):
        dpe.load(tmp_path / "logs.hdf5")


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_is_unpickled(tmp_path):
    proof = tmp_path / "unpickled"
    (tmp_path / "buffer").write_bytes(pickle.dumps(Touch(proof)))
    np.savez(tmp_path / "logs.npz", **flat(EPISODES) | {"actions": np.array([Touch(proof)])})
    with pytest.raises(dpe.InputError, match="load_replay_buffer"):
        dpe.load(tmp_path / "buffer")
    with pytest.raises(dpe.InputError, match="'actions'.*pickled"):
        dpe.load(tmp_path / "logs.npz")
    assert not proof.exists()


def test_damaged_files_are_named(tmp_path):
    full().save(tmp_path / "logs.npz")
    write_hdf5(tmp_path / "logs.h5", flat(EPISODES))
    np.save(tmp_path / "one.npy", np.ones(3))
    saved = (tmp_path / "logs.npz").read_bytes()
    cases = [
        (saved[:-200], "damaged or cut short"),
        (saved.replace(full().actions.numpy().tobytes()[:8], bytes(8)), "Bad CRC"),
        ((tmp_path / "logs.h5").read_bytes()[:900], "cannot be opened"),
        ((tmp_path / "one.npy").read_bytes(), "single array"),
        (b"", "is empty"),
    ]
    for content, message in cases:
        (tmp_path / "file").write_bytes(content)
        with pytest.raises(dpe.InputError, match=message):
            dpe.load(tmp_path / "file")
    with pytest.raises(dpe.InputError, match="There is no file"):
        dpe.load(tmp_path / "absent.npz")


def store(kind, folder, arrays):
    path = folder / "logs.npz"
    if kind == "saved":
        dpe.load(arrays).save(path)
    elif kind in ("savez", "savez_compressed"):
        getattr(np, kind)(path, **arrays)
    elif kind == "float64":
        np.savez(path, **{key: array.astype(float) for key, array in arrays.items()})
    elif kind == "memmaps":
        for key, array in arrays.items():
            np.save(folder / key, array)
        return {key: np.load(folder / f"{key}.npy", mmap_mode="r") for key in arrays}
    else:
        write_hdf5(path := folder / "logs.hdf5", arrays, chunks=True if kind == "chunked hdf5" else None)
    return path


@pytest.fixture
def large(monkeypatch):
    """Arrays that count as large, under lowered thresholds."""
    monkeypatch.setattr(memory, "LARGE", 50_000)
    monkeypatch.setattr(memory, "CHUNK", 5_000)
    states = np.random.default_rng(0).random((20_001, 32), np.float32)
    return {
        "observations": states[:-1],
        "next_observations": states[1:],
        "actions": states[:-1, :2],
        "rewards": states[:-1, 0],
        "terminals": np.arange(20_000) % 100 == 99,
    }


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["saved", "savez", "savez_compressed", "float64", "hdf5", "chunked hdf5", "memmaps"])
def test_large_arrays_stay_on_disk(tmp_path, large, kind):
    source, expected = store(kind, tmp_path, large), dpe.load(large)
    tracemalloc.start()
    try:
        data = dpe.load(source)
        assert data.fingerprint == expected.fingerprint
        assert tracemalloc.get_traced_memory()[1] < large["observations"].nbytes / 4
    finally:
        tracemalloc.stop()
    assert torch.equal(data.split(0.5)[0].next_observations, expected.split(0.5)[0].next_observations)


@pytest.mark.parametrize("kind", ["saved", "hdf5", "memmaps"])
def test_files_in_the_right_form_are_not_even_copied(tmp_path, large, kind, monkeypatch):
    source = store(kind, tmp_path, large)
    monkeypatch.delattr(memory, "spill")
    assert np.array_equal(dpe.load(source).observations, large["observations"])


def test_a_mapped_data_set_can_be_saved_over_its_own_file(tmp_path, large):
    path = store("saved", tmp_path, large)
    data = dpe.load(path, action_bounds=(0, 1))
    data.save(path)
    assert dpe.load(path).fingerprint == data.fingerprint


def test_rows_are_counted_across_chunks(tmp_path, large):
    large["observations"] = large["observations"].copy()
    large["observations"][17_003, 5] = np.nan
    with pytest.raises(dpe.InputError, match="observations, row 17003, column 5"):
        dpe.load(store("savez", tmp_path, large))


def test_a_large_split_is_mapped_and_holds_the_same_rows(monkeypatch):
    data = LinearSystem().logs(50)
    in_memory = data.split(0.8)[0]
    monkeypatch.setattr(memory, "LARGE", 100)
    monkeypatch.setattr(memory, "CHUNK", 64)
    spilled = []
    monkeypatch.setattr(memory, "spill", lambda *x, spill=memory.spill: spilled.append(x[-1]) or spill(*x))
    assert data.split(0.8)[0].fingerprint == in_memory.fingerprint and (800, 1) in spilled
