"""Numbers as people, spreadsheets and Fortran write them."""

import math
import re
from collections.abc import Iterable

Cell = str | float

_MISSING = re.compile(
    r"|[-–—?.]|[+-]?(nan|inf|infinity)|n/?a|null|none|missing|\*+|#(n/a|\w+[!?]|div/0!)", re.I
)
_NUMBER = re.compile(
    r"(?P<mantissa>[+-]?[0-9.,]*[0-9][0-9.,]*)([edq](?P<e>[+-]?[0-9]+)|(?P<bare>[+-][0-9]{3}))?",
    re.I,
)
_GROUP_SPACE = re.compile(r"(?<=[0-9])[ '’\u00a0\u2009\u202f](?=[0-9]{3}(?![0-9]))")
_MANTISSA = {
    mark: re.compile(rf"[+-]?([0-9]*|[1-9][0-9]{{0,2}}([{group}][0-9]{{3}})+)([{mark}][0-9]*)?")
    for mark, group in (".,", ",.")
}


def is_missing(cell: Cell) -> bool:
    """Whether a cell is empty, or holds one of the usual marks of a missing or failed value."""
    return not math.isfinite(cell) if isinstance(cell, float) else bool(_MISSING.fullmatch(cell))


def readings(cell: Cell) -> dict[str, float]:
    """The cell's value under each decimal mark, "." or ",", with which it is a number."""
    if isinstance(cell, float):
        return {".": cell, ",": cell}
    match = _NUMBER.fullmatch(_GROUP_SPACE.sub("", cell.replace("−", "-").removeprefix("'")))
    # Fortran drops the letter before a three-digit exponent, but always writes the point.
    if match is None or (match["bare"] and "." not in match["mantissa"]):
        return {}
    mantissa, exponent = match["mantissa"], match["e"] or match["bare"] or "0"
    values = {}
    for mark, group in (".,", ",."):
        if _MANTISSA[mark].fullmatch(mantissa) and (exponent == "0" or group not in mantissa):
            values[mark] = float(f"{mantissa.replace(group, '').replace(mark, '.')}e{exponent}")
    return values


def marks_shown(cells: Iterable[dict[str, float]]) -> set[str]:
    """The decimal marks that some of these `readings` show unambiguously."""
    return {mark for values in cells if len(values) == 1 for mark in values}


def column_mark(column: list[dict[str, float]], elsewhere: set[str]) -> str | None:
    """The decimal mark for a column's cells such as 1,234, given the marks shown in the whole
    table; None if a wrong guess, which is a factor of 1000, cannot be ruled out."""
    own = marks_shown(column)
    ambiguous = next((v for v in column if len(set(v.values())) > 1), None)
    if own or ambiguous is None:
        return own.pop() if len(own) == 1 else None
    written = min(ambiguous, key=lambda mark: abs(ambiguous[mark]))
    other = "," if written == "." else "."
    # Whole hundreds beside it suggest that the mark groups thousands.
    if any(len(set(v.values())) == 1 and abs(v["."]) >= 100 for v in column):
        return other if elsewhere == {other} else None
    return written if written in (elsewhere or {"."}) else None
