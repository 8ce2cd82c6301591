"""Time `torchfleet fit` on many wide logs, beside pandas reading the same files.

Run with `python benchmarks/logs.py`. It writes about 550 MB to a temporary folder. Imports are
not timed; everything else that the command does is, down to the figure and the saved model.
"""

import contextlib
import io
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from torchfleet.cli._fit import Fit, run
from torchfleet.cli._runs import table

SHAPES = ((4, 2), (37, 12))  # states and inputs to fit: a few columns, and all of them


def write_logs(folder: Path, logs: int, rows: int) -> None:
    """Stable plants of rank 3, in which the first states depend on the first inputs alone."""
    rng = np.random.default_rng(0)
    (few_x, few_u), (dx, du) = SHAPES
    basis = rng.normal(size=(3, dx, dx + du)) / (dx + du) ** 0.5
    basis[:, :few_x, few_x:dx] = basis[:, :few_x, dx + few_u :] = 0
    plants = np.tensordot(rng.uniform(-0.2, 0.2, (logs, 3)) + [0.5, 0, 0], basis, 1)
    z = np.zeros((rows, logs, dx + du))
    z[..., dx:] = rng.normal(size=(rows, logs, du))
    for row in range(rows - 1):
        noise = 0.02 * rng.normal(size=(logs, dx))
        z[row + 1, :, :dx] = (plants @ z[row, :, :, None])[..., 0] + noise
    header = ",".join(["t", *names("x", dx), *names("u", du)])
    folder.mkdir()
    for h in range(logs):
        values = np.column_stack([np.arange(rows) / 100, z[:, h]])
        np.savetxt(folder / f"{h:03}.csv", values, "%.6f", ",", header=header, comments="")


def names(letter: str, count: int) -> tuple[str, ...]:
    return tuple(f"{letter}{i}" for i in range(count))


def read_with_pandas(folder: Path) -> None:
    for path in folder.iterdir():
        pd.read_csv(path)


def fit(folder: Path, dx: int, du: int) -> None:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        run(Fit((str(folder),), names("x", dx), names("u", du), "t", logdir=folder.parent / "runs"))


def best_times(jobs: list[Callable[[], None]], repeats: int) -> list[float]:
    """Each job's least time. They take turns, so that a busy spell slows them alike."""
    times = np.empty((repeats, len(jobs)))
    for repeat, job in np.ndindex(times.shape):
        start = time.perf_counter()
        jobs[job]()
        times[repeat, job] = time.perf_counter() - start
    return times.min(0).tolist()


def main(logs: int = 100, rows: int = 10_000, repeats: int = 2) -> None:
    with tempfile.TemporaryDirectory() as root:
        long, short = Path(root, "long"), Path(root, "short")
        write_logs(long, logs, rows)
        write_logs(short, logs, rows // 10)
        jobs = [partial(fit, folder, *shape) for shape in SHAPES for folder in (long, short)]
        pandas, *times = best_times([partial(read_with_pandas, long), *jobs], repeats)
    header = ["states, inputs", "fit (s)", "pandas (s)", "fit / pandas"]
    header += ["a tenth of the rows (s)", "all / a tenth"]
    lines = [
        [f"{dx}, {du}", *(f"{v:.2f}" for v in (full, pandas, full / pandas, tenth, full / tenth))]
        for (dx, du), full, tenth in zip(SHAPES, times[::2], times[1::2], strict=True)
    ]
    print(f"{logs} logs of {rows:,} rows and {sum(SHAPES[-1]) + 1} columns")
    print(table(header, lines))


if __name__ == "__main__":
    main()
