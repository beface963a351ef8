"""A nonlinear model's document: that of its linear block, with the maps added."""

from dataclasses import asdict, replace
from typing import Any, cast

import numpy as np

from sysid import maps
from sysid.algebra.layout import Layout
from sysid.model import Model
from sysid.model.base import estimate_of, kind_of, source_of
from sysid.model.nonlinear import NonlinearModel
from sysid.storage.document import document_of, model_of, numbers
from sysid.structures.base import ModelStructure
from sysid.structures.hammerstein.curves import IDENTITY
from sysid.structures.hammerstein.kind import MapKind
from sysid.structures.hammerstein.layout import MapLayout
from sysid.structures.hammerstein.structure import HammersteinWiener

_KINDS = {
    x.__name__: x for x in (maps.Polynomial, maps.PiecewiseLinear, maps.Saturation, maps.DeadZone)
}


def whole_document(model: Model | NonlinearModel) -> dict[str, Any]:
    if isinstance(model, Model):
        return document_of(model)
    structure = model.structure
    estimate = estimate_of(model)
    layout = cast(MapLayout, estimate.parametrisation)
    curves = layout.blocks(estimate.theta).curves
    given = structure.input
    return document_of(model.linear) | {
        "maps": {
            "input": [*map(_described, given)] if isinstance(given, tuple) else _described(given),
            "output": _described(structure.output),
            "curves": [
                {"knots": x.knots.tolist(), "values": x.parameters.tolist()} for x in curves
            ],
            "covariance_root": estimate.root.tolist(),
            "ranges": layout.ranges.tolist(),
        }
    }


def whole_model(
    document: dict[str, Any], structure: ModelStructure | None = None
) -> Model | NonlinearModel:
    linear: Any = model_of(document, structure)
    if not (saved := document.get("maps")):
        assert isinstance(linear, Model)
        return linear
    given = (
        [*map(_map, saved["input"])] if isinstance(saved["input"], list) else _map(saved["input"])
    )
    whole = HammersteinWiener(linear.structure, input=given, output=_map(saved["output"]))
    by_signal = cast(MapKind, kind_of(whole, linear)).maps
    curves = []
    for k, (kind, own) in enumerate(zip(by_signal, saved["curves"], strict=True), 1):
        blank = (
            maps.curve_of(kind, np.arange(2.0), 0 if k < len(by_signal) else None)
            if kind
            else IDENTITY
        )
        knots = numbers(own, "knots", len(blank.knots))
        curves.append(type(blank)(knots, numbers(own, "values", len(blank.parameters))))
    estimate = estimate_of(linear)
    ranges = numbers(saved, "ranges", len(curves), 2)
    layout = MapLayout(cast(Layout, estimate.parametrisation), curves, ranges)
    of_linear = estimate.theta[np.argsort(layout.of_linear)]
    theta = np.concatenate([of_linear, estimate.offset, *(x.parameters for x in curves)])
    root = numbers(saved, "covariance_root", len(theta), None)
    estimate = replace(estimate, parametrisation=layout, theta=theta, root=root)
    return NonlinearModel(whole, estimate, source_of(linear))


def _described(given: Any) -> dict[str, Any] | None:
    return given and {"type": type(given).__name__, **asdict(given)}


def _map(saved: dict[str, Any] | None) -> Any:
    return saved and _KINDS[saved["type"]](**{k: v for k, v in saved.items() if k != "type"})
