"""Sizes and budgets: how large each thing is, and how much work is spent on it. None of them judges a result."""

# Supervised fits
VALIDATION_ROWS = 2048  # the most that a fit sets aside
VALIDATION_CHECKS = 12  # looks at those rows in one fit
PATIENCE = 2  # looks without a gain, after which the learning rate starts to fall

# q
STEPS_PER_TARGET = 5  # gradient steps between fresh targets
MOST_SIEVE_TERMS = 1000

# w
CLUSTER_ROWS = 4096  # on which k-means finds the first cells
CLUSTER_ROUNDS = 8
STEPS_PER_SOLVE = 50  # gradient steps on the trunk, between solves of its head
SOLVE_ROWS = 20_000  # the heads that guide the trunk's training need no more

# The linear heads
BLOCK_ROWS_PER_FEATURE = 3  # the least that a block of time steps should have, on average
MOST_BLOCKS = 256

# π_b
MIXTURE_COMPONENTS = 4

# Bandwidths to try, as multiples of the logs' exploration, so that the choice does not depend on the actions' units
LADDERS = {"auto": (1.0, 0.7, 0.5, 0.35, 0.25, 0.17, 0.1, 0.05), "bootstrap": (0.5, 0.25, 0.1, 0.05)}
WIDE_RUNGS = 3  # those that a gradient from a rough q may use; narrow kernels would chase its passing errors

# Results
SMALL_ACTOR = 64  # parameters; up to here, every coordinate of a gradient gets a standard error
RANDOM_DIRECTIONS = 4  # in their place, for a larger actor
PLOTTED_ROWS = 5000
