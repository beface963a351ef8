"""The errors and warnings of the toolkit."""

import contextlib
import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from sysid.progress import clear_bar

_NOT_THE_CALLER = os.path.dirname(__file__) + os.sep, contextlib.__file__  # for its decorators


class DataError(ValueError):
    """The data cannot be used as given."""


class StructureError(ValueError):
    """The orders or constraints describe no model."""


class SysidWarning(UserWarning):
    """Base class of every warning of the toolkit."""


class DataWarning(SysidWarning):
    """The data were used, but not all of them or not quite as given."""


class FeedbackWarning(DataWarning):
    """A controller may have biased a fit that took the loop to be open."""


class IdentifiabilityWarning(SysidWarning):
    """The data do not determine some of the parameters."""


class ConvergenceWarning(SysidWarning):
    """The solver stopped before it reached a minimum."""


class StabilityWarning(SysidWarning):
    """The plant is unstable, and what was asked for needs a stable one."""


class PoorFitWarning(SysidWarning):
    """The model explains the data much worse than a high-order model does."""


_IS_TRIAL: ContextVar[bool] = ContextVar("is_trial", default=False)


@contextmanager
def on_trial() -> Iterator[None]:
    """Work with models that the user will not see, whose warnings would only confuse."""
    token = _IS_TRIAL.set(True)
    try:
        yield
    finally:
        _IS_TRIAL.reset(token)


def warn(warning: SysidWarning) -> None:
    """Issue a warning that points at the first caller outside the package."""
    if _IS_TRIAL.get():
        return
    clear_bar()
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_NOT_THE_CALLER):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
