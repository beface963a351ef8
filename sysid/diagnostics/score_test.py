"""Whether further regressors explain any of a model's errors."""

from collections.abc import Sequence

import numpy as np
from scipy.special import fdtrc

from sysid.algebra.filters import on_channel
from sysid.algebra.least_squares import row_norms
from sysid.arrays import TINY, Array
from sysid.pem.predictor import PredictionErrors, Predictor
from sysid.pem.sensitivity import Lagged, Regression

_DEPENDENT = 1e-7  # a regressor that others explain this closely adds no degree of freedom


class ScoreTest:
    """F-tests of further regressors, beside the model's own sensitivities.

    On the model's own data those may take up anything. On fresh data they may take up only what
    the covariance of the parameters allows, so that a plant which has changed is caught.
    """

    def __init__(
        self, predictor: Predictor, errors: PredictionErrors, root: Array, fresh: bool
    ) -> None:
        self._predictor, self._errors, self._root, self._fresh = predictor, errors, root, fresh
        self._whitened = [run.whitened[0] for run in errors.runs]

    def whiteness(self, lags: int) -> float:
        return self._test([self._own_past(e, lags) for e in self._whitened])[0]

    def independence(self, inputs: list[Array], reach: list[list[range]]) -> float:
        """The test of the residuals against past inputs, with their own colour allowed for."""
        noise = self._errors.colour.models
        order = noise.whitening_order()
        pairs = zip(self._whitened, inputs, strict=True)
        regressors = [self._own_past(e, order) + self._past(u, reach) for e, u in pairs]
        return self._test(regressors, order * noise.outputs**2, noise.model(order).A)[0]

    def linearity(
        self, distortions: list[list[Array]], inputs: list[Array], reach: list[list[range]]
    ) -> tuple[float, float]:
        """The p-value of these signals of each experiment, and the squares that they explain.

        Whatever `independence` tests is allowed for, so that wrong dynamics do not count.
        """
        noise, order = self._errors.colour.models, self._errors.colour.whitening_order
        pairs = zip(self._whitened, inputs, strict=True)
        controls = [self._own_past(e, order) + self._past(u, reach) for e, u in pairs]
        by_experiment = zip(controls, distortions, strict=True)
        regressors = [known + [Lagged(x, range(1)) for x in own] for known, own in by_experiment]
        return self._test(regressors, sum(len(x.lags) for x in controls[0]), noise.model(order).A)

    def _own_past(self, errors: Array, lags: int) -> list[Lagged]:
        regressors = self._past(errors, [[range(1, lags + 1)]] * len(errors))
        return [regressor._replace(by_observation=True) for regressor in regressors]

    def _past(self, signals: Array, reach: Sequence[Sequence[range]]) -> list[Lagged]:
        outputs = self._predictor.layout.outputs
        return [
            Lagged(on_channel(i, outputs, signal), lags)
            for signal, ranges in zip(signals, reach, strict=True)
            for lags in ranges
            for i in range(outputs)
        ]

    def _test(
        self, regressors: list[list[Lagged]], controls: int = 0, prefilter: Array | None = None
    ) -> tuple[float, float]:
        factor = Regression(
            self._predictor, self._errors, extra=regressors, prefilter=prefilter
        ).factor()
        size, uncertain = self._root.shape
        system = np.hstack([factor[:, :size] @ self._root, factor[:, size:]])
        values = self._predictor.values - self._predictor.nuisances
        if self._fresh:
            noise = np.linalg.norm(factor[:, -1]) / np.sqrt(values)
            prior = noise * np.eye(uncertain, system.shape[1])
            system = np.vstack([system, prior])
            values = values + uncertain
        before, known = _unexplained(system[:, : uncertain + controls], system[:, -1])
        after, rank = _unexplained(system[:, :-1], system[:, -1])
        if rank == known:
            return 1.0, 0.0
        ratio = max(before - after, 0) / (rank - known) / (after / (values - rank) + TINY)
        return float(fdtrc(rank - known, values - rank, ratio)), max(before - after, 0)


def _unexplained(columns: Array, target: Array) -> tuple[float, int]:
    scaled = columns / row_norms(columns.T)
    solution, _, rank, _ = np.linalg.lstsq(scaled, target, rcond=_DEPENDENT)
    return float(np.sum((target - scaled @ solution) ** 2)), int(rank)
