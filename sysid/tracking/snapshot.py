"""Step 1 on a stream: its high-order model as it is now, and what follows from that alone."""

import numpy as np

from sysid.algebra.filters import filtered, impulse
from sysid.algebra.least_squares import cholesky, loss_of
from sysid.algebra.polynomials import ROOT_ROUNDING, Polynomials, integrates
from sysid.arrays import Array
from sysid.tracking.guard import Forecaster
from sysid.tracking.stream import Stream
from sysid.wnsf.arx import ArxStage
from sysid.wnsf.moments import Moments

_ROWS_PER_REGRESSOR = 4  # with fewer, the covariance of the regressors is too noisy to weigh by
_NO_POWER = 0.05  # of the floor; a broad-band input stays above that even in a short stream
_LEAST_NOISE = 1e-6  # of an output's size; smaller errors are rounding, and no sign of a spike


def supported_order(stream: Stream) -> int:
    return min(int(stream.effective) // (_ROWS_PER_REGRESSOR * stream.channels), stream.order)


def _floored(moments: Moments, loss: float) -> Moments:
    """The moments with each input's covariance kept above a floor in every direction.

    Where a narrow-band input has no power, least squares gives huge coefficients, and Q_n is built
    from them. At the floor, noise gives them a sum of squares of at most about 1.
    """
    floor = loss * moments.order / moments.rows
    matrix = moments.matrix.copy()
    for k in range(moments.outputs, moments.channels):
        lags = slice(moments.channels + k, None, moments.channels)
        own = matrix[lags, lags]
        if cholesky(own - _NO_POWER * floor * np.eye(len(own))) is None:
            values, vectors = np.linalg.eigh(own)
            own += vectors * np.maximum(floor - values, 0) @ vectors.T
    return moments._replace(matrix=matrix)


class Snapshot:
    """A stream's high-order model on signals of unit size, from which `origin` was taken off."""

    def __init__(self, stream: Stream, origin: Array, has_offset: bool) -> None:
        self._stream, self._origin, self._has_offset = stream, origin, has_offset
        self.order = supported_order(stream)
        self.samples = stream.effective
        moments, self.sizes = stream.moments(self.order, None if has_offset else -origin)
        self._stage = ArxStage(moments)
        floored = _floored(moments, float(self._stage.losses[-1]))
        self.is_narrow_band = not np.array_equal(floored.matrix, moments.matrix)
        self.arx = self._stage.model(self.order)
        self.loss = float(self._stage.losses[self.order])
        if self.is_narrow_band:  # the floor is no information, so the weight stays as it was
            self.arx = ArxStage(floored).model(self.order)._replace(factor=self.arx.factor)

    def forecaster(self) -> Forecaster:
        outputs, sizes, means = self._stream.outputs, self.sizes, self._stream.means
        centres = means if self._has_offset else np.broadcast_to(-self._origin, means.shape)
        units = sizes[:outputs, None] / sizes
        by_lag = np.concatenate([self.arx.A, -self.arx.B], axis=1) * units[..., None]
        weights = np.zeros((means.size + 1, outputs))
        weights[: by_lag[0].size] = by_lag.T.reshape(-1, outputs)
        weights[-1] = -centres.ravel() @ weights[:-1]
        noise = np.sqrt(self.noise().diagonal()) + _LEAST_NOISE * sizes[:outputs]
        return Forecaster(weights, noise, centres[0], sizes)

    def noise(self) -> Array:
        """The covariance of the errors, in the user's units."""
        covariance, sizes = self._stage.covariances[self.order], self.sizes[: self._stream.outputs]
        return np.asarray(covariance * self.loss / loss_of(covariance) * np.outer(sizes, sizes))

    def levels(self, polynomials: Polynomials, delays: list[int]) -> tuple[Array, Array]:
        """A model's offset and drift, from the means of the lagged signals."""
        outputs, (A, B, _, _, F) = self._stream.outputs, polynomials
        offset = np.zeros(outputs)
        drift = np.zeros((outputs, 0))
        if not self._has_offset:
            return offset, drift
        means = self._stream.means + self._origin
        grows = np.any(integrates(F), axis=1).reshape(-1)
        left = np.einsum("ijk,kj->i", A, means[: A.shape[-1], :outputs])
        left[grows] = (means[0] - means[1])[:outputs][grows]  # then it is the changes that balance
        for i, j in np.ndindex(B.shape[:2]):
            num = np.append(B[i, j, delays[j] :], 0)
            den = F[i, j]
            if grows[i]:
                num, den = (
                    (num, np.cumsum(den)[:-1])
                    if integrates(den)
                    else (np.convolve(num, [1, -1]), den)
                )
            pulses = filtered(num, den, impulse(len(means) - 1))
            own = means[1:, outputs + j]
            tail = 0 if integrates(den) else num.sum() / den.sum() - pulses.sum()
            left[i] -= pulses @ own + tail * own[-1]
        if grows.any():
            return np.where(grows, 0, left), np.where(grows, left, 0)[:, None]
        if outputs == 1 and integrates(A[0, 0]):
            return offset, left[:, None] / (np.cumsum(A[0, 0]).sum() + ROOT_ROUNDING)
        return np.linalg.lstsq(A.sum(axis=-1), left, rcond=ROOT_ROUNDING)[0], drift
