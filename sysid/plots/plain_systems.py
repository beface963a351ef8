"""A python-control system as a `System`, so that it can be drawn and compared like a model."""

import control
import numpy as np
from numpy.polynomial.polynomial import polytrim
from scipy.linalg import expm

from sysid.algebra.layout import output_error_system
from sysid.algebra.observer import Matrices, balanced, observer_form, parallel
from sysid.algebra.parametrisation import System
from sysid.algebra.rational import Ratio
from sysid.arrays import Array
from sysid.errors import StructureError
from sysid.structures.state_space.system import StateSpaceLayout


def system_of(given: control.LTI, dt: float) -> System:
    """A python-control system in its own form. A continuous one is sampled through a hold."""
    is_continuous = given.isctime(strict=True)
    if not is_continuous and not getattr(given, "nstates", 0):
        return output_error_system(_ratios(control.tf(given)))
    A, B, C, D = _matrices(given)
    if not len(A):
        return output_error_system(_ratios(control.tf(given)))
    if is_continuous:
        held = expm(np.pad(np.hstack([A, B]) * dt, [(0, B.shape[1]), (0, 0)]))
        A, B = np.split(held[: len(A)], [len(A)], axis=1)
    layout = StateSpaceLayout(len(A), len(C), np.where(D.any(axis=0), 0, 1).tolist())
    return layout.system(layout.parameters([A, B, C, D, np.zeros_like(C.T)]))


def _matrices(given: control.LTI) -> Matrices:
    """The matrices of a state-space system, or of a transfer function channel by channel."""
    if isinstance(given, control.StateSpace):
        return given.A, given.B, given.C, given.D
    outputs = np.eye(given.noutputs)
    inputs = np.eye(given.ninputs)
    parts = [
        (outputs[:, [i]], observer_form(den[None, None], num[None, None]), inputs[[j]])
        for i, j in np.ndindex(given.noutputs, given.ninputs)
        for num, den in [_proper(given, i, j)]
    ]
    return balanced(parallel(parts))


def _proper(given: control.TransferFunction, i: int, j: int) -> tuple[Array, Array]:
    """A channel's numerator and monic denominator, in ascending powers of 1/s or of 1/z."""
    num, den = (np.asarray(P[i][j], float) for P in control.tfdata(given))
    if len(num) > len(den):
        raise StructureError(
            f"The system {given.name!r} is not causal: it has more zeros than poles, and so no "
            "response in time."
        )
    return np.pad(num, (len(den) - len(num), 0)) / den[0], den / den[0]


def _ratios(given: control.TransferFunction) -> list[list[Ratio]]:
    return [
        [Ratio(*map(polytrim, _proper(given, i, j))) for j in range(given.ninputs)]
        for i in range(given.noutputs)
    ]
