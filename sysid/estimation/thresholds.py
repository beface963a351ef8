"""Every number that steers the search, with its reason.

Differences of loss are in chi-squared, ``N log(ratio)``. Frequencies are in rad/sample.
"""

from typing import NamedTuple


class Budget(NamedTuple):
    """How far a descent goes: its most steps, and the decrease at which it stops."""

    max_iter: int
    tol: float


# When a fit is good enough to stop

ADEQUATE_DEVIATIONS = 3.5  # above the high-order loss; a right model seldom gets this far
NEARLY_RIGHT_RATIO = 1.25  # the same as a ratio, for a fit that ignores the noise's colour
ROUNDING_LOSS = 1e-22  # on signals of unit size, no start can better this
FADED = 0.2  # of the slowest transient, at the end of a high-order model that can judge the fit

# A plant that halves the loss is more likely to have found a response than to imitate noise, so
# no argument from the noise's colour may prefer a minimum that is higher by this ratio.
IMITATION_RATIO = 2.0

# How much work a start gets

FIRST_STEPS = 30  # a first descent that needs more is in a poor basin, so others are tried first
TRIAL = Budget(30, 0.1)  # enough to tell two minima apart
HEAT = 3  # steps between the halvings of a race; after fewer, a good start from afar still trails
ROUGH = Budget(10, 1.0)  # for a fit that only lends its poles
ROUGH_STEPS = Budget(3, 1e-2)  # weighted steps; beyond these, the polish gains more in the time
EXCERPT_LEAD = 1.0  # on an excerpt, which earns a start the passes over the whole record
NEW_MINIMUM = 0.1  # a smaller lead is the same minimum again, to the trial's tolerance

# How many starts of a batch are polished. They are ranked by their loss before any step, which
# is a weaker guide the more of the model a start has replaced.

BEST_AT_LOWER_RATE = 2  # the plant's poles alone, and with the noise's
BEST_REDUCTIONS = {"F": 3, "C": 1}
BEST_MOVES = {"F": 4, "C": 2}
BEST_MISSING_MODES = 2
BEST_NOISE_MODES = 2

RACES = 2  # the second has starts that are made from the winner of the first
FRESH_START = 0.98  # of the loss; a winner that gains less would give much the same starts again
LAST_ROUNDS = 3  # each can recover one mode, and plants seldom have more than three to lose
ROUND_LEAD = 2.0  # a round that gains less has found nothing that AIC would keep

# Poles near the unit circle, in time constants for each length of the record

ON_CIRCLE = 0.3  # over the record such a pole cannot be told from an integrator
HELD = 2.0  # the slowest pole whose decay the record still shows
HOLDING_COST = 8.0  # a pole is held there unless the data object by about three deviations

# Records at a lower rate

DECIMATION = 4  # each rate's high-order model then overlaps the memory of the one before
OVERSAMPLED = 0.5  # of an output's variance, that such averages keep; of white noise, a quarter
SMEARED_LAGS = 2  # averaging spreads a delay over the blocks on both sides of it
SHORTEST_IN_ORDERS = 3  # an experiment must outlast this many of the least ARX orders
COARSE_SAMPLES_PER_PARAMETER = 5  # with fewer, the poles are noise
FAST_POLE = 0.05  # stands in for a pole that was too fast to show at the lower rate

# Other models that lend their poles

LOWER_ARX_ORDER = 3  # times shorter than the longest; less variance where that has too much
SAMPLES_PER_PARAMETER = 3  # of a larger model; with fewer it fits the noise

# Trial poles

REAL_POLES = (-0.9, -0.5, 0.0, 0.5, 0.8, 0.95, 0.99, 0.998)  # about even in log time constant

# Modes that are left in the residuals

MODE_RADII = (0.85, 0.97, 0.992)  # each shows the modes up to a few times broader or sharper
MODE_LAGS = 1000  # by then the sharpest has died out
MODE_BINS = 1024  # frequencies up to π, a few to the width of the sharpest
MODE_SEPARATION = 8  # bins; closer peaks are one mode
MODES_PER_RADIUS = 2  # the highest peak may be a mode that the model has, slightly misplaced
MODES = 4  # in all; the peaks at different radii are often one mode

# Gaps under feedback

TOLERABLE_BIAS = 0.5  # standard errors; it takes 95 % intervals down to 92 %
SAME_SHARE = 1e-6  # errors whose shares from gaps differ by rounding are kept or left out together
VALUES_PER_PARAMETER = 10  # with fewer errors left, a bias is the lesser evil
LEAST_SHARE = 0.05  # of the errors, for the same reason

# A slow sensor

ALIAS_COST = 10.0  # a pole above its Nyquist frequency needs about three deviations in its favour

