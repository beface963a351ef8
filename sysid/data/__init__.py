"""Records: holding, reading and resampling them."""

from sysid.data.record import Data

__all__ = ["Data"]
