"""What a historian's column of quality says of each value: in words, or in OPC's numbers."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from sysid.arrays import Array
from sysid.data.readers.cells import Column, Kind, kind_of
from sysid.errors import DataWarning, warn

NAMES = r"(?:opc ?|data ?)?(?:quality|qual|status)(?: ?code)?|(?:is ?)?good|questionable"
"""Of such a column, in lower case and with blanks between its words."""

_GOOD = re.compile(r"good.*|ok(?:ay)?|valid|normal|gut")
_BAD = re.compile(r"(?:bad|uncertain|questionable|invalid|suspect|stale|fault|schlecht).*")
_DA_GOOD, _DA_MASK = 0xC0, 0xC0  # OPC DA keeps the quality in the top two bits of the low byte
_UA_DOUBTFUL = 0x4000_0000  # OPC UA keeps it in the top two bits of 32, which are 0 if it is good


def words_of(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", name.casefold()))


def is_in_words(column: Column) -> bool:
    """Whether a column calls some value good in words."""
    texts = () if column.cells.dtype.kind in "biufmM" else column.cells.astype(str).unique()
    return any(_GOOD.fullmatch(str(x).strip().casefold()) for x in texts)


def of_good_quality(values: Column, quality: Column, name: str) -> Column:
    """The values, with ``Bad`` in place of those whose quality is bad or uncertain."""
    codes, distinct = quality.cells.factorize()
    texts = [str(x).strip().casefold() for x in distinct]
    verdicts = _verdicts(texts, words_of(name))
    if (is_strange := np.isnan(verdicts)).any() and len(texts) > 1:
        place = quality.place(np.argmax(np.append(is_strange, False)[codes]))
        warn(
            DataWarning(
                f"{place}, which is not a quality that is understood, so its value was kept. If "
                "such values are not to be trusted, write Bad there."
            )
        )
    is_bad = np.append(verdicts == 0, False)[codes]
    if not is_bad.any():
        return values
    return replace(values, cells=values.cells.astype(object).mask(is_bad, "Bad"))


def _verdicts(texts: list[str], name: str) -> Array:
    """1 for each text that means good, 0 for each that means bad, and NaN for the others."""
    numbers = [x for x in map(_number, texts) if x is not None]
    is_ua = any(x >= _UA_DOUBTFUL or x < 0 for x in numbers)
    is_da = not is_ua and any(x & _DA_MASK == _DA_GOOD for x in numbers)
    is_flag = name.endswith(("good", "questionable"))

    def verdict(text: str) -> float:
        number = _number(text)
        if text in ("true", "false") or (is_flag and number in (0, 1)):
            is_set = text == "true" or number == 1
            return np.nan if name.endswith("status") else is_set != name.endswith("questionable")
        if number is not None and (is_ua or is_da):
            return 0 <= number < _UA_DOUBTFUL if is_ua else number & _DA_MASK == _DA_GOOD
        if _GOOD.fullmatch(text) or not text:
            return 1
        return 0 if _BAD.fullmatch(text) or kind_of(text) == Kind.MISSING else np.nan

    return np.array([*map(verdict, texts)], float)


def _number(text: str) -> int | None:
    if re.fullmatch(r"0x[\da-f]{1,8}", text):
        return int(text, 16)
    return int(float(text)) if re.fullmatch(r"-?\d{1,10}(?:\.0*)?", text) else None
