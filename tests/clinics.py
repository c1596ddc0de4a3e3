"""A small table of past doses, with a known response."""

import numpy as np
import pandas as pd

import torch_dpe as dpe

ROLES = dict(observations=["Weight (kg)", "Site"], actions="Dose (mg)", rewards="Outcome")
QUICK = dict(nuisances="sieve", folds=2)
BRIEF = dict(
    nuisances=dpe.Neural(steps=10, behavior_steps=10, refit_steps=2, ratio_steps=2),
    hidden=(8,),
    clone_steps=40,
    rounds=2,
    steps=3,
    progress=False,
)


def response(dose, weight):
    """Best at 0.4 mg for each kilogram."""
    return 10 - (dose - 0.4 * weight) ** 2 / 20


def clinic(rows=600, seed=0, sites=("North", "South")):
    """Weights have a mean of 70 and a variance of 100."""
    random = np.random.default_rng(seed)
    weight = random.normal(70, 10, rows).round(1)
    dose = random.normal(0.3 * weight + 4, 5)
    return pd.DataFrame(
        {
            "Id": [f"P{at}" for at in range(rows)],
            "Weight (kg)": weight,
            "Site": random.choice(sites, rows),
            "Dose (mg)": dose,
            "Outcome": response(dose, weight) + random.normal(size=rows),
        }
    )
