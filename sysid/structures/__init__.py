"""The model structures and their constraints."""

from sysid.structures.base import ModelStructure
from sysid.structures.constraints import Constraint, Fixed, Integrator, Linear, StaticGain
from sysid.structures.continuous import Continuous
from sysid.structures.equation_error import ARMA, ARMAX, ARX
from sysid.structures.output_error import BJ, OE, SemiParametric
from sysid.structures.state_space import SS

__all__ = [
    "ARMA",
    "ARMAX",
    "ARX",
    "BJ",
    "OE",
    "SS",
    "Constraint",
    "Continuous",
    "Fixed",
    "Integrator",
    "Linear",
    "ModelStructure",
    "SemiParametric",
    "StaticGain",
]
