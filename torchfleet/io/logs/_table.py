"""Read the wanted columns of a text table. Importing this module imports pandas."""

import io
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ._cells import Table, either_mark, to_stream
from ._header import Header, find_header
from ._names import Place, Request
from ._numbers import decimal_mark
from ._options import LogOptions
from ._rows import DAMAGED, Rows, regular_rows
from ._stream import Stream
from ._text import body_of

_SAMPLE_ROWS = 50
_CELLS_AT_ONCE = 2**21

_Cells = dict[int, pd.Series]  # by their column
Sheet = list[list[Any]]  # the cells of each line, with "" for an empty one


def read_table(name: str, content: bytes, request: Request, sheet: Sheet | None = None) -> Stream:
    """Raises a ValueError that leaves it to the caller to name the file.

    With the `sheet` that `content` shows, the text gives only the layout, and the sheet the values.
    """
    options = request.options
    notes: list[str] = []
    header = find_header(content, request)
    body = body_of(content, header.encoding, header.skip)
    del content
    rows = regular_rows(body, header, notes)
    if len(rows.lines) < 2:
        raise ValueError(f"expected at least 2 rows of data, found {len(rows.lines)}")
    if sheet is None:
        cells, decimal = _text_cells(rows, header, options)
    else:
        cells, decimal = _sheet_cells(sheet, rows, header, options)
    units = dict(zip(header.places, header.units, strict=False))
    table = Table(name, header.names, header.places, cells.__getitem__, notes, units, decimal)
    stream = to_stream(replace(table, lines=rows.lines), request)

    lines = rows.lines
    # An empty row may be layout or a lost sample. The times on either side of it tell.
    if stream.seconds is not None and len(empty := _empty_rows(stream, rows)):
        stream = stream.take(np.delete(np.arange(len(lines)), empty))
        lines = np.delete(lines, empty)
    stream.others = lambda: _other_columns(body, header, lines)
    return stream


def _text_cells(rows: Rows, header: Header, options: LogOptions) -> tuple[_Cells, str | None]:
    within = dict(zip(header.places, rows.wanted, strict=True))
    numeric = [i for key, i in within.items() if key != options.agent]
    decimal = options.decimal or _find_decimal(rows, numeric, header)
    parsed = dict(_parse(rows, numeric, decimal=decimal).items())
    as_text = [options.agent, options.time if options.time_format else None]
    worded = [
        i for key, i in within.items() if key in as_text or parsed[i].dtype.kind not in "biuf"
    ]
    if worded:
        parsed |= dict(_parse(rows, worded, dtype=str, na_filter=False).items())
    return {header.places[key].column: parsed[i] for key, i in within.items()}, decimal


def _sheet_cells(
    sheet: Sheet, rows: Rows, header: Header, options: LogOptions
) -> tuple[_Cells, str | None]:
    shown = _parse(rows, rows.wanted, dtype=str, na_filter=False)
    cells = {}
    for column, i in zip(header.wanted, rows.wanted, strict=True):
        pairs = zip(rows.lines.tolist(), shown[i].tolist(), strict=True)
        own = [text if text in ("", DAMAGED) else sheet[line - 1][column] for line, text in pairs]
        cells[column] = pd.Series(own, dtype=object).infer_objects()
    numeric = [cells[place.column] for key, place in header.places.items() if key != options.agent]
    texts = (cell for own in numeric for cell in own.tolist() if isinstance(cell, str))
    return cells, options.decimal or decimal_mark(texts)[0]


def _parse(rows: Rows, columns: list[int], **how: Any) -> pd.DataFrame:
    # Chunks of our own, as pandas warns when a column's type changes between its chunks.
    width = rows.text.count(rows.separator.encode(), 0, rows.text.find(b"\n")) + 1
    with pd.read_csv(
        io.BytesIO(rows.text),
        sep=rows.separator,
        header=None,
        usecols=sorted(set(columns)),
        skip_blank_lines=False,
        encoding_errors="replace",
        low_memory=False,
        chunksize=1 + _CELLS_AT_ONCE // width,
        **how,
    ) as chunks:
        frames = list(chunks)
    return frames[0] if len(frames) == 1 else pd.concat(frames)


def _find_decimal(rows: Rows, columns: list[int], header: Header) -> str:
    if rows.separator == ",":  # nothing in it is quoted, so no number holds a comma
        return "."
    for count in (_SAMPLE_ROWS, None):
        cells = _parse(rows, columns, dtype=str, na_filter=False, nrows=count)
        mark, doubtful = decimal_mark(cells.to_numpy().flat)
        if mark is not None:
            return mark
    if doubtful is not None and ("," in doubtful or header.separator == ";"):
        raise either_mark(doubtful)
    return "."


def _empty_rows(stream: Stream, rows: Rows) -> np.ndarray:
    suspects = np.flatnonzero(np.isnan(stream.clock))
    for values in stream.columns.values():
        suspects = suspects[np.isnan(values[suspects])]
    if not len(suspects):
        return suspects
    cells = _parse(rows, rows.wanted, dtype=str, na_filter=False).iloc[suspects]
    return suspects[[not "".join(row).strip() for row in cells.to_numpy()]]


def _other_columns(
    body: bytes, header: Header, lines: np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    """The columns that were not asked for, on the given lines."""
    others = sorted(set(range(header.width)) - set(header.wanted))
    if others:
        places = header.places | {f"\0{i}": Place(i) for i in others}
        rows = regular_rows(body, replace(header, places=places), [])
        within = rows.wanted[-len(others) :]
        frame = _parse(rows, within).set_axis(rows.lines).reindex(lines)
        for column, i in zip(others, within, strict=True):
            yield header.names[column], frame[i].to_numpy()
