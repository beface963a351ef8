"""Find the frequencies and the responses among a table's columns, by their names and units."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sysid.arrays import Array
from sysid.errors import DataError, DataWarning, warn

UNITS = ("Hz", "rad/s")
FORMS = ("dB", "magnitude", "complex")

_PREFIXES = {"": 1, "m": 1e-3, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "g": 1e9}
_HERTZ = re.compile(r"(?<![A-Za-z])([mkKMGg]?)(?i:hz|hertz)(?![A-Za-z])")
_PER_SECOND = re.compile(
    r"(?<![A-Za-z])([kM]?)(?i:rad(?:ian)?s?\s*(?:/|per| )\s*s(?:ec(?:ond)?)?)\b"
)
_WORDS = {
    "frequency": r"f|w|ω|omega|freq\w*|fr[eé][cq]u\w*",
    "phase": r"pha\w*|zphz|fase|angle|arg|winkel|phi|φ|deg\w*|grad|°",
    "real": r"[zyhg]?(?:re|real\w*)|r[eé]el\w*",
    "imaginary": r"[zyhg]?(?:im|img|imag\w*)",
    "magnitude": r"db\w*|zmod|gain|mag\w*|ampl\w*|abs|betrag|verst\w*|modul\w*|ratio|impedan\w*",
}
_LINEAR = re.compile(r"\b(?:lin\w*|abs|ratio|x|v|\w*ohms?|\w*ω)\b|\(\s*\)|\[-?\]|\(-\)|\w/\w")
_DRIVE = re.compile(r"\bm?v(?:pp|rms|pk)\b")  # the size of the test signal, and no response


class Heading:
    """What a column's name, and any unit below it, say of the column."""

    def __init__(self, text: str) -> None:
        self.text = unicodedata.normalize("NFKC", text.replace("º", "°")).replace("_", " ")
        # Z' and Z'' are the real and the imaginary part.
        plain = re.sub(r"(?<=[zyhg])(?:''|′′|\")", " im ", self.text.casefold())
        self._plain = re.sub(r"(?<=[zyhg])['′]", " re ", plain)
        self._words = re.findall(r"[^\W\d]+|\d+|°", self._plain)
        roles = (role for role, words in _WORDS.items() if role != "frequency" and self._has(words))
        self.role = next(roles, None)
        if self.role is None and (self._has(_WORDS["frequency"]) or self.unit):
            self.role = "frequency"

    def _has(self, words: str) -> bool:
        return any(re.fullmatch(words, x) for x in self._words)

    @property
    def unit(self) -> tuple[str, float] | None:
        """The unit of frequency that it states, and the factor of that unit's prefix."""
        for unit, pattern in zip(UNITS, (_HERTZ, _PER_SECOND), strict=True):
            if found := pattern.search(self.text):
                # In a heading of one case, as in "freq mhz", milli and mega cannot be told apart.
                is_doubtful = found[1] == "m" and "hz" in found[0]
                return None if is_doubtful else (unit, _PREFIXES[found[1]])
        return None

    @property
    def is_logarithm(self) -> bool:
        return self._has("log|lg")

    @property
    def form(self) -> str | None:
        if self.role in ("real", "imaginary"):
            return "complex"
        if self._has(r"db\w*"):
            return "dB"
        is_size = self.role == "magnitude" or self._plain.count("|") == 2
        return "magnitude" if is_size and _LINEAR.search(self._plain) else None

    @property
    def sign(self) -> int:
        """-1 for a column such as ``-Im(Z)`` or ``-Phase``."""
        return -1 if self._plain.lstrip().startswith(("-", "−")) else 1

    @property
    def is_admittance(self) -> bool:
        return self._has("y(?:re|im)?")

    @property
    def is_drive(self) -> bool:
        return bool(_DRIVE.search(self._plain))

    @property
    def degree(self) -> float | None:
        """What one degree is in the unit of a phase; None if that is not stated."""
        return np.pi / 180 if self._has(r"rad\w*") else 1 if self._has(r"deg\w*|grad|°") else None

    @property
    def trace(self) -> str:
        """The name without its quantity and unit, as ``CH2`` of ``CH2 Phase (deg)``."""
        words = re.sub(r"[(\[].*?[)\]]|/.*|^\s*-", " ", self.text).replace(":", " ").split()
        quantity = "|".join([*_WORDS.values(), "in|part|/|rad"])
        return " ".join(x for x in words if not re.fullmatch(quantity, x.casefold()))


