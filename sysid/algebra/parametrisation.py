"""The seam between a parameter vector and the linear system that it describes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol, Self

from sysid.algebra.rational import Ratio
from sysid.algebra.roots import Roots
from sysid.arrays import Array

if TYPE_CHECKING:
    from sysid.algebra.system import PolynomialSystem


class System(Protocol):
    """A plant G and its noise model H, in whichever form computes them accurately.

    Frequencies are in rad/sample. Derivatives are by the system's own coefficients, and have
    those on their first axis.
    """

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""

    @property
    def delays(self) -> Array:
        """The samples from each input to each output, at least; -1 where it does not act."""

    def moved(self, step: Array) -> Self:
        """The system with `step` added to its coefficients."""

    def plausible(self, step: Array) -> Self:
        """`moved` by a random step, and corrected where no such plant could exist."""

    def plant_response(self, angles: Array) -> tuple[Array, Array]:
        """G as ``(frequency, output, input)``, and its derivative."""

    def noise_response(self, angles: Array) -> tuple[Array, Array]:
        """H as ``(frequency, output, output)``, and its derivative."""

    def noise_pulses(self, length: int) -> Array:
        """The impulse response of H, as ``(noise, output, lag)``."""

    def simulated(self, u: Array) -> Array:
        """``G u`` from a zero state."""

    def simulation_derivative(self, u: Array) -> Array:
        """The derivative of `simulated`."""

    def free_responses(self, longest: int) -> Array:
        """What an initial state adds to the outputs until it fades: ``(state, output, time)``."""

    def resting(self, inputs: Array) -> Array | None:
        """What constant inputs sustain, as coefficients of 1, t, ...; None if unknown."""

    def poles(self) -> tuple[Array, Array]:
        """The poles of the plant, or of a time series, and their derivatives."""

    def radius(self) -> float:
        """The largest modulus of the plant's poles."""

    def roots(self, noise: bool = False) -> list[list[Roots]]:
        """Of each channel of G or, with `noise`, of each output's own entry of H."""

    def ratios(self, noise: bool = False) -> list[list[Ratio]]:
        """G or H entry by entry, for python-control's transfer functions."""

    def matrices(self, noise: bool = False) -> tuple[Array, Array, Array, Array]:
        """A state-space form. With `noise`, the noises follow the inputs."""

    def kalman_gain(self) -> Array:
        """How the innovations enter the states of the plant's `matrices`."""

    def in_polynomials(self) -> PolynomialSystem:
        """The same system as ``A y = B/F u + C/D e``, which predicts through gaps."""

    def predictor_root(self, root: Array) -> Array:
        """From a root of the covariance of the coefficients, that of its predictor's.

        The predictor of a state-space system is `in_polynomials`.
        """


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
