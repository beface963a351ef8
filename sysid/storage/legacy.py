"""The pickles of 0.1.0, which name that release's private classes.

Stand-ins under the old names collect the contents, and turn them into a version 1 document.
Classes that have not moved since need none. One that moves must be added to `OLD_NAMES`.
"""

from dataclasses import asdict
from typing import Any, NamedTuple

from sysid.arrays import Array
from sysid.model import Forecast, Model
from sysid.model.estimate import Report
from sysid.plots.traces import Correlation
from sysid.storage.document import FORMAT, model_of
from sysid.structures import ModelStructure
from sysid.wnsf.arx import HighOrderModel
from sysid.wnsf.blocks import Block


class _Report:
    def __new__(cls) -> Any:
        """A `Report` for the pickle to fill in, with the fields that have been added since."""
        report = object.__new__(Report)
        vars(report)["set_aside"] = {}
        return report


class _Estimate(NamedTuple):
    layout: Any
    theta: Array
    root: Array
    free: int
    offset: Array
    drift: Array
    noise_covariance: Array
    loss: float
    report: Report


def _model(structure: ModelStructure, estimate: _Estimate, source: Any) -> Model:
    document = {
        "format": FORMAT,
        "version": 1,
        "source": source._asdict(),
        "noise_orders": estimate.layout.orders["D"].tolist(),
        "names": estimate.layout.names,
        "values": estimate.theta,
        "covariance_root": estimate.root,
        "free": estimate.free,
        "offset": estimate.offset,
        "drift": estimate.drift,
        "noise_covariance": estimate.noise_covariance,
        "loss": estimate.loss,
        "report": asdict(estimate.report),
    }
    return model_of(document, structure)


OLD_NAMES: dict[str, dict[str, Any]] = {
    "sysid.estimate": {"Estimate": _Estimate, "Report": _Report},
    "sysid.model.model": {"Model": _model},
    "sysid.model.signals": {"Forecast": Forecast},
    "sysid.algebra.arx": {"HighOrderModel": HighOrderModel},
    "sysid.solvers.blocks": {"Block": Block},
    "sysid.plots.signals": {"Correlation": Correlation},
}
