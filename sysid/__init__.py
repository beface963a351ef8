"""Dynamic models from measured data, by weighted null-space fitting.

The names here are the public interface. The modules below them are private.
"""

from sysid.algebra.arx import HighOrderModel
from sysid.algebra.polynomials import Polynomials
from sysid.data import Data, read_data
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
from sysid.model import Model
from sysid.solvers import PEM, WNSF, Block
from sysid.structures import (
    ARMA,
    ARMAX,
    ARX,
    BJ,
    OE,
    Fixed,
    Integrator,
    Linear,
    ModelStructure,
    SemiParametric,
    StaticGain,
)

__version__ = "0.1.0"

__all__ = [
    "ARMA",
    "ARMAX",
    "ARX",
    "BJ",
    "OE",
    "PEM",
    "WNSF",
    "Block",
    "ConvergenceWarning",
    "Data",
    "DataError",
    "DataWarning",
    "Fixed",
    "HighOrderModel",
    "IdentifiabilityWarning",
    "Integrator",
    "Linear",
    "Model",
    "ModelStructure",
    "Polynomials",
    "PoorFitWarning",
    "SemiParametric",
    "StabilityWarning",
    "StaticGain",
    "StructureError",
    "SysidWarning",
    "read_data",
]
