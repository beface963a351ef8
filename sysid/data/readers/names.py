"""How users name columns, and which names of a table they mean."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from sysid.errors import DataError

Key = str | int
Keys = Key | Iterable[Key]

_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")


def as_keys(keys: Keys | None) -> list[Key]:
    """One column, several or none, as a list of names and positions."""
    if keys is None:
        return []
    listed = list(keys) if isinstance(keys, Iterable) and not isinstance(keys, str) else [keys]
    for key in listed:
        if isinstance(key, bool) or not isinstance(key, str | int | np.integer):
            raise DataError(f"Choose a column by its name or its 0-based position; got {key!r}.")
    return [str(key) if isinstance(key, str) else int(key) for key in listed]


def matches(name: str, header: Sequence[str]) -> list[int]:
    """Where a name stands: exactly, else but for case and blanks, else but for a unit."""
    exact = [i for i, cell in enumerate(header) if cell.strip() == name.strip()]
    key = _folded(name)
    cells = [_folded(cell) for cell in header]
    alike = [i for i, cell in enumerate(cells) if cell == key]
    return exact or alike or [i for i, cell in enumerate(cells) if _UNIT.sub("", cell) == key]


def _folded(name: str) -> str:
    visible = re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFKC", name))
    return " ".join(visible.casefold().split()).lstrip("#% ")
