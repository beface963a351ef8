"""The result of a fit, and what it can do."""

from sysid.model.linear import Model
from sysid.model.simulation import Forecast
from sysid.model.uncertainty import FrequencyBand

__all__ = ["Forecast", "FrequencyBand", "Model"]
