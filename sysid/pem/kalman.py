"""The Kalman filter of ``P y = C e`` through missing samples, as one banded Cholesky factor.

A missing sample is taken as observed through noise so loud that it tells nothing. Then
``w = P y`` is a moving average with a banded covariance ``L Lᵀ``, and ``L⁻¹ w`` are the
innovations, each over its standard deviation. LAPACK runs the recursion, in O(N) time.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import blas, lapack

from sysid.arrays import Array

_LOUD = 1e8  # times the noise variance: what leaks in and what rounding adds are both 1e-8
_QUIETER = 1e4  # where outputs are so nearly dependent that rounding defeats the first
_CHUNK = 2**15  # samples for which the band is assembled at once, within the cache


class KalmanFilter:
    """The filter of ``P y = C e``, for monic P and C, where e is `colouring` times white noise.

    `observed` is a mask ``(outputs, time)``. Outputs of one instant are taken in turn, so that
    each one's innovation is given those before it.
    """

    def __init__(self, P: Array, C: Array, colouring: Array, observed: Array) -> None:
        self.observed = observed
        self.outputs = len(observed)
        for loud in (_LOUD, _QUIETER):
            self._loudness = loud * np.einsum("ij,ij->i", colouring, colouring)
            self._factor = self._factored(P, C, colouring)
            if self.outputs == 1 or np.isfinite(self._factor[0, 0]):
                break

    def _factored(self, P: Array, C: Array, colouring: Array) -> Array:
        lags = max(P.shape[-1], C.shape[-1])
        band = _band_of(P, lags, ~self.observed * self._loudness[:, None])
        # The noise's own part is the same at every sample, once its lags are filled.
        driven = np.einsum("ijk,jl->ilk", C, colouring)
        head = _band_of(driven, lags, np.ones((self.outputs, min(lags, len(band)))))
        band[:lags] += head
        band[lags:] += head[-1]
        rows = band.reshape(-1, band.shape[-1]).T
        factor, failed = lapack.dpbtrf(rows, lower=1, overwrite_ab=1)
        # It fails on overflow, or for a root of C far outside the unit circle.
        return np.full_like(rows, np.nan) if failed else np.asarray(factor)

    @cached_property
    def deviations(self) -> Array:
        """The standard deviation of each innovation, ``(outputs, time)``."""
        return self._by_output(self._factor[0])

    def prediction_variances(self) -> Array:
        """The variance of each innovation, and at a missing sample that of the output itself."""
        return np.asarray(self.deviations**2 - ~self.observed * self._loudness[:, None])

    def whiten(self, w: Array) -> Array:
        """The whitened signals ``L⁻¹ w``, as ``(..., outputs, time)``. They may end early."""
        outputs, samples = w.shape[-2:]
        right = w.swapaxes(-1, -2).reshape(-1, samples * outputs)
        solution = lapack.dtbtrs(self._factor[:, : samples * outputs], right.T, "L")[0]
        return np.asarray(solution.T.reshape(*w.shape[:-2], samples, outputs).swapaxes(-1, -2))

    def moving_average(self, innovations: Array) -> Array:
        """The w that has these innovations, which are not divided by their deviations."""
        whitened = (innovations / self.deviations).T.ravel()
        return self._by_output(blas.dtbmv(len(self._factor) - 1, self._factor, whitened, lower=1))

    def contributions(self, innovations: Array) -> Array:
        """What each instant's innovations add to w at each later lag, ``(lag, outputs, time)``.

        The time is that of the innovations.
        """
        outputs, width = self.outputs, len(self._factor)
        whitened = innovations / self.deviations
        result = np.zeros((width, innovations.shape[1]))
        for c in range(outputs):
            result[c:] += self._factor[: width - c, c::outputs] * whitened[c]
        return result.reshape(width // outputs, outputs, -1)

    def _by_output(self, interleaved: Array) -> Array:
        return np.ascontiguousarray(interleaved.reshape(-1, self.outputs).T)


def _band_of(P: Array, lags: int, weights: Array) -> Array:
    """The lower band of ``T diag(weights) Tᵀ``, as ``(time, output, diagonal)``.

    T is the Toeplitz matrix of P, with the outputs interleaved.
    """
    outputs, samples = weights.shape
    width = outputs * lags
    columns = np.zeros((outputs, 2 * width))  # each from its entry on the diagonal down
    for c, column in enumerate(P.transpose(1, 2, 0).reshape(outputs, -1)):
        columns[c, : len(column) - c] = column[c:]
    # Row i takes a term from each of the columns i - back.
    back = np.arange(width)[::-1]
    recent = sliding_window_view(np.r_[np.zeros(width - 1), weights.T.ravel()], width)
    band = np.empty((samples, outputs, width))
    for i in range(outputs):
        source = (i - back) % outputs
        products = columns[source[:, None], back[:, None] + np.arange(width)]
        products *= columns[source, back][:, None]
        for start in range(0, samples, _CHUNK):
            chunk = slice(start, start + _CHUNK)
            band[chunk, i] = np.ascontiguousarray(recent[i::outputs][chunk]) @ products
    return band
