"""The logs to evaluate, one by one, with what is known of their origin and their columns."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch

from ...data._form import Form
from ...data._transitions import Transitions, count_disturbances
from ...io.logs._report import printable

_MAX_OFFSET = 30_000
_RESAMPLED = re.compile(r"resampled to (\S+) Hz")
_LARGEST = 1e100  # sums of squares of larger values would overflow


@dataclass(frozen=True)
class Logs:
    """A fleet's logs.

    Attributes:
        each: one agent's rows for each log, without padding.
        about: each log's first fields in the summary.
        states, inputs: the names of what is measured and applied.
        disturbances: the names of what acts but cannot be steered.
        wraps: for each log, the columns that seem to wrap.
        form: what of the past the state holds.
        period: seconds a step.
    """

    each: list[Transitions]
    about: list[dict[str, Any]]
    states: list[str]
    inputs: list[str]
    disturbances: list[str]
    wraps: list[tuple[str, ...]]
    form: Form
    period: float | None

    @property
    def all_inputs(self) -> list[str]:
        """The names of a model's inputs, `[d; u]`."""
        return [*self.disturbances, *self.inputs]

    @property
    def dims(self) -> tuple[int, int]:
        return len(self.states), len(self.all_inputs)

    @property
    def state_names(self) -> list[str]:
        lags = [f"[t-{lag}]" for lag in range(1, self.form.delays + 1)]
        now = ["[t]"] * self.form.feedthrough
        groups = (self.states, ["", *lags]), (self.all_inputs, now + lags)
        return [name + lag for names, ends in groups for lag in ends for name in names]


def gather(data: Transitions | Sequence[Transitions], period: float | None) -> Logs:
    """Agents without a `report` are named by their number, and columns by their place."""
    parts: list[Any] = list(data) if isinstance(data, list | tuple) else [data]
    for part in parts or [data]:
        if not isinstance(part, Transitions):
            found = type(part).__name__
            raise ValueError(f"data: expected Transitions, or a list of them, found {found}")
    sizes = {(part.state_dim, part.input_dim) for part in parts}
    if len(sizes) > 1:
        raise ValueError(f"data: expected one number of states and inputs, found {sorted(sizes)}")
    nd = count_disturbances(parts)
    each = [_trimmed(part, h) for part in parts for h in range(len(part))]
    reports = [report for part in parts for report in part.report or [None] * len(part)]
    if not each:
        raise ValueError("data: expected at least one agent, found none")
    known = [report for report in reports if report is not None]
    names = iter(_short_names([report.file for report in known]))
    about = [
        _about(log, report, f"agent {h}" if report is None else next(names))
        for h, (log, report) in enumerate(zip(each, reports, strict=True))
    ]
    for log, entry in zip(each, about, strict=True):
        _check_values(log, entry["file"] or f"data ({entry['name']})")

    if len(lags := {report.delays for report in known}) > 1:
        raise ValueError(f"data: expected logs read with the same delays, found {sorted(lags)}")
    ((dx, du),) = sizes
    states = list(known[0].states) if known else [f"x{i}" for i in range(dx)]
    inputs = list(known[0].inputs) if known else [f"u{i}" for i in range(du - nd)]
    disturbances = list(known[0].disturbances) if known else [f"d{i}" for i in range(nd)]
    periods = sorted(filter(None, map(_step, known)))
    period = period or (periods[len(periods) // 2] if periods else None)
    wraps = [report.wraps if report else () for report in reports]
    form = Form(max(lags, default=0))
    return Logs(each, about, states, inputs, disturbances, wraps, form, period)


def check_offsets(sample: list[Transitions], logs: Logs) -> None:
    """Sums of squares lose a column's variation when it is tiny beside the column's level."""
    rows = torch.cat([torch.cat([part.x[0], part.u[0]], 1) for part in sample])
    spreads, means = torch.std_mean(rows, 0, correction=0)
    names = [*logs.state_names, *logs.all_inputs]
    for name, spread, mean in zip(names, spreads.tolist(), means.tolist(), strict=True):
        if _MAX_OFFSET * spread < abs(mean) < 1e12 * spread:  # beyond that, it is a constant
            raise ValueError(
                f"column {name!r}: expected a mean within {_MAX_OFFSET:,} standard deviations of "
                f"zero, found {mean:.8g} ± {spread:.3g}; subtract the offset in the logs"
            )


def _step(report: Any) -> float | None:
    """The seconds between a log's transitions. Its `period` is that of the file."""
    rates = [found[1] for note in report.notes if (found := _RESAMPLED.fullmatch(note))]
    return 1 / float(rates[0]) if rates else report.period


def _trimmed(data: Transitions, h: int) -> Transitions:
    counted = data.mask[h].nonzero()
    end = int(counted[-1]) + 1 if len(counted) else 0
    parts = (data.x, data.u, data.x_next, data.mask)
    return data._like(*(part[h : h + 1, :end].detach().cpu() for part in parts))


def _about(log: Transitions, report: Any, name: str) -> dict[str, Any]:
    return {
        "name": name,
        "file": printable(report.file) if report else None,
        "rows": report.rows if report else log.mask.shape[1],
        "transitions": int(log.mask.sum()),
        "period": report.period if report else None,
        "dropped": dict(report.dropped) if report else {},
        "notes": list(map(printable, report.notes)) if report else [],
    }


def _check_values(log: Transitions, name: str) -> None:
    if not log.mask.any():
        raise ValueError(f"{name}: expected at least one row that counts, found none")
    ends = [end for part in (log.x, log.u, log.x_next) for end in part.aminmax()]
    if (largest := float(torch.stack(ends).abs().max())) > _LARGEST:
        raise ValueError(
            f"{name}: expected values below {_LARGEST:g}, found {largest:g}; "
            "if it marks a missing value, leave the cell empty"
        )


def _short_names(files: Sequence[str]) -> list[str]:
    """The paths below the folder that they all share."""
    paths = list(map(os.path.abspath, files))
    folders = os.path.commonprefix([os.path.dirname(path) + os.sep for path in paths])
    return [printable(path[folders.rfind(os.sep) + 1 :]) for path in paths]
