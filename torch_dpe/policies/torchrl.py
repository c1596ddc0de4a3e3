"""TorchRL's actors, and any other TensorDict module, without exploration."""

import math
from typing import Any

from tensordict import TensorDict
from tensordict.nn import InteractionType, set_interaction_type
from torch import Tensor

from ..data.dataset import Dataset
from ..errors import InputError
from .adapter import NO_MEMORY, Adapter


class TorchRLPolicy(Adapter):
    """With one input key the actor gets whole rows. Otherwise the layout of the data set `like` divides them."""

    def __init__(self, actor: Any, *, like: Dataset | None = None) -> None:
        if hasattr(actor, "get_policy_operator"):  # an actor and a critic in one
            actor = actor.get_policy_operator()
        keys = {_dotted(key): key for key in actor.in_keys}
        if "is_init" in keys:
            raise InputError(f"The actor is recurrent. {NO_MEMORY}")
        if like is not None and not isinstance(like, Dataset):
            raise InputError(f"like is a {type(like).__name__}, not a Dataset. Read it with torch_dpe.load first.")
        layout = [] if like is None else like.metadata.get("observation_layout", [])
        names = [_dotted(entry["path"]) for entry in layout]
        if len(keys) == 1 and names == [""]:  # one plain array
            names = list(keys)
        if (len(keys) != 1 or names) and not keys.keys() <= set(names):
            raise InputError(
                f"The actor reads {', '.join(keys)}. Load data with these keys as observations=, "
                "and pass as_policy(actor, like=data)."
            )
        self.keys = [keys.get(name) for name in names] or list(keys.values())
        self.shapes = [entry["shape"] for entry in layout]
        self.sizes = [math.prod(shape) for shape in self.shapes]
        self.action_key = _action_key(actor.out_keys)
        super().__init__([actor], sum(self.sizes) or None)

    def predict(self, observations: Tensor) -> Tensor:
        parts = [observations]
        if self.shapes:
            parts = [x.reshape(-1, *s) for x, s in zip(observations.split(self.sizes, 1), self.shapes, strict=True)]
        batch = TensorDict(
            {key: part for key, part in zip(self.keys, parts, strict=True) if key is not None}, observations.shape[:1]
        )
        with set_interaction_type(InteractionType.DETERMINISTIC):
            actions = self.networks[0](batch)[self.action_key]
        if not (isinstance(actions, Tensor) and actions.is_floating_point()):
            raise InputError("The actor's action is not one tensor of real numbers. torch_dpe needs continuous ones.")
        return actions.flatten(1) if actions.dim() > 2 else actions


def _dotted(key: Any) -> str:
    return key if isinstance(key, str) else ".".join(map(str, key))


def _action_key(keys: list[Any]) -> Any:
    named = {key for key in keys if _dotted(key).split(".")[-1] == "action"} or set(keys)
    if len(named) != 1:
        raise InputError(f"The actor writes {', '.join(map(_dotted, keys))}. Name just one of its out_keys 'action'.")
    return named.pop()
