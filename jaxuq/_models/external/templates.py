"""Text with named markers, such as `{{E}}` or `{{E:.6e}}`."""

import codecs
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxuq._core.errors import FileFormatError, InvalidValueError, listing, suggestion
from jaxuq._io import sheets
from jaxuq._io.files import PathLike
from jaxuq._models.outcome import FailedRun

_FORMAT = re.compile(r"[<>^]?[-+ ]?#?0?(?P<width>\d{1,3})?(\.\d{1,2})?(?P<kind>[deEfgG])")


class Marker(NamedTuple):
    """The name of a variable and the format in which its value is written.

    The names of this class and its fields are part of a command's identity in run stores.
    """

    name: str
    style: str

    def text(self, value: float) -> str:
        """The formatted value. The run fails if that truncates it or overflows its columns."""
        match = _FORMAT.fullmatch(self.style)
        assert match is not None
        if match["kind"] == "d" and value % 1:
            raise FailedRun(f"{self.name!r} is {value}, but its marker needs a whole number")
        text = format(int(value) if match["kind"] == "d" else value, self.style)
        if match["width"] and len(text) > int(match["width"]):
            raise FailedRun(f"{self.name!r} is {text}, too long for its {match['width']} columns")
        return text


class Template(NamedTuple):
    """A text as alternating pieces of plain text and markers."""

    pieces: tuple[str | Marker, ...]

    @classmethod
    def parse(
        cls, text: str, names: Sequence[str], markers: tuple[str, str], where: str
    ) -> "Template":
        """Find the markers. One that is unknown or left open is refused."""
        opening, closing = markers
        pieces: list[str | Marker] = []
        position = 0
        while (start := text.find(opening, position)) >= 0:
            while text.startswith(opening, start + 1):  # As in `{{{E}}}`, inside braces.
                start += 1
            end = text.find(closing, start + len(opening))
            inner = text[start + len(opening) : end].strip()
            name, style = (inner, "") if inner in names else inner.rpartition(":")[::2]
            name, style = (name.strip(), style) if name else (inner, "")
            problem = ""
            if end < 0 or "\n" in text[start:end]:
                problem = "a marker is not closed. If it is no marker, choose other `markers`."
            elif name not in names:
                problem = f"{name[:60]!r} is not one of {listing(names)}.{suggestion(name, names)}"
            elif style and not _FORMAT.fullmatch(style):
                problem = f"{style[:60]!r} is not a format such as '.6e', '10.3f' or 'd'."
            if problem:
                line = text.count("\n", 0, start) + 1
                raise InvalidValueError(f"{where}, line {line}: {problem}")
            pieces += [text[position:start], Marker(name, style or ".17g")]
            position = end + len(closing)
        return cls((*pieces, text[position:]))

    @property
    def names(self) -> set[str]:
        """The names of the variables that the template uses."""
        return {piece.name for piece in self.pieces if isinstance(piece, Marker)}

    def fill(self, values: Mapping[str, float]) -> str:
        """The text with each marker replaced by its value."""
        return "".join(p if isinstance(p, str) else p.text(values[p.name]) for p in self.pieces)


def read_template(path: PathLike) -> str:
    """A template's text, without a byte-order mark and with plain line ends, which few solvers
    can do without. Bytes that are not UTF-8 pass through as they are."""
    data = sheets.read_bytes(path)
    if b"\0" in data:
        try:
            text = sheets.decode(data, None, [])
        except FileFormatError:
            raise FileFormatError(f"The template {path} is not text. List it in `files`.") from None
    else:
        text = data.removeprefix(codecs.BOM_UTF8).decode(errors="surrogateescape")
    return re.sub(r"\r\n?", "\n", text)
