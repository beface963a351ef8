"""What is wrong with a continuous fit to records, and what is only worth pointing out."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sysid.arrays import TINY, Array
from sysid.diagnostics.excitation import LOOSE, doubtful_modes
from sysid.errors import IdentifiabilityWarning, PoorFitWarning, StabilityWarning, SysidWarning
from sysid.structures.continuous.hold import HeldChannel
from sysid.structures.continuous.plant import FASTEST
from sysid.structures.continuous.search import ContinuousFit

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

    def notes(self) -> Iterator[str]:
        """What is only worth pointing out."""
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
