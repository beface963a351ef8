"""From records as they were logged to records that can be trusted."""

from typing import Literal, NamedTuple, get_args

import numpy as np

from sysid.arrays import Array, runs_of
from sysid.data.experiments import LONGEST_BRIDGE, bridged, interpolated
from sysid.data.record import Data, signals_of, with_signals
from sysid.errors import DataWarning
from sysid.preprocess.faults import thresholds
from sysid.preprocess.faults.dropouts import suspects, unanswered
from sysid.preprocess.faults.pilot import Channel, Pilot, known_of
from sysid.preprocess.faults.repeats import repeats
from sysid.preprocess.faults.spikes import sentinels, spikes

Outliers = Literal["set_aside", "keep"]
SetAside = dict[str, list[int]]

SPIKES, UNANSWERED = "spikes", "moves that no output answered"
"""The kinds of fault that are judged by a model's errors."""


class Finding(NamedTuple):
    signal: str
    kind: str
    samples: Array


class Screened(NamedTuple):
    """Records with their faults turned into gaps, and the short holes in their inputs bridged."""

    originals: list[Data]
    records: list[Data]
    findings: list[list[Finding]]  # by record
    bridged: int  # input samples that the records themselves lacked
    had_suspects: bool  # a model's errors had to decide, so other delays might decide otherwise

    def by_record(self) -> list[SetAside]:
        listed: list[SetAside] = [{} for _ in self.findings]
        for own, findings in zip(listed, self.findings, strict=True):
            for signal, _, samples in findings:
                own[signal] = sorted(own.get(signal, []) + samples.tolist())
        return listed

    @property
    def set_aside(self) -> SetAside | list[SetAside]:
        listed = self.by_record()
        return listed if len(listed) > 1 else listed[0]

    def warnings(self) -> list[DataWarning]:
        texts = [
            f"{len(x.samples)} of {x.signal!r} as {x.kind}, the first at sample {x.samples[0]}"
            + (f" of experiment {k}" if len(self.findings) > 1 else "")
            for k, findings in enumerate(self.findings, 1)
            for x in findings
        ]
        messages = []
        if texts:
            shown = texts[: thresholds.LISTED] + ["and more"] * (len(texts) > thresholds.LISTED)
            messages.append(
                f"Bad samples were set aside: {'; '.join(shown)}. If they are real, give "
                'outliers="keep".'
            )
        if self.bridged:
            messages.append(
                f"{self.bridged} missing input sample(s) were bridged from those nearby."
            )
        return [DataWarning(message) for message in messages]


def check_outliers(outliers: Outliers) -> None:
    if outliers not in get_args(Outliers):
        raise ValueError(f"outliers must be one of {get_args(Outliers)}; got {outliers!r}.")


def screen(records: list[Data], delays: Array, outliers: Outliers) -> Screened:
    """The records without their bad samples. `delays` are by channel, and -1 for no effect."""
    check_outliers(outliers)
    # Sentinels may be as large as floats get, and the errors of a gap are NaN.
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        screens = [_Screen(record, delays, outliers, len(records) == 1) for record in records]
    return Screened(
        records,
        [x.record for x in screens],
        [x.findings for x in screens],
        sum(x.bridged for x in screens),
        any(x.had_suspects or x.findings for x in screens),
    )


def without(record: Data, set_aside: SetAside) -> Data:
    """The record with gaps in place of these samples."""
    y, u = (signals.copy() for signals in signals_of(record))
    for name, signal in zip(record.output_names + record.input_names, [*y, *u], strict=True):
        signal[set_aside.get(name, [])] = np.nan
    return with_signals(record, y, u)


