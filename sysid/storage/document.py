"""A model as a versioned document of numbers and text, which files and pickles both hold."""

import operator
from collections.abc import Iterator
from dataclasses import asdict, fields, replace
from typing import Any, cast

import numpy as np

from sysid import maps
from sysid.algebra.layout import Layout
from sysid.algebra.parametrisation import Parametrisation
from sysid.arrays import numbers
from sysid.data.signals import as_names, as_sample_time
from sysid.errors import DataError, StructureError
from sysid.model import Model
from sysid.model.base import FittedModel, dynamics_of, estimate_of, kind_of, source_of
from sysid.model.estimate import Estimate, Report
from sysid.model.nonlinear import NonlinearModel
from sysid.model.source import Source
from sysid.structures.base import ModelStructure
from sysid.structures.constraints import (
    Bounds,
    Constraint,
    Fixed,
    Integrator,
    Linear,
    Stable,
    StaticGain,
)
from sysid.structures.continuous.system import ContinuousLayout
from sysid.structures.grey_box import document as grey_box
from sysid.structures.grey_box.structure import GreyBox
from sysid.structures.hammerstein.curves import IDENTITY
from sysid.structures.hammerstein.kind import MapKind
from sysid.structures.hammerstein.layout import MapLayout
from sysid.structures.hammerstein.structure import HammersteinWiener
from sysid.structures.narx import document as narx
from sysid.structures.narx.structure import NARX
from sysid.structures.orders import checked

FORMAT, VERSION = "sysid-model", 3
_READABLE = (1, 2, VERSION)  # each version only added kinds of model, or fields with a default
_CONSTRAINTS: dict[str, Any] = {
    "Fixed": lambda values: Fixed(**dict(values)),
    "Linear": lambda coefficients, value: Linear(dict(coefficients), value),
    "StaticGain": StaticGain,
    "Integrator": Integrator,
    "Bounds": lambda limits: Bounds(**dict(limits)),
    "Stable": Stable,
}
_KINDS = {
    x.__name__: x for x in (maps.Polynomial, maps.PiecewiseLinear, maps.Saturation, maps.DeadZone)
}


def document_of(model: Model) -> dict[str, Any]:
    structure, own = model.structure, estimate_of(model).parametrisation
    noise = own.noise if isinstance(own, ContinuousLayout) else dynamics_of(model).noise.layout
    return _document(model, orders=structure.orders) | {
        "noise_orders": noise.orders["D"].tolist(),
        "noise_zeros": noise.orders["C"].tolist(),
        "frequency_scale": getattr(own, "scale", 1.0),
    }


def _document(model: FittedModel, **of_structure: Any) -> dict[str, Any]:
    """What the documents of all kinds of model hold."""
    structure: Any = model.structure
    estimate = estimate_of(model)
    return {
        "format": FORMAT,
        "version": VERSION,
        "structure": {
            "type": _type_name(type(structure)),
            **of_structure,
            "offset": structure.offset,
            "constraints": [{"type": type(x).__name__, **vars(x)} for x in structure.constraints],
        },
        "source": source_of(model)._asdict(),
        "names": estimate.parametrisation.names,
        "values": estimate.theta.tolist(),
        "covariance_root": estimate.root.tolist(),
        "free": estimate.free,
        "further_states": estimate.further_states,
        "offset": estimate.offset.tolist(),
        "drift": estimate.drift.tolist(),
        "noise_covariance": estimate.noise_covariance.tolist(),
        "loss": estimate.loss,
        "report": asdict(estimate.report),
    }


def model_of(document: dict[str, Any], structure: ModelStructure | None = None) -> Model:
    """Builds only numbers, text and known classes. A `structure` replaces the document's own."""
    _check_version(document.get("version"))
    structure = structure or _structure(document["structure"])
    source = _source(document["source"])
    layout = _parametrisation(document, structure, source)
    return Model(structure, _estimate(document, layout, source), source)


def _estimate(document: dict[str, Any], layout: Parametrisation, source: Source) -> Estimate:
    outputs = len(source.output_names)
    if document["names"] != layout.names:
        raise ValueError("its parameter names are not those of its structure.")
    saved = {"set_aside": {}, "longest_dead_times": ()} | document["report"]
    report = {x.name: saved[x.name] for x in fields(Report)}
    report["set_aside"] = _set_aside(report["set_aside"])
    if report["longest_dead_times"]:
        numbers(report, "longest_dead_times", outputs, len(source.input_names))  # checks them
    report["longest_dead_times"] = tuple(tuple(map(float, x)) for x in report["longest_dead_times"])
    texts: dict[str, Any] = {name: tuple(map(str, report[name])) for name in ("warnings", "notes")}
    estimate = Estimate(
        layout,
        numbers(document, "values", len(layout.names)),
        numbers(document, "covariance_root", len(layout.names), None),
        int(document["free"]),
        numbers(document, "offset", outputs),
        numbers(document, "drift", outputs, None),
        numbers(document, "noise_covariance", outputs, outputs),
        float(numbers(document, "loss")),
        Report(**report | texts),
        int(document.get("further_states", 0)),
    )
    if estimate.loss <= 0 or source.samples < 1 or estimate.report.samples < 1:
        raise ValueError("its loss and its sample counts must be positive.")
    return estimate


