"""A run's folder, and what every command writes there or prints."""

import io
import itertools
import json
import math
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._base._files import write_atomically
from .._base._formats import stamp
from .._base._progress import progress as progress

SETTINGS_VERSION = 1


@dataclass(frozen=True)
class Outcome:
    """A finished run: its `folder`, and the content of summary.json. It prints as the command."""

    folder: Path
    summary: dict[str, Any]
    text: str

    def __repr__(self) -> str:
        return self.text


def new_run(logdir: str | os.PathLike[str], name: str, settings: dict[str, Any]) -> Path:
    """Make a new folder under `logdir`, holding `settings` as settings.json."""
    stem = f"{time.strftime('%Y%m%d-%H%M%S')}-{name}"
    try:
        Path(logdir).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OSError(f"--logdir: cannot make the folder {logdir}: {error.strerror}") from None
    for attempt in itertools.count(1):
        folder = Path(logdir) / (stem if attempt == 1 else f"{stem}-{attempt}")
        try:
            folder.mkdir()
            break
        except FileExistsError:
            continue
    write_json(folder / "settings.json", stamp("settings", SETTINGS_VERSION) | settings)
    return folder


def write_json(path: Path, content: Any) -> None:
    """Strict JSON: paths become text, and numbers that are not finite become null."""
    text = json.dumps(_plain(content), indent=2, ensure_ascii=False, allow_nan=False)
    write_atomically(path, text.encode("utf-8", "backslashreplace") + b"\n")


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def write_figure(path: Path, figure: Any) -> None:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    write_atomically(path, buffer.getvalue())


@contextmanager
def events(folder: Path, purge_step: int | None = None) -> Iterator[Any]:
    """A SummaryWriter on `folder`. TensorBoard drops earlier events from `purge_step` on."""
    from torch.utils.tensorboard import SummaryWriter  # slow to import

    writer = SummaryWriter(str(folder), purge_step=purge_step, flush_secs=2)
    try:
        yield writer
    finally:
        writer.close()


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """Plain text in columns: the first to the left, the others to the right."""
    cells = [[_cell(value) for value in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in cells
    )


def _cell(value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.3g}"
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))
