"""Every number that decides whether a sample is a fault, with its reason."""

import math

# The pilot model

LAGS = 10  # enough to whiten most records roughly; NumPy convolves longer filters far more slowly
FEWEST_LAGS = 2  # a record too short for these is not judged
ROWS_PER_REGRESSOR = 10  # with fewer, the model bends towards a fault and hides it
EARLIER_LAGS = 3  # before the stated delay, in case that is too long
TRAINING_SAMPLES = 50_000  # more would not improve the model
SCALE_SAMPLES = 5000  # evenly spread; these give a median to 2 %
NORMAL_MEDIAN = 0.6745  # of the size of a normal error, in standard deviations
LEAST_NOISE = 1e-4  # of an output's size; a record without noise has only the model's own errors

# Spikes and bursts

MARGIN = 2.0  # deviations beyond the largest that normal noise should give; passed once in 10,000
LONGEST_BURST = 100  # samples; an excursion that lasts longer is taken for a disturbance
PEEL = 0.3  # of the largest error; a model that one fault has bent errs by less elsewhere
ROUNDS = 16  # a burst doubles in each, and the model needs a few more to shed the faults
UNBENT = 0.95  # of the noise; if leaving samples out lowers it by less, they had not bent the model
PAUSE = 2  # samples inside a burst that may be right by chance
RETURN = 3  # samples after a burst, which must be this many times closer to their predictions
EDGE = 3  # samples at an end of the record that may be faults although no return shows
OUTAGE = 10  # usual intervals between readings; after a longer wait, any level is plausible
HEAD_LENGTHS = 20  # times the head, which are enough to model it from behind
FAR = 3.0  # times a signal's usual range, beyond which no noise excuses a sample
FEWEST_FOR_RANGE = 12  # samples; with fewer, any value may be usual
USUAL = (0.02, 0.98)  # the quantiles between which that range lies

# Heavy-tailed noise, as Student's t

DEGREES = (1.5, 2, 2.5, 3, 4, 5, 7, 10, 15, 25, 100)
UPPER_QUARTILE = 0.75  # each is scaled to have the median size that the errors have
PLAUSIBLE = 2.0  # log-likelihood below the best, within which the heaviest tail is assumed
FALSE_ALARMS = 1e-4  # for each record; a low rate, because real tails follow no formula exactly

# Repeated values

LAST_BITS = 2.5  # changes of up to two steps of the sensor are its resolution at work
APPROACH = 3  # changes before a run, by which it was entered gently or abruptly
DITHER = 1.5  # steps of the sensor; with errors above this, it cannot rest on one value
MOSTLY_REPEATS = 0.25  # of the samples; then the sensor is slow, and even short runs are repeats
FEWEST_BEATS = 10  # changes that all fall on one beat; chance does that once in 1,000 times
MISSED_MOVE = 0.2  # of the signals' ranges, that a coarse sensor must miss to be called frozen

# Inputs

RARE = 0.25  # the share of an input's samples, at most, that a dropout to zero is suspected of
PULSE = 0.1  # of an input's range; a smaller lone sample cannot harm the fit
PULSE_RATIO = 8  # times the sharpness of the input's own turns
OWN_TURNS = 0.9  # the quantile that measures it
SPLIT_COST = 50  # samples' worth of noise that a bridge may add before a fresh state is cheaper

LISTED = 6  # findings in one warning


def beyond_noise(samples: int) -> float:
    """The standard deviations that normal noise does not reach in so many samples."""
    return math.sqrt(2 * math.log(max(samples, 2))) + MARGIN
