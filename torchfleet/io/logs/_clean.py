"""The one path from any reader's streams to transitions and a report."""

from typing import NamedTuple

import numpy as np

from ...data._transitions import Transitions
from ._agents import check_one_machine
from ._align import align
from ._angles import unwrap
from ._fillers import remove_declared, remove_fillers
from ._frozen import remove_frozen
from ._merge import regroup
from ._options import LogOptions
from ._report import LogReport, Report, printable
from ._series import delay
from ._sources import Log
from ._steps import Rate


class Cleaned(NamedTuple):
    """One agent with its report, its own rate, and the units that its files state."""

    log: Transitions
    rate: Rate | None
    units: dict[str, str]


@np.errstate(over="ignore", invalid="ignore")  # a filler may be the largest float
def clean(log: Log, options: LogOptions) -> Cleaned:
    """Raises a ValueError that leaves it to the caller to name the log."""
    streams = log.streams
    rows = sum(map(len, streams))
    for name in options.signals:
        if not any(name in stream.columns for stream in streams):
            raise ValueError(f"column {name!r}: expected rows of this machine, found none")
    if options.screen and options.agent is None:
        for stream in streams:
            check_one_machine(stream)
    notes = [note for stream in streams for note in stream.notes]
    units = {name: unit for stream in streams for name, unit in stream.units.items()}
    for stream in streams:
        stream.others = None  # it holds on to the file's content
        remove_declared(stream, options, notes)

    streams = regroup(streams, options.join is not None, notes)
    if options.screen:
        remove_fillers(streams, options, notes)
    wraps = unwrap(streams, options, notes)
    if options.screen:
        remove_frozen(streams, options, notes)
    series, rate, dropped = align(streams, options, notes)
    if options.delays:
        before = series.usable.sum()
        series = delay(series, options.delays)
        dropped["no history for delays"] = int(before - series.usable.sum())

    report = LogReport(
        log.name,
        rows,
        int(series.usable.sum()),
        dropped,
        rate.period if rate else None,
        tuple(dict.fromkeys(notes)),
        tuple(map(str, options.states)),
        tuple(map(str, options.inputs)),
        options.delays,
        wraps,
        tuple(map(str, options.disturbances)),
    )
    if not report.transitions:
        found = str(report).removeprefix(f"{printable(report.file)}: ")
        raise ValueError(f"expected at least one usable transition, found {found}")
    transitions = series.transitions()
    transitions.disturbances = len(options.disturbances)
    transitions.report = Report([report])
    return Cleaned(transitions, rate, units)
