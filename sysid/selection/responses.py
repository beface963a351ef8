"""Choose the structure and the orders for a frequency response."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, cast

import numpy as np

from sysid.arrays import Array
from sysid.data.frequency import FrequencyData, channels_of
from sysid.errors import DataError, PoorFitWarning, StabilityWarning, StructureError
from sysid.estimation import thresholds
from sysid.estimation.pipeline import Outcome
from sysid.estimation.response import fit_response, screened_response
from sysid.estimation.response_objective import ChannelObjective, ResponseFit
from sysid.estimation.response_search import ResponseSearch, rough_points
from sysid.estimation.response_stepwise import stepwise
from sysid.estimation.response_weights import VISIBLE
from sysid.estimation.solvers import PEM, WNSF
from sysid.model.base import estimate_of, kind_of
from sysid.preprocess.faults.screen import Outliers
from sysid.progress import is_overdue
from sysid.selection.continuous import ChannelOrders
from sysid.structures.constraints import Constraint, Stable
from sysid.structures.continuous.structure import MOST_POLES, Continuous
from sysid.structures.state_space.structure import SS

_SEARCHED_POINTS = 700  # on which the orders are chosen; more would only slow that
_MOST_INTEGRATORS = 2
_LARGEST = 1.5  # times a channel's share of the parameters, which it may take on its own
_CANCELLING = 4  # poles that are tried without, which are two pairs
_FEWEST_POINTS = 3  # with which a lag can be told from a gain


def identify_response(
    data: FrequencyData, structures: Any, constraints: Sequence[Constraint], outliers: Outliers
) -> Outcome:
    """The best model. If that is unstable, a stable one that is no larger and no poorer wins."""
    data, on_points = screened_response(data, outliers)
    equations = [x for x in constraints if not isinstance(x, Stable)]
    best = _best(data, structures, equations)
    if any(isinstance(x, StabilityWarning) for x in best.warnings):
        stable = _best(data, structures, [*equations, Stable()])
        best = stable if len(equations) < len(constraints) else min(stable, best, key=_rank)
    stopped = " The search stopped at max_time, so this is the best so far." * is_overdue()
    note = f"The orders were chosen stepwise, by a criterion close to BIC.{stopped}"
    return best.with_notes(note).with_warnings([*on_points, *best.warnings])


def _best(data: FrequencyData, structures: Any, constraints: Sequence[Constraint]) -> Outcome:
    """A model with its own orders in each channel, or one with shared poles if that is better."""
    allowed = [Continuous, SS] if structures is None else structures
    allowed = [*allowed] if isinstance(allowed, Iterable) else [allowed]
    if not allowed or any(x not in (Continuous, SS) for x in allowed):
        raise StructureError(
            "On a frequency response identify chooses among Continuous and SS; got "
            f"{structures!r}. For OE, use select."
        )
    is_single = channels_of(data)[0].shape[:2] == (1, 1)
    may_share = not is_single and all(isinstance(x, Stable) for x in constraints)
    found = []
    if Continuous not in allowed or (SS in allowed and may_share):
        found.append(_with_shared_poles(data, constraints))
    if Continuous in allowed and not (found and is_overdue()):
        is_poor, size = _rank(found[0]) if found else (True, 0)
        found += _by_channel(data, constraints, np.inf if is_poor else size)
    return min(found, key=_rank)


def _rank(outcome: Outcome) -> tuple[bool, float]:
    """Of the models that follow the response, the smallest is first."""
    is_poor = any(isinstance(x, PoorFitWarning) for x in outcome.warnings)
    return is_poor, outcome.model.bic if is_poor else estimate_of(outcome.model).free


def _with_shared_poles(data: FrequencyData, constraints: Sequence[Constraint]) -> Outcome:
    """The better of the state-space models with a direct term and without."""
    plain = fit_response(kind_of(SS(constraints=constraints), data), data, WNSF(outliers="keep"))
    is_within_band = plain.model.modes()["frequency"].max() < data.omega[-1]
    if is_overdue() or (is_within_band and not _rank(plain)[0]):  # no pole stands for such a term
        return plain
    direct = fit_response(
        kind_of(SS(nk=0, constraints=constraints), data), data, WNSF(outliers="keep")
    )
    return min(plain, direct, key=_rank)


def _by_channel(
    data: FrequencyData, constraints: Sequence[Constraint], most: float
) -> Iterator[Outcome]:
    """The continuous model of each channel's own search, unless it needs over `most` parameters."""
    response, std_err = channels_of(data)
    shape = response.shape[:2]
    own = constraints if shape == (1, 1) else [x for x in constraints if isinstance(x, Stable)]
    fits = []
    for i, j in np.ndindex(shape):
        errors = None if std_err is None else std_err[i, j]
        channel = FrequencyData(
            response=response[i, j], omega=data.omega, std_err=errors, dt=data.dt
        )
        with np.errstate(all="ignore"):  # wild trial parameters overflow, and are dropped
            fits.append(_ChannelSearch(channel, own, _LARGEST * most / np.prod(shape)).best())
            (points,) = fits[-1].objective.beside(fits[-1].errors).values()
        if most < np.inf and points.misfit > VISIBLE:
            return
    orders = np.reshape([_orders_of(x) for x in fits], (*shape, -1))
    by_name = zip(ChannelOrders._fields, np.moveaxis(orders, -1, 0), strict=True)
    given = {name: x.astype(bool if name == "dead_time" else int) for name, x in by_name}
    structure = Continuous(
        **{name: x.item() if x.size == 1 else x.tolist() for name, x in given.items()},
        constraints=constraints,
    )
    kind = kind_of(structure, data)
    scale = kind.response_objective(data).layout.scale
    channels = (x.objective.layout.system(x.theta).channels[0, 0] for x in fits)
    start = np.concatenate([x.with_scale(scale).parameters for x in channels])
    yield fit_response(kind, data, PEM(start=start, outliers="keep"))


