"""Models as JSON files."""

import json
import os
import uuid
from dataclasses import fields
from pathlib import Path
from typing import Any

from sysid.errors import DataError, StructureError
from sysid.model import Model
from sysid.model.nonlinear import NonlinearModel
from sysid.storage.document import FORMAT, users_structure, whole_document, whole_model

_HEAD = 80  # bytes; `save` writes the format's name on the second line
_UNMARKED = (
    50_000_000  # bytes that are searched for it, in case another program has sorted the keys
)


def save(model: Model | NonlinearModel, path: str | os.PathLike[str]) -> None:
    """Write a model as JSON, exact to the bit. A file at `path` is replaced whole or not at all."""
    if not isinstance(model, Model | NonlinearModel):
        raise TypeError("save takes the model first and then the path.")
    own = users_structure(model)
    if own and any(x.name not in {*own.orders, "offset", "constraints"} for x in fields(own)):
        raise StructureError(
            f"{model.structure!r} has fields beyond its orders; use pickle for it."
        )
    entries = whole_document(model).items()
    lines = (f" {json.dumps(k)}: {json.dumps(v, allow_nan=False)}" for k, v in entries)
    _replace_file(Path(path).expanduser().resolve(), "{\n" + ",\n".join(lines) + "\n}\n")


def _replace_file(target: Path, text: str) -> None:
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


def load(path: str | os.PathLike[str], *, system: Any = None) -> Model | NonlinearModel:
    """Read a model that `save` wrote, in this release or an earlier one.

    The class of a structure of your own must have been defined or imported first. A file never
    holds code, so a nonlinear `GreyBox` simulates only if its equations are given as `system`.
    """
    with Path(path).expanduser().open("rb") as file:
        content = file.read(_UNMARKED)
        if len(content) == _UNMARKED and FORMAT.encode() not in content:
            raise DataError(
                f"{path} is not a sysid model: it lacks the mark that sysid.save writes."
            )
        content += file.read()
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        is_marked = FORMAT.encode() in content[:_HEAD]
        state = "is truncated or damaged" if is_marked else "is not a sysid model"
        raise DataError(f"{path} {state}: it is not valid JSON ({error}).") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError(f"{path} is not a sysid model: it lacks the mark that sysid.save writes.")
    try:
        return whole_model(document, system=system)
    except KeyError as error:
        raise DataError(f"{path} is damaged: it has no valid {error}.") from None
    except (TypeError, ValueError, AttributeError, OverflowError) as error:
        raise DataError(f"{path} cannot be loaded: {error}") from None
