"""From records to the experiments that a model is fitted to, across short holes in the inputs."""

from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sysid.arrays import Array, runs_of
from sysid.data.frequency import Measured
from sysid.data.record import Data, signals_of
from sysid.errors import DataError, DataWarning

Initial = Literal["zero", "steady", "estimate"]
"""What is known of the state at the first sample of an experiment."""

_JITTER = 1e-3  # of a sample time that was averaged from a logger's stamps
LONGEST_BRIDGE = 10
"""Samples. A longer hole could hide a whole move of the input, which nothing would show."""

_HARMLESS = 0.05  # of an input's variance: a bridge that errs by less is as good as a sample
_EXAMPLES = 20_000  # windows of the known input, from which each kind of bridge is learnt
_FEWEST_EXAMPLES = 10  # fewer cannot fix the weights of the two ends


class Experiment(NamedTuple):
    """Outputs and inputs ``(channels, time)``, with every input known.

    Gaps in the outputs are filled with rough values, which only starting points may rely on.
    """

    y: Array
    u: Array
    resumed: bool = False  # it follows a gap, so nothing is known of its initial state
    observed: Array | None = None  # which of y were measured; None if all were
    scored: Array | None = None  # which of those count in the loss; None if all do

    @staticmethod
    def of(y: Array, u: Array, resumed: bool = False) -> "Experiment":
        """The experiment with these signals, whose outputs have NaN in their gaps."""
        if not np.isnan(y).any():
            return Experiment(y, u, resumed)
        return Experiment(np.array([interpolated(x) for x in y]), u, resumed, ~np.isnan(y))

    @property
    def mask(self) -> Array:
        """Whether each output sample was observed, also in an experiment without gaps."""
        return np.ones(self.y.shape, bool) if self.observed is None else self.observed

    def part(self, outputs: slice = slice(None), samples: slice = slice(None)) -> "Experiment":
        masks = (x if x is None else x[outputs, samples] for x in (self.observed, self.scored))
        observed, scored = masks
        if scored is None and observed is not None and observed.all():
            observed = None
        y, u = self.y[outputs, samples], self.u[:, samples]
        return Experiment(y, u, self.resumed, observed, scored)


def interpolated(signal: Array) -> Array:
    """The signal with straight lines across its gaps; zero if it is all gap."""
    known = np.flatnonzero(~np.isnan(signal))
    if not known.size:
        return np.zeros_like(signal)
    return np.asarray(np.interp(np.arange(len(signal)), known, signal[known]))


def as_records(data: Data | Iterable[Data]) -> list[Data]:
    """One record or several as a list, checked to come from the same plant and logger."""
    records = [*data] if isinstance(data, Iterable) and not isinstance(data, Measured) else [data]
    if any(isinstance(x, Measured) for x in records):
        raise DataError(
            "This needs records in time. To a frequency response, fit Continuous or OE; several "
            "bands go in one FrequencyData, with their arrays joined."
        )
    if not records or not all(isinstance(record, Data) for record in records):
        raise DataError("Give a Data, or a list of them: wrap arrays as sysid.Data(y=y, u=u).")
    first = records[0]
    for k, record in enumerate(records[1:], 2):
        if not same_sample_time(record.dt, first.dt):
            raise DataError(
                f"Experiment {k} has the sample time {record.dt:g} and the first has "
                f"{first.dt:g}; bring them to one rate with resample(dt)."
            )
        if (record.output_names, record.input_names) != (first.output_names, first.input_names):
            raise DataError(
                f"Experiment {k} is {record!r} and the first is {first!r}; "
                "all need the same channels in the same order."
            )
    return records


def same_sample_time(one: float, other: float) -> bool:
    """Equal but for the jitter of the time stamps that they were read from."""
    return abs(one - other) <= _JITTER * max(one, other)


def stretches(u: Array, shortest: int) -> Iterator[slice]:
    """The runs of at least `shortest` samples in which no input is missing."""
    missing = np.isnan(u)
    is_whole = np.asarray(~missing.any(axis=0))
    starts, stops = runs_of(is_whole) if missing.any() else ([0], [u.shape[1]])
    for start, stop in zip(starts, stops, strict=True):
        if stop - start >= shortest:
            yield slice(int(start), int(stop))


def observed_samples(y: Array) -> int:
    """How many samples an output has, on average."""
    return round((y.size - np.count_nonzero(np.isnan(y))) / len(y))


def _keeps_its_start(u: Array, first: int, from_zero: bool) -> bool:
    """Whether the plant is at sample `first` as it was at sample 0: its inputs have not moved."""
    rest = 0 if from_zero else u[:, [first]]
    return bool(((u[:, :first] == rest) | np.isnan(u[:, :first])).all())


def _experiments(record: Data, delay: int, states: int, from_zero: bool) -> Iterator[Experiment]:
    y, u = signals_of(record)
    for k, part in enumerate(stretches(u, delay + states)):
        resumed = k > 0 or not _keeps_its_start(u, part.start, from_zero)
        experiment = Experiment.of(y[:, part], u[:, part], resumed)
        if experiment.observed is None:
            yield experiment
            continue
        instants = np.flatnonzero(experiment.observed.any(axis=0))
        if np.count_nonzero(instants >= delay) >= states:
            # Before the first output, the inputs matter only if they move a known state.
            first = max(instants[0] - delay, 0)
            if not (resumed or _keeps_its_start(experiment.u, first, from_zero)):
                first = 0
            yield experiment.part(samples=slice(first, instants[-1] + 1))


