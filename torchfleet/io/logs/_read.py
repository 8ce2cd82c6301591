"""Read a fleet's transitions from log files."""

import functools
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any, ParamSpec, TypeVar

import torch
from torch.nn.utils.rnn import pad_sequence

from ..._base._limits import check_numbers
from ...data._transitions import Transitions
from ._agents import by_agent
from ._clean import Cleaned, clean
from ._options import LogOptions, TimeUnit, column_name, column_names, several
from ._report import Report, printable
from ._sources import Log, Recording, find_recordings, naming, read_recording
from ._steps import check_one_rate

_MAX_THREADS = 4
_Column = str | int
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def _also_paths(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Programs may pass `source` under its earlier name."""

    @functools.wraps(function)
    def either(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if "paths" in kwargs and "source" not in kwargs:
            kwargs["source"] = kwargs.pop("paths")
        return function(*args, **kwargs)

    return either


@_also_paths
def read_logs(
    source: Any,
    states: _Column | Sequence[_Column],
    inputs: _Column | Sequence[_Column],
    time: _Column | None = None,
    *,
    period: float | None = None,
    delays: int = 0,
    jitter: float = 0.5,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_line: int | None = None,
    time_unit: TimeUnit | None = None,
    time_format: str | None = None,
    agent: _Column | None = None,
    join: str | re.Pattern[str] | None = None,
    angles: _Column | Sequence[_Column] = (),
    missing: float | Sequence[float] = (),
    screen: bool = True,
    disturbances: _Column | Sequence[_Column] = (),
) -> Transitions:
    """One agent for each log, with a transition for each pair of neighbouring rows.

    A row's input is the one applied from that row's time until the next. Missing values, fillers,
    frozen stretches, gaps, and repeated or backward times remove the transitions that they touch;
    `data.report` counts them. Signals on different clocks are read at the slowest one's times. A
    file that can be read in two ways raises, and names the option that settles it.

    Args:
        source: a file, a folder, a glob pattern or a DataFrame, or a list of them; or a dict of
            DataFrames. Files are text tables, `.ulg`, `.bag`, `.mcap`, `.db3`, `.parquet`, `.mat`
            or `.xlsx`. The files of a folder, at any depth, or of a pattern are sorted by path.
        states, inputs: column names, as `topic.field` where a file has topics and `name[0]` for
            the entry of a vector, or `name[elbow]` if a ROS message names its entries; or
            positions from 1. Spaces and letter case need not match.
        time: a column of numbers or date-times. Topics need none. Otherwise, without it, rows
            count as evenly spaced, and neither gaps nor different rates can be seen.
        period: resample every log to this many seconds a step.
        delays: add this many past states and inputs to the state, which becomes
            `[x(t), ..., x(t - delays), u(t - 1), ..., u(t - delays)]`.
        jitter: the share of the period by which a step may be longer or shorter.
        separator, decimal, encoding: as the files have them; detected by default.
        header_line: the line with the column names, counting from 1; detected by default.
        time_unit: of a column of numbers: `d` (days), `s`, `ms`, `us` or `ns`; detected by default.
        time_format: the `strptime` pattern of a column of date-times; detected by default.
        agent: a column that says which machine a row is from. Agents come in its sorted order.
        join: a regular expression. Files whose paths give the same match are one agent.
        angles: the states and inputs that wrap, in radians or degrees. They are unwrapped.
        missing: values that stand for no reading.
        screen: look for fillers, frozen stretches, and several machines in one table.
        disturbances: columns that act on the plant but cannot be steered. They are named and
            cleaned as inputs are, and come before them in `u`.

    Returns:
        `x` (H, T, dx), `u` (H, T, nd + du), `x_next` and `mask`, padded to the longest log.
    """
    options = LogOptions(
        column_names("states", states),
        column_names("inputs", inputs),
        column_name(time),
        period=period,
        delays=delays,
        jitter=jitter,
        separator=separator,
        decimal=decimal,
        encoding=encoding,
        header_line=header_line,
        time_unit=time_unit,
        time_format=time_format,
        agent=column_name(agent),
        join=join,
        angles=column_names("angles", angles),
        missing=several(missing),
        screen=screen,
        disturbances=column_names("disturbances", disturbances),
    )
    logs = read_each_log(source, options)
    longest = max(log.mask.shape[1] for log in logs)
    width = 2 * len(options.state_names) + len(options.all_inputs)
    check_numbers("source (logs are padded to the longest)", len(logs), longest, width)
    data = logs[0]._like(
        *(
            pad_sequence([getattr(log, name)[0] for log in logs], batch_first=True)
            for name in ("x", "u", "x_next", "mask")
        )
    )
    data.report = Report(log.report[0] for log in logs)
    return data


def read_each_log(source: Any, options: LogOptions) -> list[Transitions]:
    """One agent's `Transitions`, with its report, for each log. Nothing is padded."""
    logs, rates, rows = [], [], 0
    first_units: dict[str, str] = {}
    passed_over: list[str] = []
    for log, rate, units in _cleaned(source, options, passed_over):
        rows += log.mask.shape[1]
        check_numbers("source (all logs together)", rows, log.x.shape[2] + log.u.shape[2])
        notes = [
            f"{name!r} is in {unit!r}, but in {first_units[name]!r} in an earlier log"
            for name, unit in units.items()
            if first_units.setdefault(name, unit) != unit
        ]
        log.report = Report([replace(log.report[0], notes=(*log.report[0].notes, *notes))])
        logs.append(log)
        rates += [] if rate is None else [rate]
    if passed_over:
        note = f"other files passed over: {len(passed_over):,} ({min(passed_over)})"
        logs[0].report = Report(
            [replace(logs[0].report[0], notes=(*logs[0].report[0].notes, note))]
        )
    if rates and options.period is None:
        check_one_rate([printable(log.report[0].file) for log in logs], rates)
    return logs


def _cleaned(source: Any, options: LogOptions, passed_over: list[str]) -> Iterator[Cleaned]:
    def read(recording: Recording) -> list[Log]:
        try:
            return read_recording(recording, options)
        except ValueError as error:
            if not recording.optional:
                raise
            passed_over.append(str(error))
            return []

    def clean_each(logs: list[Log]) -> list[Cleaned]:
        cleaned = []
        for log in logs:
            with naming(log.name):
                cleaned.append(clean(log, options))
        return cleaned

    recordings = find_recordings(source, options)
    if options.agent is None:
        return _ahead(lambda recording: clean_each(read(recording)), recordings)
    machines = deque(by_agent(_ahead(read, recordings), options))
    return _ahead(clean_each, ([machines.popleft()] for _ in range(len(machines))))


def _ahead(job: Callable[[Any], list[_Result]], items: Iterable[Any]) -> Iterator[_Result]:
    """The results in order, a few at a time: pandas parses without Python's lock."""
    workers = min(_MAX_THREADS, torch.get_num_threads())
    with ThreadPoolExecutor(workers) as pool:
        pending: deque[Future[list[_Result]]] = deque()
        for item in items:
            if len(pending) == workers:
                yield from pending.popleft().result()
            pending.append(pool.submit(job, item))
        while pending:
            yield from pending.popleft().result()
