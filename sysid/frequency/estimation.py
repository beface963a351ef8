"""From records to a frequency response, with no model."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import median_filter
from scipy.optimize import linear_sum_assignment
from scipy.signal import coherence

from sysid.algebra.hermitian import adjoint
from sysid.arrays import TINY, Array
from sysid.data import Data
from sysid.data.excerpts import excerpt_of
from sysid.data.experiments import (
    Experiment,
    as_records,
    check_inputs_vary,
    check_outputs_vary,
    interpolated,
    stretches,
)
from sysid.data.frequency import FrequencyData
from sysid.data.moves import SHORTEST_LEAD
from sysid.data.record import declared_loops, signals_of
from sysid.data.references import instruments_of
from sysid.data.signals import as_signals
from sysid.errors import DataError, DataWarning, SysidWarning, warn
from sysid.frequency.broadband import broadband
from sysid.frequency.lines import at_lines, excited_lines, periods_of
from sysid.frequency.local import Points, Spectrum, diagonal
from sysid.preprocess.faults.screen import Outliers, Screened
from sysid.selection.records import loops_in, problem_of, screened_blind
from sysid.wnsf.incomplete import refilled

_SHORTEST = 16  # samples of a stretch; fewer hold little but its leakage
_SEGMENT = 256  # samples, over which a reference's coherence with an input is taken
_EXPLAINED = 10  # standard errors; faults act as noise, and move a response by a few at most
_MANY_GAPS = 0.02  # of an output; filling more of it visibly smooths the response
_TAIL = 16  # the last such part of a record shows whether it has come to rest
_DIED_OUT, _QUIET = 0.003, 0.05  # of a signal's peak: what may still ring, and its noise
_FEEDBACK = 0.02  # nepers of an input that the outputs' past explains; less gives little bias
_EXCITED = 1e-4  # of a driver's strongest power; below it, a point must earn its place
_EXCITED_LINE = 1e-2  # the same for a line, as ripple on a logged input may be a tenth as large
_NO_POWER = 1e-11  # of the same; this is rounding
_CLEAR, _NEARBY = 3.0, 27  # standard errors, that the median of so many points must lie from zero
_AROUND = 81  # points, or six windows; a chance island of good ones is shorter than half of them
_DIVISOR = 2.5  # standard errors from zero, for the error of a quotient to be about normal
_ROUNDING = 1e-14  # of a response; no stated error is smaller


def estimate_frf(
    data: Data | Iterable[Data],
    *,
    reference: ArrayLike | Iterable[ArrayLike] | None = None,
    outliers: Outliers = "set_aside",
) -> FrequencyData:
    """Measure the frequency response with its standard errors, by the local polynomial method.

    The record need not be periodic, or start from rest. Frequencies that the inputs do not excite
    are left out, and periodic inputs give their own lines alone.

    Parameters
    ----------
    data : Data or list of Data
    reference : array_like, or a list with one for each experiment
        In closed loop, the setpoint or whatever else was added to excite it: one signal for each
        input. By default it is the records' own. Without any, feedback biases the result.
    outliers : {"set_aside", "keep"}
        As for `WNSF`.
    """
    records = as_records(data)
    if not records[0].input_names:
        raise DataError("A frequency response needs an input, but the data have none. Give u=.")
    references = _references(reference, records, is_list=not isinstance(data, Data))
    screened = screened_blind(records, outliers)
    found = _measured(screened, references)
    if any(screened.findings):  # they stay out only if the response cannot explain them either
        with suppress(DataError), np.errstate(all="ignore"):
            whole = _measured(screened_blind(records, "keep"), references)
            found = whole if _differs(whole.response, found.response) else found
    for warning in found.warnings:
        warn(warning)
    return found.response


class _Measured(NamedTuple):
    response: FrequencyData
    warnings: list[SysidWarning]


def _differs(whole: FrequencyData, screened: FrequencyData) -> bool:
    """Whether setting samples aside changed the response by far more than their noise could."""
    nearest = np.searchsorted(screened.omega[:-1], whole.omega)
    own, other = whole.response, screened.response[..., nearest]
    change = np.abs(own - other) / np.maximum(np.abs(own), np.abs(other))
    return bool(np.nanmedian(change) > _EXPLAINED * np.nanmedian(whole.std_err / np.abs(own)))


def _measured(screened: Screened, references: list[Array]) -> _Measured:
    first = screened.records[0]
    outputs, is_loop = len(first.output_names), bool(len(references[0]))
    warnings: list[SysidWarning] = [*screened.warnings(), *_on_gaps(screened.records)]
    parts = [x for pair in zip(screened.records, references, strict=True) for x in _complete(*pair)]
    if not parts:
        raise DataError(f"Too few samples: a response needs over {_SHORTEST} in a row.")
    experiments = [Experiment(x[:outputs], x[outputs:]) for x in parts]
    check_outputs_vary(first, experiments)
    check_inputs_vary(first, experiments, step_from_zero=False)
    signals, sizes = _standardised(parts)
    inputs = len(first.input_names)
    pairs = [(x[-inputs:], x[:-inputs]) for x in signals]
    periodic = _periodic(pairs)  # a controller's answer to noise would not be
    warnings += _on_feedback(screened.records) if not (is_loop or periodic) else []
    points = periodic or broadband([_spectrum(*x) for x in pairs], is_loop=is_loop)
    response, variance, is_known = _plant(points, outputs, are_lines=bool(periodic))
    if not is_known.any():
        raise DataError(
            "No frequency is excited well enough. Sines must repeat within the record, the "
            "response to an impact must die out within it, and several inputs must move "
            "independently. A model can still be fitted to the record itself."
        )
    units = sizes[:outputs, None] / sizes[outputs : outputs + inputs]
    errors = np.sqrt(variance) + _ROUNDING * np.abs(response) + TINY
    response, errors = (np.where(is_known[:, None], x * units, np.nan) for x in (response, errors))
    found = FrequencyData(
        response=np.moveaxis(response, 0, -1),
        omega=points.angles / first.dt,
        std_err=np.moveaxis(errors, 0, -1),
        dt=first.dt,
        output_names=first.output_names,
        input_names=first.input_names,
    )
    return _Measured(found[is_known.any(axis=1)], warnings)


def _references(reference: object, records: list[Data], is_list: bool) -> list[Array]:
    if reference is None:
        return _own_references(records)
    given = list(reference) if is_list and isinstance(reference, list | tuple) else [reference]
    if len(given) != len(records):
        raise DataError(
            f"Give reference as a list, with one for each of the {len(records)} experiments."
        )
    inputs = len(records[0].input_names)
    signals = [as_signals(x, "reference", inputs) for x in given]
    for own, record in zip(signals, records, strict=True):
        if own.shape != (inputs, len(record)):
            raise DataError(
                f"reference has {len(own)} signal(s) of {own.shape[1]} samples. It needs one for "
                f"each of the {inputs} input(s), of {len(record)} samples."
            )
    if not (np.nanstd(np.hstack(signals), axis=1) > 0).all():
        raise DataError(
            "The reference is constant, so it excites nothing. Move it during the test."
        )
    return signals


def _own_references(records: list[Data]) -> list[Array]:
    """For each input, the reference that moves it most; none if the records have too few."""
    try:
        signals = instruments_of(records).signals
    except DataError:
        return [np.empty((0, len(x))) for x in records]
    both = np.hstack([signals_of(x)[1] for x in records]), np.hstack(signals)
    u, r = (np.array([interpolated(x) for x in own]) for own in both)
    shares = coherence(u[:, None], r, nperseg=min(_SEGMENT, u.shape[1] // _SHORTEST + 2))[1]
    _, chosen = linear_sum_assignment(np.nan_to_num(shares).mean(axis=-1), maximize=True)
    return [x[chosen] for x in signals]


def _complete(record: Data, reference: Array) -> Iterator[Array]:
    """Outputs, inputs and references, on each stretch where only outputs need to be filled in."""
    y, u = signals_of(record)
    for part in stretches(np.vstack([u, reference]), _SHORTEST):
        if not np.isnan(y[:, part]).all(axis=1).any():
            yield np.vstack([_filled(y[:, part], u[:, part]), u[:, part], reference[:, part]])


def _filled(y: Array, u: Array) -> Array:
    if not np.isnan(y).any():
        return y
    u = (u.T - u.mean(axis=1)).T
    mean = np.nanmean(y, axis=1, keepdims=True)
    y_size, u_size = (np.nanstd(x, axis=1, keepdims=True) + TINY for x in (y, u))
    (filled,) = refilled([Experiment.of((y - mean) / y_size, u / u_size)], [1] * len(u))
    return np.asarray(filled.y * y_size + mean)


def _standardised(parts: list[Array]) -> tuple[list[Array], Array]:
    centred = [x - x.mean(axis=1, keepdims=True) for x in parts]
    sizes = np.hstack(centred).std(axis=1)
    sizes[sizes == 0] = 1
    return [x / sizes[:, None] for x in centred], sizes


def _on_gaps(records: list[Data]) -> Iterator[DataWarning]:
    share = np.isnan(np.hstack([signals_of(x)[0] for x in records])).mean(axis=1).max()
    if share > _MANY_GAPS:
        yield DataWarning(
            f"{100 * share:.0f} % of an output is missing and was filled in, so the response may "
            "be biased and its errors too small. The fit of a model allows for gaps exactly."
        )


def _on_feedback(records: list[Data]) -> Iterator[DataWarning]:
    found = loops_in(problem_of(excerpt_of(records)))
    if "closed" in declared_loops(records):
        yield DataWarning(
            "The loop is closed, so this response is biased. Give a reference= that moves, one for "
            "each input that a controller set."
        )
    elif any(x.is_unexcited or x.strength > _FEEDBACK for x in found):
        yield DataWarning(
            "The inputs seem to react to the outputs. If a controller was running, this response "
            "is biased: give its setpoint as reference=. For an input that is measured with "
            'noise, give its command. If neither applies, give the Data loop="open".'
        )


def _spectrum(drivers: Array, targets: Array) -> Spectrum:
    """A record that begins and ends at rest has no leakage but what its levels give.

    That saves an impact or a step, which would look like leakage itself.
    """
    signals = np.vstack([drivers, targets])
    tail = signals[:, -max(signals.shape[1] // _TAIL, _TAIL) :]
    level = tail.mean(axis=1, keepdims=True)
    noise = np.diff(tail).std(axis=1, keepdims=True)
    peaks = np.ptp(signals, axis=1, keepdims=True)
    head = signals[:, :SHORTEST_LEAD]
    quiet = np.maximum(_DIED_OUT * peaks, noise)
    if (tail.std(axis=1, keepdims=True) <= quiet).all() and (noise < _QUIET * peaks).all():
        if (np.abs(signals[:, :1] - level) <= _CLEAR * quiet)[len(drivers) :].all():
            return Spectrum.of(drivers, targets, leaks=False)
        if (np.ptp(head, axis=1, keepdims=True) <= _CLEAR * quiet).all():
            return Spectrum.of_step(drivers, targets, head.mean(axis=1) - level[:, 0])
    return Spectrum.of(drivers, targets)


def _periodic(pairs: list[tuple[Array, Array]]) -> Points | None:
    """The response from each experiment's drivers and targets, if all have line spectra."""
    found = [x for x in (_line_spectrum(*pair) for pair in pairs) if x]
    spectra = [x for x, _ in found]
    masks = [x for _, x in found]
    return at_lines(spectra, masks) if len(found) == len(pairs) else None


