"""What sets RLlib's logs apart from other arrays: their wrappers, their compression and their actions' units."""

from collections.abc import Container, Mapping
from typing import Any

from ...errors import InputError

_UNPACKED = "output_write_episodes=False and output_compress_columns=[]"


def is_rllib(keys: Container[Any]) -> bool:
    return "obs" in keys and "eps_id" in keys


def one_agent(batch: Any) -> Any:
    """The inside of a MultiAgentBatch, which a single agent writes too. Anything else comes back as it is."""
    inner = batch.get("policy_batches") if isinstance(batch, Mapping) else getattr(batch, "policy_batches", None)
    if not isinstance(inner, Mapping):
        return batch
    if len(inner) != 1:
        raise InputError("RLlib's batch holds several policies. Pass one agent's, from its policy_batches.")
    return next(iter(inner.values()))


def refuse_packed(observation: Any) -> None:
    if isinstance(observation, str | bytes):
        raise InputError(
            "RLlib wrote these observations as compressed pickles, which could run code when read. Write them with "
            "output_compress_columns=[], or if you trust the file, pass the batches that RLlib's own reader gives."
        )


def refuse_episode_blobs(names: list[str]) -> None:
    if names == ["item"]:
        raise InputError(
            "The table's one column, 'item', seems to hold RLlib's episodes packed by msgpack. Have RLlib write a row "
            f"for each step, with {_UNPACKED}."
        )
