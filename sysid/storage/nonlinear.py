"""A nonlinear model's document: that of its linear block, with the maps added."""

from dataclasses import asdict
from typing import Any

import numpy as np

from sysid import maps
from sysid.model import Model
from sysid.model.linear import estimate_of
from sysid.model.nonlinear import NonlinearModel, maps_of
from sysid.storage.document import document_of, model_of, numbers
from sysid.structures.base import ModelStructure
from sysid.structures.hammerstein.curves import IDENTITY
from sysid.structures.hammerstein.dynamics import NonlinearEstimate
from sysid.structures.hammerstein.plant import Blocks, states_by_input
from sysid.structures.hammerstein.structure import HammersteinWiener, maps_by_signal

_KINDS = {
    x.__name__: x for x in (maps.Polynomial, maps.PiecewiseLinear, maps.Saturation, maps.DeadZone)
}


def whole_document(model: Model | NonlinearModel) -> dict[str, Any]:
    if isinstance(model, Model):
        return document_of(model)
    structure = model.structure
    (blocks, root, ranges) = maps_of(model)
    given = structure.input
    return document_of(model.linear) | {
        "maps": {
            "input": [*map(_described, given)] if isinstance(given, tuple) else _described(given),
            "output": _described(structure.output),
            "curves": [
                {"knots": x.knots.tolist(), "values": x.parameters.tolist()} for x in blocks.curves
            ],
            "covariance_root": root.tolist(),
            "ranges": ranges.tolist(),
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
    by_signal = maps_by_signal(whole, len(linear.input_names))
    curves = []
    for k, (kind, own) in enumerate(zip(by_signal, saved["curves"], strict=True), 1):
        blank = (
            maps.curve_of(kind, np.arange(2.0), 0 if k < len(by_signal) else None)
            if kind
            else IDENTITY
        )
        knots = numbers(own, "knots", len(blank.knots))
        curves.append(type(blank)(knots, numbers(own, "values", len(blank.parameters))))
    system = estimate_of(linear).system.in_polynomials()
    none = np.zeros((1, 1), int)
    layout = system.layout.changed(C=none, D=none)
    is_plant = system.layout.mask("BF")
    states = np.empty((0, sum(states_by_input(layout))))
    blocks = Blocks(
        layout, system.coefficients[is_plant], linear.offset, curves[:-1], curves[-1], states
    )
    root = numbers(saved, "covariance_root", len(blocks.parameters) + int(np.sum(~is_plant)), None)
    return NonlinearModel(
        whole, linear, NonlinearEstimate(blocks, root, numbers(saved, "ranges", len(curves), 2))
    )


def _described(given: Any) -> dict[str, Any] | None:
    return given and {"type": type(given).__name__, **asdict(given)}


def _map(saved: dict[str, Any] | None) -> Any:
    return saved and _KINDS[saved["type"]](**{k: v for k, v in saved.items() if k != "type"})
