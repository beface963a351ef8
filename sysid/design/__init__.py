"""From a model to a controller: the model's error, a loop's margins, and PID tuning."""

from sysid.design.error import ModelError, model_error
from sysid.design.loop import Margins, margins
from sysid.design.pid import PID, tune_pid

__all__ = ["PID", "Margins", "ModelError", "margins", "model_error", "tune_pid"]
