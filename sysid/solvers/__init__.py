"""The solvers. They see a structure only through `Problem`, and return plain estimates."""

from sysid.solvers.base import Solver
from sysid.solvers.pem import PEM
from sysid.solvers.wnsf import WNSF

__all__ = ["PEM", "WNSF", "Solver"]
