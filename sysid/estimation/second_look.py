"""Give back the samples that were set aside, but that the fitted model explains.

The search for bad samples knows only a rough model. A real but rare event, such as a controller's
kick or the answer to it, can surprise that one and not a better one.
"""

from collections.abc import Callable, Iterator

import numpy as np

from sysid.arrays import Array, runs_of
from sysid.data import Data
from sysid.data.experiments import interpolated
from sysid.data.record import signals_of, with_signals
from sysid.model.base import FittedModel, estimate_of
from sysid.preprocess.faults import thresholds
from sysid.preprocess.faults.screen import SPIKES, UNANSWERED, Finding, Screened


def reconsidered(
    screened: Screened, model: FittedModel, refit: Callable[[Screened], FittedModel]
) -> Screened | None:
    """The records with the samples that this model explains put back; None if there are none."""
    each = [*zip(screened.originals, screened.records, screened.findings, strict=True)]
    # A model that was fitted without some moves has learnt to do without them.
    has_moves = any(x.kind == UNANSWERED for own in screened.findings for x in own)
    believed = screened._replace(records=[_believed(*x) for x in each])
    believer = refit(believed) if has_moves else model
    records, findings = [], []
    for original, record, own in each:
        explained = [*_explained(model, believer, original, record, own)]
        records.append(_restored(original, record, explained))
        left = (
            x._replace(samples=np.setdiff1d(x.samples, y.samples))
            for x, y in zip(own, explained, strict=True)
        )
        findings.append([x for x in left if len(x.samples)])
    count, before = (
        sum(len(x.samples) for own in lists for x in own) for lists in (findings, screened.findings)
    )
    return screened._replace(records=records, findings=findings) if count < before else None


def _restored(original: Data, record: Data, findings: list[Finding]) -> Data:
    names = record.output_names + record.input_names
    logged, signals = (np.vstack(signals_of(x)) for x in (original, record))
    for name, _, samples in findings:
        signals[names.index(name), samples] = logged[names.index(name), samples]
    return with_signals(record, *np.split(signals, [len(record.output_names)]))


def _believed(original: Data, record: Data, findings: list[Finding]) -> Data:
    """The record with its inputs' moves as they were logged."""
    return _restored(original, record, [x for x in findings if x.kind == UNANSWERED])


def _explained(
    model: FittedModel, believer: FittedModel, original: Data, record: Data, findings: list[Finding]
) -> Iterator[Finding]:
    """Each finding, with only those of its runs of samples that are explained.

    The `believer` was fitted with the inputs' moves as they were logged, and judges those.
    """
    if not any(x.kind in (SPIKES, UNANSWERED) for x in findings):
        yield from (x._replace(samples=x.samples[:0]) for x in findings)
        return
    believed, y = _believed(original, record, findings), signals_of(original)[0]
    limit = thresholds.beyond_noise(len(record)) ** 2
    reach = estimate_of(model).system.delays.max(initial=0) + thresholds.LAGS
    for finding in findings:
        marks = np.isin(np.arange(len(record)), finding.samples)
        runs = [*map(slice, *runs_of(marks))]
        if finding.kind == SPIKES:
            own = _squares(model, y, believed)[record.output_names.index(finding.signal)]
            verdicts = [own[x].max() < limit for x in runs]
        elif finding.kind == UNANSWERED:
            doubted, sound = _smoothed(believed, finding.signal, marks), signals_of(record)[0]
            gains = _squares(believer, sound, doubted) - _squares(believer, sound, believed)
            gains = np.nan_to_num(gains, nan=0)
            verdicts = [gains[:, x.start : x.stop + reach].sum() > limit for x in runs]
        else:
            verdicts = [False] * len(runs)
        lengths = [x.stop - x.start for x in runs]
        yield finding._replace(samples=finding.samples[np.repeat(verdicts, lengths)])


def _squares(model: FittedModel, y: Array, record: Data) -> Array:
    """The squared errors in predicting `y` from a record, in units of the noise's variance."""
    errors = y - model.predict(record)
    return np.asarray(errors**2 / estimate_of(model).noise_covariance.diagonal()[:, None])


def _smoothed(record: Data, name: str, marks: Array) -> Data:
    """The record with straight lines across these samples of one input."""
    y, u = (x.copy() for x in signals_of(record))
    row = record.input_names.index(name)
    u[row, marks] = interpolated(np.where(marks, np.nan, u[row]))[marks]
    return with_signals(record, y, u)
