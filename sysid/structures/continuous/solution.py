"""A continuous fit and its own checks, as the later stages of the pipeline see them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from sysid.algebra.least_squares import regress
from sysid.arrays import TINY, Array
from sysid.diagnostics.excitation import LOOSE, Finding, doubtful_modes
from sysid.errors import IdentifiabilityWarning, PoorFitWarning, StabilityWarning, SysidWarning
from sysid.estimation.solution import Solution
from sysid.structures.continuous.kinks import Sides
from sysid.structures.continuous.laplace import HeldChannel
from sysid.structures.continuous.plant import FASTEST
from sysid.structures.continuous.search import ContinuousFit
from sysid.structures.continuous.system import ContinuousLayout

_AT_BOUND = 1.01  # times a bound on the poles
# A step response's error over its size. The best of many delays in noise has more.
_NO_RESPONSE = 0.25
_DEVIATIONS = 2  # standard errors; a coefficient within so many of zero may as well be absent
_UNRESOLVED = 0.6  # samples; such a lag has done four fifths of its rise by the next one


@dataclass(frozen=True, kw_only=True)
class ContinuousSolution(Solution):
    """A continuous fit. `approximations` tells if each too simple output is a simulator."""

    minimum: ContinuousFit
    approximations: dict[str, bool] = field(default_factory=dict)
    across_kinks: Array | None = None  # a root of the covariance that allows for rival dead times

    def corrected(self) -> Self:
        """The corrected solution, on the better side of each kink in the loss."""
        sides = Sides(self.minimum, self.parametrisation)
        best = Solution.corrected(replace(self, minimum=sides.best))
        is_same = best.problem is self.problem  # else feedback has cost it some samples
        return replace(best, across_kinks=sides.root) if sides.rivals and is_same else best

    @property
    def parametrisation(self) -> ContinuousLayout:
        problem = self.minimum.objective
        return replace(problem.plant.layout, noise=problem.layout)

    @property
    def root(self) -> Array:
        return self.minimum.root if self.across_kinks is None else self.across_kinks

    def offset_and_drift(self) -> tuple[Array, Array]:
        problem, errors = self.minimum.objective, self.minimum.errors
        offset, drift = super().offset_and_drift()
        if not problem.offset:
            return offset, drift
        trend = -self.parametrisation.system(self.theta).resting(self.scaling.u_origin)
        for i, point in enumerate(problem.predictor.entry_points(errors.polynomials)):
            if point == "ramp":
                trend[i, problem.plant.integrators[i]] += errors.constants[i]
        trend *= self.scaling.y_size[:, None]
        return offset + trend[:, 0], trend[:, 1:]

    def notes(self) -> Iterator[str]:
        for name in (x for x, is_simulator in self.approximations.items() if is_simulator):
            yield (
                f"A plant with more poles and zeros fits {name!r} clearly better, so this one is "
                "an approximation. It was fitted to follow the whole response, with no noise model."
            )
        yield from ChannelChecks(self.minimum, self.root).notes(
            is_too_simple=bool(self.approximations)
        )

    def of_input(self, j: int) -> tuple[Array, int]:
        layout = self.parametrisation
        mask = np.zeros(layout.size, bool)
        for (_, column), place in layout.places.items():
            mask[place] = column == j
        return mask, max(x.size for (_, column), x in layout.blanks.items() if column == j)

    def undetermined(self) -> list[Finding]:
        return [Finding(x) for x in ChannelChecks(self.minimum, self.root).warnings()]

    def causes_of_misfit(self, is_poor: bool) -> Iterable[SysidWarning]:
        return biased_approximations(self.approximations)

    def remedy(self) -> str:
        return (
            "So this model is only an approximation, and its standard errors are too small. Check "
            "the poles, zeros, integrators and dead time against the summary of identify."
        )

    @property
    def is_unfinished(self) -> bool:
        """A noise model that is still creeping towards the unit circle does not count."""
        problem, fit = self.minimum.objective, self.minimum
        if fit.stop.is_solution:
            return False
        factor = problem.linearise(fit.errors)
        moves = problem.directions(fit.errors, factor)
        J = factor[:, problem.layout.size : -1] @ problem.of_plant(moves)
        return bool(np.sum((J @ regress(J.T, factor[:, -1])) ** 2) > fit.loss)


class _Channel(NamedTuple):
    held: HeldChannel  # whose own `channel` is per sample
    root: Array  # of its parameters, per sample
    named: str
    suffix: str

    @property
    def errors(self) -> Array:
        return np.asarray(np.linalg.norm(self.root, axis=1))


def biased_approximations(approximations: dict[str, bool]) -> Iterator[PoorFitWarning]:
    """A warning of the outputs whose plant is too simple, and could not be made a simulator."""
    if names := [repr(x) for x, is_simulator in approximations.items() if not is_simulator]:
        yield PoorFitWarning(
            f"A plant with more poles and zeros fits {', '.join(names)} clearly better. In "
            "this closed loop that may bias the gain and the time constants: raise the orders."
        )


class ChannelChecks:
    """What the record leaves open in each channel of a fit, whose covariance has this root."""

    def __init__(self, fit: ContinuousFit, root: Array) -> None:
        self._fit = fit
        self._root = root
        self._problem = fit.objective
        self._plant = fit.objective.plant

    def warnings(self) -> list[SysidWarning]:
        """The warnings, of which each channel has at most one."""
        return [x for channel in self._channels() for x in self._undetermined(channel)]

    def notes(self, is_too_simple: bool) -> Iterator[str]:
        """What is only worth pointing out."""
        for channel in self._channels():
            x, errors = channel.held.channel, channel.errors
            error = errors[x.of_f][-1] if len(x.poles) > 1 and not is_too_simple else 0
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
        """The channels that act, each with its share of the covariance."""
        problem, layout = self._problem, self._plant.layout
        for (i, j), held in layout.system(problem.of_plant(self._fit.theta)).held.items():
            root = problem.of_plant(self._root)[layout.places[i, j]]
            named = f"from {problem.input_names[j]!r} to {problem.output_names[i]!r}"
            if held.channel.gain:
                per_sample = root / layout.dt ** held.channel.time_powers[:, None]
                yield _Channel(held, per_sample, named, layout.noise.suffix(("B", i, j)))

    def _undetermined(self, channel: _Channel) -> Iterator[SysidWarning]:
        """A warning of the deepest reason why this channel is undetermined, if it is."""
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
                "use SS if it has several channels and is unstable."
            )
        elif errors[0] > LOOSE * abs(x.gain):
            yield IdentifiabilityWarning(
                f"The record is too short to tell the gain {channel.named} from its slowest time "
                "constant. Record for longer, or give integrators=1."
            )
        else:
            slopes = channel.root.T @ x.root_derivatives()
            dt = self._plant.dt
            yield from doubtful_modes(x.poles / dt, slopes / dt, channel.named)

    def _step_error(self, channel: _Channel) -> float:
        held = HeldChannel(channel.held.channel, 1)
        step = np.ones(int(min(held.memory, self._problem.longest // 2)) + 1)
        error = np.linalg.norm(channel.root.T @ held.derivative(step))
        return float(error / (np.linalg.norm(held.simulated(step)) + TINY))
