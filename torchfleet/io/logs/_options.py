"""What the user says about a set of logs, checked once before any file is opened."""

import io
import numbers
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

from ..._base._checks import one_of, real_number, whole_number
from ..._base._limits import MAX_DIM

TimeUnit = Literal["d", "s", "ms", "us", "ns"]
SECONDS = {"d": 86400.0, "s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}


class Position(str):
    """A column's number, counting from 1, that was given as a number and so is never a name."""


@dataclass(frozen=True)
class LogOptions:
    """The arguments of `read_logs`, which documents them."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    time: str | None = None
    period: float | None = None
    delays: int = 0
    jitter: float = 0.5
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_line: int | None = None
    time_unit: TimeUnit | None = None
    time_format: str | None = None
    agent: str | None = None
    join: str | re.Pattern[str] | None = None
    angles: tuple[str, ...] = ()
    missing: tuple[float, ...] = ()
    screen: bool = True
    disturbances: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        self._check_columns()
        self._check_time()
        self._check_text()
        self._check_shape()

    @property
    def all_inputs(self) -> tuple[str, ...]:
        """`[d; u]`: disturbances are read and cleaned as inputs."""
        return (*self.disturbances, *self.inputs)

    @property
    def signals(self) -> tuple[str, ...]:
        return (*self.states, *self.all_inputs)

    @property
    def columns(self) -> tuple[str, ...]:
        """The states, the inputs, and then the time and the agent if there are any."""
        return (*self.signals, *(name for name in (self.time, self.agent) if name is not None))

    @property
    def state_names(self) -> list[str]:
        """A name for each entry of the state, delayed ones included."""
        lags = range(1, self.delays + 1)
        groups = (self.states, self.all_inputs)
        past = [f"{name}[t-{lag}]" for group in groups for lag in lags for name in group]
        return [*self.states, *past]

    def _check_columns(self) -> None:
        for argument, names in (("states", self.states), ("inputs", self.inputs)):
            if not 1 <= len(names) <= MAX_DIM:
                raise ValueError(f"{argument}: expected 1 to {MAX_DIM} names, found {len(names)}")
        if len(self.all_inputs) > MAX_DIM:
            raise ValueError(
                f"disturbances, inputs: expected at most {MAX_DIM} names together, found "
                f"{len(self.all_inputs)}"
            )
        for argument, name in (("time", self.time), ("agent", self.agent)):
            if name is not None and not _is_name(name):
                raise ValueError(f"{argument}: expected a column name or None, found {name!r}")
        for name in self.columns:
            if self.columns.count(name) > 1:
                where = "states, inputs, time, agent" + ", disturbances" * bool(self.disturbances)
                raise ValueError(f"{where}: expected each column once, found {name!r} twice")
        room = (MAX_DIM - len(self.states)) // len(self.signals)
        whole_number(f"delays (a state has at most {MAX_DIM} entries)", self.delays, 0, room)

    def _check_time(self) -> None:
        if not real_number("jitter", self.jitter, positive=True) < 1:
            raise ValueError(f"jitter: expected a share of the period below 1, found {self.jitter}")
        if self.period is not None:
            real_number("period", self.period, positive=True)
        if self.time_unit is not None:
            one_of("time_unit", self.time_unit, list(SECONDS))
        if self.time_format is not None and "%" not in str(self.time_format):
            raise ValueError(
                f"time_format: expected a pattern such as '%d/%m/%Y %H:%M:%S', "
                f"found {self.time_format!r}"
            )
        if self.time_unit is not None and self.time_format is not None:
            raise ValueError("time_unit, time_format: expected at most one of them, found both")
        for name in ("time_unit", "time_format"):
            if self.time is None and getattr(self, name) is not None:
                raise ValueError(f"{name}: expected the name of a time column too, found no time")

    def _check_text(self) -> None:
        mark = self.separator
        if mark is not None and not (
            isinstance(mark, str)
            and len(mark) == 1
            and mark.isascii()
            and not mark.isalnum()
            and mark not in '"\r\n\0.+-'
        ):
            raise ValueError(f"separator: expected one character such as ';', found {mark!r}")
        if self.decimal is not None:
            one_of("decimal", self.decimal, (".", ","))
        if self.header_line is not None:
            whole_number("header_line", self.header_line)
        if self.encoding is not None:
            try:
                io.TextIOWrapper(io.BytesIO(), self.encoding)
            except (LookupError, TypeError):
                raise ValueError(
                    f"encoding: expected a name such as 'cp1252', found {self.encoding!r}"
                ) from None

    def _check_shape(self) -> None:
        if self.join is not None:
            try:
                re.compile(self.join).search("")
            except (re.error, TypeError) as error:
                raise ValueError(
                    f"join: expected a regular expression, found {self.join!r} ({error})"
                ) from None
        for name in self.angles:
            if name not in self.signals:
                raise ValueError(
                    f"angles: expected names among the states and inputs, found {name!r}"
                )
        for value in self.missing:
            if not isinstance(value, numbers.Real) or isinstance(value, bool):
                raise ValueError(f"missing: expected numbers such as -9999, found {value!r}")
        if not isinstance(self.screen, bool):
            raise ValueError(f"screen: expected True or False, found {self.screen!r}")


def several(value: Any) -> tuple[Any, ...]:
    """One value or many, as a tuple."""
    many = isinstance(value, Iterable) and not isinstance(value, str | bytes)
    return tuple(value) if many else (value,)


def column_names(argument: str, value: Any) -> tuple[str, ...]:
    """One name or position or several, as a tuple."""
    names = tuple(map(column_name, several(value)))
    if isinstance(value, set | frozenset) or not all(map(_is_name, names)):
        raise ValueError(
            f"{argument}: expected a list of column names, or of positions from 1, found {value!r}"
        )
    return names


def column_name(value: Any) -> Any:
    """A name or a position as text. Anything else is left for the checks."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) > 0:
        return Position(value)
    if not isinstance(value, str) or isinstance(value, Position):
        return value
    # Under an ASCII locale, the command line hands over other letters as undecoded bytes.
    return value.encode(errors="surrogateescape").decode(errors="replace")


def _is_name(value: Any) -> bool:
    return isinstance(value, str) and bool(value.strip())
