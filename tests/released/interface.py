"""Describe the public interface, so that a release can be held to it."""

import dataclasses
import inspect
from operator import attrgetter

import sysid

PROTOCOLS = ("__len__", "__getitem__", "__iter__", "_repr_html_")


def arguments(function):
    """The name, kind and default of each argument, or None where Python does not tell."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return None
    return [
        [x.name, x.kind.name, None if x.default is x.empty else repr(x.default)]
        for x in parameters
        if x.name != "self"
    ]


def members(cls):
    """The public attributes, each with its arguments if it is a method."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("sysid")]
    names = {name for base in own for name in vars(base)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    public = sorted(name for name in names if name[0] != "_" or name in PROTOCOLS)
    found = {name: getattr(cls, name, None) for name in public}
    return {
        name: arguments(x) if inspect.isroutine(x) and callable(x) else None
        for name, x in found.items()
    }


def public_names():
    return [*sysid.__all__, *(f"maps.{name}" for name in sysid.maps.__all__)]


def describe(name):
    item = attrgetter(name)(sysid)
    if not inspect.isclass(item):
        return {"arguments": arguments(item), "members": {}, "bases": []}
    bases = [
        base.__name__
        for base in item.__mro__[1:]
        if base.__name__ in sysid.__all__ or base.__module__ == "builtins"
    ]
    # A result that holds private fields is made by the toolkit, never by its users.
    made_by_users = not any(x[0].startswith("_") for x in arguments(item) or [])
    return {
        "arguments": arguments(item) if made_by_users else None,
        "members": members(item),
        "bases": bases,
    }
