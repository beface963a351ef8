"""The samples of a record that a model should not be judged on."""

from sysid.algebra.layout import Layout
from sysid.data import Data
from sysid.errors import warn
from sysid.faults.screen import Outliers, SetAside, check_outliers, delays_of, screen
from sysid.model import Model
from sysid.model.linear import source_of


def distrusted(data: Data, models: list[object], layout: Layout, outliers: Outliers) -> SetAside:
    """What a model's own fit set aside if this is its record; else what a fit would."""
    check_outliers(outliers)
    if outliers == "keep":
        return {}
    for model in models:
        if isinstance(model, Model) and (k := source_of(model).position_of(data)) is not None:
            own = model.report.set_aside
            return own[k] if isinstance(own, list) else own
    screened = screen([data], delays_of(layout), outliers)
    if any(screened.findings):
        warn(screened.warnings()[0])
    return screened.by_record()[0]
