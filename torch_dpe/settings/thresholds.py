"""Thresholds: the levels at which the library decides something about the logs or a result."""

# The actions' bounds
ATOM_SHARE = 0.005  # fewer actions on a bound than this are taken for rounding, not for clipping
PILE_OVER_TIES = 4  # a pile on an extreme marks a bound if it is this many times the largest tie between the extremes

# Regressions: the share of an output's spread that its sparse terms leave
NEARLY_LINEAR = 0.35  # below this, its linear terms carry on beyond the logs
EXACT = 1e-4  # below this, what is left is rounding
CLEAR_CURVE = 24.0  # variances that a curve must explain, beyond two for each degree
CLEAR_JUMP = 36.0  # variances, or 6 standard errors: the best of some 100,000 places is taken
JUMP_MARGIN = 0.02  # the least share of the rows on either side of a jump
FEWEST_RIDGE_ROWS = 400
SCREENING_CHANCE = 0.002  # that an output with no pattern left seems to have one

# A dose is put on a logarithmic scale if a Gaussian fits it better there by this much, in nats
WARP_GAIN = 0.25

# The one-step model
MOST_LEVELS = 64  # a column with no more distinct values is discrete
FEW_LEVELS = 8  # and with no more than these, slopes along it are taken from level to level
PILE_DEPTH = 0.03  # states pile up at an end of a range if this share of it holds twice its share of them
ROLLOUT_MARGIN = 0.6  # roll-outs keep to each column's logged range, widened by this share where it has no pile
MOSTLY_MISFIT = 0.5  # a column has no noise if the folds disagree by this share of its residuals' variance
USUAL_NOISE = 0.99  # the share of logged rows whose noise a roll-out may have

# Episodes have a fixed length if this many end at the longest, and so many times more than one step sooner
FIXED_LENGTH = (10, 3)

# Bandwidths
SIGNIFICANT_GAP = 9.0  # variances, or 3 standard errors: many gaps are tested, and their tails are heavy
SIGNIFICANT_CORRECTION = 2.0  # variances, beyond which a gradient keeps the terms in K′ and d^w
FEWEST_EFFECTIVE_ROWS = 30  # under a kernel; with fewer, an estimate and its standard error both collapse

# Leaving the logs
EPISODES_BEYOND_THE_EDGE = 0.2  # times the square root of their number, so that a few freak ones do not set it
NEAREST_EDGE = 3.0  # standard deviations of a part; an edge is never nearer, even where the logs stop short
EDGE_WIDTH = 0.25  # a step is surely outside if it is rarer than the edge by this share
FINEST_DETAIL = 0.01  # of a column's spread: no part is thinner
COARSEST_DETAIL = 0.15  # of an action's spread: a logged level covers no wider a band than a part of this width

# Logged propensities are wrong if a fitted density explains held-out actions better by this much, in nats an action
PROPENSITY_MISFIT = 0.5

# A result is not reliable beyond these
FEWEST_EPISODES = 10
LEAST_EXPLORATION = 0.05  # an action's spread given the state, over its whole spread
MOSTLY_NOISE = 0.5  # unless it is this share of how far the actions of the most similar rows differ
MOST_LEAVING = 0.02  # the chance that an episode of the policy ever leaves the logs
LEAST_STATE_OVERLAP = 0.02  # the effective share of the logged states under w
MOST_DRIFT = 0.25  # of the values near the end of fitted-Q iteration, over the returns' spread
MOST_DISAGREEMENT = 0.5  # between the folds, over the returns' spread
BEYOND_LOGGED_REWARDS = 0.05  # how far a value may lie outside what they can add up to, as a share of that range
MOST_UNREACHED = 0.25  # the share of a horizon that fewer episodes than the next number may reach
FEWEST_AT_A_STEP = 3
MOST_LOST_TAIL = 0.01  # the share of the sum that an estimator without q may lose to time limits

# Subgroups, and new rows
MOST_SUBGROUP_VALUES = 10  # a column of numbers with more distinct ones is cut into bands
BEYOND_LOGGED_RANGE = 0.05  # a new row is unlike the logs if a column lies outside their range by this share of it
SEEN_ROWS = 0.02  # the share of the evaluated rows that may have trained the policy, without a warning

# The logging policy's value
NEGLIGIBLE_TAIL = 1e-3  # a share of the sum after the time limits that needs no fitted value

# The verdict of training
FEWEST_HELD_OUT = 3  # episodes
FALSE_CLAIMS = 0.05  # the chance that the safe policy is said to beat the logs and does not
LUCKY_GAIN = 2 * 1.96**2  # variances: the squared gain that shared luck alone reaches one time in twenty
SAFE_POINTS = (3 / 8, 3 / 32, 3 / 128)  # shares of the rounds; the actor moves fastest at first
SAFE_POINTS_UNDER_LIMITS = (7 / 8, 3 / 8, 3 / 32)  # a limit that is only just missed needs only a small step back
SAFE_STEPS = (1.0, 1.6, 2.5)  # multiples of such a point, which are tried in turn for as long as they pass

# An imitation replaces the clone if its squared errors on rows set aside are surely smaller by this share
CLEAR_IMITATION = 0.03

# The guard in training
RAREST_WAY = 0.03  # the least share of the logs in a state that must act in a way, for an actor to choose it
FENCED_ACTIONS = 0.95  # the share of the logged departures from the usual action that lie within the fence
NEAR = 0.4  # standard deviations, the least that it lies from the usual action
FENCE_STIFFNESS = 4.0  # a state with the usual gradient settles half of its reciprocal beyond it
BLIND_MOVE = 1 / 3  # standard deviations, that an actor moves if the folds' slopes share nothing
DOUBT = 2.0  # standard errors that an actor takes off its predicted value, at a caution of 1
CLEAR_LEAP = 20.0  # standard errors of the mean outcome, by which a peak across a valley must be higher
LEAPING_STATES = 0.05  # the share of the states that must have such a peak
LEAP_ROUNDS = 4  # rounds' worth of steps in which the actor goes there

# Limits in training
SPARE_MARGIN = 1.5  # standard errors kept in hand, since the verdict has its own estimate and a wider interval
PRICE_RATE = 0.3  # the share of the way that a price moves in a step
HIGHEST_PRICE = 20.0  # as a multiple of that at which a cost pulls as hard as the reward

# A user's critic is for other rewards or another discount if those leave only this share of its residuals' variance
CRITIC_MISFIT = 0.5
