"""The high-order model from a record's references to its outputs and its inputs."""

from collections.abc import Sequence

import numpy as np

from sysid.algebra.hermitian import adjoint, power
from sysid.algebra.region import UNBOUNDED, Region
from sysid.arrays import Array
from sysid.data import Data
from sysid.data.experiments import experiments_of
from sysid.data.record import signals_of
from sysid.data.references import instruments_of
from sysid.errors import DataError
from sysid.wnsf.long_memory import DETERMINED
from sysid.wnsf.record_arx import RecordArx
from sysid.wnsf.relation import Relation

_SHORTEST = 10  # samples of a stretch; a shorter one only sets the states of a high-order model


class IndirectArx:
    """The responses T_y and T_u to the references, for which the plant gives ``T_y = G T_u``.

    If the records allow no such model, the error is a clause that says why.
    """

    def __init__(self, records: Sequence[Data], delays: Array, at_rest: bool) -> None:
        signals, self._is_own = instruments_of(records)
        self._outputs, joint = len(delays), []
        for (y, u), r in zip(map(signals_of, records), signals, strict=True):
            joint.append(Data(y=np.vstack([y, u[~self._is_own]]).T, u=r.T))
        try:
            experiments, _ = experiments_of(joint, 1, _SHORTEST)
            shape = len(experiments[0].y), len(experiments[0].u)
            self.arx = RecordArx(
                experiments, np.full(shape, delays.max()), [True] * shape[1], at_rest
            )
        except DataError as error:
            raise DataError("the record is too short for a high-order model") from error
        region = self.region(self.arx.angles, DETERMINED)
        if not (region.size < np.linalg.norm(region.centre, axis=(1, 2))).any():
            raise DataError("the references do not explain the inputs and outputs at any frequency")

    def relation(self, angles: Array) -> Relation:
        """The equations at these frequencies."""
        arx, outputs = self.arx, self._outputs
        A, B, roots = arx.model.polynomials(angles)
        inverse, count = np.linalg.inv(A), A.shape[1]
        responses = inverse @ B
        right = roots[..., :count] @ responses + roots[..., count:]
        whitener = power(adjoint(right) @ right, -1 / 2)
        smoothing = arx.smoothing(angles)
        left = inverse @ arx.model.noise_root / smoothing / np.sqrt(arx.shares)[:, None]
        # An input that is its own reference follows that exactly.
        own = np.eye(B.shape[2])[B.shape[2] - self._is_own.sum() :]
        values = np.concatenate([responses / smoothing, np.tile(own, (len(A), 1, 1))], axis=1)
        left = np.pad(left, [(0, 0), (0, len(own)), (0, 0)])
        places = outputs + self._is_own.argsort(kind="stable").argsort()
        rows = np.append(np.arange(outputs), places)
        sizes = np.append(arx.output_sizes, own @ arx.input_sizes)[rows]
        units = np.outer(sizes[:outputs], 1 / sizes[outputs:])
        return Relation(values[:, rows] @ whitener, left[:, rows], right @ whitener, units, False)

    def region(self, angles: Array, deviations: float) -> Region:
        """Fieller's region for the plant's response, for signals of unit size."""
        values, left, *_ = self.relation(angles)
        p, covariance = self._outputs, left @ adjoint(left)
        surplus = values.shape[2] - (values.shape[1] - p)  # each such column adds its noise
        products = values @ adjoint(values) - surplus * covariance
        lead = np.linalg.eigvalsh(
            (products - max(deviations, DETERMINED) ** 2 * covariance)[:, p:, p:]
        )
        products -= deviations**2 * covariance
        centre = products[:, :p, p:] @ power(products[:, p:, p:], -1)
        errors = left[:, :p] - centre @ left[:, p:]
        size = deviations * power(errors @ adjoint(errors), 1 / 2)
        is_hidden = (lead[:, 0] <= 0) | (angles > np.pi * self.arx.shares.min())
        size[is_hidden] = UNBOUNDED * np.eye(p)
        return Region(centre, size, power(products[:, p:, p:], -1 / 2))
