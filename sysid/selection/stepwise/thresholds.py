"""Every number that steers the choice of a model, with its reason.

Scores are in chi-squared, ``N log(loss)`` plus penalties, and signals have unit size.
"""

from sysid.estimation.thresholds import Budget

# The score

SHAPE_PENALTY = 2.0  # for each coefficient that a sampled plant would not have, or would not lack
SAME_SCORE = 0.2  # a smaller lead is within the tolerance of a candidate
CLOSE = 10.0  # a rival within this of the best is not ruled out by the data
ALIKE = 0.01  # of the output's size: two plants that differ by less are within a point of fit
BETTER_NOISE = 0.9  # of the loss; shared poles that gain this much are not superfluous

# The reach of the search

MAX_ORDER = 12  # polynomials of higher order are too ill-conditioned to choose among
MAX_NOISE_ORDER = 4  # of C; enough for drift, a resonance and the sensor's own noise
VALUES_PER_PARAMETER = 6  # with fewer, the score cannot be trusted
SHORTEST_STRETCH = 12  # samples after the delay; a shorter one would limit the orders of all

# The candidates

TRIAL = Budget(15, 0.3)  # far finer than the penalty for a parameter
LIKELY_MODE = 10.0  # of a resonance's score; its four parameters cost three times as much
SMALL_MODEL = 8  # parameters; up to here a round of moves costs too little to be worth saving
WORTH_A_ROUND = 0.005  # of the loss; after a smaller gain, the next round gains less still
BEYOND_ARX = -10.0  # deviations; a plant so far below the high-order loss learns nothing from there
SHORT_EXCERPT = 5000  # samples, on which a quiet record is searched if its outputs soon forget
LONGER_EXCERPT = 4  # times the last, whose search then costs little beside the next
QUIET = 0.01  # of the outputs' variance; in less noise, such an excerpt shows a change of ALIKE / 2
SLOW = 8  # a pole with fewer time constants in the record may be drift, or an integrator
DRIVEN = 3.0  # deviations by which the inputs must be seen to drive such a pole
LAG_SHARES = (0.15, 0.4, 0.8)  # of a dead time, that a further lag may take over
PARALLEL_LAGS = (0.25, 4)  # of the time constant, for a further pole with its own zero
DRIFT_START = 0.9, 0.97  # the zero and the pole of a slow disturbance that is just visible
COLLINEAR = 0.9  # the correlation above which one input may be mistaken for another
LADDER: tuple[int, ...] = (1, 2, 3, 4, 6, 8, 10, 12)  # every order is next to one of these
RUNGS_AHEAD = 2  # without gain, after which an adequate model ends the ladder
EARLIER_LAGS = 8  # before a delay, where a high-order model looks for a response that was missed
ADEQUATE_DEVIATIONS = 2.0  # above the high-order loss; a right model seldom gets this far
LOW_ORDER = 2  # of F; most process plants need no more, and a descent finds such poles unaided
LATER, LATER_SHARE = 3, 0.25  # the margin beyond a first-order delay, which is seldom too short
LATER_DELAY_RATIO = 0.9  # of the loss, that a delay of a period more must reach to be believed
REGROWTHS = 4  # each adds a quarter to the delays; a first-order estimate is never further off
RIVALS = 20  # that the last check looks at; further ones differ in their noise models alone
NO_EFFECT = 1, 0.5, 0.01  # the delay, pole and gain that an input with no clear effect starts from
STARTING_COLOUR = 0.3  # smaller coefficients are left for the moves to find
SEASONS = 4  # periods that a record must hold for one to be sought
LONGEST_SEASON = 400  # samples, which holds a week of hours or a year of days
SEASON_PENALTY = 3.0  # for each lag in proposing an order; the score then decides
SEASON_GAIN = 0.7  # of the loss; a season that gains less leaves a plant's estimate as it is
MOST_AFRESH = 8  # poles; the search for more takes seconds, and its starts are ill-conditioned
SHORT_RECORD = 25  # time constants; in a longer one the initial state hardly matters
UNSETTLING = 0.9  # of the loss; smaller gains elsewhere do not change what a channel needs
LAGS_SUFFICE = 0.25  # of an output's variance; lags that leave less suggest separate channels
COORDINATES = 2  # times the root of the values, for SS; the theory needs far fewer than that
UNSETTLED = 2  # time constants in the record; with fewer, a lag may be taken for an integrator
