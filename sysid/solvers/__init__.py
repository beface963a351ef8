"""The public solvers, and what a fit does around them: pose, scale, diagnose and report."""

from sysid.solvers.base import Solver
from sysid.solvers.pem import PEM
from sysid.solvers.wnsf import WNSF

__all__ = ["PEM", "WNSF", "Solver"]
