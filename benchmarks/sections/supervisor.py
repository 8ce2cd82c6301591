"""The promise, and what the budget and each rule buy. docs/safety.md has the methods."""

import tempfile
import warnings
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

from torchfleet import AdaptiveLQR, fleets, simulate, studies
from torchfleet.control._thresholds import Thresholds

from . import cell, section, size, table

UNSEEN = 6_000_000  # raise it, here and in the docs, once these cases have shaped the controller
NEVER = 1e12
VARIANTS: dict[str, dict[str, float]] = {
    "`budget=0.05`": {"budget": 0.05},
    "**`budget=0.25`**": {},
    "`budget=1`": {"budget": 1},
    "No trust region": {"first_radius": NEVER},
    "No CUSUM test": {"exploration_stake": NEVER, "law_stake": NEVER},
    "No `peak_error`": {"peak": NEVER},
    "K0 is not first measured": {"baseline_steps": 1},
    "No model is validated": {"white_rows": NEVER},
}
HEADER = ["Median cost", "Cost at most 1.5", "Cost over 3", "Worst cost", "Peak over 3"]


def totals(players: Any, **options: Any) -> dict[str, dict[str, Any]]:
    with tempfile.TemporaryDirectory() as logs:
        outcome = studies.bench(players, logdir=logs, steps=size(600, 50), **options)
    print(outcome.text)  # it names the worst cases
    return outcome.summary["controllers"]


def row(found: dict[str, Any]) -> list[Any]:
    within = f"{found['within']:.1%} of {found['agents']:,}"
    return [found["median"], within, found["far_over"], found["worst"], found["peak_far_over"]]


@section(headline=True)
def population() -> tuple[str, str]:
    cases = size(200, 1)
    found = totals(["default", "lqg"], population=cases, seed=UNSEEN, jobs=size(2, 1))
    lqr, lqg = found.values()
    rows = ["`AdaptiveLQR`", *row(lqr)], ["`AdaptiveLQG`", *row(lqg)]
    headline = (
        f"{lqr['within']:.1%} of agents under `AdaptiveLQR`, and {lqg['within']:.1%} under "
        f"`AdaptiveLQG`, paid at most 1.5 times what their K0 does. Of {lqr['agents']:,} agents, "
        f"{cell(lqr['far_over'])} and {cell(lqg['far_over'])} paid over 3 times"
    )
    return table(["Controller", *HEADER], rows), headline


def make(changes: dict[str, float], fleet: Any, seed: int) -> AdaptiveLQR:
    options = {"input_limits": fleet.input_limits, "agents": fleet.agents, "seed": seed}
    options |= getattr(fleet, "declared", {})
    with mock.patch("torchfleet.control._adaptive.Thresholds", lambda _: Thresholds(**changes)):
        return AdaptiveLQR(fleet.K0, fleet.Q, fleet.R, solver="doubling", **options)


def ideal(changes: dict[str, float]) -> float:
    each = [kind(size(20, 2)) for kind in (fleets.cartpole, fleets.aircraft, fleets.laplacian)]
    with warnings.catch_warnings(action="ignore"):
        runs = [simulate(fleet, make(changes, fleet, 0), size(1000, 10)) for fleet in each]
    return np.exp(np.log([run.excess_cost[:, -1].mean() for run in runs]).mean())


@section()
def rules() -> str:
    players = {name: partial(make, changes) for name, changes in VARIANTS.items()}
    found = totals(players, population=size(24, 1), seed=UNSEEN, jobs=1)
    rows = [[name, *row(found[name]), ideal(changes)] for name, changes in VARIANTS.items()]
    return table(["Variant", *HEADER, "Ideal plants"], rows)