class _Screen:
    """The search of one record. Gross faults go first, as they upset the model for the rest."""

    def __init__(self, record: Data, delays: Array, outliers: Outliers, is_alone: bool) -> None:
        self._y, self._u = signals_of(record)
        self._delays, self._outputs, self._inputs = delays, record.output_names, record.input_names
        self.findings: list[Finding] = []
        self.had_suspects = False
        missing = np.isnan(self._u)
        self._prepare_inputs()
        if outliers == "set_aside":
            self._find_sentinels()
            self._find_repeats(is_alone)
            self._find_dropouts()
            self._find_spikes()
        if np.isnan(self._u).any():
            self._u = bridged(self._u, self._tolerances())
        self.bridged = int(np.count_nonzero(missing & ~np.isnan(self._u)))
        self.record = with_signals(record, self._y, self._u)

    def _prepare_inputs(self) -> None:
        """Fill each hole in the inputs with a guess, because the pilot models need them all."""
        self._guessed, self._unknown = self._u, None
        if np.isnan(self._u).any():
            safe = bridged(self._u)
            self._guessed = np.array([interpolated(x) for x in safe])
            self._unknown = np.isnan(safe)

    def _channels(self, modelled: bool = True) -> list[tuple[int, Channel, list[int]]]:
        """Each output with its inputs' positions; if `modelled`, only those with a pilot."""
        channels = []
        for i, delays in enumerate(self._delays.tolist()):
            inputs = [j for j, delay in enumerate(delays) if delay >= 0]
            u = self._guessed if len(inputs) == len(delays) else self._guessed[inputs]
            channel = Channel(self._y[i], u, [delays[j] for j in inputs])
            if self._unknown is not None:
                channel = channel.without(self._after_holes(channel, inputs, LONGEST_BRIDGE))
            if channel.lags or not modelled:
                channels.append((i, channel, inputs))
        return channels

    def _after_holes(self, channel: Channel, inputs: list[int], longer_than: int = 0) -> Array:
        """The outputs whose predictions rest on guessed inputs."""
        affected = np.zeros(len(channel.y), bool)
        if self._unknown is None:
            return affected
        for j, delay in zip(inputs, channel.delays, strict=True):
            for start, stop in zip(*runs_of(self._unknown[j]), strict=True):
                affected[start : stop + delay + thresholds.LAGS] |= stop - start > longer_than
        return affected

    def _set_output_aside(self, i: int, kind: str, marks: Array) -> None:
        if marks.any():
            name = self._outputs[i]
            samples = np.flatnonzero(marks)
            alike = [x for x in self.findings if (x.signal, x.kind) == (name, kind)]
            self.findings = [x for x in self.findings if (x.signal, x.kind) != (name, kind)]
            samples = np.sort(np.concatenate([samples, *(x.samples for x in alike)]))
            self.findings.append(Finding(name, kind, samples))
            self._y = np.where(marks & (np.arange(len(self._y)) == i)[:, None], np.nan, self._y)

    def _find_sentinels(self) -> None:
        for i, channel, _ in self._channels(modelled=False):
            self._set_output_aside(i, SPIKES, sentinels(channel._replace(y=self._y[i])))

    def _find_repeats(self, is_alone: bool) -> None:
        for i, channel, _ in self._channels():
            # On its own, a record with a constant output is refused instead.
            if (
                not is_alone
                and np.ptp(known_of(channel.y)) == 0
                and np.ptp(channel.u, axis=1).any()
            ):
                self._set_output_aside(i, "frozen", ~np.isnan(channel.y))
                continue
            held, frozen = repeats(channel)
            self._set_output_aside(i, "repeats of a slow sensor", held)
            self._set_output_aside(i, "frozen", frozen)
            if frozen.any():
                self._doubt_inputs_during(frozen)

    def _doubt_inputs_during(self, frozen: Array) -> None:
        """Mark the inputs as frozen too, if nothing moved while every output was out."""
        u = self._u.copy()
        for start, stop in zip(*runs_of(frozen & np.isnan(self._y).all(axis=0)), strict=True):
            if stop - start > LONGEST_BRIDGE and (u[:, start:stop] == u[:, start - 1, None]).all():
                u[:, start:stop] = np.nan
        self._u = u
        self._prepare_inputs()

    def _find_dropouts(self) -> None:
        marks = np.array([suspects(x) for x in self._guessed], bool).reshape(self._u.shape)
        if not marks.any():
            return
        self.had_suspects = True
        faults = unanswered([x[1:] for x in self._channels()], marks) & ~np.isnan(self._u)
        for name, own in zip(self._inputs, faults, strict=True):
            if own.any():
                self.findings.append(Finding(name, UNANSWERED, np.flatnonzero(own)))
        self._u = np.where(faults, np.nan, self._u)
        self._prepare_inputs()

    def _find_spikes(self) -> None:
        for i, channel, inputs in self._channels():
            excused = None if self._unknown is None else self._after_holes(channel, inputs)
            self._set_output_aside(i, SPIKES, spikes(channel, excused)[0])

    def _tolerances(self) -> Array:
        """The squared error of each input at which a bridge does as much harm as a split."""
        harm = np.zeros(len(self._u))
        channels = self._channels() if self._unknown is not None else []
        for _, channel, inputs in channels:
            pilot = Pilot(channel)
            harm[inputs] += pilot.input_gains / pilot.noise(pilot.surprise()) ** 2
        return np.asarray(thresholds.SPLIT_COST / harm) if channels else harm
