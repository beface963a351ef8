"""Records from the objects of pandas, polars and python-control."""

from typing import Any

import numpy as np

from sysid.arrays import TINY, Array
from sysid.data.readers.names import Key, matches
from sysid.data.readers.table import Table
from sysid.errors import DataError, DataWarning, warn

_TEMPORAL = ("date", "datetime", "datetime64", "time", "timedelta", "timedelta64")
_RAMPED = 10  # times the error that a solver or a mild nonlinearity leaves in the states
_ROUNDING = 1e-10  # of states of unit size


def frame_table(frame: Any, keys: list[Key]) -> Table:
    """The columns of a DataFrame, and after them the levels of its index."""
    import pandas as pd

    if hasattr(frame, "get_columns"):
        frame = pd.DataFrame({column.name: _from_polars(column) for column in frame.get_columns()})
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            f"from_frame takes a DataFrame of pandas or polars; got {type(frame).__name__}."
        )
    labels = list(frame.columns)
    for key in keys:
        if isinstance(key, int) and key in labels and labels.index(key) != key:
            raise DataError(
                f"{key} is a position, and also the label of column {labels.index(key)}. "
                f"Choose by label, as text: {str(key)!r}."
            )
    numbered = labels == list(range(len(labels)))
    names = ["" if numbered else str(label).strip() for label in labels]
    columns = [frame.iloc[:, i] for i in range(len(labels))]
    looks_further = any(isinstance(key, str) and not matches(key, names) for key in keys)
    timing: list[int] = []
    for k, label in enumerate(frame.index.names):
        level = frame.index.get_level_values(k)
        level = level.to_timestamp() if isinstance(level, pd.PeriodIndex) else level
        name = "index" if label is None else str(label)
        is_time = level.dtype.kind in "mM" or pd.api.types.infer_dtype(level) in _TEMPORAL
        timing += [len(columns)] * is_time
        if is_time or name in keys or (looks_further and label is not None):
            # A column of the same name comes first.
            names.append("" if matches(name, names) else name)
            columns.append(pd.Series(level, index=frame.index))
    if len(timing) > 1 and not any(matches(names[k], [*map(str, keys)]) for k in timing):
        levels = [names[k] for k in timing]
        warn(DataWarning(f"The index has the time levels {levels}; to use them, give time=."))
    clocks = dict.fromkeys(range(len(labels)), timing[0]) if len(timing) == 1 else {}
    return Table(names, columns, clocks=clocks)


def _from_polars(column: Any) -> Any:
    """A column for pandas. The conversion of polars itself would need pyarrow."""
    import pandas as pd

    cells = pd.Series(column.to_list() if column.dtype.is_nested() else column.to_numpy())
    zone = getattr(column.dtype, "time_zone", None)
    return cells.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else cells


def response_record(response: Any) -> dict[str, Any]:
    """The outputs, inputs and time of a simulation."""
    import control
    import pandas as pd

    if not isinstance(response, control.TimeResponseData):
        raise DataError(
            "from_response takes the result of one python-control simulation, "
            f"such as forced_response; got {type(response).__name__}."
        )
    if response.ntraces > 1:
        raise DataError(
            f"The response holds {response.ntraces} experiments. "
            "Simulate each with forced_response, and fit the list of records."
        )
    # Unlike outputs and inputs, y and u do not change shape with python-control's settings.
    both = (np.asarray([] if x is None else x) for x in (response.y, response.u))
    y, u = (x if x.dtype.kind == "O" else np.reshape(x, (-1, len(response.t))) for x in both)
    if u.dtype.kind == "O":
        raise DataError(
            "The response has no input samples, as that of a continuous system to an impulse. "
            "Sample the system first, or simulate it with forced_response."
        )
    if response.x is not None and _interpolates(np.reshape(response.x, (-1, len(response.t))), u):
        message = (
            "This is a simulation of a continuous system, in which python-control ramps the input "
            "from each sample to the next. A model takes it to be held, and would be half a sample "
            "early. Sample the system first: forced_response(system.sample(dt), ...)."
        )
        warn(DataWarning(message))
    names = [*(response.output_labels or [""] * len(y)), *(response.input_labels or [""] * len(u))]
    time = len(y) + len(u)
    table = Table([*names[:time], "time"], [pd.Series(signal) for signal in (*y, *u, response.t)])
    return table.record(range(len(y)), range(len(y), time), time, None)


def _interpolates(x: Array, u: Array) -> bool:
    """Whether the next state follows from the present one only with the next input too."""
    held = np.vstack([x[:, :-1], u[:, :-1]])
    ramped = np.vstack([x[:, :-1], u[:, :-1], u[:, 1:]])
    if not (x.size and np.isfinite(ramped).all() and np.isfinite(x).all()):
        return False

    def unexplained(regressors: Array) -> float:
        rows = regressors.T / (np.abs(regressors).max(axis=1) + TINY)
        following = x[:, 1:].T / (np.abs(x).max(axis=1) + TINY)
        weights = np.linalg.lstsq(rows, following, rcond=None)[0]
        return float(np.abs(following - rows @ weights).max())

    has_freedom = ramped.shape[1] > 2 * len(ramped)
    return has_freedom and unexplained(held) > max(_RAMPED * unexplained(ramped), _ROUNDING)
