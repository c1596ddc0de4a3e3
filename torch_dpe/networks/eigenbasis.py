"""The coordinates in which Adam becomes SOAP (Vyas et al.): the principal axes of a weight matrix's gradients."""

from __future__ import annotations

import torch
from torch import Tensor, nn

_OBSERVE_EVERY, _TURN_EVERY = 4, 64  # steps, once the fit is under way


class Eigenbasis(nn.Module):
    """For K matrices [K, m, n]: the running means of G Gᵀ and Gᵀ G, and their eigenvectors."""

    row_spread: Tensor
    column_spread: Tensor
    row_axes: Tensor
    column_axes: Tensor

    def __init__(self, weight: Tensor) -> None:
        super().__init__()
        for side, size in zip(("row", "column"), weight.shape[1:], strict=True):
            self.register_buffer(f"{side}_spread", torch.zeros(len(weight), size, size))
            self.register_buffer(f"{side}_axes", torch.eye(size).repeat(len(weight), 1, 1))

    def into(self, matrices: Tensor, dtype: torch.dtype) -> Tensor:
        return (self.row_axes.to(dtype).mT @ matrices.to(dtype) @ self.column_axes.to(dtype)).to(matrices.dtype)

    def out_of(self, matrices: Tensor, dtype: torch.dtype) -> Tensor:
        return self.row_axes.to(dtype) @ matrices.to(dtype) @ self.column_axes.to(dtype).mT

    def follow(self, gradient: Tensor, count: int, first: Tensor, second: Tensor, dtype: torch.dtype) -> None:
        """Take in the gradient of step `count`. When the axes turn, Adam's two moments turn with them, in place."""
        if count < 16 or count % _OBSERVE_EVERY == 0:
            gradient = gradient.to(dtype)
            self.row_spread.lerp_((gradient @ gradient.mT).to(first), 0.1)
            self.column_spread.lerp_((gradient.mT @ gradient).to(first), 0.1)
        if count % _TURN_EVERY == 0 or count in (2, 4, 8, 16, 32):
            rows, columns = _turn(self.row_axes, self.row_spread), _turn(self.column_axes, self.column_spread)
            first.copy_(rows.mT @ first @ columns)
            second.copy_(rows.square().mT @ second @ columns.square())


def _turn(axes: Tensor, spread: Tensor) -> Tensor:
    """One step of orthogonal iteration on `axes`, in place. Returns the new axes in terms of the old."""
    # The ridge leaves alone the axes that no gradient has reached, which rounding would otherwise choose.
    size = spread.diagonal(dim1=1, dim2=2).sum(1)[:, None, None]
    moved = torch.linalg.qr((spread / (size + 1e-30)) @ axes + 1e-4 * axes).Q
    turn = axes.mT @ moved
    axes.copy_(moved)
    return turn
