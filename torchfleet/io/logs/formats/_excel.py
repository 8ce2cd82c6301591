"""Excel workbooks, through openpyxl.

People lay sheets out as they do text tables, with titles, units and totals, so each sheet is
written as text to find its table. The values are then taken from the cells themselves.
"""

import csv
import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from ...._base._limits import MAX_NUMBERS
from ..._libraries import Refused, library, parsing
from .._names import MissingColumns, Request, plain
from .._stream import Stream
from .._table import Sheet, read_table
from .._text import MAX_BYTES, check_bytes

_DAY_ZERO = datetime.datetime(1899, 12, 31)


def read(path: Path, request: Request) -> list[Stream]:
    """A stream for each sheet that has all the columns; failing that, for each that has some."""
    openpyxl = library("openpyxl", "Excel workbooks")
    with parsing(".xlsx"), zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    check_bytes(size)
    sheets = {}
    with parsing(".xlsx"), path.open("rb") as file:
        load = partial(openpyxl.load_workbook, file, read_only=True, keep_links=False)
        results = cache(partial(load, data_only=True))
        for sheet in load().worksheets:
            if sheet.sheet_state == "visible":
                cells = _cells(sheet)
                if any(_is_formula(cell) for row in cells for cell in row):
                    _fill_in(cells, results()[sheet.title], _asks_to_be_computed(path))
                sheets[sheet.title] = _as_text(sheet.title, cells), cells
    request = replace(request, options=replace(request.options, separator="\t", encoding="utf-8"))
    streams, errors = _read_sheets(sheets, request, False)
    if not streams and len(sheets) > 1 and request.options.time is not None:
        streams, _ = _read_sheets(sheets, request, True)
    if not streams:
        raise max(errors, key=lambda error: len(error.offered), default=ValueError("has no sheet"))
    return streams


def _read_sheets(
    sheets: dict[str, tuple[bytes, Sheet]], request: Request, in_part: bool
) -> tuple[list[Stream], list[MissingColumns]]:
    streams, errors, siblings = [], [], frozenset(map(plain, sheets))
    for title, (text, cells) in sheets.items():
        own = replace(request, topic=title, siblings=siblings) if in_part else request
        try:
            streams.append(read_table(title, text, own, cells))
        except MissingColumns as error:
            errors.append(MissingColumns(f"sheet {title!r}: {error}", error.offered))
        except ValueError as error:
            raise ValueError(f"sheet {title!r}: {error}") from None
    return streams, errors


def _rows(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # some programs state a wrong size, which would cut the sheet short
    return sheet.iter_rows()


def _cells(sheet: Any) -> Sheet:
    """With each formula as its text."""
    rows, widest = [], 0
    for row in _rows(sheet):
        cells = [_cell(cell.value) for cell in row]
        while cells and cells[-1] == "":
            cells.pop()
        rows.append(cells)
        widest = max(widest, len(cells))
        if len(rows) * widest > MAX_NUMBERS:
            raise Refused(f"sheet {sheet.title!r}: expected at most {MAX_NUMBERS:,} cells")
    return rows


def _cell(value: Any) -> Any:
    if isinstance(value, datetime.datetime) and value.year == 1900:
        return value - _DAY_ZERO  # a time of day that has run past midnight
    if isinstance(value, int | float | datetime.date | datetime.time | datetime.timedelta):
        return value
    if value is None or isinstance(value, str):
        return " ".join((value or "").split())
    return _cell(getattr(value, "text", None) or "=TABLE()")  # a formula for a range of cells


def _is_formula(cell: Any) -> bool:
    return isinstance(cell, str) and cell.startswith("=")


def _fill_in(cells: Sheet, results: Any, unfinished: bool) -> None:
    """Give formulas their last results. A program that cannot compute writes none, or zeros."""
    found = [
        (row, column, _cell(result.value))
        for row, stored in zip(cells, _rows(results), strict=True)
        for column, (cell, result) in enumerate(zip(row, stored, strict=False))
        if _is_formula(cell) and (result.value is not None or result.data_type == "str")
    ]
    if not unfinished or any(value not in (0, row[column]) for row, column, value in found):
        for row, column, value in found:
            row[column] = value


def _asks_to_be_computed(path: Path) -> bool:
    """openpyxl reports this of every workbook that does not deny it."""
    with zipfile.ZipFile(path) as archive:
        books = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
        return any(re.search(rb'fullCalcOnLoad="(1|true)"', book) for book in books)


def _as_text(title: str, rows: Sheet) -> bytes:
    """A line for each row, so that messages give the sheet's own row numbers."""
    out, widest = io.StringIO(), max(map(len, rows), default=0)
    writer = csv.writer(out, delimiter="\t", lineterminator="\n")
    for row in rows:
        writer.writerow(row + [""] * (widest - len(row)))
        if out.tell() > MAX_BYTES:
            raise Refused(f"sheet {title!r}: expected at most {MAX_BYTES:,} bytes as text")
    return out.getvalue().encode()
