"""The supervisor's modes, and its reasons for them. `docs/safety.md` explains each."""

from enum import IntEnum


class Mode(IntEnum):
    """The values are stored."""

    MEASURING = 0
    EXPLORING = 1
    LEARNED = 2
    RECOVERING = 3
    NO_BACKUP = 4
    ABORTED = 5
    BLIND = 6  # shown in place of the mode, which a lost reading leaves as it is


class Reason(IntEnum):
    """The values are stored."""

    NO_MODEL = 0
    ADMITTED = 1
    NOT_ADMITTED = 2
    OVER_BUDGET = 3
    PEAK_ERROR = 4
    ALARM = 5
    ACTUATOR = 6
    NEW_DEMAND = 7
    NO_K0 = 8
    K0_UNSTABLE = 9
    NOT_VALIDATED = 10
    NO_READING = 11


def label(code: Mode | Reason) -> str:
    return code.name.lower().replace("k0", "K0")
