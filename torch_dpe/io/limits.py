"""Sizes past which data are refused, before any memory is taken for them."""

import math
from typing import Any

import numpy as np

from ..errors import InputError

TEXT_BYTES = 1 << 30
WIDTH = 10_000  # numbers in an observation
MOST_MARKS = 10  # columns that name a group together
PIXELS = 1_000  # bytes in a grid, past which it is taken for an image
SIDE = 16  # the least height and width of a picture


def is_image(array: Any) -> bool:
    """Whether each row of `array` is a picture."""
    shape = getattr(array, "shape", ())[1:]
    return len(shape) > 1 and math.prod(shape) > (PIXELS if array.dtype == np.uint8 else WIDTH)


def may_be_image(shape: tuple[int, ...]) -> bool:
    """By a row's shape alone. A grid of floats, such as a depth map, is read only if it is named."""
    return len(shape) > 1 and math.prod(shape) > PIXELS and sorted(shape)[-2] >= SIDE


def check_observations(parts: list[Any], names: list[str]) -> None:
    remedy = "torch_dpe needs vectors of features: encode images first, or choose other keys with observations=."
    widths = [math.prod(part.shape[1:]) for part in parts]
    if sum(widths) > WIDTH:
        raise InputError(
            f"Each observation has {sum(widths):,} numbers, past the limit of {WIDTH:,}"
            + f", and {max(widths):,} of them are in {names[widths.index(max(widths))]}" * (len(parts) > 1)
            + f". {remedy}"
        )
    for part, name in zip(parts, names, strict=True):
        if is_image(part):
            raise InputError(
                f"{name} holds images of shape {list(part.shape[1:])}, past the limit of {PIXELS:,} pixels. {remedy}"
            )


def left_out(parts: list[str], others: list[str]) -> InputError:
    """For parts of the observation that would go unread, though the user did not choose so."""
    return InputError(
        f"The logs also observe {', '.join(map(repr, parts))}, which would be left out. If that swayed the actions, "
        "every estimate without it is confounded. Name all that the actions could depend on with observations=, with "
        f"images and text first encoded as a few numbers. To do without it, give observations={others}."
    )


def check_history(rows: int, width: int, history: int) -> None:
    if width > WIDTH:
        raise InputError(f"history={history} makes {width:,} columns, past the limit of {WIDTH:,}. Give a shorter one.")
    reserve(3 * 4 * rows * width)


def reserve(size: int) -> None:
    """Raise MemoryError now if `size` more bytes are not to be had. Untouched pages cost nothing."""
    np.empty(size, np.uint8)
