"""Make the lines below a header into a table in which every row has the same cells."""

import csv
import io
import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._base._limits import check_numbers
from ._header import Header, is_comment, quote_vectors, split
from ._names import plain

_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
DAMAGED = "nan"  # stands in each cell of a row that cannot be trusted


@dataclass(frozen=True)
class Rows:
    """A regular table with no header, ready for pandas.

    Attributes:
        wanted: the position in `text` of each column asked for.
        lines: (N,) each row's line in the file.
    """

    text: bytes
    separator: str
    wanted: list[int]
    lines: np.ndarray


def regular_rows(body: bytes, header: Header, notes: list[str]) -> Rows:
    """The rows of `body`. What is left out is added to `notes`."""
    first = body[: body.find(b"\n")]
    if b"[" in first and len(split(first.decode(), header.separator)) > len(header.names):
        body = quote_vectors(body)
    body = _trim_end(body, header, notes) if body else body
    codes = np.frombuffer(body, np.uint8)
    ends = np.flatnonzero(codes == ord("\n"))
    check_numbers("rows and columns", len(ends), len(header.wanted))
    if len(ends) and _is_regular(body, np.concatenate([[0], ends[:-1] + 1]), header):
        return Rows(body, header.separator, header.wanted, np.arange(len(ends)) + header.skip + 1)
    return _rewrite(body, header, notes)


def _is_regular(body: bytes, starts: np.ndarray, header: Header) -> bool:
    """Whether pandas can take the lines as they are: it pads and cuts rows in silence."""
    if header.separator == " " or any(mark in body for mark in (b'"', b"#", b"%", b"\0")):
        return False
    codes, each = np.frombuffer(body, np.uint8), len(header.names) - 1
    flags = codes == ord(header.separator)
    # Counts in one byte are several times faster, and the total shows one that wrapped around.
    counts = np.add.reduceat(flags.view(np.uint8), starts, dtype=np.uint8)
    regular = (counts == each % 256).all() and np.count_nonzero(flags) == each * len(starts)
    return bool(regular and not (codes[starts] == ord("/")).any())


def _trim_end(body: bytes, header: Header, notes: list[str]) -> bytes:
    """Leave out a last line that was cut short or sums up the others; end with a line feed."""
    end = len(body.rstrip(b"\0\x1a"))  # what a power cut or DOS leaves
    start = body.rfind(b"\n", 0, end - 1) + 1
    while start and not body[start:end].strip(b" \t\n" + header.separator.encode()):
        end, start = start, body.rfind(b"\n", 0, start - 1) + 1
    line = body[start:end].decode()
    cells = split(line.rstrip("\n"), header.separator)
    if start and cells and _SUMMARY.fullmatch(next(filter(None, map(str.strip, cells)), "")):
        notes.append("left out a last line of totals")
        return body[:start]
    if line.endswith("\n"):
        return body[:end]
    last = len(cells) - 1
    if start and (len(cells) < header.width or line.count('"') % 2):
        cut = True
    elif start and last in header.wanted:
        above = body[max(0, start - 2**16) : start].decode(errors="replace").split("\n")
        rows = [split(line, header.separator) for line in above[-200:-1]]
        lengths = [_digits(row[last]) for row in rows if len(row) > last and row[last].strip()]
        cut = _digits(cells[last]) < min(lengths, default=(0, 0))
        if not cut:
            notes.append("the last line has no line end; its last value was taken as whole")
    else:
        cut = False
    if cut:
        notes.append("left out a last line that was cut short")
    return body[:start] if cut else body[:end] + b"\n"


def _digits(cell: str) -> tuple[int, int]:
    """How fully a number is written: its characters after the decimal mark, or else all."""
    parts = re.split(r"[.,]", cell.strip().lstrip("+-"))
    return (1, len(parts[-1])) if len(parts) > 1 else (0, len(parts[0]))


def _rewrite(body: bytes, header: Header, notes: list[str]) -> Rows:
    """The wanted cells alone, without blank lines and comments, and with damaged rows marked."""
    out = io.StringIO()
    writer = csv.writer(out, delimiter="\t", lineterminator="\n")
    width, wanted = header.width, header.wanted
    lines, damaged, footer, first = array("q"), 0, 0, ""
    for number, cells in _records(body, header):
        whole = len(cells) >= width and not "".join(cells[len(header.names) :]).strip()
        if cells and is_comment(cells[0]):
            cells[0] = cells[0].lstrip("#%/ ")
            if not whole or not any(map(str.isdigit, cells[wanted[0]])):
                # The header of a second log ends the first; any other comment does not.
                if not {plain(header.names[i]) for i in wanted} <= set(map(plain, cells)):
                    continue
            else:
                cells = [DAMAGED] * width  # a row that was commented out
        elif not whole:
            if not "".join(cells).strip():
                continue
            damaged += 1
            first = first or f"line {number} has {len(cells)} cells and the header {width}"
        row = [cells[i] for i in wanted] if whole else [DAMAGED] * len(wanted)
        writer.writerow(row)
        lines.append(number)
        footer = 0 if whole else footer + 1
    if damaged > len(lines) / 2:
        raise ValueError(
            f"expected rows that match the header, but {first}, and {damaged:,} of "
            f"{len(lines):,} rows are like it; check the separator, and quote any numbers "
            "that contain it"
        )
    if damaged:
        notes.append(f"rows that do not match the header: {damaged:,} ({first})")
    text = out.getvalue().replace("\0", "\ufffd").encode()
    if footer:  # lines below the table are no samples, so they remove no transitions
        text = text.rsplit(b"\n", footer + 1)[0] + b"\n"
    return Rows(text, "\t", list(range(len(wanted))), np.array(lines)[: len(lines) - footer])


def _records(body: bytes, header: Header) -> Iterator[tuple[int, list[str]]]:
    """Each row's first line and its cells. A quoted cell may span lines."""
    lines: Iterator[str] = (line.decode() for line in io.BytesIO(body))
    if header.separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    lines = (line.replace('"', "") if line.startswith("# ") else line for line in lines)
    reader = csv.reader(lines, delimiter=header.separator, skipinitialspace=True)
    done = 0
    unclosed = "line {}: expected a closing quote, found further rows inside the quotes"
    try:
        for cells in reader:
            if reader.line_num > done + 1 and any(
                "\n" in cell and cell.count(header.separator) >= header.width - 1 for cell in cells
            ):
                raise ValueError(unclosed.format(header.skip + done + 1))
            yield header.skip + done + 1, cells
            done = reader.line_num
    except csv.Error as error:
        raise ValueError(f"line {header.skip + done + 1}: {error}; is a quote left open?") from None
