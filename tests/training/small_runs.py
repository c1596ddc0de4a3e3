"""A small training run, in this process or in its own."""

import subprocess
import sys
import time

import tomli_w
import torch
from problems import SYSTEM, TINY, arrays_of

import torch_dpe as dpe

# No propensities, so that every kind of network takes part.
DATA = dpe.load({key: x for key, x in arrays_of(SYSTEM.logs(60, horizon=5)).items() if key != "log_probs"})
SMALL = dpe.Config(
    nuisances=TINY, hidden=(8,), clone_steps=20, rounds=6, steps=3, log_every=2, holdout=0, progress=False
)


def large_logs():
    """Enough rows for the networks of large logs, in numbers that every machine computes to the same bits."""
    i = torch.arange(26_000)
    observations, actions, rewards = ((i * a % b / 64)[:, None] for a, b in ((37, 101), (53, 97), (1, 7)))
    return dpe.Dataset(observations, actions, rewards[:, 0], terminals=i % 20 == 19, timeouts=i < 0)


def weights(policy):
    return torch.cat([x.flatten() for x in policy.state_dict().values()])


def launch(folder, config, launcher=()):
    """Start `torch-dpe train --resume` into folder/run."""
    DATA.save(folder / "logs.npz")
    (folder / "run.toml").write_text(tomli_w.dumps(config.to_dict()))
    arguments = ["-m", "torch_dpe", "train", "run.toml", "--data", "logs.npz", "--out", "run", "--resume"]
    return subprocess.Popen([sys.executable, *launcher, *arguments], cwd=folder, stderr=subprocess.PIPE, text=True)


def wait_for_round(process, folder, count):
    deadline = time.monotonic() + 120
    while not any(int(file.stem[-6:]) >= count for file in folder.glob("run/checkpoints/round-*.npz")):
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.01)
