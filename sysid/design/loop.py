"""The margins of a loop, over the plants that the data allow."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import product
from numbers import Real
from typing import Any

import control
import numpy as np
from control import ControlPlot

from sysid.algebra.region import Region
from sysid.arrays import Array
from sysid.data.experiments import same_sample_time
from sysid.design import nyquist
from sysid.design.error import Measurements, ModelError, model_error, span_of
from sysid.design.plausible import PlausiblePlants, plausible_plants
from sysid.design.transfer import Transfer, frequencies
from sysid.display import Displayed, Section, Table
from sysid.errors import DataWarning, PoorFitWarning, StabilityWarning, StructureError, warn
from sysid.model.uncertainty import Interval, quantile
from sysid.plots.design import plot_nyquist, plot_sensitivity
from sysid.plots.systems import ModelOrSystem
from sysid.preprocess.faults.screen import Outliers
from sysid.progress import advance, timed

_DRAWS = 200  # plausible plants, which place a 95 % limit to a tenth of its distance
_AROUND = 72  # plants on the edge of a disc, so that none of it is more than 0.1 % further out
_AT_PEAK = 60  # further frequencies between the neighbours of the highest point, twice over
_CONTRADICTED = 0.25  # of the response, beyond its uncertainty; it is worth 15 degrees of margin
_UNDEFINED = np.nan, np.nan, np.nan  # the gain, phase and delay margins of several loops
_DISAGREE = (
    " So the model is in doubt where this loop turns unstable. Look for a sharp mode of it that "
    "the data do not show, and do not use the controller until you know."
)
_WITH_ERROR = (
    "The intervals allow for noise and for a wrong structure. They assume that the plant's gain\n"
    "does not rise again above {:.3g} rad per unit of time, where the data show no more of it."
)
_WITH_NOISE = "The intervals allow for noise, but not for a wrong structure; for that, give data=."
_WITH_NOTHING = "The system has no uncertainty of its own; for the plant's, give data=."


@dataclass(frozen=True, eq=False, repr=False)
class Margins(Displayed):
    """The result of `margins`. Prints as a table.

    Each interval has the model's `value`, and a `lower` and an `upper` limit for the plant's.
    With several channels the first three are NaN.

    Attributes
    ----------
    gain
        The factor on the loop's gain, nearest to 1, that brings it to the edge of stability.
    phase
        The phase lag that does so, in degrees.
    delay
        The further dead time that does so. It is 0 for an unstable loop.
    peak
        The largest gain of the sensitivity ``(I + G C)⁻¹``. It is infinite for an unstable loop.
    stable
        The share of plausible plants that the controller stabilises.
    level
        The confidence level of the intervals.
    """

    gain: Interval
    phase: Interval
    delay: Interval
    peak: Interval
    stable: float
    level: float
    _basis: str
    _draw: Callable[..., ControlPlot]

    def plot(self, *, ax: Any = None) -> ControlPlot:
        """Draw the Nyquist curve in its region or, for several channels, the sensitivity."""
        return self._draw(peak=self.peak, level=self.level, ax=ax)

    def _sections(self) -> list[Section]:
        named = {
            "gain margin": self.gain,
            "phase margin, degrees": self.phase,
            "delay margin": self.delay,
            "sensitivity peak": self.peak,
        }
        rows = [
            (name, f"{x.value:.3g}", f"{x.lower:.3g} to {x.upper:.3g}")
            for name, x in named.items()
            if not np.isnan(x.value)
        ]
        verdict = f"The controller stabilises {100 * self.stable:.3g} % of the plausible plants."
        if np.isinf(self.peak.value):
            verdict = f"The loop around the model is unstable. {verdict}"
            verdict += _DISAGREE * (self.stable > 1 / 2)
        header = "", "model", f"{100 * self.level:g} % interval"
        return [Table(header, rows, "<><"), f"{verdict}\n{self._basis}"]


@timed()
def margins(
    model: ModelOrSystem,
    controller: Any,
    *,
    data: Measurements | None = None,
    level: float = 0.95,
    outliers: Outliers = "set_aside",
) -> Margins:
    """The stability margins of a controller in negative feedback, each with an interval.

    Parameters
    ----------
    model : Model or python-control system
    controller : python-control system or number
        From the errors in the outputs to the inputs, at the model's sample time. A `Continuous`
        model also takes a continuous controller. Dead time is exact either way.
    data : Data, list of Data, or FrequencyData, optional
        With these the intervals include the `model_error`. Without them they hold only if the
        model's structure is rich enough.
    level : float
        The confidence level of the intervals.
    outliers : {"set_aside", "keep"}
        As for `compare`.
    """
    quantile(level)  # checks it
    plant, regulator = _in_one_loop(model, controller)
    error = None if data is None else model_error(model, data, level=level, outliers=outliers)
    return margins_of(plant, regulator, error, level)


def _in_one_loop(model: ModelOrSystem, controller: Any) -> tuple[Transfer, Transfer]:
    """The plant and the controller at the sample time that they share."""
    plant = Transfer.of(model)
    if isinstance(controller, Real) and np.isfinite(float(controller)):
        controller = control.tf(float(controller), 1, plant.dt)
    if not isinstance(controller, control.TransferFunction | control.StateSpace):
        raise TypeError(
            "The controller must be a python-control system, such as pid.to_tf(), or a number; "
            f"got {type(controller).__name__}."
        )
    if (shape := (controller.ninputs, controller.noutputs)) != plant.shape:
        raise StructureError(
            "The controller has {} input(s) and {} output(s). It needs an input for each of the "
            "model's {} output(s), and an output for each of its {} input(s).".format(
                *shape, *plant.shape
            )
        )
    dt = plant.dt if controller.dt is None or controller.dt is True else float(controller.dt)
    if not (dt and plant.dt) and (plant.labelled.in_s or not plant.dt):
        plant = Transfer.of(model, dt) if dt else plant.at(0)
    if not same_sample_time(dt, plant.dt) or (controller.dt is True and not dt):
        remedy = "controller.sample(model.dt, 'tustin')" if not dt else "one at the model's rate"
        raise StructureError(
            f"The controller has the sample time {controller.dt:g} and the model {plant.dt:g}; "
            f"give {remedy}."
        )
    return plant, Transfer.of(controller, plant.dt).at(plant.dt)


def margins_of(
    plant: Transfer, controller: Transfer, error: ModelError | None, level: float
) -> Margins:
    omega = _grid(plant, controller, error)
    loop = _Loop(omega, controller.response(omega), controller.poles, bool(plant.dt))
    nominal = plant.response(omega)
    value = loop.margins(nominal, plant.poles)
    if error:
        plants = plausible_plants(plant, omega, error, level)
        _check_crossover(loop, plants)
        region, poles = plants.region, plants.poles
        basis = _WITH_ERROR.format(plants.band[1])
        if poles is not plant.poles:
            warn(StabilityWarning(f"{missed_instability(poles)} The intervals allow for that."))
        responses: Iterable[tuple[Array, Array]] = product(_drawn_from(region, level), [poles])
    else:
        region, poles = plant.region(omega, quantile(level)), plant.poles
        basis = _WITH_NOISE if plant.labelled.is_model else _WITH_NOTHING
        responses = plant.draws(omega, _DRAWS)
    drawn = [loop.margins(*x, value) for x in responses] or [value]
    has_edge = error and loop.is_single
    limits = loop.extremes(region, poles, value) if has_edge else _limits(drawn, level)
    gain, phase, delay, peak = (
        Interval(float(x[0]), float(x.min()), float(x.max()))
        for x in np.transpose([value, *limits])
    )
    stable = float(np.mean([np.isfinite(x[-1]) for x in drawn]))
    return Margins(gain, phase, delay, peak, stable, level, basis, loop.picture(nominal, region))


def missed_instability(poles: Array) -> str:
    return (
        f"The data show an unstable pole at s = {poles.real.max():.3g}, which the "
        "model lacks. Fit ARMAX or SS, which can hold it."
    )


def _grid(plant: Transfer, controller: Transfer, error: ModelError | None) -> Array:
    """Frequencies that resolve the loop, its sensitivity peak, and what the data show."""
    further = span_of(error) if error else np.empty(0)
    omega = frequencies([plant, controller], further)
    while not plant.dt and _goes_on(plant, controller, omega[-1]):
        omega = frequencies([plant, controller], np.append(further, omega[-1]))
    slowest = np.linalg.norm(
        plant.response(omega[:2]) @ controller.response(omega[:2]), axis=(1, 2)
    )
    if nyquist.integrators(omega, slowest) > 0 and slowest[0] < 100:  # it crosses over down there
        omega = np.union1d(omega, frequencies([plant, controller], [omega[0] * slowest[0]]))
    grids = [omega]
    for _ in range(2):
        loop = plant.response(omega) @ controller.response(omega)
        k = _sensitivity(loop).argmax().clip(1, len(omega) - 2)
        omega = np.linspace(omega[k - 1], omega[k + 1], _AT_PEAK)
        grids.append(omega[1:-1])
    return np.unique(np.concatenate(grids))


def _goes_on(plant: Transfer, controller: Transfer, highest: float) -> bool:
    """Whether the loop's gain is still large at this frequency, and falling."""
    omega = np.array([highest / 2, highest])
    lower, last = np.linalg.norm(plant.response(omega) @ controller.response(omega), axis=(1, 2))
    return bool(last > 1 / 100 and lower > np.sqrt(2) * last)