# State-space models

SPARE_LAGS = 2  # of a start's past and future, beyond the fewest that could hold the states
MOST_STATES = 60  # the work grows with their sixth power, and more would take many minutes
VALUES_PER_COORDINATE = 3  # of an order that is tried; with fewer it fits the noise
ORDERS_AHEAD = 4  # the scan goes this far past its best order, which spans two weak modes
ORDER_REACH = 2  # orders on each side that are polished, because a mode takes two states
CLOSE_CALL = 10.0  # an order this close to the best is polished to the end, to say how close
ORDER_TRIAL = Budget(30, 0.3)  # far finer than the penalty for a state
STATE_WORK = 25_000  # steps times the squared states; it only limits models of over 22 states
MANY_STATES = 40  # beyond which further starts would take minutes, so the first must do
LARGE_MODEL = 1e6  # squared parameters times outputs, at which a step takes about a second
SAMPLES_FOR_LARGE = 20  # for each of its parameters; with fewer, its order is surely a mistake
LAST_STEPS = 50  # after a trial; a model that needs more has states that the data leave open
SLOW_MODES = 10, 30  # time constants in the record, at which a missed mode is tested for
SLOW_MODE_LEVEL = 0.05  # lenient, because the other modes have taken up much of the missed one
AFFORDABLE_GAPS = 3e9  # the work of one exact step through gaps, which then takes about a second
REFILLS = 3  # of gaps by the model's predictions; a further one changes the fit by less than noise

# A noise model that is chosen from the data

MOST_NOISE_ORDER = 3  # of C and D; enough for drift and one resonance
NOISE_TURNS = 3  # under feedback the first plant is biased, and so is the noise that it leaves
PLANT_MOVED = 20.0  # a plant that gains less from its new noise model leaves the same noise

# Continuous plants

SLOWEST_LAG = 3.0  # times the record; its response is then a ramp to within a sixth
LAG_SHARES = (0.3, 0.9)  # of a first-order dead time, that further lags may take over
LAG_SPREAD = 3.0  # between the time constants of a start; equal ones would have no slope apart
DELAY_MARGIN = 1.25, 3  # a dead time may grow by this factor and these samples within the loss
BEST_CONTINUOUS = 3  # starts of a batch that are polished
COARSE_NOISE_ORDER = 2  # of D, in a sampled model that only lends its poles
SHORTEST_CONTINUOUS = 8  # samples beyond the plant's states, which leaves room for the noise's
BETTER_SIMULATION = 0.7  # of the predictor's squared simulation error; less would hardly show
RICHER_LEAD = 20.0  # for a channel; a pole, a zero and a dead time more gain that once in 5,000
SHARP_PENALTY = 4.0  # for each neper of 1 / damping; twice the least, as its state is free too
NEAR_SAMPLE = 0.05  # of a sample; a dead time so close to a whole one may be stuck there
SAMPLE_WALKS = 6  # moves of a dead time past whole samples; a start is seldom further off
KINK_DEVIATIONS = 4.0  # standard errors; a second minimum beyond a kink so far away is no rival

# Frequency responses

ROUGH_POINTS = 2000  # that a start is fitted to; more would only slow it
FEW_POLES = 6  # that are also picked among four more; a plant may have several modes too many
UNSTABLE_GAIN = 0.7  # of the loss with stable poles; a start that gains less only follows noise
ROUGH_DESCENT, ROUGH_GAIN = 8, 1e-3  # steps and share of the loss, enough to compare two orders
RESPONSE_ORDERS = 1, 2, 4, 8, 12, 18, 26, 38, 54  # tried in turn, until one has the main modes
RESPONSE_STEPS, SCANNING_STEPS = 20, 5  # weighted ones; a few are enough to rank dead times
DELAY_BAND = 0.9  # of the well-measured frequencies, over which a dead time's phase is followed
DELAY_TURN = 0.7  # radians there between the dead times that are tried, which a descent makes up
MOST_DELAYS = 1200  # of half that step; they reach over sixty turns of the phase
DELAY_BANDS = 64, 8, 1  # times narrower than that; each places the delay well enough for the next
PHASE_POINTS = 5, 800  # the fewest that show a slope, and the most that are worth matching
AS_GOOD_MATCH = 0.98  # of the best; even frequencies match a delay and its aliases equally
MOST_QUADRANTS = 8  # of phase that poles or zeros add; those of many modes take turns, and cancel

# Static maps

LIMIT_LEAD = 14.0  # that a saturation's limit must gain; it is the best of many places in the noise
NO_LIMIT = 1000.0  # times a signal's size, where a limit that the record does not show is put
