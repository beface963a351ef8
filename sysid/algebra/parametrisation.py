"""The seam between a parameter vector and the linear system that it describes."""

from typing import TYPE_CHECKING, Protocol, Self

from sysid.algebra.rational import Ratio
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

    def moved(self, step: Array) -> Self:
        """The system with `step` added to its coefficients."""

    def plant_response(self, angles: Array) -> tuple[Array, Array]:
        """G as ``(frequency, output, input)``, and its derivative."""

    def noise_response(self, angles: Array) -> tuple[Array, Array]:
        """H as ``(frequency, output, output)``, and its derivative."""

    def simulated(self, u: Array) -> Array:
        """``G u`` from a zero state."""

    def simulation_derivative(self, u: Array) -> Array:
        """The derivative of `simulated`."""

    def plant_ratios(self) -> list[list[Ratio]]:
        """G entry by entry, for its poles and zeros."""

    def noise_ratios(self) -> list[list[Ratio]]:
        """H entry by entry."""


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

    def system(self, theta: Array) -> "PolynomialSystem":
        """The system that θ describes."""

    def jacobian(self, theta: Array) -> Array:
        """The derivative of the system's coefficients by θ, ``(coefficient, parameter)``."""
