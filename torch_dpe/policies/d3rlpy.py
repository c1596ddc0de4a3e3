"""d3rlpy's algorithms: `predict`, with a gradient."""

import math
from typing import Any

from torch import Tensor

from ..errors import InputError
from .adapter import NO_MEMORY, Adapter

_ACTOR = ("policy", "imitator", "vae_decoder", "perturbation")  # the last two follow the policy in PLAS


class D3rlpyPolicy(Adapter):
    def __init__(self, algorithm: Any) -> None:
        name, impl = type(algorithm).__name__, algorithm.impl
        self.scalers = algorithm.observation_scaler, algorithm.action_scaler
        if algorithm.get_action_type().name == "DISCRETE":
            raise InputError(f"{name} has discrete actions, but torch_dpe needs continuous ones.")
        if impl is None or not all(scaler is None or scaler.built for scaler in self.scalers):
            raise InputError(f"This {name} has no networks or scalers yet. Fit it, or use d3rlpy.load_learnable.")
        if not hasattr(impl, "inner_predict_best_action"):
            raise InputError(f"{name} acts on a history. {NO_MEMORY}")
        self.tupled = not isinstance(impl.observation_shape[0], int)
        self.shapes = [tuple(shape) for shape in (impl.observation_shape if self.tupled else [impl.observation_shape])]
        self.sizes = [math.prod(shape) for shape in self.shapes]
        super().__init__([getattr(impl.modules, key) for key in _ACTOR if hasattr(impl.modules, key)], sum(self.sizes))
        self.impl = impl

    def predict(self, observations: Tensor) -> Tensor:
        observation_scaler, action_scaler = self.scalers
        parts = [x.reshape(-1, *shape) for x, shape in zip(observations.split(self.sizes, 1), self.shapes, strict=True)]
        inputs = parts if self.tupled else parts[0]
        # The outer predict_best_action would leave every network, critics included, in evaluation mode.
        actions = self.impl.inner_predict_best_action(
            observation_scaler.transform(inputs) if observation_scaler else inputs
        )
        return action_scaler.reverse_transform(actions) if action_scaler else actions
