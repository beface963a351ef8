"""The result of a fit, and what it can do."""

from sysid.model.model import Model
from sysid.model.signals import Forecast
from sysid.model.uncertainty import FrequencyBand

__all__ = ["Forecast", "FrequencyBand", "Model"]
