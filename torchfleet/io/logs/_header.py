"""Find a log's header: the line that holds the names that the user asked for."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from ._names import MissingColumns, Place, Request, plain
from ._options import LogOptions, Position
from ._text import encodings, open_text

MAX_LINE = 2**20  # characters
MAX_PREAMBLE = 1000  # lines searched for the header
_COMMENT = re.compile(r"\s*(%|//|#(?!N/A|[A-Z/0]+[!?]))")  # but not a spreadsheet's #DIV/0!
_SEPARATORS = (",", ";", "\t", "|", " ")
_VALUE = re.compile(
    r"[-+−(]?[.,]?\d|[-+]?(nan|inf)$|true$|false$|=[-+($\w]"  # the last is a formula
    r"|[^\[]*\[\s*([-+]?\d[\d.e+-]*[,;\s]+[-+]?\d|[-+]?\d+\.\d*\])",  # a vector, but no [10 ms]
    re.IGNORECASE,
)
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,]*([eE][-+]?\d+)?|true|false", re.IGNORECASE)
_BARE_VECTOR = r'(?<!["\w])(\[[^\[\]"\n]*\])(?!")'


@dataclass(frozen=True)
class Header:
    """How a table is laid out.

    Attributes:
        names: every column's name, as the file spells it.
        places: where each column asked for is.
        skip: the number of lines above the first row of data.
        units: what a row below the names says of each wanted column; empty without one.
    """

    encoding: str
    separator: str
    names: list[str]
    places: dict[str, Place]
    skip: int
    units: tuple[str, ...] = ()

    @property
    def wanted(self) -> list[int]:
        return [place.column for place in self.places.values()]

    @property
    def width(self) -> int:
        """The cells that a row must have. A separator at the end of the header adds none."""
        return max((i for i, name in enumerate(self.names) if name), default=0) + 1


def find_header(content: bytes, request: Request) -> Header:
    """The header, in the first encoding and with the first separator that show every name."""
    options = request.options
    tried = encodings(content, options.encoding)
    numbered = all(name.isdecimal() for name in options.columns) and not options.header_line
    if numbered and (header := _by_position(content, tried[0], request)):
        return header
    for encoding in tried:
        headers: list[Header] = []
        names_line, names = 0, ""
        for number, line in _lines(content, encoding, options):
            if headers:
                if mark := _other_separator(names, line, headers):
                    told = replace(options, separator=mark, header_line=names_line)
                    raise _explain(content, [encoding], replace(request, options=told))
                if header := _above(line, headers):
                    return header
                headers = [_with_units(header, line, number) for header in headers]
            # A comment may list the names too, so the last match above the data counts.
            if options.header_line in (None, number) and (
                matches := _matches(line, number, encoding, request)
            ):
                headers, names_line, names = matches, number, line
        if headers:
            return replace(headers[0], skip=names_line)
    raise _explain(content, tried, request)


def quote_vectors(text: bytes) -> bytes:
    """Quotes around each bare `[1, 2]`, so that it is one cell."""
    return re.sub(_BARE_VECTOR.encode(), rb'"\1"', text)


def split(line: str, separator: str) -> list[str]:
    """The cells of one line. A space stands for any run of white space."""
    if separator == " ":
        line = line.replace("\t", " ").strip()
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def _lines(content: bytes, encoding: str, options: LogOptions) -> Iterator[tuple[int, str]]:
    text = open_text(content, encoding)
    first = options.header_line or 1
    for number in range(1, first + MAX_PREAMBLE):
        line = text.readline(MAX_LINE + 1)
        if len(line) > MAX_LINE:
            raise ValueError(f"line {number}: expected at most {MAX_LINE:,} characters, found more")
        if not line:
            return
        if number >= first:
            yield number, line.rstrip("\n").lstrip("\ufeff")


def _is_data(line: str, cells: list[str]) -> bool:
    """Whether a line below the names is a row of values, and not units or a comment."""
    values = [cell for cell in cells if _VALUE.match(cell) and not re.match(r"1/\D", cell)]
    words = [cell for cell in cells if cell and cell not in values]
    # A unit may be written 1.
    is_units = bool(words) and all(cell == "1" for cell in values)
    return bool(values) and not is_units and not is_comment(line)


def _wanted_cells(line: str, header: Header) -> list[str]:
    cells = split(re.sub(_BARE_VECTOR, r'"\1"', line), header.separator)
    return [cells[i].strip() if i < len(cells) else "" for i in header.wanted]


def _fitting(line: str, headers: list[Header]) -> list[Header]:
    """The readings of the names that have as many cells as `line`."""
    row = re.sub(_BARE_VECTOR, r'"\1"', line)
    return [h for h in headers if h.width <= len(split(row, h.separator)) <= len(h.names)]


def _above(line: str, headers: list[Header]) -> Header | None:
    """If `line` is a row of values, the reading of the names that suits it."""
    header = (_fitting(line, headers) or headers)[0]
    return header if _is_data(line, _wanted_cells(line, header)) else None


def _other_separator(names: str, line: str, headers: list[Header]) -> str | None:
    """The separator that a row of values shares with the names, if those asked for only seemed
    to be there: `Time` is a word of `Time (s), Speed (m/s)`, and no column."""
    if _fitting(line, headers):
        return None
    for mark in _SEPARATORS[:-1]:
        cells = [cell.strip() for cell in split(line, mark)]
        shared = max(2, len(headers[0].places)) <= len(cells) == len(split(names, mark))
        if shared and _is_data(line, cells) and all(header.separator != mark for header in headers):
            return mark
    return None


def _with_units(header: Header, line: str, number: int) -> Header:
    cells = _wanted_cells(line, header)
    return replace(header, skip=number, units=header.units or tuple(cells) * any(cells[1:]))


def _readings(line: str, options: LogOptions) -> Iterator[tuple[str, list[str]]]:
    """Each way to read `line` as names. NumPy and ROS put a comment mark before theirs."""
    for text in dict.fromkeys([line.lstrip("#%/ "), line]):
        for separator in [options.separator] if options.separator else _SEPARATORS:
            if separator in text:
                yield separator, [name.strip() for name in split(text, separator)]
        if options.separator in (None, " ") and " " in text.strip():
            yield from ((" ", names) for names in _spaced_names(text.strip(), options))


def _spaced_names(text: str, options: LogOptions) -> Iterator[list[str]]:
    """Names that hold spaces: set apart by more, or known by being asked for or by their units."""
    yield re.split(r"\s{2,}|\t", text)
    asked = sorted((name.split() for name in options.columns if " " in name), key=len, reverse=True)
    known = "".join(r"\s+".join(map(re.escape, words)) + r"(?!\S)|" for words in asked)
    yield re.findall(rf"{known}\S+(?:\s[\[(][^\[\]()]*[\])](?!\S))?", text, re.IGNORECASE)


def _matches(line: str, number: int, encoding: str, request: Request) -> list[Header]:
    headers, errors = [], []
    for separator, names in _readings(line, request.options):
        try:
            if places := request.match(names):
                headers.append(Header(encoding, separator, names, places, number))
        except ValueError as error:  # which may be the fault of this reading alone
            errors.append(error)
    if errors and not headers:
        raise errors[0]
    return headers


def _by_position(content: bytes, encoding: str, request: Request) -> Header | None:
    """The table whose columns were asked for by number; None if the numbers are its names."""
    options = request.options
    lines = [pair for pair in _lines(content, encoding, options) if pair[1].strip()]
    signals, last = [int(name) - 1 for name in options.signals], max(map(int, options.columns))
    # A comma last, as it may be the decimal mark.
    separators = [options.separator] if options.separator else [";", "\t", "|", ",", " "]
    for at, (number, line) in enumerate(lines[:-1]):
        for separator in separators * (not is_comment(line)):
            row, below = (
                [c.strip() for c in split(t, separator)] for t in (line, lines[at + 1][1])
            )
            if len(row) < last or not any(_NUMBER.fullmatch(row[i]) for i in signals):
                continue
            if any(row[i] and not _VALUE.match(row[i]) for i in signals):
                continue
            above = [split(text.lstrip("#%/ "), separator) for _, text in lines[:at]]
            heads = [[name.strip() for name in cells] for cells in above if len(cells) == len(row)]
            if _is_header(row, below):
                heads.append(row)
                number += 1
            if not any(isinstance(name, Position) for name in options.columns) and any(
                set(options.columns) <= set(names) for names in heads
            ):
                return None
            names = [f"column {i + 1}" for i in range(len(row) - (not row[-1] and not below[-1]))]
            names = heads[0] if heads and len(names) == len(row) and all(heads[0]) else names
            places = {name: Place(int(name) - 1) for name in options.columns}
            return Header(encoding, separator, names, places, number - 1)
    return None


def _is_header(row: list[str], below: list[str]) -> bool:
    """Whether a line with numbers names the columns: it counts them, or has a word over a value."""
    cells = row[not row[0] :]
    counts = any(cells == [str(i + start) for i in range(len(cells))] for start in (0, 1))
    pairs = zip(row, below, strict=False)
    return counts or any(a and not _VALUE.match(a) and _VALUE.match(b) for a, b in pairs)


def _explain(content: bytes, tried: list[str], request: Request) -> MissingColumns:
    """Say which names are missing from the line that looks most like a header."""
    options = request.options
    keys = set(map(plain, options.columns))
    lines = list(_lines(content, tried[0], options))
    readings: list[tuple[str, list[str]]] = []
    best, where = (0, 0), 0

    def score(reading: tuple[str, list[str]]) -> tuple[int, int]:
        separator, cells = reading
        words = sum(bool(cell) and not _VALUE.match(cell) for cell in cells)
        spaced = separator == " " and (len(cells) < 2 or " " not in "".join(cells))
        return len(keys.intersection(map(plain, cells))), words * (not spaced)

    for number, line in lines[: 1 if options.header_line else None]:
        if "\0" in line and not readings:
            return MissingColumns("expected a text table, found binary data")
        own = list(_readings(line, options))
        if (most := max(map(score, own), default=best)) > best:
            best, readings, where = most, own, number
    if not readings:
        place = f"line {options.header_line}" if options.header_line else "a header line"
        listed = ", ".join(map(repr, options.columns[:10]))
        return MissingColumns(
            f"expected {place} to name the columns {listed}, found no such names; without a "
            "header, give positions from 1 to the number of columns"
        )
    row = lines[len(lines) // 2][1]  # the rows show how the names are separated
    fitting = [each for each in readings if 1 < len(each[1]) == len(split(row, each[0]))]
    _, names = max(fitting or readings, key=score)
    hint = "; the file is not UTF-8, so it may need the encoding option" * (len(tried) > 1)
    return MissingColumns(f"line {where} has {request.lacking(names)}{hint}", names)
