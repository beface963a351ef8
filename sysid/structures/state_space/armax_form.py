"""The ARMAX model that is equivalent to a state-space one."""

from collections.abc import Sequence

import numpy as np

from sysid.algebra.filters import product
from sysid.algebra.layout import Layout
from sysid.algebra.least_squares import row_norms
from sysid.algebra.recursion import observability
from sysid.arrays import Array
from sysid.structures.state_space.predictor_form import PredictorForm

_OBSERVED = 1e-3  # of the best observed state; with less, a further lag gives smaller coefficients


class ArmaxForm:
    """The models ``A y = B u + C e`` of the predictors near `form`, all with one degree.

    C is the smallest polynomial matrix that annihilates the predictor's free responses. Where the
    outputs times its degree exceed the order, its further roots are stable and cancel.
    """

    def __init__(self, form: PredictorForm, delays: Sequence[int]) -> None:
        states, outputs = len(form.A), len(form.C)
        rows = observability(form.A, form.C, states)
        self._units = row_norms(rows.reshape(-1, states).T)  # a grey box's states have their own
        rows = rows / self._units
        self._weights = 1 / row_norms(rows.swapaxes(0, 1).reshape(outputs, -1))[:, None]
        self._degree = -(-states // outputs)
        while self._degree < states:
            seen = (self._weights * rows[: self._degree]).reshape(-1, states)
            if np.linalg.cond(seen) < 1 / _OBSERVED:
                break
            self._degree += 1
        nk = np.tile(np.array(delays, int), (outputs, 1))
        full = np.full((outputs, outputs), self._degree)
        self._direct = np.array(delays, int) == 0
        orders = {"A": full, "B": self._degree + (nk == 0), "C": full, "D": 0 * full, "F": 0 * nk}
        self.layout = Layout(orders, nk)

    def coefficients(self, form: PredictorForm) -> Array:
        outputs = len(form.C)
        degree = self._degree
        weights = self._weights
        rows = observability(form.A, form.C, degree + 1)
        earlier = (weights * rows[-2::-1]).reshape(degree * outputs, -1)
        solution = np.linalg.lstsq(
            (earlier / self._units).T, -(rows[-1] / self._units).T, rcond=None
        )[0]
        by_lag = (weights * solution.reshape(degree, outputs, outputs)).T
        C = np.concatenate([np.eye(outputs)[..., None], by_lag], axis=-1)
        direct = np.hstack([np.zeros((outputs, outputs)), form.D])
        pulses = np.concatenate([direct[None], rows[:-1] @ form.B]).transpose(1, 2, 0)
        of_outputs, of_inputs = np.split(product(C, pulses)[..., : degree + 1], [outputs], axis=1)
        has_lag = np.arange(degree + 1) >= ~self._direct[:, None]
        A, B = (C - of_outputs)[..., 1:], of_inputs[:, has_lag]
        return np.concatenate([A.ravel(), B.ravel(), C[..., 1:].ravel()])
