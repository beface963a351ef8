"""Judge models on data."""

from sysid.validation.comparison import Comparison, compare
from sysid.validation.residuals import ResidualCheck, check_residuals

__all__ = ["Comparison", "ResidualCheck", "check_residuals", "compare"]
