"""Results as plain text and as HTML, from one description."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from html import escape
from typing import NamedTuple


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    align: str  # "<" or ">" for each column


Section = str | Table


class Displayed(ABC):
    """Prints as text, and shows as HTML in a notebook."""

    @abstractmethod
    def _sections(self) -> list[Section]: ...

    def __repr__(self) -> str:
        return "\n\n".join(map(_text, self._sections()))

    def _repr_html_(self) -> str:
        # The classes keep MathJax from reading a name with dollar signs as a formula.
        body = "".join(map(_html, self._sections()))
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def percent(share: float) -> str:
    """A share in percent, to two digits or to the whole number."""
    return f"{100 * share:.2g} %" if share < 1 / 2 else f"{100 * share:.0f} %"


def _text(section: Section) -> str:
    if isinstance(section, str):
        return section
    rows = [section.header, *section.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    formats = [f"{side}{width}" for side, width in zip(section.align, widths, strict=True)]
    return "\n".join("  ".join(map(format, row, formats)).rstrip() for row in rows)


def _html(section: Section) -> str:
    if isinstance(section, str):
        return f'<pre style="white-space:pre-wrap">{escape(section)}</pre>'
    sides = ["left" if side == "<" else "right" for side in section.align]

    def line(tag: str, cells: Sequence[str]) -> str:
        pairs = zip(sides, cells, strict=True)
        inner = "".join(f'<{tag} style="text-align:{s}">{escape(c)}</{tag}>' for s, c in pairs)
        return f"<tr>{inner}</tr>"

    body = "".join(line("td", row) for row in section.rows)
    return f"<table><thead>{line('th', section.header)}</thead><tbody>{body}</tbody></table>"
