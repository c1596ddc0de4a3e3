"""Sizes past which data are refused, before any memory is taken for them."""

import math
from typing import Any

import numpy as np

from ..errors import InputError

TEXT_BYTES = 1 << 30
WIDTH = 10_000  # numbers in an observation
PIXELS = 1_000  # bytes in a grid, past which it is taken for an image
SIDE = 16  # the least height and width of a picture


def is_image(array: Any) -> bool:
    """Whether each row of `array` is a picture."""
    shape = getattr(array, "shape", ())[1:]
    return len(shape) > 1 and math.prod(shape) > (PIXELS if array.dtype == np.uint8 else WIDTH)


def may_be_image(array: Any) -> bool:
    """Also a grid of floats, such as a depth map. That is left out beside other observations, and is read if named."""
    shape = getattr(array, "shape", ())[1:]
    return is_image(array) or (len(shape) > 1 and math.prod(shape) > PIXELS and sorted(shape)[-2] >= SIDE)


def check_observations(parts: list[Any]) -> None:
    remedy = "torch_dpe needs vectors of features: encode images first, or choose other keys with observations=."
    if (width := sum(math.prod(part.shape[1:]) for part in parts)) > WIDTH:
        raise InputError(f"Each observation has {width:,} numbers, past the limit of {WIDTH:,}. {remedy}")
    for part in filter(is_image, parts):
        raise InputError(
            f"The observations hold images of shape {list(part.shape[1:])}, past the limit of {PIXELS:,} pixels. "
            + remedy
        )


def check_history(rows: int, width: int, history: int) -> None:
    if width > WIDTH:
        raise InputError(f"history={history} makes {width:,} columns, past the limit of {WIDTH:,}. Give a shorter one.")
    reserve(3 * 4 * rows * width)


def reserve(size: int) -> None:
    """Raise MemoryError now if `size` more bytes are not to be had. Untouched pages cost nothing."""
    np.empty(size, np.uint8)
