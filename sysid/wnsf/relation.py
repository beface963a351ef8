"""The linear equations that a high-order model sets for a plant's frequency response.

An ARX model of the plant itself gives ``B = A G``. One of outputs and inputs together, driven by
the references, gives ``T_y = G T_u``. Neither needs a model of the plant's noise.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sysid.algebra.hermitian import adjoint, power
from sysid.arrays import Array
from sysid.wnsf.record_arx import RecordArx


class Relation(NamedTuple):
    """The equations ``[I, -G] values = 0`` at each frequency, for signals of unit size.

    The error of `values` is ``left @ Z @ right``, with one real, standard normal Z for all
    frequencies. The columns of `right` are orthonormal.
    """

    values: Array
    left: Array
    right: Array
    units: Array  # each channel's gain in the user's units, for a gain of 1 here
    is_transposed: bool  # the equations hold for Gᵀ

    @staticmethod
    def direct(arx: RecordArx, angles: Array) -> Relation:
        """From the model of the outputs on the inputs."""
        outputs = len(arx.output_sizes)
        A, B, roots = arx.model.polynomials(angles)
        smoothing = arx.smoothing(angles).swapaxes(1, 2)
        whitener = np.linalg.inv(arx.model.noise_root) * np.sqrt(arx.shares.min())
        values = (whitener @ np.concatenate([B, A * smoothing], axis=2)).swapaxes(1, 2)
        left = np.concatenate([roots[..., outputs:], -roots[..., :outputs] * smoothing], axis=2)
        right = np.broadcast_to(np.eye(outputs), (len(angles), outputs, outputs))
        units = np.outer(arx.output_sizes, 1 / arx.input_sizes)
        return Relation(values, left.swapaxes(1, 2), right, units, True)

    def scaled(self, response: Array) -> Array:
        """A response in the user's units, or derivatives of one, as the equations take it."""
        response = response / self.units
        return response.swapaxes(-1, -2) if self.is_transposed else response


class Misfit:
    """How far responses are from meeting a relation, in standard errors of its equations.

    Those errors depend on the response. Allowing for that removes the bias that weak excitation
    gives to a plain weighted fit.
    """

    def __init__(self, arx: RecordArx, relation_at: Callable[[Array], Relation]) -> None:
        self.angles = arx.angles[arx.angles <= np.pi * arx.shares.min()]  # those that were observed
        self._relation = relation_at(self.angles)
        self._covariance = self._relation.left @ adjoint(self._relation.left)
        # The real degrees of freedom that the model gives an equation around each frequency.
        density = np.sum(np.abs(arx.model.memory.responses(self.angles)[0]) ** 2, axis=0)
        self._weights = density * np.gradient(self.angles) / np.pi

    @property
    def expected(self) -> float:
        """The mean of `chi_squared` for the true plant."""
        values, _, _, units, is_transposed = self._relation
        return float(self._weights.sum() * units.shape[is_transposed] * values.shape[2])

    def chi_squared(self, response: Array) -> float:
        errors = self._whitening(response) @ self._relation.values
        return float(self._weights @ np.sum(np.abs(errors) ** 2, axis=(1, 2)))

    def linearised(self, response: Array, derivative: Array) -> tuple[Array, Array]:
        """The errors of `chi_squared` as real numbers, and how far each derivative lowers them."""
        errors, slopes, _ = self._linearised(response, derivative)
        root = np.sqrt(self._weights)[:, None, None]
        errors, slopes = (np.ascontiguousarray(root * x).view(float) for x in (errors, slopes))
        return errors.ravel(), slopes.reshape(len(slopes), -1)

    def gradient_root(self, response: Array, derivative: Array) -> Array:
        """A square root of the covariance of the product of those two."""
        relation = self._relation
        _, slopes, whitening = self._linearised(response, derivative)
        left = self._weights[:, None, None] * whitening @ relation.left
        if relation.is_transposed:  # the same sums, with the long axis of Z last
            slopes, left, right = slopes.swapaxes(-1, -2), relation.right, left.swapaxes(1, 2)
        else:
            right = relation.right
        short = np.einsum("awik,wij->ajwk", slopes.conj(), left)
        short = short.reshape(*short.shape[:2], -1)
        long = right.swapaxes(1, 2).reshape(-1, right.shape[1])
        return np.asarray((short @ long).real.reshape(len(slopes), -1))

    def _whitening(self, response: Array) -> Array:
        """The matrix ``[I, -G]``, scaled so that the errors of its equations are white."""
        G = self._relation.scaled(response)
        identity = np.broadcast_to(np.eye(G.shape[1]), (len(G), G.shape[1], G.shape[1]))
        combination = np.concatenate([identity, -G], axis=2)
        covariance = combination @ self._covariance @ adjoint(combination)
        return np.asarray(power(covariance, -1 / 2) @ combination)

    def _linearised(self, response: Array, derivative: Array) -> tuple[Array, Array, Array]:
        relation, whitening = self._relation, self._whitening(response)
        rows = whitening.shape[1]
        errors = whitening @ relation.values
        denoised = relation.values - self._covariance @ adjoint(whitening) @ errors
        slopes = whitening[..., :rows] @ relation.scaled(derivative) @ denoised[:, rows:]
        return errors, slopes, whitening