def _sensitivity(loop: Array) -> Array:
    """The largest singular value of ``(I + L)⁻¹`` at each frequency."""
    difference = np.eye(loop.shape[1]) + loop
    if loop.shape[1] == 1:
        return np.asarray(1 / np.abs(difference[:, 0, 0]))
    return np.asarray(np.linalg.norm(np.linalg.inv(difference), 2, axis=(1, 2)))


def _limits(drawn: list[Array], level: float) -> list[Array]:
    """The quantiles of the drawn margins, any of which may be infinite."""
    ordered = np.sort(drawn, axis=0)
    outside = max(round((len(drawn) + 1) * (1 - level) / 2) - 1, 0)
    return [ordered[outside], ordered[-1 - outside]]


def _drawn_from(region: Region, level: float) -> list[Array]:
    """Responses that scatter as the estimate at the centre of this region does."""
    shape = _DRAWS, *region.centre.shape[1:], 2
    parts = np.random.default_rng(0).standard_normal(shape) / np.sqrt(2) / quantile(level)
    return [region.centre + region.left @ x @ region.right for x in parts.view(complex)[..., 0]]


def _check_crossover(loop: _Loop, plants: PlausiblePlants) -> None:
    """Warn if the data do not show the plant where the loop crosses over, or show another."""
    omega, nominal, region, (low, high), _ = plants
    gains = np.linalg.norm(region.centre @ loop.controller, axis=(1, 2))
    for k in np.flatnonzero(gains > 1)[-1:]:
        where = f"The loop crosses over at {omega[k]:.3g} rad per unit of time"
        distance = np.linalg.norm((region.centre - nominal)[k]) - region.size[k]
        if not low <= omega[k] <= high:
            message = (
                f"{where}, and the data show the plant only from {low:.3g} to {high:.3g}. So the "
                "margins rest on the model's form. Excite the plant around that frequency."
            )
            warn(DataWarning(message))
        elif distance > _CONTRADICTED * np.linalg.norm(region.centre[k]):
            message = (
                f"{where}, and there the data contradict the model. Go by the intervals, and not "
                "by the model's own margins; model_error(model, data).plot() shows the difference."
            )
            warn(PoorFitWarning(message))


