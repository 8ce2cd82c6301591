"""The promise, and what the budget and each rule buy. docs/safety.md has the methods."""

import tempfile
import warnings
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

from torchfleet import AdaptiveLQR, fleets, simulate, studies
from torchfleet.control._thresholds import Thresholds

from . import section, size, table

UNSEEN = 7_000_000  # raise it, here and in the docs, once these cases have shaped the controller
NEVER = 1e12
VARIANTS: dict[str, dict[str, float]] = {
    "`budget=0.05`": {"budget": 0.05},
    "**`budget=0.25`**": {},
    "`budget=1`": {"budget": 1},
    "No trust region": {"first_radius": NEVER},
    "The region does not close": {"least_cushion": 1},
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
    for case in outcome.summary["cases"]:
        for name, result in case["controllers"].items():
            if (worst := max(result["cost"])) > 3:
                said = sorted({text[:24] for text in result["warnings"]})
                print(f"{name}, seed {case['seed']}: {worst:.3g} times K0; warned of {said}")
    return outcome.summary["controllers"]


def row(found: dict[str, Any]) -> list[Any]:
    within = f"{found['within']:.1%} of {found['agents']:,}"
    return [found["median"], within, found["far_over"], found["worst"], found["peak_far_over"]]


@section(headline=True)
def population() -> tuple[str, str]:
    cases = size(200, 1)
    found = totals(["default", "lqg", "mpc"], population=cases, seed=UNSEEN, jobs=size(2, 1))
    lqr, lqg, mpc = each = list(found.values())
    names = "`AdaptiveLQR`", "`AdaptiveLQG`", "`AdaptiveMPC`"
    rows = [[name, *row(one)] for name, one in zip(names, each, strict=True)]
    headline = (
        f"{lqr['within']:.1%} of agents under `AdaptiveLQR`, {lqg['within']:.1%} under "
        f"`AdaptiveLQG` and {mpc['within']:.1%} under `AdaptiveMPC` paid at most 1.5 times what "
        f"their K0 does. Of {lqr['agents']:,} agents, {lqr['far_over']}, {lqg['far_over']} and "
        f"{mpc['far_over']} paid over 3 times"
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
    found = totals(players, population=size(48, 1), seed=UNSEEN, jobs=1)
    rows = [[name, *row(found[name]), ideal(changes)] for name, changes in VARIANTS.items()]
    return table(["Variant", *HEADER, "Ideal plants"], rows)
