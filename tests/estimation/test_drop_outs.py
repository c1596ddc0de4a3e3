"""Patients who leave because of the dose that they were just given."""

import numpy as np
import pandas as pd
import pytest

import torch_dpe as dpe

ROLES = dict(observations="level", actions="dose", rewards="outcome", episode="id", missing={"rewards": "censored"})


def study(visits, count=1200):
    """Doses average 0, and the outcome is their sum. Each visit with a dose above 0 is the last for half."""
    random = np.random.default_rng(3)
    doses = random.normal(size=(count, visits))
    levels = doses.cumsum(1) - doses + 0.2 * random.normal(size=doses.shape)
    leaves = (doses > 0) & (random.random(doses.shape) < 0.5)
    outcomes = np.where(~leaves & (np.arange(visits) == visits - 1), levels + doses, np.nan)
    ids = np.arange(count).repeat(visits)
    table = pd.DataFrame(dict(id=ids, level=levels.ravel(), dose=doses.ravel(), outcome=outcomes.ravel()))
    return table[(leaves.cumsum(1) - leaves == 0).ravel()]


@pytest.mark.parametrize("visits", [1, 2])
def test_a_shift_and_the_logs_are_valued_as_if_nobody_had_left(visits):
    comparison = dpe.compare({"more": dpe.shift(0.25)}, dpe.load(study(visits), **ROLES), effort=0.25, progress=False)
    more, gain = comparison["more"], comparison.difference("more")
    # Those who stay had doses of -0.27 on average.
    assert more.reliable and more.value == pytest.approx(0.25 * visits, abs=0.1 * visits)
    assert gain.value == pytest.approx(0.25 * visits, abs=0.05 * visits)
