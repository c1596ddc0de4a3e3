"""Sizes and budgets: how large each thing is, and how much work is spent on it. None of them judges a result."""

import math
from dataclasses import dataclass

# Cores
MOST_CORES = 8  # each holds one candidate's working memory
FORKED_ROWS = 500  # with fewer, a job is hardly longer than the fork
THREADED_ROWS = 20_000  # with fewer, the operations are so brief that threads only wait for Python's lock
WIDE_NETWORK = 64  # units; a wider one is trained fold by fold, and multiplied in bfloat16 where that is quick

# Supervised fits
VALIDATION_SHARE = 0.15  # of a fold's training rows, set aside to choose between fits
VALIDATION_ROWS = 2048  # the most that are set aside
FIRST_CHECK = 8  # steps before the first look at those rows, and the fewest between looks
CHECK_GROWTH = 1.2  # each later look comes at this multiple of the steps so far
PATIENCE = 50  # steps; from here on, a fit winds down once half of its steps have brought no gain

# The sparse regression
SPARSE_ROWS = 20_000
SPARSE_TERMS = 20  # for each output
PRODUCT_TERMS = 64  # the most promising products of two inputs, from which all the outputs choose

# The one-step model's noise
SHOCK_ROWS = 16_384  # whose residuals are drawn from
ANCHORS = 64
NEIGHBOURHOODS = 24  # an anchor's similar rows are one part in so many
FEWEST_SIMILAR_ROWS = 200

# q
STEPS_PER_TARGET = 5  # gradient steps between fresh targets
BLENDS = 5  # points tried between the q of the model and that of the logs
LOGS_ALONE = 0.2  # the share of the steps, and of the rate, with which q then goes on without the model
MOST_SIEVE_TERMS = 1000

# w
CLUSTER_ROWS = 4096  # on which k-means finds the first cells
CLUSTER_ROUNDS = 8
STEPS_PER_SOLVE = 50  # gradient steps on the trunk, between solves of its head
SOLVE_ROWS = 20_000  # the heads that guide the trunk's training need no more

# The linear heads
BLOCK_ROWS_PER_FEATURE = 3  # the least that a block of time steps should have, on average
MOST_BLOCKS = 256
KEPT_FEATURE_ROWS = 30_000  # with more, features are computed again when they are needed

# The calibration of the weights
SLOPE_ROWS = 2048  # on which q's slopes show which inputs matter
BALANCED_INPUTS = 128
BALANCED_AXES = 6  # directions whose products are balanced
BALANCED_PRODUCTS = 64  # of a state and the action's departure from the policy
RIDGE = 0.02  # for functions of size 1
LEAST_FOCUS = 0.05  # the weight of a row that the policy never visits, where the mean is 1
MOST_RATIO = 2.5  # the largest ρ at the widest bandwidth
JACKKNIFE_GROUPS = 16
NOISE_DRAWS = 3  # by which the noise in the fitted slope is measured
NOISE_ROWS = 4096  # on which it is
MOST_DRAWS = 8  # of the model, for each half of a row's expected δ
ROLLED_STEPS = 60_000  # of each fold's roll-outs from the starts
DIFFERENTIATED_STEPS = 20_000  # likewise, for a gradient
FEWEST_ROLLOUTS, MOST_ROLLOUTS, LONGEST_ROLLOUT = 128, 4096, 2000
ROLLED_TAIL = 0.03  # the discount at which such a roll-out hands over to q
ROUGH_TAIL = 0.2  # likewise, in training's reports

# π_b
MIXTURE_COMPONENTS = 4
DENSITY_BATCH = 256
DENSITY_STEPS = 400
BROAD_SHARES = (0.005, 0.02, 0.1)  # tried for the one broad Gaussian

# Bandwidths to try, as multiples of the logs' exploration, so that the choice does not depend on the actions' units
LADDERS = {"auto": (1.0, 0.7, 0.5, 0.35, 0.25, 0.17, 0.1, 0.05), "bootstrap": (0.5, 0.25, 0.1, 0.05)}
WIDE_RUNGS = 3  # those that a gradient from a rough q may use; narrow kernels would chase its passing errors

