"""Hold controllers against K0 on the cases of the population."""

import math
import multiprocessing
import os
import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from ..._base._formats import stamp
from ..._base._random import seeded_torch
from ...io.logs._report import printable
from .._runs import Outcome, new_run, progress, table, write_figure, write_json
from ..claims._trials import _start_worker
from ..comparison._controllers import Maker, maker
from ._case import Case, Record, draw_case
from ._figure import draw

VERSION = 1
STEPS = 600
CONTROLLERS = ("default", "lqg", "mpc")
_MUCH, _WORST = 1.5, 3  # times K0's
_LISTED = 5


def study(
    players: Mapping[str, str | Maker],
    seeds: range,
    steps: int,
    jobs: int,
    logdir: str | os.PathLike[str],
) -> Outcome:
    """One case for each seed. With a single one, the figure shows its course in time."""
    about = {"steps": steps, "seed": seeds.start, "population": len(seeds)}
    settings = about | {"controllers": list(players), "jobs": jobs, "logdir": logdir}
    folder, cases, records = new_run(logdir, "population", settings), [], {}
    try:
        played = _play_all(players, seeds, steps, jobs)
        for case, records in progress(played, total=len(seeds), unit="case", smoothing=0):  # noqa: B007
            cases.append(case)
    finally:  # an interrupted run keeps the cases that it has
        summary = stamp("population-summary", VERSION) | about | {"cases": cases}
        summary["controllers"] = {name: _totals(cases, name) for name in players if cases}
        write_json(folder / "summary.json", summary)
    write_figure(folder / "population.png", draw(summary, records))
    return Outcome(folder, summary, f"{describe(summary)}\nThe run is in {printable(str(folder))}")


def _play_all(
    players: Mapping[str, str | Maker], seeds: range, steps: int, jobs: int
) -> Iterator[tuple[dict[str, Any], dict[str, Record]]]:
    play = partial(_play, players, steps, len(seeds) == 1)
    if jobs == 1:
        yield from map(play, seeds)
        return
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _start_worker)
    try:
        yield from pool.map(play, seeds)
    finally:
        pool.shutdown(cancel_futures=True)


def _play(
    players: Mapping[str, str | Maker], steps: int, keep: bool, seed: int
) -> tuple[dict[str, Any], dict[str, Record]]:
    case, results = draw_case(seed, steps), {}
    records = {"K0": case.play()}
    for name, player in players.items():
        record, notes = _try(case, player, steps)
        cost = peak = np.full(len(case.A), math.inf)
        if record is not None:
            records[name] = record
            cost = record.cost.sum(1) / records["K0"].cost.sum(1)
            peak = np.sqrt(record.error.max(1) / records["K0"].error.max(1))
        # 0 / 0: a plant that never moved, under either.
        ratios = (np.nan_to_num(ratio, nan=1, posinf=math.inf).tolist() for ratio in (cost, peak))
        results[name] = dict(zip(("cost", "peak"), ratios, strict=True)) | notes
    found = {"seed": seed, "traits": list(case.traits), "controllers": results}
    return found, records if keep else {}


def _try(case: Case, player: str | Maker, steps: int) -> tuple[Record | None, dict[str, Any]]:
    make, record, failure = maker(player, steps) if isinstance(player, str) else player, None, None
    with warnings.catch_warnings(record=True) as caught, seeded_torch(case.seed, "bench"):
        warnings.simplefilter("always")
        try:
            record = case.play(None if player == "K0" else make(case.problem(), case.seed))
        except (Exception, SystemExit) as error:  # a user's controller may raise anything
            failure = f"{type(error).__name__}: {error}"
    return record, {"failure": failure, "warnings": [str(each.message) for each in caught]}


def _totals(cases: list[dict[str, Any]], name: str) -> dict[str, Any]:
    cost, peak = (
        np.concatenate([case["controllers"][name][key] for case in cases])
        for key in ("cost", "peak")
    )
    return {
        "agents": len(cost),
        "median": np.median(cost),
        "within": np.mean(cost <= _MUCH),
        "far_over": int((cost > _WORST).sum()),
        "worst": cost.max(),
        "peak_far_over": int((peak > _WORST).sum()),
        "worst_peak": peak.max(),
    }


def describe(summary: dict[str, Any]) -> str:
    """The text that the command prints."""
    header = ["cost over K0's", "agents", "median", f"at most {_MUCH}", f"over {_WORST}", "worst"]
    header += [f"peak over {_WORST}", "worst peak"]
    rows = [
        [name, *(f"{value:.1%}" if key == "within" else value for key, value in totals.items())]
        for name, totals in summary["controllers"].items()
    ]
    lines, cases = [table(header, rows), ""], summary["cases"]
    for name in summary["controllers"]:
        worst = sorted(cases, key=lambda case: -max(case["controllers"][name]["cost"]))
        for case in worst[:_LISTED]:
            result = case["controllers"][name]
            if max(result["cost"]) > _MUCH or len(cases) == 1:
                what = result["failure"] or f"pays up to {max(result['cost']):.3g} times K0"
                line = f"{name}, seed {case['seed']}: {what}; {', '.join(case['traits'])}"
                lines.append(printable(line))
    lines.append(
        f"Each agent over {summary['steps']:,} steps, against its K0 in the same noise. "
        "Replay a case with --population 1 --seed N."
    )
    return "\n".join(lines)
