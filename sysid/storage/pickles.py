"""A model pickles as its document, so a pickle names one function and none of our classes."""

import copyreg
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from types import ModuleType
from typing import Any

from sysid.model import Model
from sysid.model.nonlinear import NonlinearModel
from sysid.storage.document import users_structure, whole_document, whole_model
from sysid.storage.legacy import OLD_NAMES
from sysid.structures.base import ModelStructure
from sysid.structures.grey_box.structure import GreyBox


def restore(
    document: dict[str, Any], own_structure: ModelStructure | None, equations: bytes = b""
) -> Model | NonlinearModel:
    """The model that a pickle holds. Pickles name this function, so it must never move.

    A grey box gets its `equations` back if they can still be imported, and have not changed.
    """
    with suppress(Exception):  # importing the user's module may fail in any way
        if equations:
            return whole_model(document, system=pickle.loads(equations))
    return whole_model(document, own_structure)


def _reduce(model: Model | NonlinearModel) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    # A user's structure goes as it is, because it may have fields that a document cannot hold.
    arguments = whole_document(model), users_structure(model)
    if isinstance(model.structure, GreyBox):
        with suppress(pickle.PicklingError, AttributeError, TypeError):  # a lambda has no address
            return restore, (*arguments, pickle.dumps(model.structure.system))
    return restore, arguments


def register() -> None:
    """Teach `pickle` to write a model, and to find the names that earlier releases wrote."""
    copyreg.pickle(Model, _reduce)
    copyreg.pickle(NonlinearModel, _reduce)
    for name, contents in OLD_NAMES.items():
        sys.modules[name] = ModuleType(name)
        vars(sys.modules[name]).update(contents)
