"""Known multivariable plants in state space, and seeded records from them."""

from typing import NamedTuple

import control
import numpy as np
from scipy.linalg import block_diag
from scipy.signal import lfilter

import sysid
from plants.systems import Array, Rng

_LAGS = 200  # of the impulse response that FIT is taken over
_RUN_IN = 500  # samples before the record, so that it begins in an unknown state


def pulses(A: Array, B: Array, C: Array, D: Array) -> Array:
    """The impulse response, as ``(lag, output, input)``."""
    terms, state = [D], B
    with np.errstate(all="ignore"):
        while len(terms) < _LAGS:
            terms.append(C @ state)
            state = A @ state
    return np.array(terms)


class Plant(NamedTuple):
    """``x⁺ = A x + B u + K e`` and ``y = C x + D u + e``, where e has the covariance `noise`."""

    A: Array
    B: Array
    C: Array
    D: Array
    K: Array
    noise: Array

    @property
    def system(self) -> control.StateSpace:
        return control.ss(self.A, self.B, self.C, self.D, 1)

    @property
    def params(self) -> Array:
        """As a start for `PEM`, if there is no feedthrough."""
        return np.concatenate([x.ravel() for x in (self.A, self.B, self.C, self.K)])

    def record(self, rng: Rng, samples: int, feedback: bool = False) -> sysid.Data:
        """With smooth random inputs, a level of 10, and an LQ regulator if there is `feedback`."""
        (states, inputs), length = self.B.shape, samples + _RUN_IN
        gain = np.zeros((inputs, states))
        if feedback:
            gain = control.dlqr(self.A, self.B, np.eye(states), 3 * np.eye(inputs))[0]
        r = lfilter([0.8], [1, -0.6], rng.standard_normal((length, inputs)), axis=0)
        e = rng.multivariate_normal(np.zeros(len(self.C)), self.noise, length, method="cholesky")
        x = np.zeros((length + 1, states))
        closed = self.A - self.B @ gain
        for t, forcing in enumerate(r @ self.B.T + e @ self.K.T):
            x[t + 1] = closed @ x[t] + forcing
        u = r - x[:-1] @ gain.T
        y = 10 + x[:-1] @ self.C.T + u @ self.D.T + e
        return sysid.Data(y=y[_RUN_IN:].T, u=u[_RUN_IN:].T)

    def fit(self, system: control.StateSpace, data: sysid.Data) -> float:
        """FIT over all channels, each weighed by the sizes of its signals; at least -100."""
        y_size, u_size = (np.nanstd(np.atleast_2d(x), axis=1) for x in (data.y, data.u))
        weights = u_size / y_size[:, None]
        true = pulses(*self[:4])
        error = np.linalg.norm(weights * (pulses(system.A, system.B, system.C, system.D) - true))
        return float(np.fmax(100 * (1 - error / np.linalg.norm(weights * true)), -100))


def with_poles(rng: Rng, poles: Array, outputs: int, inputs: int) -> Plant:
    """Random B and C. K is the Kalman gain for white noise on every state and every output."""
    blocks = [[[z.real, -z.imag], [z.imag, z.real]] if z.imag else [[z.real]] for z in poles]
    A = block_diag(*blocks)
    reach = np.sqrt(abs(1 - np.mean(np.abs(poles)) ** 2))  # gives states of about unit size
    B = rng.normal(0, reach, (len(A), inputs))
    C = rng.standard_normal((outputs, len(A)))
    of_sensors = np.eye(outputs) / 4
    identity = np.eye(len(A))
    K, P, _ = control.dlqe(A, identity, C, (0.3 * reach) ** 2 * identity, of_sensors)
    return Plant(A, B, C, np.zeros((outputs, inputs)), K, C @ P @ C.T + of_sensors)


def damped_pairs(rng: Rng, count: int) -> Array:
    return rng.uniform(0.7, 0.97, count) * np.exp(1j * rng.uniform(0.1, 2.5, count))


def three_by_three(rng: Rng) -> Plant:
    """Three damped modes, and up to three real poles."""
    real = rng.uniform(0.5, 0.97, rng.integers(4))
    return with_poles(rng, np.concatenate([damped_pairs(rng, 3), real]), 3, 3)


def structure_on_shakers(rng: Rng) -> Plant:
    """Eight modes with 1 to 3 % of damping, two shakers and six sensors."""
    frequencies = np.linspace(0.15, 2.2, 8) * rng.uniform(0.93, 1.07, 8)
    return with_poles(rng, np.exp(frequencies * (1j - rng.uniform(0.01, 0.03, 8))), 6, 2)


def ten_by_ten(rng: Rng) -> Plant:
    return with_poles(rng, damped_pairs(rng, 15), 10, 10)
