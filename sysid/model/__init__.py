"""The result of a fit, and what it can do."""

from sysid.model.forecast import Forecast
from sysid.model.linear import Model
from sysid.model.uncertainty import FrequencyBand

__all__ = ["Forecast", "FrequencyBand", "Model"]
