"""Sizes and budgets: how large each thing is. None of them judges a result. Those that follow the data are `Effort`."""

# Cores
MOST_CORES = 8  # each holds one candidate's working memory
THREADED_ROWS = 20_000  # with fewer, the operations are so brief that threads only wait for Python's lock
CACHED_UNITS = 2**19  # of a layer, over all its rows; more at a time would spill from the processor's cache
WIDE_NETWORK = 80  # units; a layer so wide is multiplied in bfloat16 where that is quick

# The supervised learner
SPARSE_ROWS = 20_000
SPARSE_TERMS = 20  # for each output
PRODUCT_TERMS = 64  # the most promising products of two inputs, from which all the outputs choose
LEADING_PRODUCTS = 6  # of those chosen, that the networks get as inputs
RIDGE_INPUTS = 5  # that bear most on an output, in which and in whose pairs its curves and jumps are sought
RIDGE_ROWS = 7000  # that are searched. What only more would show is slight, and is left to the networks
RIDGE_ROUNDS = 6  # of that search, in the columns and again in the pairs
RIDGE_DEGREE = 20  # of a curve in that search
RIDGE_KNOTS = 24  # of one that is kept
JUMP_WIDTH = 0.15  # standard deviations, over which a jump's slope is spread
SHARPNESS = 2.0  # of their first layer at the start; a flat one is slow to find steps and waves
SCREENING_BINS = 8
COPIES = 2  # of an output's network, each of which sets other rows aside
VALIDATION_SHARE = 0.125  # of a fold's training rows
VALIDATION_ROWS = 2048  # the most that are set aside
CHECKS = 8  # looks at those rows in one fit
IDLE_GATE = 0.1  # where the gate of an input starts, if nothing has shown that it matters
LASSO = 0.2  # on the gates, over the square root of the number of rows
DECAY = 0.1  # of the weights
WARM_FRACTION = 4  # a fit that goes on from an earlier one takes one part in so many of the steps

# π_b
MIXTURE_COMPONENTS = 4
BROAD_SHARE = 0.01  # of the one broad Gaussian
KEPT_DEPARTURES = 512  # logged ones, which stand for the logs' exploration
SHIFT_DRAWS = 32  # of them, from which a shift's weight is found on each row

# The one-step model's noise
SHOCK_ROWS = 16_384  # whose residuals are drawn from
ANCHORS = 64
NEIGHBOURHOODS = 24  # an anchor's similar rows are one part in so many
FEWEST_SIMILAR_ROWS = 400

# Its roll-outs from the starts
FEWEST_ROLLOUTS, MOST_ROLLOUTS, LONGEST_ROLLOUT = 128, 4096, 2000
BRIEF_ROLLOUT = 100  # steps, of those that only training's reports need
ROLLED_TAIL = 0.05  # the discount at which a roll-out hands over to q
TRACE = 0.9  # λ: how much of each step's slope comes from the model's next step, and not from q
LEAST_TRACE = 0.5  # λ in training, where the folds' slopes share nothing, as in a gait
LARGEST_COSTATE = 5.0  # as a multiple of the mean; chaotic paths would swamp the rest

# q
STEPS_PER_TARGET = 5  # gradient steps between fresh targets
REFIT_BATCH = 256
STRETCH = 16  # logged steps in a row, at most, along which a target adds up real rewards
STRETCHES_AHEAD = 8  # that the effective horizon must hold
TRACE_WIDTH = 2.0  # of the kernel by which a target follows them, as a multiple of the logs' exploration
MOST_SIEVE_TERMS = 1000

# w
LARGEST_ODDS = 20.0  # that a state is the policy's and not the logs'
CLUSTER_ROWS = 2048  # on which k-means finds the cells
CLUSTER_ROUNDS = 4
SOFTNESS = 2.0  # of the cells
SOLVE_ROWS = 20_000  # the sums that guide the network's training need no more

# The linear heads
BLOCK_ROWS_PER_FEATURE = 3  # the least that a block of time steps should have, on average
MOST_BLOCKS = 256
DIFFERENTIATED_ROWS = 50_000  # at a time, since their features are most of a gradient's memory

