"""What the budget and each of the supervisor's rules buy, for `AdaptiveLQR`.

Usage: python benchmarks/supervisor.py [VARIANT ...]

Each variant changes thresholds so that one rule no longer acts. It plays the first CASES cases of
the population, and 20 agents of three ideal fleets for 1,000 steps.
"""

import os
import sys
import tempfile
from functools import partial
from unittest import mock

import numpy as np

from torchfleet import AdaptiveLQR, fleets, simulate
from torchfleet.control._thresholds import Thresholds
from torchfleet.studies import bench

NEVER = 1e12
VARIANTS = {
    "default": {},
    "budget=0.05": {"budget": 0.05},
    "budget=1": {"budget": 1},
    "no trust region": {"first_radius": NEVER},
    "no CUSUM": {"exploration_stake": NEVER, "law_stake": NEVER},
    "no ceiling": {"peak": NEVER},
    "no actuator rule": {"actuator": NEVER},
    "no new-demand rule": {"novelty": NEVER},
    "every move is a jump": {"rarity": 1 / NEVER},
    "no shelf life": {"shelf_life": NEVER},
    "no first baseline": {"baseline_steps": 1},
    "no back-off in evidence": {"back_off": 1},
    "no validation": {"white_rows": NEVER},
}


def make(changes, fleet, seed):
    with mock.patch("torchfleet.control._adaptive.Thresholds", lambda _: Thresholds(**changes)):
        options = {"input_limits": fleet.input_limits, "agents": fleet.agents, "seed": seed}
        return AdaptiveLQR(fleet.K0, fleet.Q, fleet.R, solver="doubling", **options)


def ideal(changes):
    """The geometric mean of the fleets' excess costs."""
    each = [family(20) for family in (fleets.cartpole, fleets.aircraft, fleets.laplacian)]
    runs = [simulate(fleet, make(changes, fleet, 0), 1000) for fleet in each]
    return np.exp(np.log([run.excess_cost[:, -1].mean() for run in runs]).mean())


if __name__ == "__main__":
    cases = int(os.environ.get("CASES", "60"))
    print("variant | median | agents over 1.5 | over 3 | peak over 3 | worst | ideal")
    for name in sys.argv[1:] or VARIANTS:
        with tempfile.TemporaryDirectory() as logs:
            player = {name: partial(make, VARIANTS[name])}
            found = bench(player, population=cases, jobs=None, logdir=logs).summary["controllers"][
                name
            ]
        over = round(found["agents"] * (1 - found["within"]))
        row = found["median"], over, found["far_over"], found["peak_far_over"], found["worst"]
        print(name, *(f"{v:.3g}" for v in (*row, ideal(VARIANTS[name]))), sep=" | ", flush=True)
