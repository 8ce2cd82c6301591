"""The sections of `make figures`, and what they share. Every file here is loaded.

To add one, put its two markers in a page, below the method, and write:

    @section()
    def name() -> str:
        return table(["Controller", "Cost"], [["`AdaptiveLQR`", cost(steps=size(2000, 20))]])
"""

import pkgutil
import platform
import re
import shutil
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")
ROOT = Path(__file__).parents[2]
smoke = False


@dataclass(frozen=True)
class Section:
    """What `section` records."""

    function: Callable[..., Any]
    headline: bool
    data: str | None

    @property
    def file(self) -> str:
        return self.function.__module__.rpartition(".")[2]

    @property
    def markers(self) -> list[str]:
        name = self.function.__name__
        return [name, f"{name}-headline"] if self.headline else [name]


_SECTIONS: dict[str, Section] = {}


def section(headline: bool = False, data: str | None = None) -> Callable[[Any], Any]:
    """Make a function the section of its name.

    Args:
        headline: it returns its table and a phrase, for the README's marker `NAME-headline`.
        data: an environment variable. The function gets the folder that it names.
    """

    def enter(function: Any) -> Any:
        _SECTIONS[function.__name__] = Section(function, headline, data)
        return function

    return enter


def load() -> dict[str, Section]:
    for module in pkgutil.iter_modules(__path__):
        import_module(f"{__name__}.{module.name}")
    return _SECTIONS


def size(full: T, tiny: T) -> T:
    """`tiny` in a smoke run."""
    return tiny if smoke else full


def cell(value: Any) -> str:
    """Text as it is, and a number to three digits, or whole from 100 to a billion."""
    if isinstance(value, str):
        return value
    value = float(value)
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"


def table(header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(cell, line))} |" for line in lines)


def timed(text: str) -> str:
    """A table of times, with the processor that gave them."""
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    return f"{text}\n\nProcessor: {found[1] if found else platform.machine()}."


def keep_picture(path: Path, name: str) -> None:
    if not smoke:
        shutil.copyfile(path, ROOT / "docs" / "img" / name)
