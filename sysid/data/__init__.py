"""Records: holding, reading and resampling them."""

from sysid.data.reading import read_data
from sysid.data.record import Data

__all__ = ["Data", "read_data"]