# The calibration of the weights
SLOPE_ROWS = 2048  # on which q's slopes show which inputs matter
BALANCED_INPUTS = 128
BALANCED_AXES = 6  # directions whose products are balanced
BALANCED_PRODUCTS = 64  # of a state and the action's departure from the policy
RIDGE = 0.007  # for functions of size 1
LEAST_FOCUS = 0.3  # the weight of a row that is far from all that the policy does, where the mean is 1
MOST_RATIO = 1.5  # the largest ρ at the widest bandwidth
SIMILAR_ROWS = 8  # rows in similar states, whose δ shows what the fit missed of that state
SLICE_ROWS = 2048  # among which those are sought
JACKKNIFE_GROUPS = 16
NOISE_DRAWS = 3  # by which the noise in the fitted slope is measured
NOISE_ROWS = 4096  # on which it is

# Bandwidths to try, as multiples of the logs' exploration, so that the choice does not depend on the actions' units
LADDERS = {"auto": (1.0, 0.7, 0.5, 0.35, 0.25, 0.17, 0.1, 0.05), "bootstrap": (0.5, 0.25, 0.1, 0.05)}
WIDE_RUNGS = 3  # those that the default gradient and a shift use

# A continuing log
FEWEST_BLOCKS = 30
LONGEST_BLOCK = 2000  # rows

# The logs' coverage
COVERAGE_ROWS = 6000  # of each fold, to which its mixture is fitted
COVERAGE_PARTS = (1, 4, 12, 32)  # tried in turn
ROWS_PER_COLUMN = 10  # that a part needs, on average
FEWEST_IN_A_PART = 5  # rows; a smaller part would vouch for a freak row, and give it away
EM_ROUNDS = 20
REFERENCE_ROWS = 8192  # logged ones, which stand for all in a search or a summary

# The actor's start
FAVOUR = 30  # the best episode counts e to this power times as much as the worst, at most
FAVOURED_ROWS = 45  # times the root of all the rows, which the weights must amount to
FAVOURED_EVIDENCE = 1_500_000  # and so must this, over an episode's length
START_RIDGE = 10  # episodes for each column, that are needed to tell what a start is worth
IMITATION_RATE = 5e-3
IMITATED_ROWS = 16_000  # for which `clone_steps` are enough; more rows get more steps
JITTER = 0.02  # standard deviations of noise on the states, which keeps an imitation steady just off the logs
SPREAD_WIDTH = 32
CHOICE_STEPS, CHOICE_RATE = 100, 1e-2  # in which an actor learns which part to play

# Training
REACH, IMAGINED, REFIT_ROWS = 0.5, 2.0, 25_000  # the defaults of those settings
FRONTIER = 256  # ends of each fold's roll-outs, from which the next round's go on
GOES_ON = 0.8  # the share of the roll-outs that do
SLOPE_ROLLOUTS = 256  # of each fold, that are differentiated
AGREEMENT_LENGTH = 16  # of those along which the folds' slopes are compared
SHORT_ROLLOUTS, SHORT_LENGTH = 2048, 5  # likewise, of those that correct a user's q on the logs
ACTOR_BATCH = 256
KEPT_CHUNKS = 8  # of rows, whose graph a loss keeps
LARGEST_PULL = 10.0  # on one row's action, as a multiple of the mean
CURVATURE_ROWS = 1024  # on which q's is measured
SEARCHED_ACTIONS = 32  # in each state of one-step logs
SCOUTED_ROWS = 512  # that are searched first

# Results
SMALL_ACTOR = 64  # parameters; up to here, every coordinate of a gradient gets a standard error
RANDOM_DIRECTIONS = 4  # in their place, for a larger actor
PLOTTED_ROWS = 5000
CURVE_POINTS = 20  # the most in a grid that was not given
BAND_DRAWS = 20_000  # for a curve's simultaneous band
BENCHMARK_ROWS = 20_000  # on which the observed columns' strength as confounders is measured
