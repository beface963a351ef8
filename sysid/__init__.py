"""Dynamic models from measured data, by weighted null-space fitting.

The names here are the public interface. The modules below them are private.
"""

from sysid import maps
from sysid.algebra.polynomials import Polynomials
from sysid.data import Data, read_data
from sysid.data.frequency import FrequencyData
from sysid.data.reading_responses import read_frf
from sysid.design import PID, Margins, ModelError, margins, model_error, tune_pid
from sysid.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    IdentifiabilityWarning,
    PoorFitWarning,
    StabilityWarning,
    StructureError,
    SysidWarning,
)
from sysid.estimation.solvers import PEM, WNSF
from sysid.frequency import estimate_frf, multisine, prbs
from sysid.model import Forecast, FrequencyBand, Model
from sysid.model.estimate import Report
from sysid.model.nonlinear import NonlinearModel
from sysid.plots.responses import bode_plot, pole_zero_plot, step_plot
from sysid.selection import Candidate, Ranking, estimate_delay, identify, select
from sysid.storage import load, save
from sysid.structures.base import ModelStructure
from sysid.structures.constraints import Bounds, Fixed, Integrator, Linear, Stable, StaticGain
from sysid.structures.continuous.structure import Continuous
from sysid.structures.grey_box.structure import GreyBox
from sysid.structures.hammerstein.structure import HammersteinWiener
from sysid.structures.narx.structure import NARX
from sysid.structures.polynomial.structures import ARMA, ARMAX, ARX, BJ, OE, SemiParametric
from sysid.structures.state_space.structure import SS
from sysid.tracking import Tracker
from sysid.validation import Comparison, ResidualCheck, check_residuals, compare
from sysid.wnsf.arx import HighOrderModel
from sysid.wnsf.blocks import Block

__version__ = "0.3.0"

__all__ = [
    "ARMA",
    "ARMAX",
    "ARX",
    "BJ",
    "NARX",
    "OE",
    "PEM",
    "PID",
    "SS",
    "WNSF",
    "Block",
    "Bounds",
    "Candidate",
    "Comparison",
    "Continuous",
    "ConvergenceWarning",
    "Data",
    "DataError",
    "DataWarning",
    "Fixed",
    "Forecast",
    "FrequencyBand",
    "FrequencyData",
    "GreyBox",
    "HammersteinWiener",
    "HighOrderModel",
    "IdentifiabilityWarning",
    "Integrator",
    "Linear",
    "Margins",
    "Model",
    "ModelError",
    "ModelStructure",
    "NonlinearModel",
    "Polynomials",
    "PoorFitWarning",
    "Ranking",
    "Report",
    "ResidualCheck",
    "SemiParametric",
    "StabilityWarning",
    "Stable",
    "StaticGain",
    "StructureError",
    "SysidWarning",
    "Tracker",
    "bode_plot",
    "check_residuals",
    "compare",
    "estimate_delay",
    "estimate_frf",
    "identify",
    "load",
    "maps",
    "margins",
    "model_error",
    "multisine",
    "pole_zero_plot",
    "prbs",
    "read_data",
    "read_frf",
    "save",
    "select",
    "step_plot",
    "tune_pid",
]
