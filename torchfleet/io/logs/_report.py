"""What `read_logs` did with each file."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LogReport:
    """One log.

    Attributes:
        file: its path, with what sets it apart if it is not one whole file.
        rows: the rows of data in it, over all its topics.
        transitions: the transitions that count.
        dropped: how many were removed, by cause. Each is counted under one cause.
        period: its own sample period in seconds; None without a time column.
        notes: what else was left out or assumed.
        states, inputs: the names of the measured columns, without delayed copies.
        delays: how many past steps the state holds.
        wraps: the columns that seem to wrap, and were not named as angles.
        disturbances: the names of the columns that come before the inputs in `u`.
    """

    file: str
    rows: int
    transitions: int
    dropped: dict[str, int]
    period: float | None
    notes: tuple[str, ...]
    states: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()
    delays: int = 0
    wraps: tuple[str, ...] = ()
    disturbances: tuple[str, ...] = ()

    def __str__(self) -> str:
        parts = [f"{self.transitions:,} transitions from {self.rows:,} rows"]
        if self.period is not None:
            parts[0] += f" at {1 / self.period:.4g} Hz"
        if self.dropped:
            causes = ", ".join(f"{count:,} ({cause})" for cause, count in self.dropped.items())
            parts.append(f"dropped {causes}")
        return printable(f"{self.file}: {'; '.join([*parts, *self.notes])}")


class Report(tuple[LogReport, ...]):
    """One `LogReport` for each agent. It prints as a line for each."""

    def __repr__(self) -> str:
        return "\n".join(map(str, self))


def printable(text: str) -> str:
    """`text` on one line, with control characters and undecodable bytes spelled out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
