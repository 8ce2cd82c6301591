"""Turn the cells of a table, of any type, into numbers and times. This module imports pandas."""

import datetime
import numbers
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from ._clock import find_unit, in_seconds
from ._dates import elapsed, to_seconds
from ._names import Place, Request, plain
from ._numbers import decimal_mark, to_numbers, unreadable
from ._stream import Stream, check_size, floats

_VECTOR = re.compile(r".*?[\[({]([^\[\](){}]*)[\])}][^\[]*", re.DOTALL)  # also array('d', [1, 2])
_NUMBERS = (numbers.Real, Decimal, np.bool_)
_DURATIONS = (datetime.time, datetime.timedelta, np.timedelta64)


@dataclass
class Table:
    """A table as its file has it.

    Attributes:
        cells: reads the column at a position of `names`.
        units: what the file says of the columns asked for.
        decimal: the mark in cells of text; by default each column shows its own.
        lines: (N,) each row's line in a text file.
    """

    name: str
    names: Sequence[str]
    places: dict[str, Place]
    cells: Callable[[int], pd.Series]
    notes: list[str] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)
    decimal: str | None = None
    lines: np.ndarray | None = None


def to_stream(table: Table, request: Request) -> Stream:
    """The columns asked for. A stray word is a missing value, and many are refused."""
    options = request.options
    cells = {column: table.cells(column) for column, _ in set(table.places.values())}
    lengths = {name: len(cells[place.column]) for name, place in table.places.items()}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{count:,} in {name!r}" for name, count in list(lengths.items())[:6])
        raise ValueError(f"expected columns of one length, found {listed}")
    rows = max(lengths.values())
    check_size(rows, len(lengths))
    if rows < 2:
        raise ValueError(f"expected at least 2 rows of data, found {rows}")

    stream = Stream(table.name, {}, notes=table.notes, offered=table.names)
    for name, (column, element) in table.places.items():
        values = cells[column] if element is None else _entries(name, cells[column], element)
        if name == options.agent:
            stream.agents = _labels(values, table.names[column])
        elif name != options.time:
            stream.columns[name] = _numbers(name, values, table, request)
            if unit := table.units.get(name, "").strip("[]()- "):
                stream.units[name] = unit
    if options.time in table.places:
        column, element = table.places[options.time]
        times = cells[column] if element is None else _entries(options.time, cells[column], element)
        stream.seconds, stream.origin = _times(options.time, times, stream, table, request)

    def others() -> Iterator[tuple[str, np.ndarray]]:
        for column, name in enumerate(table.names):
            if column not in cells:
                with suppress(ValueError):
                    yield name, table.cells(column).to_numpy()

    stream.others = others
    return stream


def _numbers(name: str, cells: pd.Series, table: Table, request: Request) -> np.ndarray:
    if cells.dtype.kind in "biuf":
        values = floats(_array(cells))
    elif cells.dtype.kind in "cmM":
        kind = "complex numbers" if cells.dtype.kind == "c" else "times"
        raise ValueError(f"column {name!r}: expected real numbers, found {kind}")
    else:
        values = _mixed_numbers(name, cells, table, request)
        _check_words(name, cells, values, table, ("numbers", "decimal"))
        values = floats(values)
    return _some(name, values)


def _times(
    name: str, cells: pd.Series, stream: Stream, table: Table, request: Request
) -> tuple[np.ndarray, Fraction]:
    options = request.options
    if cells.dtype.kind in "mM":
        seconds, origin = elapsed(cells)
        return _some(name, seconds), origin
    if cells.dtype.kind in "biuf" and options.time_format is None:
        values = _array(cells)
    else:
        values = _mixed_numbers(name, cells, table, request)
        if options.time_format or np.isnan(values).mean() > 0.5:
            seconds, origin = _mixed_times(cells, options.time_format)
            if options.time_format or np.isnan(seconds).sum() < np.isnan(values).sum():
                _check_words(name, cells, seconds, table, ("times", "time_format"))
                return _some(name, seconds), origin
        _check_words(name, cells, values, table, ("times", "time_format"))
    # The steps of one signal of one machine show the unit; those between rows may not.
    own = ~np.isnan(next(iter(stream.columns.values())))
    if stream.agents is not None:
        own &= stream.agents == stream.agents[own.argmax()]
    labels = table.units.get(name, ""), table.names[table.places[name].column]
    unit = options.time_unit or find_unit(values[own], labels, request.time_unit, table.notes)
    seconds, origin = in_seconds(values, unit)
    return _some(name, seconds), origin


def _mixed_numbers(name: str, cells: pd.Series, table: Table, request: Request) -> np.ndarray:
    """Only text is parsed: a cell that is a number has no decimal mark."""
    typed = _are(cells, _NUMBERS)
    text = _text(cells[~typed])
    values = np.empty(len(cells))
    values[typed] = cells[typed].to_numpy(object)
    values[~typed] = to_numbers(text, _decimal(name, text, table, request))
    return values


