"""What a record leaves open in a model of any structure: an input's effect, or a sharp mode."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sysid.algebra.least_squares import gram
from sysid.arrays import Array
from sysid.errors import IdentifiabilityWarning, SysidWarning
from sysid.pem.problem import Problem
from sysid.wnsf.arx import ArxStage

_UNEXCITED = 1e-11  # of the strongest direction in an input's covariance
_MOST_LAGS = 64  # of that covariance; larger orders are rare, and its eigenvalues cost their cube
_WELL_EXCITED = 1e-6  # on an input of unit size, far above anything that rounding leaves
_INVOLVED = 1e-3  # an input with a smaller share in a dependence is not part of it
LOOSE = 0.3
"""The relative error beyond which intervals to first order no longer hold."""

_SHARP = 0.05  # damping; a spare pair of poles fits a peak of the noise with far less


class Finding(NamedTuple):
    """Something that a record leaves open, and the columns that say so in the covariance's root."""

    warning: SysidWarning
    root: Array | None = None


class PoorInputs(NamedTuple):
    warning: IdentifiabilityWarning
    inputs: list[int]


def poor_inputs(problem: Problem, arx: ArxStage, coefficients: Sequence[int]) -> list[PoorInputs]:
    """The inputs that cannot determine so many `coefficients` in one channel, with warnings."""
    used = np.flatnonzero(coefficients).tolist()
    return [*_with_few_frequencies(problem, arx, coefficients), *_copied(problem, used)]


def _with_few_frequencies(
    problem: Problem, arx: ArxStage, coefficients: Sequence[int]
) -> Iterator[PoorInputs]:
    for j, (name, needed) in enumerate(zip(problem.input_names, coefficients, strict=True)):
        lags = slice(arx.outputs + j, None, arx.channels)
        covariance = arx.R[lags, lags][:_MOST_LAGS, :_MOST_LAGS]
        if not 0 < needed <= len(covariance) <= arx.rows / 2:
            continue
        if np.linalg.eigvalsh(covariance[:needed, :needed])[0] > _WELL_EXCITED:
            continue  # plainly enough, without the larger problem below
        values = np.linalg.eigvalsh(covariance)
        rank = np.count_nonzero(values > _UNEXCITED * values[-1])
        # A step before the window shows no variation there, yet it excites every order.
        if values[-1] > _UNEXCITED and rank < needed:
            message = (
                f"The input {name!r} excites too little: it can determine {rank} "
                f"coefficient(s), and the model needs {needed}. Use an input with more "
                "frequencies, such as a random binary signal, or lower the orders."
            )
            yield PoorInputs(IdentifiabilityWarning(message), [j])


def _copied(problem: Problem, used: list[int]) -> Iterator[PoorInputs]:
    if len(used) < 2:
        return
    products = np.asarray(sum(gram(part.u) for part in problem.experiments))
    values, vectors = np.linalg.eigh(products[np.ix_(used, used)])
    involved = np.linalg.norm(vectors[:, values < _UNEXCITED * values[-1]], axis=1) > _INVOLVED
    if copies := [j for j, is_copy in zip(used, involved, strict=True) if is_copy]:
        names = " and ".join(repr(problem.input_names[j]) for j in copies)
        message = (
            f"The inputs {names} are identical or "
            "linearly dependent, so their effects cannot be told apart. Leave one out, or "
            "record an experiment in which they move independently."
        )
        yield PoorInputs(IdentifiabilityWarning(message), copies)


def doubtful_modes(poles: Array, slopes: Array, named: str) -> Iterator[IdentifiabilityWarning]:
    """A warning of a sharp pole in s that is undetermined. `slopes` are its standard moves."""
    errors = np.linalg.norm(slopes.real, axis=0)
    is_doubtful = np.abs(poles.real) < np.minimum(_SHARP * np.abs(poles), errors / LOOSE)
    if is_doubtful.any():
        yield IdentifiabilityWarning(
            f"The response {named} has a sharp mode at the frequency "
            f"{abs(poles[is_doubtful][0]):.3g}, whose damping the data do not determine. It may "
            "only fit noise: try two poles fewer."
        )
