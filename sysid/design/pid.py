"""The PI or PID controller with the largest integral gain for a bound on the sensitivity."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from numbers import Real

import control
import numpy as np
from scipy.optimize import minimize

from sysid.arrays import Array
from sysid.design import nyquist
from sysid.design.error import Measurements, model_error, plant_of, span_of
from sysid.design.loop import Margins, margins_of, missed_instability, sections_of
from sysid.design.plausible import PlausiblePlants, plausible_plants
from sysid.design.transfer import Transfer, frequencies
from sysid.display import Displayed, Section
from sysid.errors import DataError, StructureError
from sysid.plots.systems import ModelOrSystem
from sysid.preprocess.faults.screen import Outliers
from sysid.progress import timed

_LEVEL = 0.95  # at which a plant counts as plausible
_FILTER = 10  # the derivative's gain levels off at this many times the proportional one
_RESETS = 8, 4  # integral times tried in each decade, without and with a derivative
_RATIOS = np.geomspace(0.003, 2, 9)
"""Of derivative to integral time. Beyond the last, more integral gain comes only with ringing."""

_LONGEST = 100  # times the plant's slowest time scale: by then the integral hardly acts
_RESOLVED = 0.03  # of the grid's longest time scale, so that the grid starts below every root
_SHORTEST = 0.1  # of its fastest: by then the proportional part hardly does
_POLISHED = 2  # of the best points of that grid, since the gain can have several maxima
_SETTLED = 2e-3  # the relative change of the times at which a polish ends
_UNLIMITED = 10  # a crossover within this factor of the grid's end is limited by the grid alone
_BETWEEN_POINTS = 1.02  # times the peak, by which the finer grid of `margins` may exceed it
_LAXER_PEAKS = 2, 3, 5, 10  # that are tried, to say what would work


@dataclass(frozen=True, eq=False, repr=False)
class PID(Displayed):
    """The controller ``K (1 + 1/(Ti s) + Td s/(1 + Td s/10))``, from `tune_pid`.

    Attributes
    ----------
    gain, integral_time, derivative_time
        K, Ti and Td, in the units of the data. K has the sign that makes the feedback negative.
    margins
        Those of its loop, with their intervals.
    """

    gain: float
    integral_time: float
    derivative_time: float
    margins: Margins
    _dt: float

    def to_tf(self) -> control.TransferFunction:
        """The controller at the model's sample time, by Tustin's rule. Its input is the error."""
        return _controller(self.gain, self.integral_time, self.derivative_time, self._dt)

    def _sections(self) -> list[Section]:
        text = f"gain {self.gain:.4g}, integral time {self.integral_time:.4g}"
        if self.derivative_time:
            text += f", derivative time {self.derivative_time:.4g}"
        kind = "PID" if self.derivative_time else "PI"
        return [f"{kind} controller: {text}", *sections_of(self.margins)]


def _controller(gain: float, reset: float, rate: float, dt: float) -> control.TransferFunction:
    s = control.tf([2, -2], [dt, dt], dt) if dt else control.tf("s")
    law = 1 + 1 / (reset * s)
    law = gain * (law + control.feedback(rate * s, 1 / _FILTER) if rate else law)
    num, den = law.num[0][0], law.den[0][0]
    return control.tf(num / den[0], den / den[0], dt, name="PID" if rate else "PI")


@timed()
def tune_pid(
    model: ModelOrSystem,
    *,
    derivative: bool = False,
    peak: float = 1.6,
    data: Measurements | None = None,
    outliers: Outliers = "set_aside",
) -> PID:
    """The controller that best rejects load disturbances, and is robust for every plausible plant.

    It has the largest integral gain for which the sensitivity stays below `peak`. If there is no
    such controller, the error says why.

    Parameters
    ----------
    model : Model or python-control system
        With one input and one output.
    derivative : bool
        Allow a derivative part. It stays 0 if the plant is too uncertain at high frequencies.
    peak : float
        The largest gain of the sensitivity: 1.4 is cautious, and 2 is aggressive.
    data : Data, list of Data, or FrequencyData, optional
        With these the plausible plants are those of any order that the data allow. Without them
        they are those within the model's own 95 % bands, which trust its structure. A continuous
        model is sampled at their rate.
    outliers : {"set_aside", "keep"}
        As for `compare`.
    """
    if not (isinstance(peak, Real) and 1 < peak <= _LAXER_PEAKS[-1]):
        raise ValueError(
            f"peak must be above 1 and at most {_LAXER_PEAKS[-1]}, such as 1.6; got {peak!r}."
        )
    plant = Transfer.of(model)
    if plant.shape != (1, 1):
        raise StructureError(
            "tune_pid needs one output and one input, and the model has {} and {}. Give one "
            "channel, as in model.to_ss()[0, 0], and check the whole with margins.".format(
                *plant.shape
            )
        )
    error = None if data is None else model_error(model, data, level=_LEVEL, outliers=outliers)
    plant = plant_of(error) if error and not plant.dt else plant
    omega = frequencies([plant], span_of(error) if error else ())
    plants = plausible_plants(plant, omega, error, _LEVEL)
    if plants.poles is not plant.poles:
        raise DataError(missed_instability(plants.poles))
    if nyquist.integrators(omega, plants.nominal[:, 0, 0]) < 0:
        raise StructureError("The model has no static gain, so an integral has nothing to act on.")
    search = _Search(plant, plants)
    if not (found := search.best(derivative, peak)):
        raise _why_none(search, derivative, peak)
    controller = Transfer.of(_controller(*found, plant.dt))
    margins = margins_of(plant, controller, error, _LEVEL)
    if error and margins.peak.upper > _BETWEEN_POINTS * peak:
        raise _why_none(search, derivative, peak)
    return PID(*found, margins, plant.dt)


def _why_none(search: _Search, derivative: bool, peak: float) -> ValueError:
    """The error that names the least change after which there would be a controller."""
    kind = "PID" if derivative else "PI"
    start = f"No {kind} controller keeps the sensitivity below {peak:g}"
    nominal = search.without_uncertainty()
    if nominal.best(derivative, peak):
        return DataError(
            f"{start} for every plant that the data allow, though one does for the model. The "
            "data leave too much open, or contradict the model; model_error(model, data).plot() "
            "shows where. Move the inputs further or for longer, or allow a higher peak."
        )
    if not derivative and nominal.best(True, peak):
        return StructureError(f"{start}: this plant needs phase lead. Give derivative=True.")
    for with_derivative, laxer in product({derivative: 0, True: 0}, _LAXER_PEAKS):
        if laxer > peak and nominal.best(with_derivative, laxer):
            options = "derivative=True and " * (with_derivative != derivative) + f"peak={laxer}"
            return StructureError(
                f"{start}: the model's unstable poles, dead time or inverse response force a "
                f"higher peak. There is one for {options}."
            )
    return StructureError(
        f"{start}, and no PID controller stabilises the model with any margin. Its unstable poles "
        "are too fast for its dead time or inverse response."
    )


class _Search:
    """The search over the integral and derivative times. For each pair the best gain is exact."""

    def __init__(self, plant: Transfer, plants: PlausiblePlants) -> None:
        self._plant, self._plants = plant, plants
        omega, dt = plants.omega, plant.dt
        self._s = 2j / dt * np.tan(omega * dt / 2) if dt else 1j * omega
        self._shown = slice(np.searchsorted(omega, plants.band[0]), None)
        nominal, region = plants.nominal[:, 0, 0], plants.region
        # With integral action only one sign can be stable, which each real unstable pole turns.
        static = region.centre[0, 0, 0] * 1j ** nyquist.integrators(omega, region.centre[:, 0, 0])
        self._sign = np.sign(static.real) * (-1) ** nyquist.is_unstable(omega, plant.poles).sum()
        centres, radii = [region.centre[:, 0, 0]], [region.radii[:, 0, 0]]
        if (centres[0] != nominal).any():
            centres, radii = [*centres, nominal], [*radii, np.zeros(len(omega))]
        self._centres, self._radii = self._sign * np.array(centres), np.array(radii)

    def without_uncertainty(self) -> _Search:
        nominal, region = self._plants.nominal, self._plants.region
        exact = region._replace(centre=nominal, left=0 * region.left)
        return _Search(self._plant, self._plants._replace(region=exact, band=(0, np.inf)))

    def best(self, derivative: bool, peak: float) -> tuple[float, float, float] | None:
        """The gain, the integral time and the derivative time; None if no controller will do.

        Even the shortest derivative raises the gain at high frequencies, so none may be best.
        """
        found = filter(None, (self._best_of_form(x, peak) for x in {False, derivative}))
        return max(found, key=lambda x: abs(x[0]) / x[1], default=None)

    def _best_of_form(self, derivative: bool, peak: float) -> tuple[float, float, float] | None:
        plant, (lowest, highest) = self._plant, self._plants.omega[[0, -1]]
        slowest = max([*1 / np.abs(plant.roots), plant.dead_time, plant.dt]) or 1
        span = np.log([_SHORTEST / highest, min(_LONGEST * slowest, _RESOLVED / lowest)])
        resets = np.linspace(
            span[0], span[1], round(_RESETS[derivative] * np.log10(np.exp(np.ptp(span))))
        )
        starts = [*product(resets, np.log(_RATIOS))] if derivative else resets[:, None]

        def times(x: Array) -> tuple[float, float]:
            reset = float(np.exp(np.clip(x[0], *span)))
            return reset, reset * float(np.exp(x[1]).clip(*_RATIOS[[0, -1]])) if derivative else 0.0

        def cost(x: Array) -> float:
            reset, rate = times(x)
            return -self._largest_gain(reset, rate, peak) / reset

        costs = np.array([cost(np.array(x)) for x in starts])
        if not costs.any():
            return None
        self._check_limited(costs.min())
        found = []
        for k in np.argsort(costs)[:_POLISHED]:
            simplex = starts[k] + np.diff(resets[:2]) * np.eye(2 + derivative, 1 + derivative)
            options = {"initial_simplex": simplex, "xatol": _SETTLED, "fatol": np.inf}
            found.append(minimize(cost, starts[k], method="Nelder-Mead", options=options))
        reset, rate = times(min(found, key=lambda x: x.fun).x)
        return float(self._sign * self._largest_gain(reset, rate, peak)), reset, rate

    def _check_limited(self, cost: float) -> None:
        if np.isinf(cost):
            raise StructureError(
                "Nothing in this model limits the gain: it answers at once, or has no dead time "
                "and too few lags. Add the delay of the real loop, which for a digital controller "
                "is at least one sample, as in model.G * control.tf([1], [1, 0], model.dt)."
            )

    def _largest_gain(self, reset: float, rate: float, peak: float) -> float:
        """The largest gain at which every loop is stable and keeps its distance from -1, or 0.

        At each frequency ``|1 + g L| ≥ 1/peak + g r`` forbids one interval of gains g. Between
        those intervals no loop crosses -1, so one test of stability serves each stretch.
        """
        s, omega = self._s, self._plants.omega
        shape = 1 + 1 / (reset * s) + rate * s / (1 + rate * s / _FILTER)
        loops, radii = self._centres * shape, self._radii * np.abs(shape)
        constant = 1 - peak**-2
        linear = radii / peak - loops.real
        squares = linear**2 - constant * (loops.real**2 + loops.imag**2 - radii**2)
        root = np.sqrt(squares.clip(0))
        forbids = (squares > 0) & (linear + root > 0)
        linear, root = linear[forbids], root[forbids]
        lowest = np.append(constant / (linear + root), np.inf)
        with np.errstate(divide="ignore"):
            highest = constant / (linear - root).clip(0)
        order = np.argsort(lowest)
        floors = np.maximum.accumulate(np.append(0, highest[order[:-1]]))
        is_free = lowest[order] > floors
        for floor, ceiling in zip(floors[is_free][::-1], lowest[order][is_free][::-1], strict=True):
            gain = ceiling if np.isfinite(ceiling) else floor or 1 / np.abs(loops[0, -1])
            if gain * np.abs(loops[0, self._shown]).max() < 1:
                break  # it would cross over where the data show nothing
            if nyquist.is_stable(omega, 1 + gain * loops, self._plant.poles).all():
                is_limited = self._plant.dt or self._plant.dead_time or self._radii[0, -1]
                is_open = not is_limited and gain * abs(loops[0, -1]) > 1 / _UNLIMITED
                return np.inf if is_open else float(ceiling)
        return 0.0
