"""Thresholds: the levels at which the library decides something about the logs or a result."""

# The actions' bounds
ATOM_SHARE = 0.005  # fewer actions on a bound than this are taken for rounding, not for clipping
PILE_OVER_TIES = 4  # a pile on an extreme marks a bound if it is this many times the largest tie between the extremes

# Bandwidths
SIGNIFICANT_GAP = 6.0  # variances, about 2.5 standard errors: many gaps are tested, and their tails are heavy
FEWEST_EFFECTIVE_ROWS = 30  # under a kernel; with fewer, an estimate and its standard error both collapse

# A result is not reliable beyond these
FEWEST_EPISODES = 10
LEAST_EXPLORATION = 0.05  # an action's spread given the state, over its whole spread
LEAST_ACTION_OVERLAP = 0.3
MOST_UNCOVERED_STATES = 0.1  # the share of the policy's visits that are unlike any logged state
LEAST_STATE_OVERLAP = 0.02  # the effective share of the logged states under w
MOST_DRIFT = 0.25  # of the values near the end of fitted-Q iteration, over the returns' spread
MOST_LOST_TAIL = 0.01  # the share of the sum that an estimator without q may lose to time limits

# The logging policy's value
NEGLIGIBLE_TAIL = 1e-3  # a share of the sum after the time limits that needs no fitted value

# The verdict of training
FEWEST_HELD_OUT = 3  # episodes
