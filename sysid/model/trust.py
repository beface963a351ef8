"""The samples of a record that a model should not rely on, or be judged on."""

from collections.abc import Iterable

from sysid.arrays import Array
from sysid.data import Data
from sysid.errors import warn
from sysid.model.estimate import Report
from sysid.model.source import Source
from sysid.preprocess.faults.screen import Outliers, SetAside, check_outliers, screen


def distrusted(
    data: Data, fits: Iterable[tuple[Source, Report]], delays: Array, outliers: Outliers
) -> SetAside:
    """What one of these fits set aside if this is its record; else what a fit would."""
    check_outliers(outliers)
    if outliers == "keep":
        return {}
    for source, report in fits:
        if (k := source.position_of(data)) is not None:
            return report.set_aside[k] if isinstance(report.set_aside, list) else report.set_aside
    screened = screen([data], delays, outliers)
    if any(screened.findings):
        warn(screened.warnings()[0])
    return screened.by_record()[0]
