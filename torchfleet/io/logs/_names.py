"""Match the columns that the user asked for with those that a file offers."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ._options import LogOptions, Position

_ELEMENT = re.compile(r"(.+)\[(\d{1,9})\]\s*")


class Place(NamedTuple):
    """A column, counted from 0, and the entry to take if each of its cells holds a vector."""

    column: int
    element: int | None = None


class MissingColumns(ValueError):
    """A table lacks some of the columns. `offered` names those that it has."""

    def __init__(self, message: str, offered: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.offered = offered


@dataclass(frozen=True)
class Request:
    """What to take from one table.

    Attributes:
        topic: the table's name if it is one of several that make up a machine. It then need hold
            only some of the states and inputs, and they may be asked for as `topic.column`.
        siblings: the `plain` names of all those tables.
        time_unit: what the kind of file suggests, for a time column that states no unit.
    """

    options: LogOptions
    topic: str | None = None
    siblings: frozenset[str] = frozenset()
    time_unit: str | None = None

    def match(self, names: Sequence[str]) -> dict[str, Place] | None:
        """Where each column is among `names`; None if the table is not the one asked for."""
        options, index = self.options, Index(names)
        places = {}
        for name in options.columns:
            spelling = next(filter(index.has, self._spellings(name)), None)
            if spelling is not None:
                places[name] = spelling
            elif self.topic is None or name not in options.signals:
                return None
        found = {name: index.place(spelling) for name, spelling in places.items()}
        owners: dict[Place, str] = {}
        # An exact name comes before a near one, and `cmd_vel.x` before `vel.x` and `x`.
        for name in sorted(found, key=lambda n: (names[found[n].column] != places[n], -len(n))):
            place = found[name]
            if owners.setdefault(place, name) == name:
                continue
            if self.topic is None or name not in options.signals:
                raise ValueError(
                    f"expected a column of its own for {name!r}, found only "
                    f"{names[place.column]!r}, which another name matches too"
                )
            del found[name]  # it may be in another table
        return found if found.keys() & options.signals else None

    def require(self, names: Sequence[str]) -> dict[str, Place]:
        """As `match`, but says what is missing."""
        places = self.match(names)
        if places is None:
            raise MissingColumns(f"found {self.lacking(names)}", names)
        return places

    def lacking(self, names: Sequence[str]) -> str:
        """The columns that are not among `names`, with the nearest that are."""
        index = Index(names)
        columns = self.options.columns
        return nearest([n for n in columns if not any(map(index.has, self._spellings(n)))], names)

    def _spellings(self, name: str) -> Iterable[str]:
        yield name
        for topic, field in topics_and_fields(name) if self.topic else ():
            if self._is_called(topic):
                yield field

    def _is_called(self, topic: str) -> bool:
        """`vel` ends both `r1_vel` and `r1_cmd_vel`, but where both are there it is the first."""
        ending = rf"{re.escape(plain(topic))}(?:_0)?"
        parts = re.fullmatch(rf"(|.*[\W_])({ending})", plain(self.topic or ""))
        if parts is None:
            return False
        words = re.findall(r".*?[\W_]", parts[1])
        return all("".join(words[:i]) + parts[2] not in self.siblings for i in range(len(words)))


class Index:
    """A table's names, to be looked up in any letter case and spacing."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self._columns: dict[str, list[int]] = {}
        for column, name in enumerate(names):
            self._columns.setdefault(plain(name), []).append(column)

    def has(self, name: str) -> bool:
        return bool(self._lookup(name)[0])

    def place(self, name: str) -> Place:
        alike, stem, element = self._lookup(name)
        found = [i for i in alike if self.names[i] == stem.strip()] or alike
        if len(found) > 1:
            listed = " and ".join(f"{self.names[i]!r} (column {i + 1})" for i in found[:5])
            raise ValueError(f"expected one column named {stem!r}, found {listed}; rename one")
        return Place(found[0], element)

    def _lookup(self, name: str) -> tuple[list[int], str, int | None]:
        if not isinstance(name, Position) and plain(name) in self._columns:
            return self._columns[plain(name)], name, None
        # Where columns are named by numbers, a number that is not among them is a mistake.
        if isinstance(name, Position) or (
            name.isdecimal() and not any(map(str.isdecimal, self._columns))
        ):
            return [int(name) - 1] * (1 <= int(name) <= len(self.names)), name, None
        if part := _ELEMENT.fullmatch(name):
            return self._columns.get(plain(part[1]), []), part[1], int(part[2])
        return [], name, None


def plain(name: str) -> str:
    """A name without its spaces, letter case and choice of Unicode form."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def topics_and_fields(name: str) -> list[tuple[str, str]]:
    """Each way to read `name` as `topic.field`."""
    return [(name[:i], name[i + 1 :]) for i, mark in enumerate(name) if mark == "." and i]


def nearest(missing: Sequence[str], offered: Iterable[str]) -> str:
    """'no column ...' for the first few of `missing`, each with the likeliest of `offered`."""
    spelling = {plain(name): name[:80] for name in offered if name}
    problems = []
    for name in missing[:5]:
        part = re.compile(rf"\.{re.escape(plain(name))}$|^{re.escape(plain(name))}[(\[]")
        whole = list(filter(part.search, spelling))  # it lacks only a topic, a unit or an entry
        close = difflib.get_close_matches(plain(name), spelling, n=3, cutoff=0)
        listed = ", ".join(repr(spelling[key]) for key in list(dict.fromkeys(whole + close))[:3])
        problems.append(f"no column {name!r} (nearest: {listed or 'none'})")
    if len(missing) > 5:
        problems.append(f"{len(missing) - 5} more are missing")
    return "; ".join(problems)
