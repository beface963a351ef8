"""What is wrong with a continuous fit to records, and what is only worth pointing out."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sysid.algebra.least_squares import regress
from sysid.arrays import TINY, Array
from sysid.diagnostics.checks import convergence, is_poor_fit, level_without_offset
from sysid.diagnostics.excess import excess
from sysid.diagnostics.excitation import poor_inputs
from sysid.diagnostics.modes import LOOSE, doubtful_modes
from sysid.errors import IdentifiabilityWarning, PoorFitWarning, StabilityWarning, SysidWarning
from sysid.pem.covariance import UNDETERMINED
from sysid.pem.fit import Fit
from sysid.pem.plant_problem import PlantProblem
from sysid.pem.predictor import PredictionErrors
from sysid.structures.continuous.hold import HeldChannel
from sysid.structures.continuous.plant import FASTEST, ContinuousPlant
from sysid.wnsf.arx import ArxStage

_AT_BOUND = 1.01  # times a bound on the poles
# A step response's error over its size. The best of many delays in noise has more.
_NO_RESPONSE = 0.25
_DEVIATIONS = 2  # standard errors; a coefficient within so many of zero may as well be absent
_UNRESOLVED = 0.6  # samples; such a lag has done four fifths of its rise by the next one


class _Channel(NamedTuple):
    held: HeldChannel  # whose own `channel` is per sample
    root: Array  # of its parameters, per sample
    named: str
    suffix: str

    @property
    def errors(self) -> Array:
        return np.asarray(np.linalg.norm(self.root, axis=1))


class ContinuousChecks:
    """`approximations` says for outputs with too simple a plant whether it is a simulator."""

    def __init__(
        self,
        fit: Fit[PlantProblem[ContinuousPlant], PredictionErrors],
        root: Array,
        arx: ArxStage,
        approximations: dict[str, bool],
    ) -> None:
        self._fit, self._root, self._arx, self._approximations = fit, root, arx, approximations
        self._problem, self._plant = fit.objective, fit.objective.plant
        sizes = [x.size for x in self._plant.layout.blanks.values()]
        by_input = np.reshape(sizes, self._plant.orders.poles.shape).max(axis=0)
        self._poor_inputs = poor_inputs(self._problem, arx, by_input.tolist())

    @property
    def root(self) -> Array:
        """Of the covariance, widened where an input determines nothing."""
        problem, fit = self._problem, self._fit
        unknown = np.zeros(len(fit.theta), bool)
        unknown[: problem.layout.size] = fit.exact
        for (_, j), place in self._plant.layout.places.items():
            problem.of_plant(unknown)[place] = any(j in x.inputs for x in self._poor_inputs)
        free = problem.basis[:, problem.basis[unknown].any(axis=0)]
        sizes = problem.sizes(fit.errors)[:, None]
        return np.hstack([self._root, UNDETERMINED * free / np.abs(free / sizes).max(axis=0)])

    def warnings(self) -> list[SysidWarning]:
        found: list[SysidWarning] = [x.warning for x in self._poor_inputs]
        found = found or [x for channel in self._channels() for x in self._undetermined(channel)]
        found = [*(found or self._convergence()), *self._poor_fit()]
        return [*found, *level_without_offset(self._problem)] if found else []

    def notes(self) -> Iterator[str]:
        for name in (x for x, is_simulator in self._approximations.items() if is_simulator):
            yield (
                f"A plant with more poles and zeros fits {name!r} clearly better, so this one is "
                "an approximation. It was fitted to follow the whole response, with no noise model."
            )
        for channel in self._channels():
            x, errors = channel.held.channel, channel.errors
            error = errors[x.of_f][-1] if len(x.poles) > 1 else 0
            if error and (-x.poles[-1].real * _AT_BOUND > FASTEST or x.F[-1] < _DEVIATIONS * error):
                yield (
                    f"The record hardly shows the fastest pole {channel.named}. One pole fewer "
                    "fits about as well, with smaller standard errors."
                )
            if x.has_dead_time and len(x.B) > x.order and errors[-1] > 1:
                yield (
                    f"The response {channel.named} begins with a jump, so the record shows its "
                    "dead time only to within a sample. Hold it with a Fixed constraint."
                )

    def _channels(self) -> Iterator[_Channel]:
        """Those that act."""
        problem, layout = self._problem, self._plant.layout
        for (i, j), held in layout.system(problem.of_plant(self._fit.theta)).held.items():
            root = problem.of_plant(self._root)[layout.places[i, j]]
            named = f"from {problem.input_names[j]!r} to {problem.output_names[i]!r}"
            if held.channel.gain:
                per_sample = root / layout.dt ** held.channel.time_powers[:, None]
                yield _Channel(held, per_sample, named, layout.noise.suffix(("B", i, j)))

    def _undetermined(self, channel: _Channel) -> Iterator[SysidWarning]:
        """The deepest cause alone."""
        x, errors, decay = channel.held.channel, channel.errors, -channel.held.channel.poles.real
        has_free_poles = errors[x.of_f].any() and not self._fit.exact
        is_sudden = has_free_poles and decay.min() * _UNRESOLVED > 1 and x.has_dead_time
        if is_sudden and errors[-1] and errors[0] < _NO_RESPONSE / 2 * abs(x.gain):
            yield IdentifiabilityWarning(
                f"The response {channel.named} is over within about a sample, so its time constant "
                "cannot be told from its dead time. Sample faster."
            )
        elif self._step_error(channel) > _NO_RESPONSE:
            yield IdentifiabilityWarning(
                f"The record does not determine the response {channel.named}, or shows none. Move "
                "the input further or for longer; in closed loop, move the setpoint. If it has no "
                f"effect, give constraints=[Fixed(gain{channel.suffix}=0)]."
            )
        elif has_free_poles and decay.min() < _AT_BOUND * self._plant.slowest:
            is_real = not x.poles[decay.argmin()].imag
            remedy = "Give integrators=1 if the plant integrates" if is_real else "Lower its poles"
            yield StabilityWarning(
                f"The response {channel.named} does not settle within the record. {remedy}, or "
                "use SS if it is unstable."
            )
        elif errors[0] > LOOSE * abs(x.gain):
            yield IdentifiabilityWarning(
                f"The record is too short to tell the gain {channel.named} from its slowest time "
                "constant. Record for longer, or give integrators=1."
            )
        else:
            slopes = channel.root.T @ x.root_derivatives()
            yield from doubtful_modes(
                x.poles / self._plant.dt, slopes / self._plant.dt, channel.named
            )

    def _step_error(self, channel: _Channel) -> float:
        held = HeldChannel(channel.held.channel, 1)
        longest = max(x.y.shape[1] for x in self._problem.experiments)
        step = np.ones(int(min(held.memory, longest // 2)) + 1)
        error = np.linalg.norm(channel.root.T @ held.derivative(step))
        return float(error / (np.linalg.norm(held.simulated(step)) + TINY))

    def _convergence(self) -> Iterator[SysidWarning]:
        """A noise model that is still creeping towards the unit circle does not count."""
        problem, fit = self._problem, self._fit
        if not fit.stop.is_solution:
            factor = problem.linearise(fit.errors)
            moves = problem.directions(fit.errors, factor)
            J = factor[:, problem.layout.size : -1] @ problem.of_plant(moves)
            if np.sum((J @ regress(J.T, factor[:, -1])) ** 2) > fit.loss:
                yield from convergence(fit.stop)

    def _poor_fit(self) -> Iterator[SysidWarning]:
        fit = self._fit
        above = excess(fit, self._arx, whitened=bool(self._approximations))
        if names := [
            repr(x) for x, is_simulator in self._approximations.items() if not is_simulator
        ]:
            yield PoorFitWarning(
                f"A plant with more poles and zeros fits {', '.join(names)} clearly better. In "
                "this closed loop that may bias the gain and the time constants: raise the orders."
            )
        elif is_poor_fit(self._problem, fit.errors.covariance, above):
            yield PoorFitWarning(
                f"The loss is {above.ratio:.3g} times that of a high-order ARX model, so this "
                "model is only an approximation and its standard errors are too small. Check the "
                "poles, zeros, integrators and dead time against the summary of identify."
            )
