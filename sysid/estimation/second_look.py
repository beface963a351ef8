"""Give back the samples that were set aside, but that the fitted model explains.

The search for bad samples knows only a rough model. A real but rare event, such as a controller's
kick or the answer to it, can surprise that one and not a better one.
"""

from collections.abc import Iterator

import numpy as np

from sysid.arrays import Array, runs_of
from sysid.data import Data
from sysid.data.experiments import interpolated
from sysid.data.record import signals_of, with_signals
from sysid.model.base import FittedModel, estimate_of
from sysid.preprocess.faults import thresholds
from sysid.preprocess.faults.screen import SPIKES, UNANSWERED, Finding, Screened

# Times what chance lets a sample cost. A real move that is left out does far more harm than a
# slight fault that is kept.
_DOUBT = 2


def believed(screened: Screened) -> tuple[Screened, float]:
    """The records with the inputs' moves as logged, and the factor that this may add to a loss."""
    pairs = [*zip(screened.records, screened.findings, strict=True)]
    moves = [[x for x in own if _is_testable(x, record)] for record, own in pairs]
    records = [*map(_restored, screened.originals, screened.records, moves)]
    findings = [[x for x in own if not _is_testable(x, record)] for record, own in pairs]
    runs = sum(1 + np.count_nonzero(np.diff(x.samples) > 1) for own in moves for x in own)
    samples = sum(map(len, records))
    allowed = np.exp(_DOUBT * runs * thresholds.beyond_noise(samples) ** 2 / samples)
    return screened._replace(records=records, findings=findings), float(allowed)


def _is_testable(finding: Finding, record: Data) -> bool:
    """Whether it holds moves of an input, after which some output is known."""
    later = signals_of(record)[0][:, finding.samples[0] + 1 :]
    return finding.kind == UNANSWERED and bool(np.isfinite(later).any())


def reconsidered(screened: Screened, model: FittedModel) -> Screened | None:
    """The records with the samples that this model explains put back; None if there are none."""
    records, findings = [], []
    for original, record, own in zip(
        screened.originals, screened.records, screened.findings, strict=True
    ):
        explained = [*_explained(model, original, record, own)]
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


def _explained(
    model: FittedModel, original: Data, record: Data, findings: list[Finding]
) -> Iterator[Finding]:
    """Each finding, with only those of its runs of samples that the model explains."""
    if not any(x.kind in (SPIKES, UNANSWERED) for x in findings):
        yield from (x._replace(samples=x.samples[:0]) for x in findings)
        return
    logged = _restored(original, record, [x for x in findings if x.kind == UNANSWERED])
    y, predictions = signals_of(original)[0], np.atleast_2d(model.predict(logged))
    squares = _squares(model, y - predictions)
    limit = thresholds.beyond_noise(len(record)) ** 2
    reach = estimate_of(model).system.delays.max(initial=0) + thresholds.LAGS
    for finding in findings:
        marks = np.isin(np.arange(len(record)), finding.samples)
        runs = [*map(slice, *runs_of(marks))]
        if finding.kind == SPIKES:
            own = squares[record.output_names.index(finding.signal)]
            verdicts = [own[x].max() < limit for x in runs]
        elif finding.kind == UNANSWERED:
            doubted = model.residuals(_smoothed(logged, finding.signal, marks))
            gains = np.nan_to_num(_squares(model, np.atleast_2d(doubted)) - squares, nan=0)
            verdicts = [gains[:, x.start : x.stop + reach].sum() > limit for x in runs]
        else:
            verdicts = [False] * len(runs)
        lengths = [x.stop - x.start for x in runs]
        yield finding._replace(samples=finding.samples[np.repeat(verdicts, lengths)])


def _squares(model: FittedModel, errors: Array) -> Array:
    """The squared errors, in units of each output's noise variance."""
    return np.asarray(errors**2 / estimate_of(model).noise_covariance.diagonal()[:, None])


def _smoothed(record: Data, name: str, marks: Array) -> Data:
    """The record with straight lines across these samples of one input."""
    y, u = (x.copy() for x in signals_of(record))
    row = record.input_names.index(name)
    u[row, marks] = interpolated(np.where(marks, np.nan, u[row]))[marks]
    return with_signals(record, y, u)
