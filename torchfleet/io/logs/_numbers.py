"""Read cells of text as numbers, with either decimal mark."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

_GROUP_MARKS = " '’"
_NO_VALUE = r"[-+]?(nan(\(.*\))?|inf(inity)?)|n/?a|null|none|<na>|nat|-+|\?|#.*|1\.#.*|"
_NUMBER = re.compile(r"[-+−]?[\d\s'’]*[.,][\d.,]*([eE][-+]?\d+)?")
_EITHER = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")


def decimal_mark(cells: Iterable[str]) -> tuple[str | None, str | None]:
    """The mark that most cells prove, and a cell like 1,234 that proves nothing; or None."""
    votes, doubtful = {".": 0, ",": 0}, None
    for cell in map(str.strip, cells):
        if _EITHER.fullmatch(cell):
            doubtful = cell if doubtful is None or "," in cell else doubtful
        elif _NUMBER.fullmatch(cell):
            last = max(".,", key=cell.rfind)
            # A mark that comes twice stands between thousands.
            votes[last if cell.count(last) == 1 else ".,".replace(last, "")] += 1
            if max(votes.values()) >= 20:
                break
    return (max(votes, key=votes.__getitem__) if any(votes.values()) else None), doubtful


def to_numbers(cells: pd.Series, decimal: str) -> np.ndarray:
    """(N,) floats, with NaN for every cell that is not a number."""
    values = np.array(
        pd.to_numeric(cells, errors="coerce") if decimal == "." else np.full(len(cells), np.nan),
        dtype=np.float64,
    )
    rest = np.isnan(values)
    if rest.any():
        text = cells[rest].str.normalize("NFKC").str.strip().str.replace("−", "-").str.lower()
        other = ".,".replace(decimal, "")
        group = f"[{other}{_GROUP_MARKS}]"
        grouped = text.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}({group}\d{{3}})+([{decimal}]\d*)?")
        text = text.mask(grouped, text.str.replace(group, "", regex=True))
        text = text.mask(text.str.contains(other, regex=False), "").str.replace(",", ".")
        text = text.mask(text == "true", "1").mask(text == "false", "0")
        values[rest] = pd.to_numeric(text, errors="coerce")
    return values


def unreadable(cells: pd.Series) -> np.ndarray:
    """Of cells that gave no value, those that are not a usual way to say that there is none."""
    return ~cells.str.strip().str.fullmatch(_NO_VALUE, case=False).to_numpy(dtype=bool)
