"""The numbers within a ROS message, and how to reach one by its path."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

Kind = Literal["number", "time", "text"]
ENTRY = re.compile(r"\[([^\[\]]*)\]")
STAMP = "header.stamp"

_TIMES = ("builtin_interfaces/msg/Time", "builtin_interfaces/msg/Duration")
_OWN_NAME = ("child_frame_id", "name", r"\w+_name", "key")  # as in a TransformStamped
_NAME_LIST = (r"(joint_)?names?\[0\]", r"\w+_names?\[0\]")  # as in a JointState


def fields(kind: str, known: Mapping[str, Any], above: str = "") -> Iterator[tuple[str, Kind]]:
    """The path of each value within a type of message, with [0] for any entry."""
    for name, (node, detail) in known[kind][1]:
        if node.name in ("ARRAY", "SEQUENCE"):
            name, (node, detail) = f"{name}[0]", detail[0]
        if node.name == "BASE":
            yield above + name, "text" if "string" in detail[0] else "number"
        else:
            if detail in _TIMES:
                yield above + name, "time"
            yield from fields(detail, known, f"{above}{name}.")


@dataclass(eq=False)
class Entry:
    """One pair of brackets in a path.

    Attributes:
        key: a position, or a name.
        own: the field in which each entry gives its name.
        listed: or else the list of names, as the depth of the message that has it, and its field.
        seen: the names found at the position, or all of them in messages that lack the name.
    """

    key: int | str
    own: str | None = None
    listed: tuple[int, str] | None = None
    seen: dict[str, None] = field(default_factory=dict)

    def position(self, trail: list[Any]) -> int | None:
        """Where the entry is in the array `trail[-1]`; None if the message does not name it."""
        if self.own:
            given = [getattr(item, self.own) for item in trail[-1]]
        else:
            given = getattr(trail[self.listed[0]], self.listed[1]) if self.listed else []
        names = [name.lstrip("/") for name in given]  # ROS 1 frames come with and without it
        if isinstance(self.key, int):
            if self.key < len(names) == len(trail[-1]) and names[self.key]:
                self.seen[names[self.key]] = None
            return self.key
        if self.key not in names:
            self.seen |= dict.fromkeys(names)
            return None
        # Names say nothing of an array of another length, such as an empty one.
        return names.index(self.key) if len(names) == len(trail[-1]) else len(trail[-1])


class FieldPath:
    """The way from a message to the value at `key`, with the entries that `name` asks for."""

    def __init__(self, name: str, key: str, kinds: Mapping[str, Kind]) -> None:
        self.steps: list[str | Entry] = []
        self.entries: list[Entry] = []
        self.stamped: int | None = None  # the depth of the outermost message with a header
        given, above, listed = iter(ENTRY.findall(name)), "", None
        for part in key.split("."):
            if self.stamped is None and above + STAMP in kinds:
                self.stamped = len(self.steps)
            if names := _text_field(kinds, above, _NAME_LIST):
                listed = len(self.steps), names.removesuffix("[0]")
            above += f"{part}."
            self.steps.append(part.removesuffix("[0]"))
            if part.endswith("[0]"):
                entry = Entry(_key(next(given)), _text_field(kinds, above, _OWN_NAME), listed)
                self.steps.append(entry)
                self.entries.append(entry)
        # A list names one array on the way: the joints in points[0].positions[1], not the points.
        for entry in self.entries:
            if isinstance(entry.key, str) and not (entry.own or entry.listed):
                raise ValueError(
                    f"{name!r}: expected a position such as [0], found {entry.key!r}, but these "
                    "messages do not name their entries"
                )
            alike = [other for other in self.entries if other.listed == entry.listed]
            named = [other for other in alike if isinstance(other.key, str)] or alike[-1:]
            if entry not in named:
                entry.listed = None

    def follow(self, message: Any) -> tuple[Any, int] | None:
        """The value or None, and its stamp or 0; None if the message is about other entries."""
        trail = [message]
        for step in self.steps:
            if isinstance(step, str):
                trail.append(getattr(trail[-1], step))
            elif (position := step.position(trail)) is None:
                return None
            elif position < len(trail[-1]):
                trail.append(trail[-1][position])
            else:
                break
        value = trail[-1] if len(trail) > len(self.steps) else None
        if self.stamped is None:
            return value, 0
        if self.stamped >= len(trail):
            return None
        return value, nanoseconds(trail[self.stamped].header.stamp)


def nanoseconds(time: Any) -> int:
    return time.sec * 10**9 + time.nanosec


def with_entry(name: str, number: int, entry: str) -> str:
    """`name`, asking for `entry` in its pair of brackets of that number."""
    start, end = list(ENTRY.finditer(name))[number].span(1)
    return name[:start] + (f'"{entry}"' if entry.isdecimal() else entry) + name[end:]


def _key(text: str) -> int | str:
    """Quotes make a name of a number."""
    return int(text) if text.strip().isdecimal() else text.strip().strip("\"'").lstrip("/")


def _text_field(kinds: Mapping[str, Kind], above: str, patterns: tuple[str, ...]) -> str | None:
    """The field of the message at `above` that is alone in matching one of `patterns`."""
    texts = [k[len(above) :] for k, kind in kinds.items() if kind == "text" and k.startswith(above)]
    matches = ([text for text in texts if re.fullmatch(each, text)] for each in patterns)
    return next((found[0] for found in matches if len(found) == 1), None)