# Small data are cross-fitted again, up to so many times, until about so many rows have been scored
MOST_REPEATS = 4
REPEATED_ROWS = 16_500

# A continuing log
FEWEST_BLOCKS = 30
LONGEST_BLOCK = 2000  # rows

# Overlap
REFERENCE_ROWS = 8192  # logged ones, among which neighbours are sought
PROBE_ROWS = 1024  # visits of the policy that are tried
ROUGH_PROBE_ROWS = 256  # in training's reports

# Training in the model
FRONTIER = 256  # ends of each fold's roll-outs, from which the next round's go on
GOES_ON = 0.8  # the share of the roll-outs that do
SLOPE_ROLLOUTS = 256  # of each fold, that are differentiated
TRACE = 0.9  # λ: how much of each step's value comes from the model's next step, and not from q
LARGEST_COSTATE = 5.0  # as a multiple of the mean; chaotic paths would swamp the rest
LANDMARKS = 2048  # logged states from which the distance to the logs is measured
PACE_BATCHES = 8

# Results
SMALL_ACTOR = 64  # parameters; up to here, every coordinate of a gradient gets a standard error
RANDOM_DIRECTIONS = 4  # in their place, for a larger actor
PLOTTED_ROWS = 5000
CURVE_POINTS = 20  # the most in a grid that was not given
BAND_DRAWS = 20_000  # for a curve's simultaneous band
BENCHMARK_ROWS = 20_000  # on which the observed columns' strength as confounders is measured

# What a run remembers of its logs
KEPT_STATES = 2048  # of each half of the episodes, against which new rows are held
KEPT_HASHES = 65_536  # of the rows that trained it


def _between(low: float, value: float, high: float) -> int:
    return int(min(max(low, value), high))


@dataclass(frozen=True)
class Budget:
    """The sizes that follow the amount of data."""

    rows: int
    span: float  # the effective horizon, in steps
    horizon: int | None
    largest_batch: int
    brief: bool = False  # in training, which fits the one-step model twice, and gains no return from longer fits

    @property
    def repeats(self) -> int:
        return _between(1, REPEATED_ROWS / self.rows / (1 if self.span == 1 else 3), MOST_REPEATS)

    @property
    def width(self) -> int:
        return 16 * _between(2, round(self.rows**0.5 / 32), 8)

    @property
    def model_depth(self) -> int:
        return 2 if self.width <= 48 else 3

    @property
    def density_width(self) -> int:
        return max(32, self.width // 2)

    @property
    def batch_size(self) -> int:
        return _between(64, self.rows / 48, self.largest_batch)

    def _passes(self, passes: float, least: float, most: float) -> int:
        return _between(least, passes * self.rows / self.batch_size, most)

    @property
    def model_steps(self) -> int:
        return self._passes(8, 300, 700 if self.brief else 1400)

    @property
    def q_steps_in_model(self) -> int:
        return _between(300, 3 * self.span, 3000)

    @property
    def q_steps_on_logs(self) -> int:
        """A one-step target carries the value back by one step."""
        return self._passes(20, _between(600, 40 * self.span, 20_000), 20_000)

    def rollouts(self, draws: int) -> tuple[int, int]:
        """The length of the roll-outs, and how many give about one step for every two `draws` of fitted-Q iteration."""
        length = min(32, math.ceil(2 * self.span), self.horizon or 32)
        return length, _between(64, draws / 2 / length, 8192)

    def cells(self, fine: bool) -> tuple[int, int, float]:
        """The ratio network's cells, width and softness. A gradient on large logs can use more and sharper cells."""
        most, softness = (256, 0.3) if fine and self.rows >= 25_000 else (64, 2.0)
        return _between(4, self.rows / 36 / min(self.horizon or 1, 32), most), 64, softness
