"""The seam between a parameter vector and the linear system that it describes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Protocol, Self, cast

import numpy as np

from sysid.algebra.least_squares import deviation
from sysid.algebra.polynomials import ROOT_ROUNDING
from sysid.algebra.rational import Ratio
from sysid.algebra.roots import Roots, unwrapped_phases
from sysid.algebra.unsampling import Unsampled, from_zero_order_hold
from sysid.algebra.zeros import transmission_zeros, zero_changes
from sysid.arrays import Array

if TYPE_CHECKING:
    from sysid.algebra.system import PolynomialSystem

_IMPOSED = 1e-12  # a relative error this small is the rounding of a constraint
_STEP = 1e-5  # standard errors, over which the matrices change in a straight line
_LOW_ANGLE = 1e-7  # rad/sample; here only integrators have turned the phase


class System(ABC):
    """A plant G and its noise model H, in whichever form computes them accurately.

    Frequencies are in rad/sample. Derivatives are by the system's own coefficients, and have
    those on their first axis. A `root` is a square root of the coefficients' covariance.
    """

    layout: Parametrisation
    coefficients: Array

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""

    @property
    @abstractmethod
    def delays(self) -> Array:
        """The samples from each input to each output, at least; -1 where it does not act."""

    @abstractmethod
    def plant_response(self, angles: Array) -> tuple[Array, Array]:
        """G as ``(frequency, output, input)``, and its derivative."""

    @abstractmethod
    def noise_response(self, angles: Array) -> tuple[Array, Array]:
        """H as ``(frequency, output, output)``, and its derivative."""

    @abstractmethod
    def noise_pulses(self, length: int) -> Array:
        """The impulse response of H, as ``(noise, output, lag)``."""

    @abstractmethod
    def simulated(self, u: Array) -> Array:
        """The outputs ``G u`` from a zero state."""

    @abstractmethod
    def simulation_derivative(self, u: Array) -> Array:
        """The derivative of `simulated`."""

    @abstractmethod
    def free_responses(self, longest: int) -> Array:
        """What an initial state adds to the outputs until it fades: ``(state, output, time)``."""

    @abstractmethod
    def resting(self, inputs: Array) -> Array | None:
        """What constant inputs sustain, as coefficients of 1, t, ...; None if unknown."""

    @abstractmethod
    def poles(self) -> tuple[Array, Array]:
        """The poles of the plant, or of a time series, and their derivatives."""

    @abstractmethod
    def radius(self) -> float:
        """The largest modulus of the plant's poles."""

    @abstractmethod
    def roots(self, noise: bool = False) -> list[list[Roots]]:
        """The roots of each channel of G or, with `noise`, of each output's own entry of H."""

    @abstractmethod
    def ratios(self, noise: bool = False) -> list[list[Ratio]]:
        """G or H entry by entry, for python-control's transfer functions."""

    @abstractmethod
    def matrices(self, noise: bool = False) -> tuple[Array, Array, Array, Array]:
        """A state-space form. With `noise`, the noises follow the inputs."""

    @abstractmethod
    def kalman_gain(self) -> Array:
        """How the innovations enter the states of the plant's `matrices`."""

    @abstractmethod
    def in_polynomials(self) -> PolynomialSystem:
        """The same system as ``A y = B/F u + C/D e``, which predicts through gaps."""

    # What follows suits most systems as it is

    def frequency_response(self, angles: Array) -> Array:
        """G alone, which some systems compute far faster than with its derivative."""
        return self.plant_response(angles)[0]

    def moved(self, step: Array) -> Self:
        """The system with `step` added to its coefficients."""
        return cast(Self, self.layout.system(self.coefficients + step))

    def plausible(self, step: Array) -> Self:
        """The system moved by a random step, and corrected where no such plant could exist."""
        return self.moved(step)

    @property
    def is_admissible(self) -> bool:
        """Whether the coefficients lie within any limits that they have."""
        return True

    def predictor_root(self, root: Array) -> Array:
        """The root for the coefficients of the form that predicts through gaps."""
        return root

    def at_rate(self, dt: float) -> Self:
        """The system sampled every `dt`. One that is sampled already stays as it is."""
        return self

    def static_gain(self, root: Array) -> tuple[Array, Array]:
        """G(1) and its standard error. Where a channel integrates they are infinite and NaN."""
        (gain, low), derivative = self.plant_response(np.array([0, _LOW_ANGLE]))
        value = gain.real.copy()
        error = deviation(root, derivative[:, 0].real)
        error[error < _IMPOSED * np.abs(value)] = 0
        if not _at_one(self.poles()[0]).any():
            return value, error
        integrators = np.array([[_at_one(x.poles).sum() for x in row] for row in self.roots()])
        infinite = np.copysign(np.inf, (low * 1j**integrators).real)
        return np.where(integrators, infinite, value), np.where(integrators, np.nan, error)

    def poles_in_s(self, dt: float = 1) -> tuple[Array, Array]:
        """The poles in continuous time, ``s = log(z) / dt``, and their derivatives."""
        poles, derivative = self.poles()
        poles, derivative = poles[poles != 0], derivative[:, poles != 0]
        return np.where(_at_one(poles), 0, np.log(poles)) / dt, derivative / (poles * dt)

    def zeros(self, root: Array) -> tuple[Array, Array]:
        """The transmission zeros in z, and how far each column of `root` moves them."""
        matrices = self.matrices()
        zeros = transmission_zeros(matrices)
        changes = []
        for column in root.T if len(zeros) else ():
            moved = self.moved(_STEP * column).matrices()
            if moved[0].shape == matrices[0].shape:  # else a dead time has passed a whole sample
                A, B, C, D = ((x - y) / _STEP for x, y in zip(moved, matrices, strict=True))
                changes.append((A, B, C, D))
        return zeros, zero_changes(matrices, zeros, changes)

    def zeros_in_s(self, root: Array, dt: float) -> tuple[Array, Array]:
        """The same in continuous time, ``s = log(z) / dt``."""
        zeros, changes = self.zeros(root)
        return np.where(_at_one(zeros), 0, np.log(zeros)) / dt, changes / (zeros * dt)

    def phases(self, angles: Array, response: Array) -> Array:
        """The unwrapped phase of the plant's `response`, shaped ``(output, input, frequency)``."""
        return unwrapped_phases(self.roots(), angles, response)

    def unsampled(self, dt: float) -> list[list[Unsampled]]:
        """Each channel as it was before a zero-order hold sampled it."""
        return [[from_zero_order_hold(ratio, dt) for ratio in row] for row in self.ratios()]

    @property
    def inexact_ratios(self) -> str:
        """Why `ratios` is not accurate; empty if it is."""
        return ""


def _at_one(poles: Array) -> Array:
    return np.asarray(np.abs(poles - 1) < ROOT_ROUNDING)


class Parametrisation(Protocol):
    """A map from θ to a system. `Layout` is the identity case: θ is the coefficients."""

    @property
    def names(self) -> list[str]:
        """The name of each parameter."""

    @property
    def reported(self) -> Array:
        """The positions of the parameters that users see."""

    def scales(self, y_size: Array, u_size: Array) -> Array:
        """What each parameter is multiplied by when the signals are multiplied by these."""

    def system(self, theta: Array) -> System:
        """The system that θ describes."""

    def jacobian(self, theta: Array) -> Array:
        """The derivative of the system's coefficients by θ, ``(coefficient, parameter)``."""
