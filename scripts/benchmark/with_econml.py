"""EconML's double machine learning, for one decision: the mean outcome, plus the effect of changing each action."""

from collections.abc import Iterator
from typing import Any

import torch
from econml.dml import CausalForestDML, LinearDML
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.multioutput import MultiOutputRegressor
from sklearn.preprocessing import PolynomialFeatures

from .inputs import Stopwatch, logs_of, task_of
from .jobs import Job, Record


def linear(job: Job) -> Iterator[Record]:
    return _estimate(job, LinearDML)


def forest(job: Job) -> Iterator[Record]:
    return _estimate(job, CausalForestDML, n_estimators=400, min_samples_leaf=20, n_jobs=1)


def _estimate(job: Job, estimator: Any, **settings: Any) -> Iterator[Record]:
    logs, watch = logs_of(job), Stopwatch()
    traits, actions, outcomes = logs["observations"], logs["actions"].clip(*logs["bounds"]), logs["rewards"]
    boosting = HistGradientBoostingRegressor(learning_rate=0.05, max_iter=500, max_depth=3, early_stopping=True)
    boosting.set_params(random_state=job.seed)
    with watch.running():
        model = estimator(
            model_y=boosting,
            model_t=MultiOutputRegressor(boosting),
            treatment_featurizer=PolynomialFeatures(3, include_bias=False),  # or the response would be a straight line
            cv=5,
            random_state=job.seed,
            **settings,
        ).fit(outcomes, actions, X=traits)
        chosen = (policy(torch.as_tensor(traits)).numpy() for policy in task_of(job).candidates)
        estimates = [float(outcomes.mean() + model.ate(traits, T0=actions, T1=x)) for x in chosen]
    yield {"budget": "5 folds", "seconds": watch.seconds, "estimates": estimates}