@dataclass(frozen=True)
class _Loop:
    """A controller's response and poles, ready to be closed around any plant's."""

    omega: Array
    controller: Array
    poles: Array
    is_sampled: bool

    @property
    def is_single(self) -> bool:
        """Whether the plant has one output, so that there is one place to break the loop."""
        return bool(self.controller.shape[2] == 1)

    def margins(self, response: Array, poles: Array, nominal: Array | None = None) -> Array:
        """The gain, phase and delay margins and the peak of one plant."""
        advance()
        loop = np.einsum("wij,wjk->wik", response, self.controller)
        if self.is_single:
            return self._of_single(loop[:, 0, 0], poles, nominal)
        difference = np.linalg.det(np.eye(loop.shape[1]) + loop)
        is_stable = nyquist.is_stable(self.omega, difference, np.append(poles, self.poles))
        return np.append(_UNDEFINED, _sensitivity(loop).max() if is_stable else np.inf)

    def _of_single(self, loop: Array, poles: Array, nominal: Array | None) -> Array:
        """Of several gain or phase margins, those nearest to the `nominal` ones are taken."""
        near_gain, near_phase = (1, 0) if nominal is None else np.nan_to_num(nominal[:2], posinf=1)
        factors = nyquist.gain_margins(self.omega, loop, self.is_sampled)
        gain = min(factors, key=lambda x: abs(np.log(x / near_gain)), default=np.inf)
        omega, angles = nyquist.crossovers(self.omega, loop)
        phase = min(np.degrees(angles), key=lambda x: abs(x - near_phase), default=np.inf)
        if not nyquist.is_stable(self.omega, 1 + loop, np.append(poles, self.poles)):
            return np.array([gain, phase, 0, np.inf])
        delay = (angles % (2 * np.pi) / omega).min(initial=np.inf)
        return np.array([gain, phase, delay, 1 / np.abs(1 + loop).min()])

    def discs(self, region: Region) -> tuple[Array, Array]:
        """The centre and the radius of a single loop's gain at each frequency."""
        loop = Region(region.centre @ self.controller, region.left, region.right @ self.controller)
        return loop.centre[:, 0, 0], loop.radii[:, 0, 0]

    def extremes(self, region: Region, poles: Array, nominal: Array) -> list[Array]:
        """The margins of loops that lie on the edge of the discs, the first of them nearest -1."""
        centre, radius = self.discs(region)
        inwards = -radius * np.exp(1j * np.angle(1 + centre))
        turns = np.exp(2j * np.pi * np.arange(_AROUND) / _AROUND)
        found = [self._of_single(centre + inwards * x, poles, nominal) for x in turns]
        touches = (radius >= np.abs(1 + centre)).any()
        return found + [np.array([1, 0, 0, np.inf])] * bool(touches)

    def picture(self, nominal: Array, region: Region) -> Callable[..., ControlPlot]:
        """What draws this loop."""
        loop = nominal @ self.controller
        if self.is_single:
            return partial(plot_nyquist, loop[:, 0, 0], *self.discs(region))
        return partial(plot_sensitivity, self.omega, _sensitivity(loop))


def sections_of(found: Margins) -> list[Section]:
    return found._sections()
