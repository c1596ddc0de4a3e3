"""SOAP (Vyas et al.): Adam in the principal axes of each weight matrix's gradients."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .tensors import fast_dtype

_OBSERVE_EVERY, _TURN_EVERY = 4, 64  # steps, once the fit is under way


class SOAP(torch.optim.Optimizer):
    """Parameters are matrices, or batches of them. Vectors, and a group with `rotate=False`, get plain AdamW."""

    def __init__(self, params: Any, lr: float, weight_decay: float = 0.0) -> None:
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay, "rotate": True, "count": 0})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """The base class's would import torch's compiler, which takes longer than a small fit."""
        self.param_groups.append(self.defaults | param_group | {"params": list(param_group["params"])})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            group["count"] += 1
            parameters, count = group["params"], group["count"]
            states = [self.state[p] or self._begin(p, group) for p in parameters]
            gradients = [p.grad for p in parameters]
            turned = [i for i, state in enumerate(states) if "rows" in state]
            for i in turned:
                _follow(states[i], gradients[i], count)
                gradients[i] = _between(states[i]["rows"].mT, gradients[i], states[i]["columns"])
            first, second = ([state[name] for state in states] for name in ("first", "second"))
            torch._foreach_lerp_(first, gradients, 0.1)
            torch._foreach_lerp_(second, torch._foreach_mul(gradients, gradients), 0.01)
            steps = list(torch._foreach_div(first, torch._foreach_add(torch._foreach_sqrt(second), 1e-9)))
            for i in turned:
                steps[i] = _between(states[i]["rows"], steps[i], states[i]["columns"].mT)
            if group["weight_decay"]:
                torch._foreach_mul_(parameters, 1 - group["lr"] * group["weight_decay"])
            torch._foreach_sub_(parameters, steps, alpha=group["lr"] * (1 - 0.99**count) ** 0.5 / (1 - 0.9**count))

    def _begin(self, parameter: Tensor, group: dict[str, Any]) -> dict[str, Tensor]:
        state = self.state[parameter]
        state.update(first=torch.zeros_like(parameter), second=torch.zeros_like(parameter))
        sizes = parameter.shape[-2:] if group["rotate"] and parameter.dim() > 1 else ()
        for side, size in zip(("rows", "columns"), sizes, strict=False):
            state[side] = torch.eye(size).to(parameter).repeat(*parameter.shape[:-2], 1, 1)
            state[f"{side} spread"] = torch.zeros_like(state[side])
        return state


def _between(left: Tensor, middle: Tensor, right: Tensor) -> Tensor:
    if (dtype := fast_dtype(middle, min(middle.shape[-2:]))) == middle.dtype:
        return left @ middle @ right
    return (left.to(dtype) @ middle.to(dtype) @ right.to(dtype)).to(middle.dtype)


def _follow(state: dict[str, Tensor], gradient: Tensor, count: int) -> None:
    """Keep running means of G Gᵀ and Gᵀ G. When their axes turn, Adam's two moments turn with them."""
    if count < 16 or count % _OBSERVE_EVERY == 0:
        state["rows spread"].lerp_(gradient @ gradient.mT, 0.1)
        state["columns spread"].lerp_(gradient.mT @ gradient, 0.1)
    if count % _TURN_EVERY == 0 or count in (2, 6, 14, 30):
        rows, columns = (_turn(state[side], state[f"{side} spread"]) for side in ("rows", "columns"))
        state["first"] = rows.mT @ state["first"] @ columns
        state["second"] = rows.square().mT @ state["second"] @ columns.square()


def _turn(axes: Tensor, spread: Tensor) -> Tensor:
    """One step of orthogonal iteration on `axes`, in place. Returns the new axes in terms of the old."""
    # The ridge leaves alone the axes that no gradient has reached, which rounding would otherwise choose.
    size = spread.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]
    moved = torch.linalg.qr((spread / (size + 1e-30)) @ axes + 1e-4 * axes).Q
    turn = axes.mT @ moved
    axes.copy_(moved)
    return turn
