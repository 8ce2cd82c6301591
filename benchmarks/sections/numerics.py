"""The speed of the parts that need no controller."""

import tempfile
import timeit
from functools import partial
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from torchfleet import fleets, lqr, read_logs

from . import section, size, table, timed

SOLVERS = "scipy", "doubling"


@section()
def riccati() -> str:
    rows = []
    for agents in size((1, 100, 10_000), (2,)):
        fleet = fleets.cartpole(agents)
        solves = (partial(lqr, fleet.A, fleet.B, fleet.Q, fleet.R, s) for s in SOLVERS)
        repeats = 10 if agents < 1000 else 2
        rows.append(
            [agents, *(1e3 * min(timeit.repeat(f, number=1, repeat=repeats)) for f in solves)]
        )
    return timed(table(["Agents", *(f'`"{solver}"`' for solver in SOLVERS)], rows))


@section()
def reading() -> str:
    from tests.log_files import WRITERS

    rows, rng = size(25_000, 100), np.random.default_rng(0)
    t, u = np.arange(rows) / 100, rng.normal(size=rows)
    x, v = (lfilter([0, 1 - a], [1, -a], u + 0.02 * rng.normal(size=rows)) for a in (0.9, 0.5))
    rates = {}
    for ending in (".mat", ".parquet", ".csv", ".ulg", ".db3", ".mcap", ".bag", ".xlsx"):
        write = WRITERS[name := f"log{ending}"][1]
        with tempfile.TemporaryDirectory() as folder:
            write(Path(folder, name), {"odom": {"t": t, "x": x, "v": v}, "cmd": {"t": t, "u": u}})
            read = partial(read_logs, Path(folder, name), ["odom.x", "odom.v"], "cmd.u", "t")
            rates[f"`{ending}`"] = rows / min(timeit.repeat(read, number=1, repeat=3)) / 1000
    return timed(table(list(rates), [list(rates.values())]))
