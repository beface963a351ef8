"""Models as JSON files. Loading only ever builds numbers, text and known classes."""

import json
import os
import uuid
from collections.abc import Iterator
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from sysid.arrays import Array
from sysid.data.signals import as_names, as_sample_time
from sysid.errors import DataError, StructureError
from sysid.estimate import Estimate, Report
from sysid.model import Model
from sysid.model.source import Source
from sysid.structures import Constraint, Fixed, Integrator, Linear, ModelStructure, StaticGain
from sysid.structures.orders import checked

_FORMAT, _VERSION = "sysid-model", 1
_CONSTRAINTS: dict[str, Any] = {
    "Fixed": lambda values: Fixed(**dict(values)),
    "Linear": lambda coefficients, value: Linear(dict(coefficients), value),
    "StaticGain": StaticGain,
    "Integrator": Integrator,
}


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a model as JSON, exact to the bit. A file at `path` is replaced whole or not at all."""
    if not isinstance(model, Model):
        raise TypeError("save takes the model first and then the path.")
    document = _document(model)
    if {x.name for x in fields(model.structure)} - {
        *model.structure.orders,
        "offset",
        "constraints",
    }:
        raise StructureError(
            f"{model.structure!r} has fields beyond its orders; use pickle for it."
        )
    lines = (f" {json.dumps(k)}: {json.dumps(v, allow_nan=False)}" for k, v in document.items())
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist.")
    scratch = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with scratch.open("x", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            scratch.chmod(target.stat().st_mode)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model that `save` wrote, in this release or an earlier one.

    The class of a structure of your own must have been defined or imported first.
    """
    content = Path(path).read_bytes()
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        state = (
            "is truncated or damaged"
            if _FORMAT.encode() in content[:80]
            else "is not a sysid model"
        )
        raise DataError(f"{path} {state}: it is not valid JSON ({error}).") from None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise DataError(f"{path} is not a sysid model: it lacks the mark that sysid.save writes.")
    version = document.get("version")
    if isinstance(version, int) and version > _VERSION:
        raise DataError(
            f"{path} has format version {version}, which is newer than this release reads "
            f"({_VERSION}). Upgrade sysid-wnsf."
        )
    try:
        if version != _VERSION:
            raise ValueError(f"its format version is {version!r}")
        return _model(document)
    except KeyError as error:
        raise DataError(f"{path} is damaged: it has no valid {error}.") from None
    except (TypeError, ValueError, AttributeError, OverflowError) as error:
        raise DataError(f"{path} cannot be loaded: {error}") from None


def _document(model: Model) -> dict[str, Any]:
    structure, estimate = model.structure, model._estimate
    return {
        "format": _FORMAT,
        "version": _VERSION,
        "structure": {
            "type": _type_name(type(structure)),
            "orders": structure.orders,
            "offset": structure.offset,
            "constraints": [{"type": type(x).__name__, **vars(x)} for x in structure.constraints],
        },
        "source": model._source._asdict(),
        "noise_orders": estimate.layout.orders["D"].tolist(),
        "names": estimate.layout.names,
        "values": estimate.theta.tolist(),
        "covariance_root": estimate.root.tolist(),
        "free": estimate.free,
        "offset": estimate.offset.tolist(),
        "drift": estimate.drift.tolist(),
        "noise_covariance": estimate.noise_covariance.tolist(),
        "loss": estimate.loss,
        "report": asdict(estimate.report),
    }


def _model(document: dict[str, Any]) -> Model:
    structure, source = _structure(document["structure"]), _source(document["source"])
    outputs = len(source.output_names)
    layout = structure._layout(outputs, len(source.input_names))
    if layout.free_noise:
        orders = np.reshape(checked("nd", document["noise_orders"]), (outputs, outputs))
        layout = layout.changed(D=orders)
    if document["names"] != layout.names:
        raise ValueError(f"its parameter names are not those of {structure!r}.")
    report = {x.name: document["report"][x.name] for x in fields(Report)}
    texts: dict[str, Any] = {name: tuple(map(str, report[name])) for name in ("warnings", "notes")}
    estimate = Estimate(
        layout,
        _numbers(document, "values", layout.size),
        _numbers(document, "covariance_root", layout.size, None),
        int(document["free"]),
        _numbers(document, "offset", outputs),
        _numbers(document, "drift", outputs, None),
        _numbers(document, "noise_covariance", outputs, outputs),
        float(_numbers(document, "loss")),
        Report(**report | texts),
    )
    if estimate.loss <= 0 or source.samples < 1 or estimate.report.samples < 1:
        raise ValueError("its loss and its sample counts must be positive.")
    return Model(structure, estimate, source)


def _numbers(document: dict[str, Any], key: str, *shape: int | None) -> Array:
    values = np.array(document[key], float)
    fits = values.ndim == len(shape) and all(
        n in (None, m) for n, m in zip(shape, values.shape, strict=True)
    )
    if not (fits and np.isfinite(values).all()):
        raise KeyError(key)
    return values


def _source(saved: dict[str, Any]) -> Source:
    outputs, inputs = (
        as_names(saved[key], None, key, len(saved[key])) for key in ("output_names", "input_names")
    )
    return Source(
        as_sample_time(saved["dt"]),
        outputs,
        inputs,
        int(saved["samples"]),
        tuple(map(float, saved["sums"])),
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
    """Without the module, so that a class may move; users' own cannot be taken for ours."""
    return cls.__name__ if cls.__module__.startswith("sysid.") else f"user:{cls.__name__}"


def _subclasses(cls: Any) -> Iterator[type[ModelStructure]]:
    for subclass in cls.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)
