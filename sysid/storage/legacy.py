"""The pickles of earlier releases, which name classes by the modules that they were in then.

Stand-ins under the old names find them. Those of 0.1.0's models make a version 1 document.
Classes that have not moved since need none. One that moves must be added to `OLD_NAMES`.
"""

from dataclasses import asdict
from typing import Any, NamedTuple

from sysid.arrays import Array
from sysid.estimation.solvers import PEM, WNSF
from sysid.model import Forecast, Model
from sysid.model.estimate import Report
from sysid.plots.traces import Correlation
from sysid.storage.document import FORMAT, model_of
from sysid.structures.base import ModelStructure
from sysid.structures.hammerstein.curves import Clipped, Deadened, Identity, Smooth, Straight
from sysid.structures.hammerstein.structure import HammersteinWiener
from sysid.structures.polynomial.structures import ARMA, ARMAX, ARX, BJ, OE, SemiParametric
from sysid.tracking.estimator import Specification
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


class _Specification(tuple[Any, ...]):
    def __new__(cls, *fields: Any) -> Any:
        """What a tracker keeps of the six fields that 0.2.0 gave it."""
        return Specification(*fields[: len(Specification._fields)])


def _by_name(*classes: type) -> dict[str, type]:
    return {x.__name__: x for x in classes}


OLD_NAMES: dict[str, dict[str, Any]] = {
    # 0.1.0
    "sysid.estimate": {"Estimate": _Estimate, "Report": _Report},
    "sysid.model.model": {"Model": _model},
    "sysid.model.signals": {"Forecast": Forecast},
    "sysid.algebra.arx": {"HighOrderModel": HighOrderModel},
    "sysid.solvers.blocks": {"Block": Block},
    "sysid.plots.signals": {"Correlation": Correlation},
    # 0.2.0
    "sysid.algebra.curves": _by_name(Clipped, Deadened, Identity, Smooth, Straight),
    "sysid.solvers": {"PEM": PEM, "WNSF": WNSF},
    "sysid.solvers.base": {"solve": None},
    "sysid.solvers.fitting": {"Specification": _Specification},
    "sysid.solvers.pem": {"PEM": PEM},
    "sysid.solvers.wnsf": {"WNSF": WNSF},
    "sysid.structures.equation_error": _by_name(ARMA, ARMAX, ARX),
    "sysid.structures.output_error": _by_name(BJ, OE, SemiParametric),
    "sysid.structures.nonlinear": {"HammersteinWiener": HammersteinWiener},
}
