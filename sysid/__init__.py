"""Dynamic models from measured data, by weighted null-space fitting."""

from sysid.data import Data
from sysid.errors import DataError, DataWarning, StructureError, SysidWarning

__version__ = "0.1.0"

__all__ = ["Data", "DataError", "DataWarning", "StructureError", "SysidWarning"]