def columns_in(headings: Sequence[Heading]) -> list[int]:
    """The column of the frequencies, and then two for each response. Empty if the names fail."""

    def having(role: str) -> list[int]:
        found = [k for k, x in enumerate(headings) if x.role == role]
        return [k for k in found if not headings[k].is_admittance] or found

    def paired(firsts: list[int], seconds: list[int]) -> Iterator[tuple[int, int]]:
        in_order = len(firsts) == len(seconds)
        for second in seconds[: len(firsts)]:
            same = [k for k in firsts if headings[k].trace == headings[second].trace] or firsts
            first = same[0] if in_order else min(same, key=lambda k: abs(k - second + 1 / 2))
            firsts.remove(first)
            yield first, second

    sizes = [k for k in having("magnitude") if not headings[k].is_drive]
    pairs = [*paired(having("real"), having("imaginary")), *paired(sizes, having("phase"))]
    frequencies = having("frequency")
    frequencies = [k for k in frequencies if headings[k].unit] or frequencies
    return [frequencies[0], *np.ravel(sorted(pairs)).tolist()] if frequencies and pairs else []


class Stated(NamedTuple):
    """A column's numbers, with its heading and its title for messages."""

    values: Array
    heading: Heading
    title: str


def in_radians(column: Stated, unit: str | None) -> Array:
    """The frequencies in rad/s."""
    own, factor = column.heading.unit or (None, 1)
    if not (unit or own):
        raise DataError(
            f"Column {column.title} does not say whether the frequencies are in hertz or radians "
            'per second. Give unit="Hz" or unit="rad/s".'
        )
    _warn_if_overruled(column, "unit", unit, own)
    values = 10**column.values if column.heading.is_logarithm else column.values
    return np.asarray(values * factor * (2 * np.pi if (unit or own) == "Hz" else 1))


def as_complex(first: Stated, second: Stated, form: str | None) -> Array:
    """The response in two columns: real and imaginary parts, or a size and a phase."""
    first, second = (x._replace(values=x.heading.sign * x.values) for x in (first, second))
    roles = first.heading.role, second.heading.role
    if roles[0] in ("phase", "imaginary") and roles[1] not in ("phase", "imaginary"):
        first, second = second, first
    stated = first.heading.form
    if stated == "magnitude" and not second.heading.role:  # the pair may as well be two parts
        stated = None
    if not (chosen := form or stated):
        raise DataError(
            f'Column {first.title} does not say what it holds. Give form="dB" or '
            'form="magnitude" for a size and a phase in degrees, or form="complex" for real and '
            "imaginary parts."
        )
    _warn_if_overruled(first, "form", form, stated)
    if chosen == "complex":
        return np.asarray(first.values + 1j * second.values)
    if chosen == "magnitude" and (first.values < 0).any():
        raise DataError(
            f'Column {first.title} has negative magnitudes. If they are decibels, give form="dB".'
        )
    degree = second.heading.degree
    if degree is None and 1 < np.nanmax(np.abs(second.values)) <= 2 * np.pi:
        warn(
            DataWarning(
                f"The phases in column {second.title} were taken for degrees, but are small enough "
                "to be radians. If they are, add (rad) to the column's name."
            )
        )
    with np.errstate(over="ignore", invalid="ignore"):
        size = 10 ** (first.values / 20) if chosen == "dB" else first.values
        if np.isinf(size).any():
            raise DataError(f"Column {first.title} holds numbers that are too large for decibels.")
    return np.asarray(size * np.exp(1j * np.radians(second.values / (degree or 1))))


def _warn_if_overruled(column: Stated, argument: str, given: str | None, own: str | None) -> None:
    if given and own and given != own:
        message = f"Column {column.title} says {own}, but was read as {argument}={given!r} asks."
        warn(DataWarning(message))