def _line_spectrum(drivers: Array, targets: Array) -> tuple[Spectrum, Array] | None:
    """The spectrum of as many whole periods as there are, and which of its bins are lines."""
    for head in dict.fromkeys([drivers.shape[1] % x for x in periods_of(drivers)] or [0]):
        spectrum = Spectrum.of(drivers[:, head:], targets[:, head:])
        if (is_line := excited_lines(spectrum)) is not None:
            return spectrum, is_line
    return None


def _plant(points: Points, outputs: int, are_lines: bool) -> tuple[Array, Array, Array]:
    """The plant's response and variance, and where each input's are worth having."""
    is_known = diagonal(points.spread) < 1 / _NO_POWER
    if points.response.shape[1] > outputs:
        points, looseness = _divided(points, outputs)
        is_known = is_known.all(axis=1, keepdims=True) & (looseness < _DIVISOR**-2)
    _, response, spread, noise, power = points
    variance = np.abs(diagonal(noise)[:, :, None] * diagonal(spread)[:, None])
    clarity = (np.abs(response) ** 2 / (variance + TINY)).max(axis=1)
    is_clear = (_nearby(clarity) > _CLEAR**2) & (clarity > _CLEAR**2 * are_lines)
    excited = _EXCITED_LINE if are_lines else _EXCITED
    return response, variance, is_known & ((power > excited) | (is_clear & (power > _NO_POWER)))


