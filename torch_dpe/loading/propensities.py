"""Log densities that are no propensities.

Real ones may be the only trace of why an action was taken, so a few bad ones never cost all the others.
"""

from dataclasses import replace

from torch import Tensor

from ..data.dataset import Dataset
from ..errors import InputError
from ..io.log import FIT_THEM_ALL, counted

FEWEST = 10  # zeros; fewer may be real, and do little harm if not
ABSURD = 50  # for each action: how far below the median no real log density lies


def without_placeholders(data: Dataset) -> Dataset:
    """Collectors write 0, or a code such as -999, where they have no log density, as for their first, random steps."""
    if (logged := data.log_probs) is None:
        return data
    zeros = logged == 0
    if int(zeros.count_nonzero()) >= FEWEST and not _are_real(data, logged, zeros):
        if not zeros.all():
            raise _refusal(logged, zeros)
        note = "The log density is exactly 0 in every row, which is a placeholder. Propensities are fitted."
        return replace(data, log_probs=None, notes=(*data.notes, note))
    if (absurd := logged < logged.median() - ABSURD * data.actions.shape[1]).any():
        raise _refusal(logged, absurd)
    return data


def _are_real(data: Dataset, logged: Tensor, zeros: Tensor) -> bool:
    """Zeros are right for uniform actions over a unit of volume, and for log densities that were rounded."""
    actions, others = data.actions[zeros], logged[~zeros].abs()
    if 0.5 < float((actions.amax(0) - actions.amin(0)).log().mean().exp()) <= 1:
        return True
    return len(others) > 0 and bool(others.min() < 0.11 and 4 * (others == others.min()).sum() > zeros.sum())


def _refusal(logged: Tensor, wrong: Tensor) -> InputError:
    row = int(wrong.nonzero()[0])
    return InputError(
        f"log_probs has a placeholder in {counted(int(wrong.count_nonzero()), 'row')}, such as {logged[row]:g} in row "
        f"{row}, among real log densities. Correct those, or remove their episodes. {FIT_THEM_ALL} "
        "If they are real, give repair=False."
    )