def experiments_of(
    records: list[Data], delay: int, shortest: int, from_zero: bool = False
) -> tuple[list[Experiment], list[DataWarning]]:
    """The usable stretches, and a warning if they leave outputs out.

    A stretch needs `shortest` samples, of which the first `delay` may lack outputs.
    """
    by_record = (_experiments(x, delay, shortest - delay, from_zero) for x in records)
    experiments = [x for parts in by_record for x in parts]
    outputs = len(records[0].output_names)
    total = sum(np.count_nonzero(~np.isnan(record.y)) for record in records)
    used = sum(x.y.size if x.observed is None else x.observed.sum() for x in experiments)
    if experiments and used == total and len(experiments) <= len(records):
        return experiments, []
    need = f"these orders and delays need at least {shortest} samples in a row"
    if not experiments:
        has_gaps = (any(np.isnan(signals_of(x)[k]).any() for x in records) for k in range(2))
        letters = [letter for letter, found in zip("yu", has_gaps, strict=True) if found]
        gaps = f", with gaps (NaN) in {' and '.join(letters)}," if letters else ""
        raise DataError(
            f"Too few samples: y has {total // outputs}{gaps} and "
            f"{need}. Use a longer record or lower orders."
        )
    if used == total:
        message = (
            f"The record was split into {len(experiments)} stretches where an input is unknown."
        )
        return experiments, [DataWarning(message)]
    return experiments, [
        DataWarning(
            f"{used // outputs} of {total // outputs} samples were used, in {len(experiments)} "
            "stretch(es). The rest lie where an input is missing, or in stretches that are too "
            f"short: {need}."
        )
    ]


def check_outputs_vary(record: Data, experiments: list[Experiment]) -> None:
    """Refuse constant outputs."""
    for k, name in enumerate(record.output_names):
        signals = [x.y[k] if x.observed is None else x.y[k, x.observed[k]] for x in experiments]
        if not any(map(len, signals)):
            raise DataError(f"The output {name!r} has no samples where the inputs are known.")
        if (level := _constant_level(signals)) is not None:
            raise DataError(
                f"The output {name!r} is constant at {level:g}, so there is nothing to model."
            )


def check_inputs_vary(record: Data, experiments: list[Experiment], step_from_zero: bool) -> None:
    """Refuse constant inputs, but for a step of a plant that began at zero."""
    for k, name in enumerate(record.input_names):
        level = _constant_level([x.u[k] for x in experiments])
        if level is not None and not (step_from_zero and level):
            raise DataError(
                f"The input {name!r} is constant at {level:g}, so its effect cannot be told from "
                "an offset. Leave it out, or include samples from before its step."
            )


def _constant_level(signals: list[Array]) -> float | None:
    signals = [signal for signal in signals if len(signal)]
    level = float(signals[0][0])
    return None if any(x[-1] != level or (x != level).any() for x in signals) else level


def bridged(u: Array, tolerances: Array | None = None) -> Array:
    """The inputs with each short hole filled, unless its expected squared error is too large.

    An input may err by its entry of `tolerances`, and by a small part of its own variance anyway.
    """
    if not np.isnan(u).any():
        return u
    tolerances = np.zeros(len(u)) if tolerances is None else tolerances
    return np.array([_bridged(x, tolerance) for x, tolerance in zip(u, tolerances, strict=True)])


def _bridged(signal: Array, tolerance: float) -> Array:
    result = signal.copy()
    starts, stops = runs_of(np.isnan(signal))
    is_short = (starts > 0) & (stops < len(signal)) & (stops - starts <= LONGEST_BRIDGE)
    for length in np.unique((stops - starts)[is_short]):
        places = starts[is_short & (stops - starts == length), None] + np.arange(-1, length + 1)
        windows = sliding_window_view(signal, length + 2)[:: len(signal) // _EXAMPLES + 1]
        windows = windows[~np.isnan(windows).any(axis=1)]
        # An input that has the same value on both sides has seldom moved in between.
        for is_level in (True, False):
            holes = places[(signal[places[:, 0]] == signal[places[:, -1]]) == is_level]
            examples = windows[(windows[:, 0] == windows[:, -1]) == is_level]
            values, error = _predicted(signal[holes[:, [0, -1]]], examples, length)
            is_safe = error <= max(tolerance, _HARMLESS * np.nanvar(signal))
            result[holes[is_safe, 1:-1]] = values[is_safe]
    return result


def _predicted(ends: Array, examples: Array, length: int) -> tuple[Array, Array]:
    """The values between each pair of `ends`, and their expected squared error.

    They are the conditional mean: its error is uncorrelated with it, and so biases no fit.
    """

    def line(ends: Array) -> Array:
        return np.asarray(ends[:, :1] + np.diff(ends) * np.arange(1, length + 1) / (length + 1))

    if len(examples) < _FEWEST_EXAMPLES:  # a rare move, at an unknown time within the hole
        return line(ends), length * (np.diff(ends)[:, 0] / 2) ** 2
    known = examples[:, [0, -1]]
    centre = examples.mean()
    departures = examples[:, 1:-1] - line(known)
    weights = np.linalg.lstsq(known - centre, departures, rcond=None)[0]
    error = np.sum((departures - (known - centre) @ weights) ** 2) / len(examples)
    return line(ends) + (ends - centre) @ weights, np.full(len(ends), error)
