"""The names of the files in a run's folder."""

from pathlib import Path

CONFIG = "config.toml"
OTHER_CONFIG = "config.used.toml"  # where the user has a file of the first name
POLICY, SAFE_POLICY = "policy.npz", "safe_policy.npz"
EXPORTED = ".pt2"  # beside each, if the policy is a user's own code
RESULT = "result.json"
ORIGIN = "origin.npz"
OLD_SAMPLE = "logs_sample.npz"  # which earlier releases wrote in its place


def file_of_round(folder: Path, number: int) -> Path:
    return folder / "rounds" / f"round-{number:06}.npz"
