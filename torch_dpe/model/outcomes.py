"""The model of logs in which every episode is one step, and what every model has in common."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..networks.descent import Plan
from ..networks.fitted import ALL, Fitted
from ..networks.regression import Design, Examples, Regression
from ..networks.sampling import take
from ..problem.pool import Pool
from .columns import Columns
from .forecast import Forecast
from .usual import Usual

Move = tuple[Tensor, Tensor, Tensor]  # successors, outcomes and discounts
Inputs = Callable[[Tensor, slice], Tensor]  # as for `Examples`


class Outcomes(Fitted):
    """For each fold, the expected reward and costs of an action in a state. No policy changes it."""

    columns: Columns | None = None

    def __init__(self, pool: Pool, usual: Usual) -> None:
        super().__init__()
        self.pool, self.regression, self.forecast = pool, Regression(), Forecast()
        vars(self)["usual"] = usual  # it is saved by its own owner

    def fit(self, design: Design, plan: Plan) -> None:
        outcomes = self.pool.rows.outcomes
        self._regress(self._logged(), outcomes, torch.ones_like(outcomes, dtype=torch.bool), design, plan)

    def _logged(self) -> Inputs:
        pool, rows = self.pool, self.pool.rows
        means = torch.stack([self.usual.mean(k, rows.observations, rows.steps) for k in range(pool.folds)])

        def inputs(chosen: Tensor, folds: slice) -> Tensor:
            columns = (take(x, chosen) for x in (rows.observations, rows.actions, rows.steps))
            return self.forecast(self.usual.inputs(*columns, means[folds].take_along_dim(chosen[..., None], 1)), folds)

        return inputs

    def _regress(self, inputs: Inputs, outputs: Tensor, known: Tensor, design: Design, plan: Plan) -> None:
        pool, rows = self.pool, self.pool.rows
        count = rows.outcomes.shape[1]
        sharp = rows.observations.shape[1], 2 * count  # the outcomes of going on, and of ending
        examples = Examples(inputs, outputs, known, pool.members(), (pool.seed, "model"), range(count), sharp)
        self.regression.fit(examples, design, plan, pool.workers)

    def inputs(self, observations: Tensor, actions: Tensor, steps: Tensor, folds: slice) -> Tensor:
        mean = self.usual(observations, steps, folds)[0]
        return self.forecast(self.usual.inputs(observations, actions, steps, mean), folds)

    def forward(self, observations: Tensor, actions: Tensor, steps: Tensor, folds: slice = ALL) -> Tensor:
        return self.regression(self.inputs(observations, actions, steps, folds), folds)[0]

    def trunk(self, observations: Tensor, actions: Tensor, steps: Tensor, folds: slice = ALL) -> Tensor:
        return self.regression.trunk(self.inputs(observations, actions, steps, folds), folds)

    def step(self, observations: Tensor, actions: Tensor, steps: Tensor, uniform: Tensor, folds: slice = ALL) -> Move:
        outcomes = self(observations, actions, steps, folds)
        return observations.expand(*uniform.shape, -1), outcomes, torch.zeros_like(uniform)

    def _bearing(self) -> Tensor:
        """Which observations [K, outputs, S] bear on each output, directly, or through μ or a forecast."""
        states, relevant = self.pool.rows.observations.shape[1], self.regression.relevant
        on_actions = self.usual.regression.relevant.any(1, True)
        through = relevant[..., on_actions.shape[-1] :].any(-1, True) & on_actions[..., :states]
        return self.forecast.widened(relevant[..., :states] | through, relevant)

    def matters(self) -> Tensor:
        """Which observations [K, S] bear on the value."""
        return self._bearing().any(1)
