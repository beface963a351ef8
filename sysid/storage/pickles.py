"""A model pickles as its document, so a pickle names one function and none of our classes."""

import copyreg
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

from sysid.model import Model
from sysid.storage.document import document_of, is_ours, model_of
from sysid.storage.legacy import OLD_NAMES
from sysid.structures import ModelStructure


def restore(document: dict[str, Any], own_structure: ModelStructure | None) -> Model:
    """Pickles call this by its name, so it must keep that name and this module."""
    return model_of(document, own_structure)


def _reduce(model: Model) -> tuple[Callable[..., Model], tuple[Any, ...]]:
    # A user's structure goes as it is, because it may have fields that a document cannot hold.
    own_structure = None if is_ours(type(model.structure)) else model.structure
    return restore, (document_of(model), own_structure)


def register() -> None:
    """Teach `pickle` to write a model, and to find the names that earlier releases wrote."""
    copyreg.pickle(Model, _reduce)
    for name, contents in OLD_NAMES.items():
        sys.modules[name] = ModuleType(name)
        vars(sys.modules[name]).update(contents)