def _orders_of(fit: ResponseFit) -> ChannelOrders:
    poles, zeros, integrators, dead_time = (x.item() for x in fit.objective.layout.orders)
    return ChannelOrders(poles, zeros, bool(dead_time), integrators)


class _ChannelSearch:
    """The stepwise search for one channel. Each fit starts from the roots of its neighbour."""

    def __init__(self, data: FrequencyData, constraints: Sequence[Constraint], most: float) -> None:
        self._constraints, self._most = constraints, most
        whole = kind_of(Continuous(1), data).response_objective(data)
        if whole.values < 2 * _FEWEST_POINTS:
            raise DataError(f"Too few frequencies to choose orders: {whole.values // 2} above 0.")
        kept = rough_points(whole.weighted(whole.points()), 2 * MOST_POLES, _SEARCHED_POINTS)[0]
        self._data = data[kept]
        plain = kind_of(Continuous(1), data).response_objective(self._data)
        self._weighted = plain.weighted(plain.points())
        self._refusal: ValueError = DataError("No model has a finite response here.")

    def best(self) -> ResponseFit:
        return stepwise(self._ladder(), self._larger, self._smaller)

    def _ladder(self) -> Iterator[ResponseFit]:
        """Fits of rising order. Each of those with few poles is the best at any dead time."""
        is_empty = True
        for poles in thresholds.RESPONSE_ORDERS:
            is_small = poles <= thresholds.FEW_POLES
            orders = ChannelOrders(poles, poles // 2 if is_small else poles, True, 0)
            if objective := self._objective(orders, self._weighted):
                search = ResponseSearch(objective)
                for fit in [search.scanned()] if is_small else search.near([], {0}):
                    is_empty = False
                    yield fit
        if is_empty:
            raise self._refusal

    def _larger(self, fit: ResponseFit) -> Iterator[ResponseFit]:
        orders, (_, dead_time) = _orders_of(fit), fit.objective.read(fit.theta)
        for more in (1, 0), (0, 1), (1, 1), (2, 2):
            yield from self._near(fit, orders.plus(*more), [], {dead_time, 0})

    def _smaller(self, fit: ResponseFit) -> Iterator[ResponseFit]:
        """The fits without the fastest roots, with an integrator, or without the dead time."""
        orders, x = _orders_of(fit), fit.objective.layout.system(fit.theta).channels[0, 0]
        poles, dead_time = x.poles, x.dead_time
        real = np.flatnonzero(poles.imag == 0)
        lag = -1 / poles[real[-1]].real if len(real) else 0
        lead = (1 / x.zeros[-1]).real if len(x.zeros) else 0
        faster, slower = (np.delete(poles, k) for k in (real[-1:], real[:1]))
        delayed = orders._replace(dead_time=True)
        options = [
            (delayed.plus(poles=-1), faster, dead_time + lag),
            (delayed.plus(zeros=-1), poles, dead_time + lead),
            (delayed.plus(-1, -1), faster, dead_time + lag + lead),
            (
                delayed.plus(-2, -2),
                poles[:-2],
                dead_time + 2 * (lead - (1 / poles[-1:]).real.sum()),
            ),
            (orders.plus(poles=-1), faster, dead_time),
            (orders.plus(zeros=-1), poles, dead_time),
            (orders.plus(-1, -1), slower, dead_time),
            (orders.plus(poles=-1, integrators=1), slower, dead_time),
            (orders.plus(poles=-2, integrators=2), poles[2:], dead_time),
            (orders._replace(dead_time=False), poles, 0),
        ]
        if len(poles) and len(x.zeros):  # the pole that a zero most nearly cancels
            gaps = np.abs(poles[:, None] - x.zeros).min(axis=1) / np.abs(poles.real)
            for k in np.argsort(gaps)[:_CANCELLING]:
                kept = poles[(poles != poles[k]) & (poles != poles[k].conj())]
                fewer = len(kept) - len(poles)
                options.append((orders.plus(fewer, fewer), kept, dead_time))
        for own in dict.fromkeys(x[0] for x in options if x[0] != orders):
            guesses = [(P, max(late, 0)) for other, P, late in options if other == own]
            yield from self._near(fit, own, guesses, {dead_time})

    def _near(
        self,
        fit: ResponseFit,
        orders: ChannelOrders,
        guesses: list[tuple[Array, float]],
        late: set[float],
    ) -> Iterator[ResponseFit]:
        """The fit from these poles and dead times, or from a null-space fit at a `late` one."""
        if not is_overdue() and (objective := self._objective(orders, fit.objective)):
            usable = [x for x in guesses if len(x[0]) == orders.poles]
            yield from ResponseSearch(objective).near(usable, late if orders.dead_time else {0})

    def _objective(self, orders: ChannelOrders, weighted: Any) -> ChannelObjective | None:
        """The objective of these orders; None if the data or the constraints rule them out."""
        size = 1 + orders.poles + orders.zeros + orders.dead_time
        order = orders.poles + orders.integrators
        is_small = size <= max(min(self._most, len(self._data)), _FEWEST_POINTS)
        if not (is_small and orders.integrators <= _MOST_INTEGRATORS and orders.zeros <= order + 1):
            return None
        try:
            structure = Continuous(**orders._asdict(), constraints=self._constraints)
            objective = kind_of(structure, self._data).response_objective(self._data)
        except StructureError as error:
            self._refusal = error
            return None
        return cast(ChannelObjective, objective.weighted_like(weighted))