def _divided(points: Points, outputs: int) -> tuple[Points, Array]:
    """The loop's response from r to y over that to u, and the relative variance of the divisor."""
    angles, loop, spread, noise, power = points
    inverse = np.linalg.pinv(loop[:, outputs:])
    response = loop[:, :outputs] @ inverse
    of_divisor = diagonal(inverse @ noise[:, outputs:, outputs:] @ adjoint(inverse))
    own = (of_divisor * diagonal(spread)).sum(axis=1, keepdims=True)
    looseness = np.maximum(_nearby(own), _nearby(own, _AROUND))
    mixing = np.concatenate([np.tile(np.eye(outputs), (len(angles), 1, 1)), -response], axis=2)
    noise = mixing @ noise @ adjoint(mixing)
    second_order = 2 * looseness[..., None] / (1 - looseness[..., None].clip(max=1 / 2))
    noise *= 1 + second_order
    spread = inverse.swapaxes(1, 2) @ spread @ inverse.conj()
    least_power = power.min(axis=1, keepdims=True) + 0 * power
    return Points(angles, response, spread, noise, least_power), looseness


def _nearby(values: Array, points: int = _NEARBY) -> Array:
    """The median around each point, which unlike its own value is not flattered by noise."""
    return np.asarray(median_filter(values, (points, 1), mode="reflect"))
