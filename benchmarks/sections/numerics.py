"""The speed of the parts that need no controller."""

import timeit
from functools import partial

from torchfleet import fleets, lqr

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
