"""A polynomial's terms and units as numbers."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any, cast

import numpy as np

from sysid.arrays import numbers
from sysid.model.estimate import Estimate
from sysid.model.source import Source
from sysid.structures.narx.layout import NarxLayout
from sysid.structures.narx.structure import NARX
from sysid.structures.narx.terms import ONE, Terms
from sysid.structures.orders import MAX_DELAY

_ARRAYS = "centres", "sizes", "means", "ranges", "equation_noise", "whitening"


def described(structure: NARX, estimate: Estimate) -> dict[str, Any]:
    """What a polynomial adds to a model's document."""
    layout = cast(NarxLayout, estimate.parametrisation)
    arrays = {x: getattr(layout, x) for x in _ARRAYS} | asdict(layout.terms)
    return {"orders": asdict(structure)} | {
        x: y if y is None else y.tolist() for x, y in arrays.items()
    }


def restored(saved: dict[str, Any], source: Source) -> tuple[NARX, NarxLayout]:
    signals, p = source.output_names + source.input_names, len(source.output_names)
    outputs = numbers(saved, "outputs", None).astype(int)
    channels = numbers(saved, "channels", len(outputs), None).astype(int)
    lags = numbers(saved, "lags", *channels.shape).astype(int)
    earliest = (channels != ONE) & (channels < p)
    is_sound = (
        (channels >= ONE) & (channels < len(signals)) & (earliest <= lags) & (lags <= MAX_DELAY)
    )
    if not (is_sound.all() and (np.diff(outputs) >= 0).all() and set(outputs) == set(range(p))):
        raise KeyError("terms")
    centres, sizes, means = (numbers(saved, x, len(signals)) for x in ("centres", "sizes", "means"))
    if not (sizes > 0).all():
        raise KeyError("sizes")
    return NARX(**saved["orders"]), NarxLayout(
        Terms(outputs, channels, lags),
        signals,
        centres,
        sizes,
        means,
        numbers(saved, "ranges", 2, len(signals)),
        numbers(saved, "equation_noise", p, p),
        None if saved["whitening"] is None else numbers(saved, "whitening", p, p, None),
    )
