"""Progress bars."""

from typing import Any


def progress(iterable: Any = None, shown: bool = True, **options: Any) -> Any:
    """A tqdm bar, but only on a terminal: in a log file every redraw would stay."""
    from tqdm import tqdm

    return tqdm(iterable, disable=None if shown else True, **options)