def _parametrisation(
    document: dict[str, Any], structure: ModelStructure, source: Source
) -> Parametrisation:
    outputs = len(source.output_names)
    nd = np.reshape(checked("nd", document["noise_orders"]), (outputs, outputs))
    nc = np.reshape(checked("nc", document.get("noise_zeros", 0 * nd)), nd.shape)
    noise = Layout.of_noise(outputs, len(source.input_names)).changed(C=nc, D=nd)
    own = kind_of(structure, source).parametrisation(noise, max(source.band, default=0))
    if not isinstance(own, ContinuousLayout) or "frequency_scale" not in document:
        return own
    if (scale := float(numbers(document, "frequency_scale"))) <= 0:
        raise KeyError("frequency_scale")
    return replace(own, scale=scale)


def _check_version(version: object) -> None:
    if isinstance(version, int) and version > VERSION:
        raise DataError(
            f"its format version {version} is newer than this release reads ({VERSION}). "
            "Upgrade sysid-wnsf."
        )
    if version not in _READABLE:
        raise DataError(f"its format version is {version!r}.")


def _set_aside(saved: Any) -> Any:
    if isinstance(saved, list):
        return [_set_aside(dict(item)) for item in saved]
    return {str(name): list(map(operator.index, samples)) for name, samples in saved.items()}


def _source(saved: dict[str, Any]) -> Source:
    keys = "output_names", "input_names"
    outputs, inputs = (as_names(saved[key], None, key, len(saved[key])) for key in keys)
    band = tuple(map(float, saved.get("band", ())))
    return Source(
        0.0 if band and saved["dt"] == 0 else as_sample_time(saved["dt"]),
        outputs,
        inputs,
        int(saved["samples"]),
        tuple(map(float, saved["sums"])),
        tuple(map(int, saved.get("checksums", ()))),
        band,
    )


def _structure(saved: dict[str, Any]) -> ModelStructure:
    known = {_type_name(cls): cls for cls in _subclasses(ModelStructure)}
    if saved["type"] not in known:
        raise StructureError(f"its structure {saved['type']!r} is unknown; import its class first.")
    constraints = [_constraint(**item) for item in saved["constraints"]]
    return known[saved["type"]](**saved["orders"], offset=saved["offset"], constraints=constraints)


def _constraint(type: str, **arguments: Any) -> Constraint:
    constraint: Constraint = _CONSTRAINTS[type](**arguments)
    return constraint


def _type_name(cls: type) -> str:
    """The class's name without its module, so that it may move. Users' own keep theirs."""
    return cls.__name__ if is_ours(cls) else f"user:{cls.__name__}"


def is_ours(cls: type) -> bool:
    return cls.__module__.startswith("sysid.")


def users_structure(model: FittedModel) -> ModelStructure | None:
    """The model's structure, or that of its linear block, if its class is the user's own."""
    structure: Any = getattr(model.structure, "linear", model.structure)
    return None if is_ours(type(structure)) or isinstance(structure, GreyBox | NARX) else structure


def _subclasses(cls: Any) -> Iterator[type[ModelStructure]]:
    for subclass in cls.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)


def whole_document(model: Model | NonlinearModel) -> dict[str, Any]:
    structure: Any = model.structure
    estimate = estimate_of(model)
    if isinstance(structure, GreyBox):
        return _document(model, **grey_box.described(structure, estimate))
    if isinstance(structure, NARX):
        return _document(model, **narx.described(structure, estimate))
    if isinstance(model, Model):
        return document_of(model)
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
    document: dict[str, Any], structure: ModelStructure | None = None, system: Any = None
) -> Model | NonlinearModel:
    """The model of any kind. `system` is a grey box's equations."""
    _check_version(document.get("version"))
    name = document.get("structure", {}).get("type")
    if name == GreyBox.__name__:
        return _grey_box(document, system)
    if system is not None:
        raise StructureError("it is no grey box, and so takes no system=.")
    if name == NARX.__name__:
        source = _source(document["source"])
        polynomial, terms = narx.restored(document["structure"], source)
        return NonlinearModel(polynomial, _estimate(document, terms, source), source)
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
        zero = 0 if k < len(by_signal) else None
        blank = maps.curve_of(kind, np.arange(2.0), zero) if kind else IDENTITY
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


def _grey_box(document: dict[str, Any], system: Any) -> Model | NonlinearModel:
    saved, source = document["structure"], _source(document["source"])
    options = {
        "offset": saved["offset"],
        "constraints": [_constraint(**x) for x in saved["constraints"]],
    }
    structure, layout = grey_box.restored(
        saved, numbers(document, "values", None), source, system, **options
    )
    model = kind_of(structure, source).model(_estimate(document, layout, source), source)
    return cast(Model | NonlinearModel, model)


def _described(given: Any) -> dict[str, Any] | None:
    return given and {"type": type(given).__name__, **asdict(given)}


def _map(saved: dict[str, Any] | None) -> Any:
    return saved and _KINDS[saved["type"]](**{k: v for k, v in saved.items() if k != "type"})
