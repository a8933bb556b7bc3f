"""Rows of cells from a text file or a workbook, before any of them is given a meaning."""

import codecs
import csv
import io
import os
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import NamedTuple

from jaxuq._core.errors import (
    FileFormatError,
    JaxUQError,
    TooLargeError,
    import_extra,
    listing,
    suggestion,
)
from jaxuq._io.files import PathLike, explained
from jaxuq._io.numbers import Cell

MAX_BYTES = 2**28
"""The largest table, on disk or unpacked: 256 MiB."""

MAX_CELLS = 30_000_000
"""The most cells in one sheet, which bounds the memory that a workbook can take."""

DELIMITERS = ("\t", ";", ",", "|", " ")

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))


class Row(NamedTuple):
    """A row that is not blank, with its line number in the file."""

    line: int
    cells: list[Cell]


def read_bytes(path: PathLike) -> bytes:
    """The contents of a file, which is refused if it has over `MAX_BYTES`."""
    with explained("read", path), open(path, "rb") as file:
        if (size := os.fstat(file.fileno()).st_size) <= MAX_BYTES:
            data = file.read(-1 if size else MAX_BYTES + 1)  # A pipe has no size to ask for.
            if len(data) <= MAX_BYTES:
                return data
    raise TooLargeError(
        f"{os.fspath(path)} is over the limit of {MAX_BYTES:,} bytes for a text file."
    )


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """The text of a file. Its byte-order mark decides, then `encoding`, then its bytes."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise FileFormatError("it is an old .xls or an encrypted workbook. Save it as xlsx or CSV.")
    encoding = next((name for bom, name in _BOMS if data.startswith(bom)), encoding)
    # ASCII characters are half zero bytes in UTF-16, and three quarters in UTF-32.
    head = data[:400]
    if encoding is None and head.count(0) > len(head) / 4:
        width = 32 if head.count(0) > len(head) * 0.6 else 16
        order = "be" if head[:: width // 8].count(0) > len(head) / width * 4 else "le"
        encoding = f"utf-{width}-{order}"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise FileFormatError(f"there is no encoding called {encoding!r}.") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise FileFormatError(f"byte {error.start} is not valid {encoding}.") from None
        text = data.decode("cp1252", errors="replace")
        notes.append(
            "The file is not UTF-8 and was read as Windows-1252; `--encoding` changes that."
        )
    text = text.rstrip("\0")
    if "\0" in text:
        raise FileFormatError("it is neither text nor an xlsx workbook.")
    return text.translate(_INVISIBLE)


def declared_delimiter(text: str) -> str | None:
    """The delimiter in a first line such as Excel's `sep=;`."""
    match = re.match(r'"?sep=(.)"?[\r\n]', text, re.I)
    return match[1] if match else None


def text_rows(text: str, delimiter: str) -> Iterator[Row]:
    """The rows of delimited text. A space as the delimiter means any run of spaces and tabs."""
    text = text.replace("\t", " ") if delimiter == " " else text
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for raw in reader:
            cells: list[Cell] = [c.strip() for c in raw if c.strip() or delimiter != " "]
            if any(cells):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise FileFormatError(f"line {line}: {error}. Is a quote left open?") from None


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).translate(_INVISIBLE).strip()


def workbook_sheets(data: bytes, sheet: str | None) -> Iterator[tuple[str, list[Row]]]:
    """The name and rows of the wanted sheet of an xlsx workbook, or of each in turn."""
    openpyxl = import_extra("openpyxl", "xlsx")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(info.file_size for info in archive.infolist()) > MAX_BYTES:
                raise TooLargeError(f"The workbook unpacks to over {MAX_BYTES:,} bytes, the limit.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which are not read.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        titles = [page.title for page in book.worksheets]
        if sheet is not None and sheet not in titles:
            raise FileFormatError(
                f"it has no sheet {sheet!r}, only {listing(titles)}.{suggestion(sheet, titles)}"
            )
        for title in titles if sheet is None else [sheet]:
            book[title].reset_dimensions()  # Some programs write wrong ones.
            rows, count = [], 0
            for line, values in enumerate(book[title].iter_rows(values_only=True), 1):
                if (count := count + len(values) + 1) > MAX_CELLS:
                    raise TooLargeError(f"Sheet {title!r} has over {MAX_CELLS:,} cells, the limit.")
                cells = list(map(_cell, values))
                if any(cell != "" for cell in cells):
                    rows.append(Row(line, cells))
            yield title, rows
    except JaxUQError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        raise FileFormatError(f"it is not a readable xlsx workbook ({error}).") from error
