"""Solvers work on centred signals of unit size; users see their own units."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sysid.algebra.feasible import Constraints
from sysid.algebra.parametrisation import Parametrisation
from sysid.algebra.polynomials import settling_trend
from sysid.arrays import Array
from sysid.data.experiments import Experiment, Initial
from sysid.errors import DataError
from sysid.pem.predictor import PredictionErrors, Predictor
from sysid.pem.problem import Problem

_EXTREME = 1e60  # the variance of a gain goes with the fourth power of this, and must not overflow


class Scaling:
    """The change of units of a problem's signals.

    The sizes do not depend on `initial`, so that fits from different initial states compare.
    """

    def __init__(self, problem: Problem, initial: Initial) -> None:
        self.initial, first = initial, problem.experiments[0]
        self.originals = problem.experiments
        outputs = [e.y for e in problem.experiments]
        y, self._y_centre, self.y_size = _standardised(outputs, problem.output_names, problem)
        inputs = [e.u for e in problem.experiments]
        u, self._u_centre, self.u_size = _standardised(inputs, problem.input_names, problem)
        if problem.offset and initial != "estimate":
            # The state is known at the inputs' resting values, so those are the origin.
            origin = first.u[:, 0] * (initial == "steady")
            u = [(e.u - origin[:, None]) / self.u_size[:, None] for e in problem.experiments]
            self._u_centre = origin
        parts = zip(problem.experiments, y, u, strict=True)
        counts = sum(x.mask.sum(axis=1) for x in problem.experiments)
        self.of_loss = float(np.exp(2 * np.average(np.log(self.y_size), weights=counts)))
        self.experiments = [part._replace(y=y, u=u) for part, y, u in parts]

    @property
    def u_origin(self) -> Array:
        """The inputs that were made zero, in scaled units."""
        return np.asarray(self._u_centre / self.u_size)

    def apply(self, problem: Problem) -> Problem:
        """Any problem on the same experiments, in scaled units."""
        matrix, values = problem.constraints
        constraints = Constraints(matrix * self.of_parameters(problem.layout), values)
        scaled = replace(problem, experiments=self.experiments, initial=self.initial)
        return replace(scaled, constraints=constraints)

    def of_experiments(self, experiments: list[Experiment]) -> list[Experiment]:
        """Other experiments on the same plant, in scaled units."""
        return [
            part._replace(
                y=((part.y.T - self._y_centre) / self.y_size).T,
                u=((part.u.T - self._u_centre) / self.u_size).T,
            )
            for part in experiments
        ]

    def of_parameters(self, parametrisation: Parametrisation) -> Array:
        """Each parameter in the user's units, for a scaled value of 1."""
        return parametrisation.scales(self.y_size, self.u_size)

    def offset_of(self, level: Array, gain: Array) -> Array:
        """The output at zero input, from a scaled plant's static gain and its level at zero."""
        return np.asarray(self._y_centre + self.y_size * (level - gain @ self.u_origin))

    def offset_and_drift(
        self, predictor: Predictor, errors: PredictionErrors
    ) -> tuple[Array, Array]:
        """The output at zero input: its level, and its coefficients of t, t², ... if any."""
        polynomials = errors.polynomials
        outputs = len(self.y_size)
        if not predictor.offset:
            return np.zeros(outputs), np.zeros((outputs, 0))
        forcing = -polynomials.B.sum(-1) * self.u_origin
        level, in_errors = np.zeros((2, outputs))
        for i, point in enumerate(predictor.entry_points(polynomials)):
            if point == "output":
                level[i] = errors.constants[i]
            elif point == "errors":
                in_errors[i] = errors.constants[i]
            elif point != "ramp":
                forcing[i, point] += errors.constants[i]
        estimated = predictor.initial == "estimate"
        bias = _equation_bias(errors, in_errors) if estimated else in_errors
        trend = self.y_size[:, None] * settling_trend(polynomials, forcing, bias)
        return self._y_centre + self.y_size * level + trend[:, 0], trend[:, 1:]


def _standardised(
    signals: list[Array], names: Sequence[str], problem: Problem
) -> tuple[list[Array], Array, Array]:
    centre = np.asarray(sum(x.sum(axis=1) for x in signals)) * problem.offset / problem.samples
    centred = [x - centre[:, None] for x in signals]
    size = np.sqrt(sum(np.einsum("it,it->i", x, x) for x in centred) / problem.samples)
    size[~np.any([x.any(axis=1) for x in centred], axis=0)] = (
        1  # a grey box's input may stand still
    )
    for name, value in zip(names, size.tolist(), strict=True):
        if not 1 / _EXTREME < value < _EXTREME:
            raise DataError(
                f"The signal {name!r} is too {'small' if value < 1 else 'large'} to compute with: "
                f"it must vary by between {1 / _EXTREME:g} and {_EXTREME:g}. Change its unit."
            )
    for x in centred:
        x /= size[:, None]
    return centred, centre, size


def _equation_bias(errors: PredictionErrors, constant: Array) -> Array:
    """The mean of ``v = A y - B/F u`` that shows in the errors as this `constant`.

    Noise that drifts, with D(1) near 0, hides the mean from the errors. The mean of v on the
    record is then the better guide, so the two are weighted by their precisions.
    """
    A, _, C, D, _ = errors.polynomials
    target = C.sum(-1) @ constant
    if D.shape[-1] == 1:
        return np.asarray(target)
    runs = [run.disturbance(A) for run in errors.runs]
    samples = sum(v.shape[1] for v in runs)
    mean = sum(v.sum(axis=1) for v in runs) / samples
    spread = np.diag(sum(np.einsum("it,it->i", v, v) for v in runs) / samples - mean**2)
    gain = D.sum(-1)
    noise = C.sum(-1) @ errors.covariance @ C.sum(-1).T / samples
    surprise = np.linalg.lstsq(gain @ spread @ gain.T + noise, target - gain @ mean, rcond=None)[0]
    reach = np.sqrt(np.abs(spread.diagonal()))  # a steady trend would point to a level far beyond
    return np.asarray(mean + (spread @ gain.T @ surprise).clip(-reach, reach))
