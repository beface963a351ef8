"""A model pickles as its document, so a pickle names one function and none of our classes."""

import copyreg
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

from sysid.model import Model
from sysid.model.nonlinear import NonlinearModel
from sysid.storage.document import is_ours, whole_document, whole_model
from sysid.storage.legacy import OLD_NAMES
from sysid.structures.base import ModelStructure


def restore(
    document: dict[str, Any], own_structure: ModelStructure | None
) -> Model | NonlinearModel:
    """The model that a pickle holds. Pickles name this function, so it must never move."""
    return whole_model(document, own_structure)


def _reduce(model: Model | NonlinearModel) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    # A user's structure goes as it is, because it may have fields that a document cannot hold.
    structure = (model.linear if isinstance(model, NonlinearModel) else model).structure
    return restore, (whole_document(model), None if is_ours(type(structure)) else structure)


def register() -> None:
    """Teach `pickle` to write a model, and to find the names that earlier releases wrote."""
    copyreg.pickle(Model, _reduce)
    copyreg.pickle(NonlinearModel, _reduce)
    for name, contents in OLD_NAMES.items():
        sys.modules[name] = ModuleType(name)
        vars(sys.modules[name]).update(contents)
