"""What is wrong with a continuous fit, and what is only worth pointing out."""

from collections.abc import Iterator

import numpy as np

from sysid.algebra.continuous import Cell
from sysid.algebra.laplace import LaplaceChannel
from sysid.arrays import TINY, Array
from sysid.diagnostics.checks import convergence, is_poor_fit, level_without_offset
from sysid.diagnostics.excess import excess
from sysid.diagnostics.excitation import poor_inputs
from sysid.errors import IdentifiabilityWarning, PoorFitWarning, StabilityWarning, SysidWarning
from sysid.pem.continuous import FASTEST, ContinuousPlant
from sysid.pem.covariance import UNDETERMINED
from sysid.pem.fit import Fit
from sysid.pem.predictor import PredictionErrors
from sysid.plant_problem import PlantProblem
from sysid.wnsf.arx import ArxStage

_AT_BOUND = 1.01  # times a bound on the poles
_SETTLED = 2.0  # time constants in the record, with which two thirds of a step show in half of it
_LOOSE = 0.3  # of a gain; with a larger error, first-order intervals no longer hold
_SHARP = 0.05  # damping; a spare pair of poles fits a peak of the noise with far less
_DEVIATIONS = 2  # standard errors; a coefficient within so many of zero may as well be absent


class ContinuousChecks:
    def __init__(
        self,
        fit: Fit[PlantProblem[ContinuousPlant], PredictionErrors],
        arx: ArxStage,
        approximations: dict[str, bool],
    ) -> None:
        """`approximations` says for outputs with too simple a plant whether it is a simulator."""
        self._approximations = approximations
        self._fit, self._arx, self._problem = fit, arx, fit.objective
        self._plant = fit.objective.plant
        self._channels = self._plant.channels(self._problem.of_plant(fit.theta))
        sizes = np.reshape(
            [x.size for x in self._channels.values()], self._plant.orders.poles.shape
        )
        self._poor_inputs = poor_inputs(self._problem, arx, sizes.max(axis=0).tolist())

    def widened(self, root: Array) -> Array:
        """A root of the covariance, widened where an input determines nothing."""
        problem, fit = self._problem, self._fit
        unknown = np.zeros(len(fit.theta), bool)
        unknown[: problem.layout.size] = fit.exact
        for (_, j), place in self._plant.layout.places.items():
            problem.of_plant(unknown)[place] = any(j in x.inputs for x in self._poor_inputs)
        free = problem.basis[:, problem.basis[unknown].any(axis=0)]
        sizes = problem.sizes(fit.errors)[:, None]
        return np.hstack([root, UNDETERMINED * free / np.abs(free / sizes).max(axis=0)])

    def warnings(self) -> list[SysidWarning]:
        found: list[SysidWarning] = [x.warning for x in self._poor_inputs]
        found = found or [*self._undetermined()] or [*convergence(self._fit.stop)]
        found += self._poor_fit()
        return [*found, *level_without_offset(self._problem)] if found else []

    def notes(self) -> Iterator[str]:
        for name in (x for x, is_simulator in self._approximations.items() if is_simulator):
            yield (
                f"A plant with more poles and zeros fits {name!r} clearly better, so this one is "
                "an approximation. It was fitted to follow the whole response, with no noise model."
            )
        for cell, x in self._channels.items():
            if not (x.gain and len(x.poles)):
                continue
            error = self._errors(cell)[x.of_f][-1]
            is_instant = -x.poles[-1].real * self._plant.dt * _AT_BOUND > FASTEST
            if error and (is_instant or (len(x.poles) > 1 and x.F[-1] < _DEVIATIONS * error)):
                yield (
                    f"The record hardly shows the fastest pole {self._named(cell)}. One pole "
                    "fewer fits about as well, with smaller standard errors."
                )

    def _errors(self, cell: Cell) -> Array:
        root = self._problem.of_plant(self._fit.root)[self._plant.layout.places[cell]]
        return np.asarray(np.linalg.norm(root, axis=1))

    def _named(self, cell: Cell) -> str:
        problem = self._problem
        return f"from {problem.input_names[cell[1]]!r} to {problem.output_names[cell[0]]!r}"

    def _undetermined(self) -> Iterator[SysidWarning]:
        for cell, x in self._channels.items():
            error = self._errors(cell)[0]
            if x.gain and (warning := self._too_slow(cell, x)):
                yield warning
            elif x.gain and (frequency := self._spurious_mode(cell, x)):
                yield IdentifiabilityWarning(
                    f"The response {self._named(cell)} has a sharp mode at the frequency "
                    f"{frequency:.3g}, whose damping the record does not determine. It may only "
                    "fit noise: try two poles fewer."
                )
            elif error > _LOOSE * abs(x.gain):
                suffix = self._problem.layout.suffix(("B", *cell))
                yield IdentifiabilityWarning(
                    f"The record does not determine the response {self._named(cell)}, or shows "
                    "none. Move the input further or for longer; in closed loop, move the "
                    f"setpoint. If it has no effect, give constraints=[Fixed(gain{suffix}=0)]."
                )

    def _spurious_mode(self, cell: Cell, channel: LaplaceChannel) -> float | None:
        root = self._problem.of_plant(self._fit.root)[self._plant.layout.places[cell]]
        errors, poles = (
            np.linalg.norm(root.T @ channel.root_derivatives().real, axis=0),
            channel.poles,
        )
        is_doubtful = -poles.real < np.minimum(_SHARP * np.abs(poles), errors / _LOOSE)
        return float(np.abs(poles[is_doubtful][0])) if is_doubtful.any() else None

    def _too_slow(self, cell: Cell, channel: LaplaceChannel) -> SysidWarning | None:
        errors, decay = self._errors(cell), -channel.poles.real * self._plant.dt
        if not (len(decay) and errors[channel.of_f].any()) or self._fit.exact:
            return None
        if decay.min() < _AT_BOUND * self._plant.slowest and errors[0] < UNDETERMINED * abs(
            channel.gain
        ):
            if channel.poles[decay.argmin()].imag:
                return StabilityWarning(
                    f"The response {self._named(cell)} has an oscillation that does not decay. "
                    "Continuous fits stable plants: lower its poles, or use SS if it is unstable."
                )
            return StabilityWarning(
                f"The response {self._named(cell)} does not settle within the record. Give "
                "integrators=1 if the plant integrates, or use SS if it is unstable."
            )
        longest = max(x.y.shape[1] for x in self._problem.experiments)
        if decay.min() * longest < _SETTLED and errors[0] > _LOOSE * abs(channel.gain) + TINY:
            return IdentifiabilityWarning(
                f"The record is too short to tell the gain {self._named(cell)} from its slowest "
                "time constant. Record for longer, or give integrators=1."
            )
        return None

    def _poor_fit(self) -> Iterator[SysidWarning]:
        fit = self._fit
        above = excess(fit, self._arx, whitened=bool(self._approximations))
        if names := [
            repr(x) for x, is_simulator in self._approximations.items() if not is_simulator
        ]:
            yield PoorFitWarning(
                f"A plant with more poles and zeros fits {', '.join(names)} clearly better. In "
                "this closed loop that may bias the gain and the time constants, so raise "
                "the orders."
            )
        elif is_poor_fit(self._problem, fit.errors.covariance, above):
            yield PoorFitWarning(
                f"The loss is {above.ratio:.3g} times that of a high-order ARX model, so this "
                "model is only an approximation and its standard errors are too small. Add poles, "
                "zeros or a dead time; identify shows which the record supports."
            )
