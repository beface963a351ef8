"""Every number that steers the first-order estimate and the search for delays, with its reason.

Evidence is in chi-squared, and signals have unit size.
"""

import numpy as np

from sysid.arrays import Array

# Delays

MAX_DELAY = 1000  # a longer one means a record that should be resampled
PARTS = 3  # delays reach over one such part of the record, so that two are left to fit
_FEEDTHROUGH_PENALTY = 10.0  # few sampled plants have it, so it needs about three deviations


def delay_penalty(delays: Array) -> Array:
    """Every doubling of the delay is equally likely, so a longer one was picked among more."""
    return np.where(delays, 2 * np.log(np.maximum(delays, 1)), _FEEDTHROUGH_PENALTY)


# The first-order estimate

FASTEST_LAG, LAG_RATIO = 0.7, 1.7  # time constants; any lag is then within 1 % of one in energy
BANK_MISFIT = 0.01  # that share
COARSE_BANK = 3  # every so many lags of the bank, which together hold most prompt responses
WHITENING_LAGS = 2  # enough for drift or for one resonance
MOST_EXPERIMENTS = 12  # that get free responses; further ones would cost more than a fit
LAG_EVIDENCE = 12.0  # a little less than a channel's penalty, so the fit decides close calls
ALIAS_SHARE, ALIAS_RATIO = 0.8, 1.5  # of the best delay's explained and unexplained squares
