"""Stable-Baselines3's models and policies: `predict(deterministic=True)`, with a gradient."""

import copy
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.vec_env import VecEnv, VecFrameStack, unwrap_vec_normalize, unwrap_vec_wrapper
from torch import Tensor, nn

from ..errors import InputError
from .adapter import NO_MEMORY, Adapter

_PASS_STATISTICS = "Pass as_policy(model, vec_normalize=VecNormalize.load(path, env))."


class StableBaselinesPolicy(Adapter):
    actor: Any
    low: Tensor
    high: Tensor

    def __init__(self, source: Any, *, vec_normalize: Any = None) -> None:
        policy = getattr(source, "policy", source)
        space = policy.observation_space
        if not isinstance(policy.action_space, spaces.Box):
            raise InputError(f"The model's actions are {policy.action_space}. torch_dpe needs continuous ones, a Box.")
        if hasattr(policy, "lstm_actor"):
            raise InputError(f"The model is recurrent. {NO_MEMORY}")
        actor = _twin(getattr(policy, "actor", policy))
        super().__init__(_networks(actor), int(spaces.flatdim(space)))
        vars(self)["actor"] = actor  # not a child, since an on-policy one holds the critic too
        self.squashed = policy.squash_output

        # Sorted keys, as in the data.
        parts: dict[Any, Any] = dict(sorted(space.items())) if isinstance(space, spaces.Dict) else {None: space}
        normalizer = _normalizer(source, vec_normalize)
        if normalizer is not None:
            _check_fit(normalizer.observation_space, space, _stacks_frames(source, vec_normalize, normalizer))
        self.keys, self.parts = list(parts), nn.ModuleList(_Part(key, parts[key], normalizer) for key in parts)
        self.sizes = [int(spaces.flatdim(part)) for part in parts.values()]
        for name in ("low", "high"):
            self.register_buffer(name, torch.tensor(getattr(policy.action_space, name).ravel()).float())
        self.to(next(policy.parameters()).device)

    def predict(self, observations: Tensor) -> Tensor:
        values = [part(x) for part, x in zip(self.parts, observations.split(self.sizes, 1), strict=True)]
        inputs = values[0] if self.keys == [None] else dict(zip(self.keys, values, strict=True))
        actions = _twin(self.actor)._predict(inputs, deterministic=True)
        if self.squashed:
            return self.low + (actions + 1) / 2 * (self.high - self.low)
        return actions.clamp(self.low, self.high)


class _Part(nn.Module):
    """One array of the observation, from its flat columns to what the network was trained on."""

    mean: Tensor
    deviation: Tensor

    def __init__(self, key: str | None, space: Any, normalizer: Any) -> None:
        super().__init__()
        if is_image_space(space):
            raise InputError("The model takes images. torch_dpe needs observations that are vectors of features.")
        self.shape, self.limit = space.shape, None
        counts = space.n if isinstance(space, spaces.Discrete) else getattr(space, "nvec", [])
        self.levels = np.ravel(counts).tolist()
        if normalizer is not None and normalizer.norm_obs and (key is None or key in normalizer.norm_obs_keys):
            moments = normalizer.obs_rms if key is None else normalizer.obs_rms[key]
            self.limit = float(normalizer.clip_obs)
            self.frames = int(spaces.flatdim(space)) // moments.mean.size  # several behind a VecFrameStack
            for name, values in (("mean", moments.mean), ("deviation", np.sqrt(moments.var + normalizer.epsilon))):
                self.register_buffer(name, torch.tensor(np.tile(values, self.frames)).float().flatten())

    def forward(self, columns: Tensor) -> Tensor:
        if self.levels:  # one-hot in the data
            columns = torch.stack([cells.argmax(1) for cells in columns.split(self.levels, 1)], 1)
        elif self.limit is not None:
            scaled = ((columns - self.mean) / self.deviation).clamp(-self.limit, self.limit)
            columns = scaled if self.frames == 1 else self._without_unfilled(scaled, columns)
        return columns.reshape(-1, *self.shape)

    def _without_unfilled(self, scaled: Tensor, raw: Tensor) -> Tensor:
        """The frames before an episode's start are zeros, which were stacked after the scaling."""
        shape = (raw.shape[0], -1, self.frames, self.shape[-1] // self.frames)
        filled = (raw.reshape(shape) != 0).any(3, keepdim=True).any(1, keepdim=True)
        newest = torch.arange(self.frames, device=raw.device)[:, None] == self.frames - 1
        return scaled.reshape(shape) * (filled | newest)


def _stacks_frames(source: Any, given: Any, normalizer: Any) -> bool:
    """Whether a VecFrameStack is to be seen, or a saved model shows that its raw observations were single frames."""
    envs = [given, getattr(source, "env", None)]
    if any(isinstance(env, VecEnv) and unwrap_vec_wrapper(env, VecFrameStack) is not None for env in envs):
        return True
    raw = getattr(source, "_last_original_obs", None)
    return isinstance(raw, np.ndarray) and raw.shape[1:] == normalizer.observation_space.shape


def _check_fit(normalized: Any, space: Any, stacks: bool) -> None:
    """A VecNormalize must be for the model's observations, or for one of the frames that are stacked in them."""
    if isinstance(space, spaces.Dict) and isinstance(normalized, spaces.Dict) and set(space) == set(normalized):
        pairs = [(normalized[key].shape, space[key].shape) for key in space]
    else:
        pairs = [(normalized.shape, space.shape)]
    for one, stacked in pairs:
        if one != stacked and not (
            stacks and one and stacked and one[:-1] == stacked[:-1] and stacked[-1] % one[-1] == 0
        ):
            raise InputError(
                f"vec_normalize is for other observations, {normalized}. Pass the model's own, inside its "
                "VecFrameStack if it had one."
            )


def _twin(actor: Any) -> Any:
    """The same networks with a blank distribution. An actor keeps its last one, whose graph cannot be deep-copied."""
    if not hasattr(actor, "action_dist"):
        return actor
    twin = copy.copy(actor)
    twin.action_dist = copy.copy(actor.action_dist)
    for name, value in vars(actor.action_dist).items():
        if isinstance(value, Tensor | torch.distributions.Distribution):
            setattr(twin.action_dist, name, None)
    return twin


def _networks(actor: Any) -> list[nn.Module]:
    if not hasattr(actor, "mlp_extractor"):
        return [actor]
    trunk = getattr(actor.mlp_extractor, "policy_net", actor.mlp_extractor)
    return [actor.pi_features_extractor, trunk, actor.action_net]


def _normalizer(source: Any, given: Any) -> Any:
    """The VecNormalize that the model was trained behind, if any."""
    if given is None:
        found = source.get_vec_normalize_env() if hasattr(source, "get_vec_normalize_env") else None
        # Only an on-policy model's file shows that there was one.
        if found is None and isinstance(source, OnPolicyAlgorithm) and source._last_original_obs is not None:
            raise InputError(
                f"The model was trained behind a VecNormalize, which its file does not hold. {_PASS_STATISTICS} "
                "If the data are normalised already, pass model.policy."
            )
        return found
    if not isinstance(given, VecEnv) or (found := unwrap_vec_normalize(given)) is None:
        raise InputError(f"vec_normalize is a {type(given).__name__}, not a VecNormalize. {_PASS_STATISTICS}")
    return found
