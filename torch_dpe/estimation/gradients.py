"""`gradient`: the derivative of a policy's value in its parameters, with standard errors."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..data.dataset import Dataset
from ..errors import DivergenceError, InputError
from ..nuisances.protocol import seeded
from ..policies import derivatives
from ..policies.wrapping import Policy
from . import diagnostics
from .bandwidth import choose, given, signal_share, standard_error
from .options import Options
from .results import Gradient
from .study import Study
from .sweeps import linearise, term_gradients, term_shares

_SMALL_ACTOR = 64  # parameters; up to here, every coordinate gets a standard error
_RANDOM_DIRECTIONS = 4


@torch.inference_mode(False)
def gradient(
    policy: Any, data: Dataset, *, directions: Any = None, correction: float | str = "auto", **options: Any
) -> Gradient:
    """Estimate the gradient of a deterministic policy's value. The options are those of `evaluate`.

    Standard errors are along `directions` [D, P]: by default each coordinate of a small actor, and a few random
    unit vectors for a large one. `correction` is the share of the doubly robust terms to keep.
    """
    study = Study(data, Options.of(options), policy, fine=True)
    name, estimator = study.options.resolve(gradient=True)
    wrapped = study.policy(policy)
    along = directions_for(study, wrapped, directions)
    kept = fixed_correction(study, correction)
    choice = choose(study, wrapped, estimator, along)
    kept = signal_share(choice.sweep.corrections) if kept is None else kept
    linearisation = linearise(choice.fit, choice.sweep.kernel, beyond_pool=True)
    flat = term_gradients(choice.fit, linearisation, term_shares(kept)[None])[0]
    if not flat.isfinite().all():
        raise DivergenceError("The gradient is not finite. Check that the policy and nuisances have finite slopes.")
    scores, like = choice.sweep.scores, wrapped.parameters()[0]
    numbers, faults, remarks = diagnostics.diagnose(choice)
    return Gradient(
        flat=flat.to(like),
        directions=along.T.to(like),
        stderr=standard_error(scores).to(like),
        systematic=torch.hypot(diagnostics.systematic(choice), (1 - kept) * choice.sweep.corrections.mean(0)).to(like),
        episodes=len(scores),
        estimator=name,
        bandwidth=choice.sweep.kernel.bandwidth.cpu(),
        reliable=not faults,
        warnings=faults + remarks,
        diagnostics=numbers | {"correction": kept},
    )


def fixed_correction(study: Study, correction: float | str) -> float | None:
    """The share of the correction to keep, or None if its measured signal-to-noise ratio is to decide.

    "auto" leaves the paper's estimators, and any with a given bandwidth, as they are.
    """
    if correction == "auto":
        return None if study.options.resolve(gradient=True)[0] == "mpg" and given(study) is None else 1.0
    if not (isinstance(correction, int | float) and 0 <= correction <= 1):
        raise InputError(f"correction is {correction!r}. Give 'auto' or a number from 0 to 1.")
    return float(correction)


def directions_for(study: Study, policy: Policy, directions: Any = None) -> Tensor:
    """Directions in the policy's parameters, as columns [P, D]."""
    size = derivatives.size(policy)
    if directions is None and size <= _SMALL_ACTOR:
        directions = torch.eye(size)
    elif directions is None:
        directions = torch.randn(_RANDOM_DIRECTIONS, size, generator=seeded(study.options.seed, "directions"))
        directions /= directions.norm(dim=1, keepdim=True)
    directions = torch.atleast_2d(torch.as_tensor(directions, dtype=torch.float64)).detach()
    if directions.dim() != 2 or directions.shape[1] != size or not directions.isfinite().all():
        raise InputError(
            f"directions has shape {list(directions.shape)}. Give finite rows [D, {size}], one entry a parameter."
        )
    return directions.T.to(study.device)
