"""Records from the objects of pandas and python-control, as arguments for `Data`."""

from typing import Any

import numpy as np

from sysid.data.readers.table import Keys, Table, as_keys, matches
from sysid.errors import DataError


def frame_record(
    frame: Any, outputs: Keys, inputs: Keys | None, time: Keys | None, dt: float | None
) -> dict[str, Any]:
    """The chosen columns of a DataFrame."""
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise DataError(f"from_frame takes a DataFrame; got {type(frame).__name__}.")
    outputs, inputs, time = as_keys(outputs), as_keys(inputs), as_keys(time)
    labels = list(frame.columns)
    for key in outputs + inputs + time:
        if isinstance(key, int) and key in labels and labels.index(key) != key:
            raise DataError(
                f"{key} is a position, and also the label of column {labels.index(key)}. "
                f"Choose by label, as text: {str(key)!r}."
            )
    numbered = labels == list(range(len(labels)))
    names = ["" if numbered else str(label).strip() for label in labels]
    columns = [frame.iloc[:, i] for i in range(len(labels))]
    index = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
    if not time and dt is None and index.dtype.kind in "mM":
        time = [len(names)]
    if any(not matches(key, names) if isinstance(key, str) else key == len(names) for key in time):
        names.append(str(index.name or "index"))
        columns.append(pd.Series(index.to_flat_index(), index=frame.index))
    return Table(names, columns).record(outputs, inputs, time, dt)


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
    y, u = (
        np.reshape(np.asarray([] if signals is None else signals), (-1, len(response.t)))
        for signals in (response.y, response.u)
    )
    names = [*(response.output_labels or [""] * len(y)), *(response.input_labels or [""] * len(u))]
    time = len(y) + len(u)
    table = Table([*names[:time], "time"], [pd.Series(signal) for signal in (*y, *u, response.t)])
    return table.record(range(len(y)), range(len(y), time), time, None)
