"""Short labelled tables, for a terminal and for Jupyter."""

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxuq._core.arrays import is_traced

MAX_ROWS = 30
"""A longer table is cut short, so that it fits on a screen."""


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that a name cannot steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def cell(value: Any) -> str:
    """A value as short text."""
    if isinstance(value, str):
        return printable(value)
    if is_traced(value):
        return "traced"
    array = np.asarray(value)
    if array.ndim:
        head = ", ".join(cell(entry) for entry in array.ravel()[:4])
        whole = array.ndim == 1 and array.size <= 4
        return f"[{head}]" if whole else f"[{head}, ...] of shape {array.shape}"
    if array.dtype.kind == "f":
        return "undefined" if np.isnan(array) else f"{array.item():.6g}"
    return printable(str(array.item()))


@dataclass(frozen=True)
class Summary:
    """The printed form of an object: a title, labelled values, a table and notes."""

    title: str
    facts: Mapping[str, Any] = field(default_factory=dict)
    header: Sequence[str] = ()
    rows: Sequence[Sequence[Any]] = ()
    notes: Sequence[str] = ()
    max_rows: int | None = MAX_ROWS

    def _blocks(self) -> tuple[list[list[str]], list[list[str]], list[str]]:
        shown = self.rows[: self.max_rows]
        hidden = len(self.rows) - len(shown)
        return (
            [[cell(label), cell(value)] for label, value in self.facts.items()],
            [[cell(value) for value in row] for row in (self.header, *shown)] if shown else [],
            [f"... and {hidden} more rows"] * bool(hidden) + [cell(note) for note in self.notes],
        )

    def text(self) -> str:
        """The summary as aligned plain text."""
        *tables, notes = self._blocks()
        lines = [printable(self.title)]
        for table in filter(None, tables):
            widths = [max(map(len, column)) for column in zip(*table, strict=True)]
            lines += [""] * (len(lines) > 1)
            for row in table:
                padded = (text.ljust(width) for text, width in zip(row, widths, strict=True))
                lines.append(("  " + "  ".join(padded)).rstrip())
        return "\n".join(lines + [f"  {note}".rstrip() for note in notes])

    def html(self) -> str:
        """The summary as HTML, with every piece of text escaped."""
        facts, table, notes = self._blocks()

        def row(cells: Sequence[str], tag: str = "td") -> str:
            inner = (f'<{tag} style="text-align:left">{html.escape(c)}</{tag}>' for c in cells)
            return f"<tr>{''.join(inner)}</tr>"

        parts = [f"<strong>{html.escape(self.title)}</strong>"]
        if facts:
            parts.append(f"<table>{''.join(map(row, facts))}</table>")
        if table:
            parts.append(f"<table>{row(table[0], 'th')}{''.join(map(row, table[1:]))}</table>")
        parts += [f"<p>{html.escape(note)}</p>" for note in notes]
        # The classes stop Jupyter from reading dollar signs in names as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