def _mixed_times(cells: pd.Series, pattern: str | None) -> tuple[np.ndarray, Fraction]:
    """Likewise, a cell that is a time has no format."""
    dates, durations = _are(cells, (datetime.date, np.datetime64)), _are(cells, _DURATIONS)
    text = ~(dates | durations)
    parts = [
        (dates, *elapsed(pd.to_datetime(cells[dates].astype(object), utc=True))),
        (durations, *elapsed(pd.to_timedelta(cells[durations].map(_since_midnight)))),
        (text, *to_seconds(_text(cells[text]), pattern)),
    ]
    first = next((origin for _, part, origin in parts if np.isfinite(part).any()), Fraction(0))
    seconds = np.empty(len(cells))
    for rows, part, origin in parts:
        seconds[rows] = part + float(origin - first)
    return seconds, first


def _since_midnight(time: Any) -> Any:
    if isinstance(time, datetime.time):
        return datetime.datetime.combine(datetime.date.min, time, None) - datetime.datetime.min
    return time


def _are(cells: pd.Series, kinds: tuple[type, ...]) -> np.ndarray:
    codes, types = pd.factorize(np.fromiter(map(type, cells.to_numpy(object)), object, len(cells)))
    return np.array([issubclass(each, kinds) for each in types], bool)[codes]


def _array(cells: pd.Series) -> np.ndarray:
    if isinstance(cells.dtype, np.dtype) or not cells.hasnans:
        return cells.to_numpy(getattr(cells.dtype, "numpy_dtype", None))
    return cells.to_numpy(np.float64, na_value=np.nan)


def _text(cells: pd.Series) -> pd.Series:
    return cells.astype(object).where(cells.notna(), "").astype(str)


def _some(name: str, values: np.ndarray) -> np.ndarray:
    if np.isnan(values).all():
        raise ValueError(f"column {name!r}: expected numbers, found no values")
    return values


def _decimal(name: str, cells: pd.Series, table: Table, request: Request) -> str:
    given = table.decimal or request.options.decimal
    if given and table.places[name].element is None:  # a vector may be in a program's own style
        return given
    mark, doubtful = decimal_mark(cells.to_numpy())
    if mark is None and doubtful is not None and "," in doubtful:
        if request.options.decimal is None:
            raise either_mark(doubtful)
        return request.options.decimal
    return mark or "."


def either_mark(cell: str) -> ValueError:
    return ValueError(
        f"cannot tell whether {cell!r} has a decimal mark or a thousands mark; "
        "set decimal to '.' or ','"
    )


def _entries(name: str, cells: pd.Series, element: int) -> pd.Series:
    """One entry of each cell, whether the cell is an array or the text of one."""

    def entry(cell: Any) -> Any:
        if isinstance(cell, str):
            inside = _VECTOR.fullmatch(cell)
            if inside is None:
                return cell and f"({cell})"  # no number, whatever it looks like
            mark = ";" if ";" in inside[1] else "," if "," in inside[1] else None
            cell = inside[1].split(mark)
        return cell[element] if np.ndim(cell) and element < len(cell) else None

    entries = pd.Series([entry(cell) for cell in cells.to_numpy()])
    if entries.isna().all():
        raise ValueError(f"column {name!r}: expected vectors with this entry, found none")
    return entries


def _labels(cells: pd.Series, header: str) -> np.ndarray:
    """Each row's machine as text; empty where there is none."""
    codes, values = pd.factorize(cells if cells.dtype != object else _text(cells))
    names = [re.sub(r"^(-?\d+)\.0+$", r"\1", str(value).strip()) for value in values]
    names = [unicodedata.normalize("NFC", name) for name in names]  # macOS stores accents apart
    names = ["" if name in (header, "nan") else name for name in names]
    return np.array([*names, ""], dtype=object)[codes]


def _check_words(
    name: str, cells: pd.Series, values: np.ndarray, table: Table, remedy: tuple[str, str]
) -> None:
    """A stray word is a missing value. Many are a format that we misread, so refuse them."""

    def where(row: int) -> str:
        return f"row {row + 1}" if table.lines is None else f"line {table.lines[row]}"

    column, element = table.places[name]
    own = plain(table.names[column])
    bad = np.flatnonzero(np.isnan(values))
    bad = bad[unreadable(_text(cells.iloc[bad]))]
    words = _text(cells.iloc[bad]).map(lambda cell: plain(cell.lstrip("\ufeff"))).to_numpy()
    moved = np.isin(words, [plain(other) for other in table.names if plain(other) != own])
    if moved.any():
        raise ValueError(
            f"{where(bad[moved][0])}: found a second header with the columns in "
            "another order; split the file there"
        )
    bad = bad[words != (own if element is None else f"({own})")]
    if not len(bad):
        return
    cell = str(cells.iloc[bad[0]])
    example = f"{cell[:40]!r} on {where(bad[0])}"
    if len(bad) > max(2, len(cells) / 20) or np.isnan(values).all():
        fix = f"correct them, or set {remedy[1]}"
        if cell.startswith("="):
            fix = "these formulas were never computed, so save the file from a spreadsheet"
        elif element is None and _VECTOR.fullmatch(cell) and not re.fullmatch(r"\([\d.,]*\)", cell):
            fix = f"for the entries of vectors, ask for '{name}[0]', '{name}[1]' and so on"
        raise ValueError(
            f"column {name!r}: expected {remedy[0]}, found {len(bad):,} cells such as {example}; "
            f"{fix}"
        )
    table.notes.append(f"unreadable cells in {name!r}: {len(bad):,} ({example})")
